"""Each condition of calm, one sample at a time, on 16 LFP cells of 100 Ah."""

import math
from dataclasses import replace

import pytest

from bms_daemon.control.pace import Pace
from bms_daemon.estimates import Estimates
from bms_daemon.messages import Event, Fault, Limit, OwnLimits, Sample
from tests.support.loop import part, profile
from tests.support.readings import reading, status

CONFIG = profile()
SAMPLE, QUIET = Sample(time_s=0.0, current_a=-10.0), reading(3.3, -10.0)


def calm(readings=QUIET, is_free=True, **changes):
    """After two steps that were alike."""
    pace = part(Pace, CONFIG)
    for _ in range(2):
        pace.note(SAMPLE, readings, status(**changes), is_free)
    return pace


@pytest.mark.parametrize(
    ("cell_v", "current_a", "held"),
    [
        (3.45, 0.0, True),
        (3.47, 0.0, False),
        (3.01, 0.0, True),
        (2.99, 0.0, False),
        (3.3, 39.0, True),
        (3.3, 41.0, False),
        (3.3, -79.0, True),
        (3.3, -81.0, False),
        (3.3, math.nan, False),
        (math.nan, 0.0, False),
    ],
)
def test_calm_is_100_mv_inside_the_limits_and_a_fifth_under_the_current_limit(
    cell_v, current_a, held
):
    readings = reading(cell_v, current_a)
    assert calm(readings).holds(SAMPLE, readings, 1.0) == held


@pytest.mark.parametrize(
    "trouble",
    [
        {"is_free": False},
        {"faults": (Fault("odd_cell", "warning", 0.0, ""),)},
        {"events": [Event(0.0, "stage", "float", "")]},
        {"balancing": 1},
        {"estimates": Estimates()},
    ],
)
def test_nothing_is_held_while_anything_goes_on(trouble):
    assert not calm(**trouble).holds(SAMPLE, QUIET, 1.0)


@pytest.mark.parametrize("name", ["charge_voltage_v", "charge_limit_a", "discharge_limit_a"])
def test_nor_while_a_limit_moves(name):
    pace = calm()
    pace.note(SAMPLE, QUIET, status(**{name: Limit(55.0, "recovering")}), True)
    assert not pace.holds(SAMPLE, QUIET, 1.0)


@pytest.mark.parametrize(
    ("name", "share", "cause", "held"),
    [
        ("charge_limit_a", 0.992, "anode_potential", True),
        ("charge_limit_a", 0.988, "anode_potential", False),
        ("discharge_limit_a", 1.008, "anode_potential", True),
        ("discharge_limit_a", 1.012, "anode_potential", False),
        ("charge_limit_a", 1.0, "recovering", False),
        ("charge_voltage_v", 0.999, "float", False),
    ],
)
def test_a_current_limit_may_drift_by_1_percent_but_not_ramp(name, share, cause, held):
    pace = calm(**{name: Limit(55.0, cause)})
    pace.note(SAMPLE, QUIET, status(**{name: Limit(55.0 * share, cause)}), True)
    assert pace.holds(SAMPLE, QUIET, 1.0) == held


def test_nor_for_two_steps_after_a_start_or_a_disturbance():
    disturbed = calm()
    disturbed.disturb()
    for pace in (part(Pace, CONFIG), disturbed):
        for held in (False, False, True):
            assert pace.holds(SAMPLE, QUIET, 1.0) == held
            pace.note(SAMPLE, QUIET, status(), True)


def assert_is_news(sample, readings):
    """It is worked on, and so is the next like it, as a limit takes two samples to follow."""
    pace = calm()
    for _ in range(2):
        assert not pace.holds(sample, readings, 1.0)
        pace.note(sample, readings, status(), True)


@pytest.mark.parametrize(
    ("name", "noise"),
    [
        ("current_a", 1.0),
        ("pack_v", 0.016),
        ("highest_v", 0.003),
        ("lowest_v", 0.003),
        ("coldest_c", 0.5),
        ("hottest_c", 0.5),
    ],
)
def test_a_reading_that_moves_by_more_than_noise_or_is_lost_is_news(name, noise):
    def moved(share):
        return replace(QUIET, **{name: getattr(QUIET, name) + share * noise})

    for sign in (1, -1):
        assert calm().holds(SAMPLE, moved(0.9 * sign), 1.0)
        assert_is_news(SAMPLE, moved(1.1 * sign))
    assert_is_news(
        SAMPLE, reading(3.3, -10.0, celsius=math.nan) if "_c" in name else moved(math.nan)
    )


@pytest.mark.parametrize("change", [{"ignition": False}, {"own_limits": OwnLimits(charge_a=5.0)}])
def test_so_is_a_new_wish_of_the_board(change):
    assert_is_news(replace(SAMPLE, **change), QUIET)


@pytest.mark.parametrize("change", [{"balancing": 1}, {"charge_as": -12.0}])
def test_bleeding_or_a_pulse_between_two_samples_is_worked_on(change):
    assert not calm().holds(replace(SAMPLE, **change), QUIET, 1.0)


@pytest.mark.parametrize(
    ("current_a", "dt_s", "watched_s", "held"),
    [
        (-10, 5, 5, True),
        (-10, 6, 6, False),
        (-10, 0, 0, False),
        (-10, 4, 3, False),
        (-40, 3, 3, False),
    ],
)
def test_a_slow_board_or_a_gap_is_not_paced(current_a, dt_s, watched_s, held):
    readings = reading(3.3, current_a, dt_s=watched_s)
    assert calm(readings).holds(SAMPLE, readings, dt_s) == held


def test_a_board_without_a_temperature_is_paced_too():
    readings = reading(3.3, -10.0, celsius=math.nan)
    assert calm(readings).holds(SAMPLE, readings, 1.0)


@pytest.mark.parametrize(("current_a", "every_s"), [(-10.0, 9.0), (-35.0, 4.5)])
def test_no_estimate_is_10_s_or_180_as_behind_and_no_charge_is_lost(current_a, every_s):
    readings = reading(3.3, current_a, dt_s=1.5)
    pace, ticks = calm(readings), []
    for _ in range(12):
        assert pace.holds(SAMPLE, readings, 1.5)
        ticks.append(pace.due(at_once=False))
    found = [(t.dt_s, t.readings.dt_s, t.sample.charge_as) for t in ticks if t]
    assert found == [(every_s, every_s, current_a * every_s)] * round(18 / every_s)


def test_what_is_held_is_given_up_on_demand_and_only_once():
    pace = calm()
    pace.holds(replace(SAMPLE, charge_as=-10.5), QUIET, 1.0)
    assert pace.due(at_once=True).sample.charge_as == -10.5
    assert pace.due(at_once=True) is None


def test_what_is_given_up_is_the_last_sample_and_leaves_that_as_it_was():
    pace = calm()
    for _ in range(2):
        pace.holds(SAMPLE, QUIET, 1.0)
    tick = pace.due(at_once=True)
    assert tick.sample == replace(SAMPLE, charge_as=-20.0)
    assert (tick.readings.cells_v, tick.readings.dt_s) == (QUIET.cells_v, 2.0)
    assert (SAMPLE.charge_as, QUIET.dt_s) == (None, 1.0)
