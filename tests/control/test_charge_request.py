"""When an LFP pack asks for charge: `bottom_cell_v` is 2.9 V, and the warning is at 2.8 V."""

import pytest

from bms_daemon.control.charge_request import ChargeRequest
from tests.support.loop import part, profile
from tests.support.readings import reading

CONFIG = profile()


def asks(request, samples, cell_v, current_a=0.0, dt_s=1.0):
    for _ in range(samples):
        request.step(reading(cell_v, current_a, dt_s=dt_s))
    return request.active


def asking():
    request = part(ChargeRequest, CONFIG)
    assert asks(request, 3, 2.7)
    return request


@pytest.mark.parametrize(
    ("cell_v", "load_a", "dt_s", "samples"),
    [(2.89, 9.0, 1.0, 21), (2.79, 9.0, 1.0, 3), (2.79, 80.0, 1.0, 3), (2.79, 0.0, 10.0, 2)],
)
def test_it_asks_after_20_s_low_or_before_the_trip_but_never_for_one_reading(
    cell_v, load_a, dt_s, samples
):
    request = part(ChargeRequest, CONFIG)
    assert not asks(request, samples - 1, cell_v, -load_a, dt_s)
    assert not asks(request, 1, 3.0)
    assert not asks(request, samples - 1, cell_v, -load_a, dt_s)
    assert asks(request, 1, cell_v, -load_a, dt_s)


@pytest.mark.parametrize(("cell_v", "load_a"), [(2.91, 0.0), (2.81, 11.0)])
def test_a_voltage_that_only_sags_is_not_an_empty_pack(cell_v, load_a):
    assert not asks(part(ChargeRequest, CONFIG), 60, cell_v, -load_a)


def test_it_asks_until_5_ah_have_gone_in_though_the_voltage_recovers():
    request = asking()
    assert asks(request, 60, 3.0, -5.0, dt_s=10.0)
    assert asks(request, 89, 3.25, 20.0, dt_s=10.0)
    assert not asks(request, 1, 3.25, 20.0, dt_s=10.0)


def test_a_pack_that_holds_a_sound_voltage_without_charge_stops_asking():
    assert asks(asking(), 60, 3.1)
    assert not asks(asking(), 1, 3.15)
