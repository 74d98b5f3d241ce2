"""Chargers and inverters that are late, offset or disobedient, in each kind of installation."""

import pytest

from bms_daemon.messages import Relay
from bms_daemon.outputs.inverter.frames import Condition
from tests.support.home import INSTALLATIONS, home

everywhere = pytest.mark.parametrize("name", INSTALLATIONS)
NO_BALANCING = {"balancing": {"enabled": False}}


@pytest.mark.parametrize("voltmeter_error_v", [0.0, -0.1])
@pytest.mark.parametrize("name", ["main", "read-only"])
def test_a_charger_that_heeds_only_voltage_is_stopped_in_frost_with_the_load_on(
    name, voltmeter_error_v
):
    loop = home(
        name, ambient_c=-1.0, obey_charge_current=False, voltmeter_error_v=voltmeter_error_v
    )
    loop.run(15)
    currents_a = loop.set(charger_a=25.0, load_a=3.0).currents_a(400)
    assert sum(max(a, 0) for a in currents_a) / 3600 < 0.3
    assert (loop.tripped, loop.status.charge_voltage_v.cause) == (
        ["charge_undertemperature"],
        "limit_ignored",
    )
    assert loop.set(charger_a=0.0).currents_a(5)[-1] == -3


def test_such_a_charger_is_held_to_the_limit_and_gets_its_voltage_back():
    loop = home("read-only", {"soc": 0.3}, ambient_c=2.0, obey_charge_current=False, charger_a=45.0)
    mean_a = sum(loop.currents_a(400)[200:]) / 200  # on CAN the voltage has steps of 0.1 V
    assert mean_a == pytest.approx(loop.status.charge_limit_a.value, abs=2)
    assert loop.status.charge_limit_a.value < 20
    loop.set(battery_c=25.0, ambient_c=25.0).until(lambda: loop.plant.current_a == 45, 300)
    assert loop.events("trip") == []


def test_a_charger_that_heeds_nothing_and_meets_no_switch_is_sent_an_alarm_last():
    loop = home("read-only", ambient_c=-1.0, obey_limits=False, charger_a=10.0)
    loop.run(80)
    assert (loop.status.charge_voltage_v.cause, loop.told.alarms) == ("limit_ignored", set())
    loop.until(lambda: loop.told.alarms, 30)
    assert "charge_limit_ignored" in loop.tripped
    loop.set(charger_a=0.0).until(lambda: not loop.told.alarms, 40)


@pytest.mark.parametrize(
    ("chemistry", "error_v"), [("lfp", 0.025), ("lfp", 0.06), ("nmc", 0.06), ("lead-acid", 0.04)]
)
def test_a_charge_ends_although_the_inverters_voltmeter_reads_high(chemistry, error_v):
    tables = NO_BALANCING | {"board": {"period_s": 5.0}}
    soc = {"lfp": 0.97, "nmc": 0.85, "lead-acid": 0.93}[chemistry]
    loop = home(chemistry, {"soc": soc}, tables, charger_a=50.0, voltmeter_error_v=4 * error_v)
    loop.until(lambda: loop.status.stage == "float", 3 * 3600)
    assert [event.name for event in loop.events("soc")].count("full") == 1
    assert loop.events("trip") == []


@pytest.mark.parametrize("suns_a", [[0.5], [10.0, 0.0], [10.0, 5.0, 2.0, 0.5]], ids=str)
def test_a_weak_or_failing_sun_near_the_top_is_no_full_charge(suns_a):
    loop = home("nmc", {"soc": 0.82}, NO_BALANCING | {"board": {"period_s": 5.0}})
    for sun_a in suns_a:
        loop.set(charger_a=sun_a).run(120)
    assert loop.status.pack_v / 4 > 0.975 * loop.config.charge.absorption_v
    assert {status.stage for status in loop.run(600) + loop.statuses} == {"bulk"}


@pytest.mark.parametrize("lag_s", [10.0, 30.0])
def test_a_slow_charger_causes_no_trip_on_a_cell_that_runs_ahead(lag_s):
    start = {"soc": 0.93, "soc_offset": {"2": 0.03}, "lag_s": lag_s}
    loop = home("main", start, charger_a=50.0)
    statuses = loop.run(600)
    assert 3.55 < max(status.cells_v[1] for status in statuses) < 3.64
    assert loop.events("trip") == []


@pytest.mark.parametrize(("soc", "most_a"), [(0.92, 100.0), (0.945, 50.0)])
def test_nor_does_one_that_lags_a_minute_at_1c_or_meets_a_cell_past_its_knee(soc, most_a):
    start = {"soc": soc, "soc_offset": {"2": 0.05}, "lag_s": 60.0}
    tables = {"pack": {"cells": 8}, "charge": {"max_current_a": most_a}}
    loop = home("main", start, tables, charger_a=most_a)
    assert 3.5 < max(status.cells_v[1] for status in loop.run(360)) < 3.64


@everywhere
def test_an_empty_pack_asks_for_charge_before_it_trips_and_until_it_has_had_some(name):
    loop = home(name, {"soc": 0.024}, standing_load_a=0.0, grid_a=50.0)
    loop.run(10)
    loop.set(standing_load_a=4.0).until(lambda: loop.told.wants_charge, 600)
    assert (loop.told.warnings, loop.told.alarms) == ({Condition.LOW_VOLTAGE}, set())
    assert loop.told.soc <= 0.05
    loop.until(lambda: not loop.told.wants_charge, 500)
    assert loop.plant.battery.soc == pytest.approx(0.07, abs=0.01)
    assert loop.events("trip") == []


def test_a_heavy_load_that_only_sags_the_cells_asks_for_nothing():
    loop = home("main", {"soc": 0.045}, ambient_c=5.0, load_a=100.0)
    assert not any(status.wants_charge for status in loop.run(50))
    assert loop.status.discharge_limit_a.cause == "bottom_cell"


@everywhere
def test_a_short_silence_is_ridden_through_and_a_long_one_ends_the_load(name):
    loop = home(name, tables={"board": {"on_silence": "hold", "hold_s": 20}}, load_a=30.0)
    loop.run(15)
    assert set(loop.set(silent=True).currents_a(15)) == {-30}
    assert (loop.told.alarms, loop.told.charge_limit_a, loop.told.may_charge) == (set(), 0, False)
    assert (loop.status.stale, loop.told.voltage_v > 12) == (True, True)
    assert set(loop.set(silent=False).currents_a(20)) == {-30}
    assert loop.events("trip") == []
    assert loop.set(silent=True).currents_a(35)[-1] == 0
    assert (loop.tripped, loop.told.alarms) == (["stale_data"], {Condition.INTERNAL})


def test_a_sleeping_daly_is_named_and_woken_by_the_morning_sun():
    loop = home("daly", tables={"board": {"hold_s": 10}}, sleeps_after_s=20.0)
    loop.run(80)
    assert "asleep" in loop.status.faults[0].cause
    assert (loop.told.charge_limit_a, loop.told.discharge_limit_a, loop.told.alarms) == (
        3,
        3,
        set(),
    )
    loop.set(charger_a=30.0).until(lambda: loop.plant.current_a == 30, 60)
    assert loop.events("trip") == []


def test_a_daly_that_falls_silent_under_load_is_not_taken_to_sleep():
    loop = home("daly", tables={"board": {"hold_s": 10}}, load_a=20.0)
    loop.run(10)
    assert loop.set(silent=True, charger_a=0.0).currents_a(25)[-1] == 0
    assert (loop.told.charge_limit_a, loop.status.relays) == (0, Relay.NONE)


@pytest.mark.parametrize("name", ["main", "read-only"])
def test_a_charger_that_is_too_large_and_heeds_only_voltage_is_reined_in_and_trips_nothing(name):
    loop = home(name, {"soc": 0.3}, obey_charge_current=False, load_a=5.0)
    loop.run(40)
    currents_a = loop.set(charger_a=85.0).currents_a(400)
    assert 40 < sum(currents_a[200:]) / 200 < 52  # one step of the CVL is worth 50 A here
    assert loop.events("trip") == []


@pytest.mark.parametrize(("chemistry", "period_s"), [("lfp", 5.0), ("nmc", 1.0)])
def test_the_voltage_step_comes_before_a_main_contactor_opens(chemistry, period_s):
    tables = {"relays": {"wiring": "main"}, "board": {"period_s": period_s}}
    loop = home(chemistry, tables=tables, ambient_c=-1.0, obey_charge_current=False)
    loop.run(40)
    assert all(Relay.MAIN in status.relays for status in loop.set(charger_a=15.0).run(200))


def test_a_silence_in_frost_leaves_no_voltage_that_would_charge_through_a_spared_fet():
    loop = home("fets", ambient_c=-1.0, obey_charge_current=False, load_a=40.0)
    loop.run(30)
    loop.set(silent=True).run(10)
    assert max(loop.set(load_a=0.0, charger_a=30.0).currents_a(60)) < 1


def test_a_charger_too_weak_to_taper_still_ends_its_charge():
    tables = NO_BALANCING | {"board": {"period_s": 10.0}}
    loop = home("lfp", {"soc": 0.99}, tables, charger_a=1.5, voltmeter_error_v=0.2)
    loop.until(lambda: loop.status.stage == "float", 2 * 3600)


def test_a_sunset_is_no_full_charge():
    loop = home("nmc", {"soc": 0.8}, NO_BALANCING | {"board": {"period_s": 5.0}})
    for minute in range(40):
        loop.set(charger_a=max(8 - 8 * minute / 30, 0.0)).run(60)
    assert "full" not in [event.name for event in loop.events("soc")]
