"""Which readings are believed."""

from math import isnan, nan

import pytest

from bms_daemon.control.plausibility import Screen
from bms_daemon.control.probe import Probe
from bms_daemon.messages import Relay, Sample
from tests.support.loop import Loop, profile

HEALTHY, SPLIT = (3.3,) * 4, (3.3, 3.62, 2.98, 3.3)
NEARLY_EMPTY, NEARLY_EMPTY_SPLIT = (3.0,) * 4, (3.0, 3.35, 2.65, 3.0)


def screened(*frames, config=None, **fields):
    """The readings of the last of these frames of cell voltages."""
    screen = Screen(config or profile(pack={"cells": 4}))
    fields = {"current_a": 0.0, "temperatures_c": (25.0,)} | fields
    for second, cells_v in enumerate(frames):
        readings = screen.apply(Sample(time_s=second, cells_v=cells_v, **fields), 1.0)
    return readings


def test_a_wire_that_is_open_from_the_start_keeps_the_relays_open():
    loop = Loop(cell_error_v={"5": 0.32, "6": -0.32})
    assert not any(status.relays for status in loop.run(20))
    assert [(f.name, f.cell) for f in loop.status.faults] == [("open_wire", 5)]


def test_a_tap_that_drifts_off_slowly_is_an_open_wire():
    drift = [(3.3, 3.3 - 0.002 * n, 3.3 + 0.002 * n, 3.3) for n in range(155)]
    assert not screened(*drift[:149]).findings
    assert screened(*drift).findings["open_wire"].cell == 2


@pytest.mark.parametrize(
    "between", [(nan,) * 4, (3.0, nan, 2.65, 3.0), (0.0,) * 4, (), NEARLY_EMPTY], ids=str
)
def test_one_odd_frame_does_not_clear_an_open_wire(between):
    readings = screened(NEARLY_EMPTY, NEARLY_EMPTY_SPLIT, between, NEARLY_EMPTY_SPLIT)
    assert list(readings.findings) == ["open_wire"]
    assert [isnan(v) for v in readings.cells_v] == [False, True, True, False]


def test_a_wire_that_breaks_during_an_unreadable_frame_is_found():
    assert "open_wire" in screened(NEARLY_EMPTY, (nan,) * 4, NEARLY_EMPTY_SPLIT).findings


def test_an_open_wire_ends_when_its_cells_agree_again():
    assert not screened(HEALTHY, SPLIT, HEALTHY).findings


@pytest.mark.parametrize("cells_v", [NEARLY_EMPTY_SPLIT, (3.3, 3.62, 2.7, 3.3)], ids=str)
def test_cells_that_may_really_be_so_far_apart_are_believed(cells_v):
    assert screened(cells_v, cells_v).cells_v == cells_v


def beliefs(values_c, period_s=1.0):
    probe = Probe()
    return [probe.believes(value_c, n * period_s) for n, value_c in enumerate(values_c)]


@pytest.mark.parametrize("period_s", [0.1, 1.0, 10.0])
@pytest.mark.parametrize("before", [0, 100])
def test_two_high_readings_do_not_discredit_a_probe(period_s, before):
    assert all(beliefs([25.0] * before + [45.0] * 2 + [25.0] * 20, period_s))


@pytest.mark.parametrize("rise_c_per_s", [1, 4, 28])
def test_a_fall_after_a_fast_rise_is_not_believed(rise_c_per_s):
    rise_c = [min(25.0 + rise_c_per_s * n, 53.0) for n in range(28 // rise_c_per_s + 6)]
    believed = beliefs([25.0] * 10 + rise_c + [25.0] * 60)
    assert all(believed[:-60])
    assert not any(believed[-60:])


def test_a_fall_is_believed_once_the_pack_could_have_cooled_so_far():
    assert beliefs([40.0] * 10 + [25.0] * 200).index(True, 10) == pytest.approx(150, abs=1)


def test_a_probe_that_falls_off_a_hot_pack_does_not_let_charging_resume():
    loop = Loop()
    loop.run(10)
    loop.set(battery_c=53.0).run(8)
    assert not any(Relay.CHARGE in status.relays for status in loop.set(battery_c=25.0).run(120))
