import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bms_daemon.errors import InputError
from bms_daemon.settings.sensors import Current, Temperature
from tests.support.loop import Loop, profile


def divider(ohm, series_ohm=10_000):
    return 65536 * ohm / (ohm + series_ohm)


@pytest.mark.parametrize(
    ("probe", "raw", "expected_c"),
    [
        (Temperature(), divider(10_000), 25),
        (Temperature(beta_k=3435), divider(1451), 85),  # the 103AT's tabulated point
        (Temperature(position="high"), 65536 - divider(33_620), 0),
        (Temperature(kind="steinhart-hart"), divider(32_650), 0),  # a common 10 kΩ curve
        (Temperature(kind="steinhart-hart"), divider(3602), 50),
        (Temperature(kind="lm35"), 65536 * 0.25 / 5, 25),
        (Temperature(kind="lm35", reference_v=1.1, offset_c=-1), 65536 * 0.4 / 1.1, 39),
        (Temperature(kind="linear", gain_c=0.1, offset_c=-273.1), 2981, 25),
    ],
)
def test_known_points_convert_both_ways(probe, raw, expected_c):
    assert probe.value_c(raw) == pytest.approx(expected_c, abs=0.05)
    assert probe.raw(expected_c) == pytest.approx(raw, rel=2e-3)


@given(st.sampled_from(["ntc", "steinhart-hart"]), st.integers(0, 65535))
def test_every_count_gives_a_temperature_that_converts_back_or_none(kind, raw):
    probe = Temperature(kind=kind)
    value_c = probe.value_c(raw)
    assert math.isnan(value_c) if raw == 0 else probe.raw(value_c) == pytest.approx(raw)


@pytest.mark.parametrize(("range_a", "output_v"), [(5, 2.87), (20, 2.7), (30, 2.632)])
def test_an_acs712_reads_two_amps(range_a, output_v):
    for reverse, expected_a in ((False, 2), (True, -2)):
        gain_a, zero_a = Current(kind="acs712", range_a=range_a, reverse=reverse).line()
        assert output_v / 5 * 65536 * gain_a + zero_a == pytest.approx(expected_a)


def test_calibration_reaches_both_the_readings_and_the_boards_limit():
    sensors = {"cell": {"gain_v": 0.0002, "offset_v": [0.01] * 15 + [0.03]}}
    loop = Loop(profile(sensors=sensors))
    loop.run(3)
    assert loop.status.cells_v == pytest.approx(loop.plant.battery.cells_v, abs=0.003)
    limit = loop.emulator.board.interlock.config.limits.cell
    assert (limit.low, limit.high) == (round((2.3 - 0.01) / 0.0002), round((3.75 - 0.03) / 0.0002))


@pytest.mark.parametrize(
    ("sensor", "values", "message"),
    [
        ("backup", {"gain_v": 5e-324}, "backup.gain_v: must be from 1e-9 to 1e6 in size"),
        ("group", {"gain_v": 1e308}, "group.gain_v: must be from 1e-9 to 1e6 in size"),
        ("load", {"offset_v": -1e308}, "load.offset_v: must be greater than or equal to -10000"),
        ("current", {"kind": "acs712", "supply_v": 5e-324}, "current.supply_v: must be greater"),
        ("cell", {"offset_v": 3.0}, "too large for a reading to reach hard_limits.cell_min_v"),
        ("cell", {"offset_v": -3.0}, "too small for a reading to reach hard_limits.cell_max_v"),
        ("pack", {"gain_v": 1e-9, "offset_v": 100.0}, "reach hard_limits.pack_min_v"),
    ],
)
def test_a_calibration_that_overflows_or_hides_a_hard_limit_is_refused(sensor, values, message):
    with pytest.raises(InputError, match=message):
        profile(sensors={sensor: values})
