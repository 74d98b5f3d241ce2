"""Which temperatures are believed."""

import math

import pytest
from pytest import approx

from bms_daemon.protection.probe import Probe, believed_c

START_S = 1000.0


def believed(values_c, period_s=1.0, probe=None):
    probe = probe or Probe()
    return [probe.believes(c, START_S + n * period_s) for n, c in enumerate(values_c)]


def first_of_two(values_c, other_c=25.0, period_s=1.0):
    """What is believed of a sensor after six readings of 25 °C. None stands for nothing."""
    probes = [Probe(), Probe()]
    rows = [(25.0, 25.0)] * 6 + [(c, other_c) for c in values_c]
    found = [believed_c(probes, row, START_S + n * period_s) for n, row in enumerate(rows)]
    assert found[-1][1] == approx(other_c, nan_ok=True)
    return [None if math.isnan(c) else c for c, _ in found[6:]]


@pytest.mark.parametrize(
    ("value_c", "plausible"),
    [(-36.0, False), (-34.0, True), (129.0, True), (131.0, False), (math.nan, False)],
)
def test_the_range_of_a_thermistor(value_c, plausible):
    probe = Probe()
    assert believed([value_c], probe=probe) == [plausible]
    assert probe.last_c == approx(value_c if plausible else math.nan, nan_ok=True)


@pytest.mark.parametrize(
    ("values_c", "period_s", "plausible"),
    [
        ([25.0] * 6 + [17.5], 1.0, True),
        ([25.0] * 6 + [16.5], 1.0, False),
        ([25.0] * 6 + [14.5], 60.0, True),  # a pack may cool by 3 °C in a minute
        ([25.0] * 6 + [13.5], 60.0, False),
        ([25.0] * 6 + [60.0], 1.0, True),  # it may be a fire
        ([25.0] * 6 + [60.0] * 5 + [25.0], 1.0, True),  # the end of a glitch
        ([25.0] * 6 + [60.0] * 6 + [25.0], 1.0, False),
        ([25.0] * 6 + [60.0] * 2 + [25.0], 10.0, True),
        ([25.0] * 6 + [60.0] * 3 + [25.0], 10.0, False),
        ([60.0] * 5 + [25.0], 1.0, True),  # a glitch at the start
        ([60.0] * 2 + [25.0], 10.0, True),
    ],
)
def test_a_sudden_fall_from_a_temperature_that_lasted_is_not_believed(
    values_c, period_s, plausible
):
    probe = Probe()
    assert believed(values_c, period_s, probe) == [True] * (len(values_c) - 1) + [plausible]
    assert probe.last_c == values_c[-1 if plausible else -2]


def fell_from_c(values_c, period_s=10.0):
    probe = Probe()
    believed(values_c, period_s, probe)
    has_fallen = probe.has_fallen(values_c[-1], START_S + (len(values_c) - 1) * period_s)
    return probe.peak_c if has_fallen else math.nan


def test_a_sensor_that_cools_in_the_air_is_found_out_and_a_pack_that_cools_is_not():
    hot_c = [45.0] * 6
    assert fell_from_c(hot_c + [45.0 - n for n in range(25)]) == 45
    assert fell_from_c([45.0] * 30 + [45.0 - 0.25 * n for n in range(50)], 1.0) == approx(45, abs=1)
    assert math.isnan(fell_from_c(hot_c + [45.0 - n for n in range(12)]))
    assert math.isnan(fell_from_c(hot_c + [45.0 - 0.45 * n for n in range(80)]))
    assert math.isnan(fell_from_c([*hot_c, -50.0]))  # that is an open circuit


def test_a_fall_is_measured_from_where_the_pack_has_since_warmed_or_cooled_to():
    assert fell_from_c([25.0] * 6 + [45.0] * 9 + [30.0]) == 45
    assert fell_from_c([25.0] * 6 + [45.0] * 3 + [20.0]) == 30  # 0.5 °C/s for one sample
    assert fell_from_c([45.0 - 0.25 * n for n in range(41)] + [35.0] * 5 + [20.0]) == 35


def test_a_peak_that_came_faster_than_a_pack_warms_is_no_height_to_fall_from():
    assert math.isnan(fell_from_c([25.0] * 9 + [60.0] * 8 + [25.0], period_s=1.0))


def test_a_leap_of_40_c_is_absurd_while_another_sensor_denies_it():
    assert first_of_two([65.0]) == [65]
    assert first_of_two([70.0, 70.0, 74.0, 67.0, 25.0]) == [None] * 4 + [25]
    assert first_of_two([70.0, 60.0], other_c=18.0) == [None, 60]
    assert first_of_two([70.0] * 20) == [None] * 20
    assert first_of_two([74.0], period_s=10.0) == [74]
    assert first_of_two([76.0], period_s=10.0) == [None]


def test_one_reading_is_enough_to_leap_from():
    probes = [Probe(), Probe()]
    found = [believed_c(probes, (c, 25.0), n)[0] for n, c in enumerate((25.0, 70.0, 70.0))]
    assert found == approx([25, math.nan, math.nan], nan_ok=True)


def test_a_leap_is_believed_if_it_goes_on_rising_or_nothing_denies_it():
    assert first_of_two([70.0, 76.0, 77.0]) == [None, 76, 77]
    assert first_of_two([70.0], other_c=35.0) == [70]
    assert first_of_two([70.0], other_c=math.nan) == [70]
    assert first_of_two([140.0], other_c=math.nan) == [None]
