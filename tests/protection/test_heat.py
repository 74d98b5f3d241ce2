"""The current as heat. The stock pack trips at 62.5 A in and at 125 A out."""

import math

import pytest
from pytest import approx

from bms_daemon.protection.heat import Heat
from tests.support.loop import part, profile
from tests.support.readings import reading

CONFIG = profile()
in_both_directions = pytest.mark.parametrize(
    ("way", "trip_a"), [("charge", 62.5), ("discharge", -125.0)]
)


def judged(heat, currents_a, dt_s=1.0):
    """The last values by direction, or none if the current is calm."""
    for current_a in currents_a:
        findings = heat.inspect(reading(3.3, current_a, dt_s=dt_s))
    return {name.split("_")[0]: finding.value for name, finding in findings.items()}


@in_both_directions
def test_a_step_to_a_steady_overload_counts_in_full_at_once(way, trip_a):
    heat = part(Heat, CONFIG)
    for _ in range(6):
        values = judged(heat, [1.16 * trip_a])
        assert values.pop(way) == approx(1.16 * abs(trip_a))
        assert list(values.values()) == [0.0]
        assert heat.charge_share == heat.discharge_share == 0


@in_both_directions
def test_only_a_current_within_the_maximum_is_calm(way, trip_a):
    assert judged(part(Heat, CONFIG), [0.79 * trip_a]) == {}
    assert judged(part(Heat, CONFIG), [0.81 * trip_a])[way] == approx(0.81 * abs(trip_a))


@in_both_directions
def test_pulses_past_the_trip_level_count_as_their_rms(way, trip_a):
    heat, pulses_a = part(Heat, CONFIG), [0.0, 1.3 * trip_a]
    values = judged(heat, pulses_a * 250, dt_s=5.0)
    assert values.pop(way) == approx(1.3 * abs(trip_a) / math.sqrt(2), rel=0.01)
    assert list(values.values()) == [0.0]
    shares = {"charge": heat.charge_share, "discharge": heat.discharge_share}
    assert shares.pop(way) == approx(1.3 / math.sqrt(2), rel=0.01)
    assert list(shares.values()) == [0.0]


@in_both_directions
def test_a_rippling_overload_takes_minutes_to_trip(way, trip_a):
    # Its RMS is 1.21 times the trip level, so a lag of five minutes passes that after 343 s.
    heat, ripple_a = part(Heat, CONFIG), [0.81 * trip_a, 1.51 * trip_a]
    assert judged(heat, ripple_a * 80, dt_s=2.0)[way] < abs(trip_a)
    assert judged(heat, ripple_a * 10, dt_s=2.0)[way] > abs(trip_a)


@in_both_directions
def test_ripple_does_not_hide_a_current_past_the_hard_limit(way, trip_a):
    heat = part(Heat, CONFIG)
    judged(heat, [0.0, trip_a] * 20)
    assert judged(heat, [1.7 * trip_a])[way] == approx(1.7 * abs(trip_a))


@pytest.mark.parametrize("current_a", [1e6, -1e6, math.nan])
def test_one_absurd_or_unknown_reading_leaves_no_heat_behind(current_a):
    heat = part(Heat, CONFIG)
    values = judged(heat, [current_a]).values()
    assert max(values) == approx(abs(current_a), nan_ok=True)
    assert judged(heat, [0.0] * 2) == {}
    assert judged(heat, [-145.0] * 6)["discharge"] == approx(145, abs=2)


@pytest.mark.parametrize("noise_a", [0.0, 0.5])
@pytest.mark.parametrize(
    ("before_a", "readings"),
    [([10, 190, 10], 5), ([10, 190, 10, 190, 10, 190, 10], 8), ([20, 130] * 30, 13)],
    ids=["a spike", "three spikes", "ripple"],
)
def test_a_steady_overload_soon_counts_whatever_came_before(before_a, readings, noise_a):
    heat, steady_a = part(Heat, CONFIG), [-145 + noise_a * (n % 2) for n in range(readings)]
    judged(heat, [-a for a in before_a])
    assert judged(heat, steady_a[:-2]).get("discharge", 0) < 125
    assert judged(heat, steady_a[-2:])["discharge"] > 125


def test_ripple_is_known_although_each_reading_is_sent_three_times():
    heat = part(Heat, CONFIG)
    judged(heat, [a for a in (-20.0, -130.0, -60.0, -110.0) * 3 for _ in range(3)])
    assert judged(heat, [-134.0] * 3 + [-135.0] * 3) == {}


@pytest.mark.parametrize(("swing_a", "ripples"), [(0.9, False), (1.3, True)])
def test_a_sensors_noise_is_not_ripple(swing_a, ripples):
    heat = part(Heat, CONFIG)
    judged(heat, [-50.0, -50.0 - swing_a] * 40)
    assert (heat.discharge_share > 0) == ripples


@in_both_directions
def test_a_surge_on_top_of_ripple_counts_less_what_the_ripple_could_add(way, trip_a):
    heat = part(Heat, CONFIG)
    judged(heat, [0.2 * trip_a, 0.24 * trip_a] * 50)
    assert judged(heat, [1.4 * trip_a])[way] == approx((1.4 - 6 * 0.04) * abs(trip_a), rel=0.01)
