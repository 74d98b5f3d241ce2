"""What control keeps across a restart, and across a change of config."""

import json

import pytest

from bms_daemon.control.limits import Limits
from bms_daemon.control.stages import ChargeStages
from bms_daemon.messages import Limit, Relay
from bms_daemon.protection.faults import FaultTable
from bms_daemon.protection.holds import Hold
from bms_daemon.protection.readings import Finding, Readings
from tests.support.loop import part, profile

WELDED = {"findings": {"charge_relay_welded": Finding("it reads closed", 3)}}


def watch(table, seconds, findings=None, **values):
    for second in range(seconds):
        table.update(Readings(1000.0 + second, 1.0, **values), findings or {})
    return sorted((fault.name, fault.level) for fault in table.active)


def test_a_latch_outlasts_a_restart_with_its_cause_and_a_trip_does_not():
    before, after = (part(FaultTable) for _ in range(2))
    assert len(watch(before, 10, hottest_c=52.0, **WELDED)) == 2
    after.restore(json.loads(json.dumps(before.state())))
    assert after.trips == (Hold(Relay.CHARGE, "charge_relay_welded"),)
    assert watch(after, 100) == [("charge_relay_welded", "latched")]
    assert (after.active[0].cause, after.active[0].cell) == ("it reads closed", 3)
    after.unlatch()
    assert after.state() == {}
    assert watch(after, 40) == []


@pytest.mark.parametrize("saved", [None, "text", {}, {"cause": 1, "cell": "x"}])
def test_a_damaged_latch_still_holds_and_unknown_names_are_ignored(saved):
    table = part(FaultTable)
    table.restore(dict.fromkeys(["open_wire", "gremlins", "stale_data", "bad_group"], saved))
    assert watch(table, 100) == [("open_wire", "latched")]


def test_new_levels_keep_the_latches_and_the_time_already_counted():
    table = part(FaultTable)
    watch(table, 10, **WELDED)
    watch(table, 4, hottest_c=52.0, coldest_c=4.0)
    table = part(
        FaultTable,
        profile(faults={"charge_undertemperature": {"trip_c": 5.0, "delay_s": 1.0}}),
        table,
    )
    assert watch(table, 2, hottest_c=52.0, coldest_c=4.0) == [
        ("charge_overtemperature", "tripped"),
        ("charge_relay_welded", "latched"),
        ("charge_undertemperature", "tripped"),
    ]


def test_a_lowered_maximum_binds_at_once_and_a_raised_one_is_ramped_to():
    limits = part(Limits, profile(discharge={"max_current_a": 60.0}))
    healthy = Readings(0.0, 1.0, discharge_a=0.0, lowest_v=3.3)
    limits.limit_discharge(healthy)
    limits = part(Limits, profile(discharge={"max_current_a": 20.0}), limits)
    assert limits.discharge_a == Limit(20.0, "maximum")
    limits = part(Limits, profile(discharge={"max_current_a": 90.0}), limits)
    seen_a = []
    for _ in range(40):
        limits.limit_discharge(healthy)
        seen_a.append(limits.discharge_a.value)
    assert (seen_a[0], seen_a[10], seen_a[-1]) == (20, 38, 90)


def test_a_new_charge_voltage_keeps_the_stage():
    stages = part(ChargeStages)
    stages.step(Readings(0.0, 1.0, current_a=20.0, pack_v=16 * 3.5))
    stages = part(ChargeStages, profile(charge={"absorption_v": 3.45}), stages)
    assert (stages.stage, stages.target_v) == ("absorption", 3.45)
