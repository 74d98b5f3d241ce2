"""The current that a cell's remaining volts allow."""

import math

import pytest
from pytest import approx

from bms_daemon.cells.resistance import MOST_GROWTH
from bms_daemon.control.headroom import Approach, Headroom, Knee


def stepped(cell_ohm, step_a=40.0, steps=6):
    """A headroom for 1 mΩ and 100 Ah that has seen steps in a cell of `cell_ohm`."""
    headroom = Headroom(0.001, 100.0, 0.0)
    for current_a in [10.0, 10.0 + step_a] * steps + [math.nan]:
        headroom.allowed_a(current_a, 0.5 - current_a * cell_ohm, 25.0)
    return headroom


def assumed_ohm(headroom):
    return 0.1 / headroom.allowed_a(0.0, 0.1, 25.0) / 2


@pytest.mark.parametrize(
    ("current_a", "room_v", "run_on_ohm", "allowed_a"),
    [(20, 0.06, 0, 50), (20, -0.02, 0, 10), (-20, 0.06, 0, 30), (20, 0.06, 0.002, 30)],
)
def test_it_is_the_current_plus_the_room_over_twice_the_resistance(
    current_a, room_v, run_on_ohm, allowed_a
):
    assert Headroom(0.001, 100.0, run_on_ohm).allowed_a(current_a, room_v, 25) == approx(allowed_a)


def test_steps_in_the_current_raise_the_resistance_within_bounds_and_never_lower_it():
    assert assumed_ohm(stepped(0.003)) == approx(0.003, rel=0.01)
    assert assumed_ohm(stepped(0.0002)) == approx(0.001)
    assert assumed_ohm(stepped(1.0)) == approx(0.001 * MOST_GROWTH)
    assert assumed_ohm(stepped(0.003, step_a=5.0, steps=1)) == approx(0.002)
    assert assumed_ohm(stepped(0.003, step_a=0.1)) == approx(0.001, rel=0.01)


@pytest.mark.parametrize(("configured_ohm", "ohm"), [(0.001, 0.003), (0.002, 0.002)])
def test_a_reload_keeps_what_steps_showed_unless_it_gives_a_new_figure(configured_ohm, ohm):
    headroom = Headroom(configured_ohm, 100.0, 0.0)
    headroom.carry_on(stepped(0.003))
    assert assumed_ohm(headroom) == approx(ohm, rel=0.01)


def climb(approach, currents_a, v_per_s, from_v=3.4):
    """The limit with 90 mV left, after a sample every 2 s."""
    for n, current_a in enumerate(currents_a):
        allowed_a = approach.allowed_a(current_a, from_v + 2 * n * v_per_s, 0.09, 2.0)
    return allowed_a


@pytest.mark.parametrize(("v_per_s", "samples", "allowed_a"), [(0.002, 4, 10), (0.0003, 15, 66.7)])
def test_a_climbing_cell_is_kept_three_minutes_from_its_trip(v_per_s, samples, allowed_a):
    assert climb(Approach(), [40.0] * (samples - 1), v_per_s) == math.inf
    assert climb(Approach(), [40.0] * samples, v_per_s) == approx(allowed_a, rel=0.01)


@pytest.mark.parametrize(
    ("currents_a", "v_per_s"),
    [
        ([40.0] * 100, 0.0001),
        ([20.0] + [40.0] * 3, 0.002),
        ([40.0, 30.0, 30.0, 60.0], 0.002),
        ([0.0] * 9, 0.002),
        ([-40.0] * 9, 0.002),
    ],
)
def test_a_flat_curve_or_a_rise_without_a_steady_charge_limits_nothing(currents_a, v_per_s):
    assert climb(Approach(), currents_a, v_per_s) == math.inf


def test_the_limit_comes_back_only_over_minutes_once_the_climb_pauses():
    approach = Approach()
    climb(approach, [40.0, 39.0, 39.0, 42.0], 0.002)
    assert climb(approach, [10.0] * 100, 0.0, 3.412) == approx(10 * math.exp(200 / 180))


def test_the_climb_until_a_limit_is_obeyed_comes_off_the_room():
    approach = Approach()
    climb(approach, [40.0] * 4, 0.002)  # 20 mV in 10 s
    allowed_a = Headroom(0.001, 100.0, 0.0).allowed_a(40.0, 0.03, 25.0, approach.climb_ohm(10))
    assert allowed_a == approx(45)


def test_a_first_sample_that_took_no_time_limits_nothing():
    assert Approach().allowed_a(40.0, 3.4, 0.25, 0.0) == math.inf


@pytest.mark.parametrize(("lag_s", "allowed_a"), [(18, math.inf), (22, 40)])
def test_past_the_knee_the_current_is_limited_until_the_charger_proves_quick(lag_s, allowed_a):
    knee = Knee(3.4, 3.6, 400.0)
    assert knee.allowed_a(100.0, 3.39, 1.0) == math.inf
    assert knee.allowed_a(45.0, 3.5, 1.0) == knee.allowed_a(0.0, 3.5, 1.0) == approx(40)
    for current_a in [100.0] * lag_s + [43.0, 100.0, 40.0]:
        knee.allowed_a(current_a, 3.5, 1.0)
    assert knee.allowed_a(40.0, 3.5, 1.0) == approx(allowed_a)


def test_a_cell_counts_as_past_the_knee_for_three_minutes():
    knee = Knee(3.4, 3.6, 400.0)
    allowed_a = [knee.allowed_a(0.0, rest_v, 100.0) for rest_v in (3.5, 3.3, 3.3)]
    assert allowed_a == approx([40, 80, math.inf])
