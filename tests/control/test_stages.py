"""Each change of charge stage, and what must not cause one."""

import math

import pytest

from bms_daemon.control.stages import ChargeStages
from bms_daemon.protection.readings import Readings
from tests.support.loop import part, profile
from tests.support.readings import reading

CONFIG = profile(charge={"absorption_s": 1000.0})


def hold(stages, seconds, mean_v, current_a, lead_v=0.0):
    """How often the pack was found full."""
    top_v = mean_v + lead_v
    values = {"highest_v": top_v, "cell_max_v": top_v, "lowest_v": mean_v}
    readings = Readings(0.0, 10.0, current_a=current_a, pack_v=16 * mean_v, **values)
    found = 0
    for _ in range(seconds // 10):
        stages.step(readings)
        found += stages.found_full
    return found


def absorbing(config=CONFIG):
    stages = part(ChargeStages, config)
    hold(stages, 10, 3.485, 30.0)
    assert stages.stage == "absorption"
    return stages


def test_bulk_ends_at_the_voltage_of_the_mean_or_of_the_top_cell():
    stages = part(ChargeStages, CONFIG)
    hold(stages, 1500, 3.47, 1.0, lead_v=0.06)
    assert stages.stage == "bulk"
    events = stages.step(Readings(0.0, 1.0, current_a=9.0, pack_v=54.0, cell_max_v=3.545))
    assert [event.name for event in events] == ["absorption"]


def test_full_needs_voltage_and_tail_current_together_without_a_break():
    stages = absorbing()
    for mean_v, current_a in ((3.5, 6.0), (3.4, 4.0), (3.5, -6.0)):
        assert hold(stages, 120, 3.5, 4.0) + hold(stages, 130, mean_v, current_a) == 0
    assert hold(stages, 300, 3.5, 4.0) == 1
    assert (stages.stage, stages.target_v) == ("float", 3.375)


@pytest.mark.parametrize(("balances", "stage"), [(True, "absorption"), (False, "float")])
def test_a_full_pack_waits_for_its_balancer(balances, stage):
    stages = absorbing(profile(balancing={"enabled": balances}))
    assert (hold(stages, 300, 3.5, 4.0, lead_v=0.04), stages.stage) == (1, stage)
    hold(stages, 10, 3.5, 4.0, lead_v=0.02)
    assert stages.stage == "float"


def test_it_waits_for_a_bms_that_balances_by_itself_but_no_longer_than_absorption_s():
    config = profile(charge={"absorption_s": 1000.0}, balancing={"enabled": False})
    stages = part(ChargeStages, config, balances_itself=True)
    assert (hold(stages, 300, 3.5, 4.0, lead_v=0.04), stages.stage) == (1, "absorption")
    hold(stages, 720, 3.4, 0.0, lead_v=0.04)
    assert stages.stage == "float"


def test_a_pack_that_is_low_in_bulk_has_no_news():
    stages = part(ChargeStages, CONFIG)
    assert [stages.step(reading(3.2, dt_s=10.0)) for _ in range(9)] == [[]] * 9


def test_an_unknown_voltage_does_not_break_the_tail():
    stages = absorbing()
    assert [hold(stages, 100, mean_v, 4.0) for mean_v in (3.5, math.nan, 3.5)] == [0, 0, 1]


def test_absorption_counts_only_its_time_at_the_voltage():
    stages = absorbing()
    for mean_v, current_a in ((3.4, 0.0), (math.nan, 9.0), (3.5, math.nan), (3.5, 9.0)):
        hold(stages, 990, mean_v, current_a)
    assert stages.stage == "absorption"
    assert (hold(stages, 20, 3.5, 9.0), stages.stage) == (0, "float")


@pytest.mark.parametrize(("mean_v", "current_a", "seconds"), [(3.29, 0.0, 60), (3.33, -100.0, 360)])
def test_float_ends_after_a_minute_low_or_a_tenth_drawn(mean_v, current_a, seconds):
    stages = absorbing()
    hold(stages, 300, 3.5, 4.0)
    hold(stages, seconds, mean_v, current_a)
    assert stages.stage == "float"
    hold(stages, 10, mean_v, current_a)
    assert stages.stage == "bulk"


@pytest.mark.parametrize(("celsius", "target_v"), [(-20, 2.5), (25.4, 2.4), (35, 2.36), (70, 2.3)])
def test_compensation_is_bounded_and_ignores_noise(celsius, target_v):
    stages = part(ChargeStages, profile("lead-acid"))
    stages.step(Readings(0.0, 1.0, hottest_c=celsius))
    assert stages.target_v == pytest.approx(target_v)


def test_each_absorption_has_its_whole_time():
    stages = part(ChargeStages, CONFIG)
    hold(stages, 2000, 3.35, 30.0)
    hold(stages, 900, 3.5, 30.0)
    assert stages.stage == "absorption"


def ramp(first, last, samples=60):
    return [first + (last - first) * n / (samples - 1) for n in range(samples)]


def charge(stages, cells_v, currents_a):
    """The stage after a sample every 10 s."""
    for cell_v, current_a in zip(cells_v, currents_a, strict=True):
        stages.step(reading(cell_v, current_a, dt_s=10.0))
    return stages.stage


@pytest.mark.parametrize(
    ("cells_v", "currents_a", "stage"),
    [
        pytest.param([3.42] * 60, ramp(40, 20), "absorption", id="reads 2.3 % high"),
        pytest.param([3.41] * 60, ramp(40, 20), "bulk", id="reads 2.6 % high"),
        pytest.param([3.44] * 60, ramp(40, 28), "bulk", id="hardly tapers"),
        pytest.param([3.44] * 60, ramp(3, 1.5), "bulk", id="a trickle"),
        pytest.param(ramp(3.45, 3.44), ramp(40, 10), "bulk", id="a cloud"),
        pytest.param(ramp(3.44, 3.439), ramp(40, 22), "bulk", id="a thin cloud"),
        pytest.param(ramp(3.43, 3.45), ramp(40, 10), "bulk", id="a weak sun"),
        pytest.param([3.44] * 60, [40] * 57 + [0] * 3, "bulk", id="switched off"),
        pytest.param([3.44] * 180, [1] * 180, "bulk", id="held for under 30 min"),
        pytest.param([3.44] * 185, [1] * 185, "absorption", id="held for longer"),
    ],
)
def test_a_steady_voltage_under_a_tapering_current_counts_as_reached(cells_v, currents_a, stage):
    assert charge(part(ChargeStages, CONFIG), cells_v, currents_a) == stage


def test_a_pack_that_is_held_at_the_float_voltage_is_not_absorbing():
    stages = part(ChargeStages, profile(charge={"float_v": 3.43}))
    assert charge(stages, [3.44] * 185, [1] * 185) == "bulk"


@pytest.mark.parametrize(
    ("cells_v", "stage"),
    [
        ([3.44] * 20, "float"),
        ([3.45] * 20, "float"),  # the drop in the cables shrinks with the current
        ([3.43] * 20, "absorption"),
        ([3.4] + [3.44] * 19, "absorption"),
    ],
)
def test_such_a_charger_fills_the_pack_unless_the_voltage_sags(cells_v, stage):
    stages = part(ChargeStages, CONFIG)
    charge(stages, [3.44] * 60, ramp(40, 15))
    assert charge(stages, cells_v, [4] * 20) == stage


def test_a_full_charge_that_is_due_ends_float_and_needs_a_plateau_of_its_own():
    stages = part(ChargeStages, CONFIG)
    assert stages.leave_float(reading()) == []
    assert charge(stages, [3.44] * 80, ramp(40, 4) + [4] * 20) == "float"
    assert [event.name for event in stages.leave_float(reading())] == ["bulk"]
    assert charge(stages, [3.44] * 5, [4] * 5) == "bulk"
