"""What an inverter is told as the pack meets each trouble."""

from dataclasses import replace
from itertools import pairwise

import pytest

from bms_daemon.health import Health
from bms_daemon.messages import Limit
from bms_daemon.outputs.inverter.frames import Condition
from bms_daemon.outputs.inverter.view import View
from bms_daemon.protection.rules import RULES
from tests.support.loop import Loop, part
from tests.support.other_boards import TimedLoop, small


def told(loop, duration_s, view=None):
    view, batteries = view or part(View, loop.config), []
    for _ in range(duration_s):
        loop.step()
        batteries.append(view.of(loop.overview, 1.0))
    return batteries


def test_every_fault_that_stops_something_has_its_condition():
    assert all(bool(rule.stops) == bool(rule.alarm or rule.warning) for rule in RULES.values())


def test_a_healthy_pack():
    loop = TimedLoop(small("jbd"), initial_soc=0.5, load_a=20.0)
    told(loop, 6)
    loop.overview.status.estimates.health = Health(soh=0.93)
    battery = part(View, loop.config).of(loop.overview, 1.0)
    assert (battery.charge_voltage_v, battery.discharge_voltage_v) == (14.0, 11.2)
    assert (battery.charge_limit_a, battery.discharge_limit_a, battery.soh) == (50, 100, 0.93)
    assert (battery.soc, battery.current_a) == pytest.approx((0.5, -20), rel=0.02)
    assert battery.may_charge and battery.may_discharge
    assert not battery.alarms | battery.warnings


def test_stale_data_gives_0_a_at_a_real_voltage_and_no_old_readings():
    loop = TimedLoop(small("jbd", {"on_silence": "open"}), charger_a=20.0)
    view = part(View, loop.config)
    before = told(loop, 3, view)[-1]
    battery = told(loop.set(silent=True), 8, view)[-1]
    assert battery.charge_limit_a == battery.discharge_limit_a == 0
    assert not (battery.may_charge or battery.may_discharge)
    assert (battery.charge_voltage_v, battery.soc) == (14.0, pytest.approx(before.soc))
    assert battery.voltage_v is battery.current_a is battery.cell_range_v is None
    assert battery.alarms == {Condition.INTERNAL}


def test_frost_stops_charging_but_raises_no_alarm():
    battery = told(TimedLoop(small("jbd"), ambient_c=-5.0), 10)[-1]
    assert (battery.charge_limit_a, battery.may_charge) == (0, False)
    assert battery.discharge_limit_a > 50
    assert battery.alarms == set()
    assert Condition.COLD_CHARGE in battery.warnings


def test_a_fault_warns_at_its_warning_level_and_alarms_at_its_trip():
    loop = TimedLoop(small("jbd"), {"soc": 0.1})
    low = told(loop.set(cell_error_v=dict.fromkeys("1234", -0.5), pack_error_v=-2.0), 8)[-1]
    assert (low.warnings, low.alarms) == ({Condition.LOW_VOLTAGE}, set())
    lower = told(loop.set(cell_error_v=dict.fromkeys("1234", -0.7), pack_error_v=-2.8), 8)[-1]
    assert lower.alarms == {Condition.LOW_VOLTAGE}


def test_one_tripped_string_of_two_only_warns():
    loop = Loop(small("lfp", {"port": ["a", "b"]}, pack={"cells": 4, "strings": [["a"], ["b"]]}))
    loop.run(15)
    battery = told(loop.set(string=2, battery_c=62.0, ambient_c=62.0), 10)[-1]
    assert (battery.modules, battery.alarms, battery.may_discharge) == (2, set(), True)
    assert Condition.HOT in battery.warnings


def test_a_silent_bms_among_others_stops_the_charge():
    board = {"port": ["a", "b"], "switch_fets": True}
    loop = TimedLoop(small("jbd", board, pack={"cells": 4, "strings": [["a"], ["b"]]}))
    assert told(loop, 45)[-1].charge_limit_a > 50
    battery = told(loop.set(silent_boards=["b"]), 10)[-1]
    assert battery.charge_limit_a == 0 < battery.discharge_limit_a


def test_the_charge_voltage_falls_gradually_whatever_the_pack_asks():
    loop = TimedLoop(small("jbd"))
    view = part(View, loop.config)
    told(loop, 2, view)
    cut = replace(loop.overview, charge_voltage_v=Limit(13.2, "top_cell"))
    voltages_v = [14.0] + [view.of(cut, dt_s).charge_voltage_v for dt_s in [1.0, 60.0] * 10]
    assert max(a - b for a, b in pairwise(voltages_v)) == pytest.approx(0.05)
    assert voltages_v[-1] == 13.2
