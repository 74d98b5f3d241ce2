"""Each change of charge stage, and what must not cause one."""

import math

import pytest

from bms_daemon.control.stages import ChargeStages
from bms_daemon.protection.readings import Readings
from tests.support.loop import part, profile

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
