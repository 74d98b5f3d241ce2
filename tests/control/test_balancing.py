"""When each balancer may bleed, and which cells."""

import pytest

from bms_daemon.control.all_at_once import AllAtOnceBalancer
from bms_daemon.control.balancing import Balancer
from bms_daemon.estimates import Estimates
from bms_daemon.protection.readings import Readings
from tests.support.loop import part, profile

ONE_HIGH = (3.45, 3.5, 3.45, 3.45)


def bled(balancer, cells_v=ONE_HIGH, permitted=True, bleeding=False, estimates=None, **values):
    ends = {"cell_max_v": max(cells_v), "cell_min_v": min(cells_v), "lowest_v": min(cells_v)}
    readings = Readings(0.0, 5.0, cells_v=cells_v, **ends | {"current_a": -1.0} | values)
    balancer.step(readings, bleeding, permitted, estimates or Estimates())
    return balancer.cells


@pytest.mark.parametrize(
    ("kind", "name", "cells"), [(Balancer, "lfp", 0b0010), (AllAtOnceBalancer, "lic", 0xFFFF)]
)
def test_bleeding_stops_at_once_when_it_is_forbidden_too_cold_too_hot_or_switched_off(
    kind, name, cells
):
    balancer = part(kind, profile(name))
    for trouble in ({"permitted": False}, {"coldest_c": -1.0}, {"hottest_c": 46.0}):
        assert (bled(balancer), bled(balancer, **trouble)) == (cells, 0)
    balancer = part(kind, profile(name, balancing={"enabled": False}), balancer)
    assert bled(balancer) == 0


def test_capacitors_start_bleeding_higher_than_they_stop():
    balancer = part(AllAtOnceBalancer, profile("lic"))
    assert [bool(bled(balancer, (v,) * 16)) for v in (3.02, 3.06, 3.02, 2.99)] == [0, 1, 1, 0]


def test_no_cell_is_chosen_from_readings_taken_while_the_board_still_bleeds():
    assert bled(part(Balancer, profile()), bleeding=True) == 0


def test_only_a_cell_that_is_known_to_be_ahead_and_over_half_full_is_bled_by_charge():
    known = Estimates(cells_soc=(0.6, 0.4, 0.6, 0.6), cells_excess_ah=(0.0, 1.0, 1.0, 0.0))
    assert bled(part(Balancer, profile()), (3.3,) * 4, estimates=known) == 0b0100
    assert (
        bled(part(Balancer, profile()), (3.3,) * 4, estimates=Estimates(cells_excess_ah=(1.0,)))
        == 0
    )


@pytest.mark.parametrize(("current_a", "cells"), [(-2.1, 0), (-1.9, 2), (19.0, 2), (21.0, 0)])
def test_cells_are_bled_only_between_minus_c_over_50_and_c_over_5(current_a, cells):
    assert bled(part(Balancer), current_a=current_a) == cells


def test_bleeding_pauses_after_each_30_s():
    balancer = part(Balancer)
    assert [bled(balancer) for _ in range(14)] == ([2] * 6 + [0]) * 2


def test_a_cell_is_bled_from_15_mv_ahead_until_it_is_half_that():
    balancer = part(Balancer)
    for ahead_v, cells in ((0.01, 0), (0.016, 2), (0.01, 2), (0.007, 0)):
        assert bled(balancer, (3.45, 3.45 + ahead_v)) == cells
        for _ in range(6):
            bled(balancer, (3.45, 3.45 + ahead_v))
