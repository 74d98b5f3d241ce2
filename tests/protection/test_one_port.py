"""One main contactor, and one-way switches, judged on the plant's true state."""

import pytest

from bms_daemon.config.describe import unguarded
from bms_daemon.errors import InputError
from bms_daemon.messages import Relay
from tests.support.home import home
from tests.support.loop import Loop, profile
from tests.support.other_boards import small

MAIN, BOTH, UNRULY = Relay.MAIN, Relay.CHARGE | Relay.DISCHARGE, {"obey_limits": False}
OPEN_SENSOR = {"probe_faults": {"1": "open"}}
on_one_way_switches = pytest.mark.parametrize("name", ["one-way", "fets"])


def closings(loop):
    return [e.time_s for e in loop.events("relay") if (e.name, e.text) == ("main", "closed")]


def test_the_main_contactor_closes_after_precharge_and_only_then_are_limits_given():
    loop = home("main", load_a=10.0)
    for status in loop.run(3):
        assert status.charge_limit_a.value == status.discharge_limit_a.value == 0
    assert loop.currents_a(10)[-1] == -10
    assert loop.plant.closed == MAIN
    assert 0 < loop.plant.worst_inrush_v < 0.1 * loop.plant.pack_v


def test_it_is_never_closed_onto_a_short():
    loop = home("main", load_short=True)
    assert not any(MAIN in status.relays for status in loop.run(300))
    assert loop.pack.latched == ["precharge_timeout"]


@pytest.mark.parametrize(
    "trouble", [{"ambient_c": -6.0}, {"ambient_c": 57.0}, OPEN_SENSOR], ids=str
)
def test_a_trip_in_charging_leaves_it_closed_for_the_load(trouble):
    loop = home("main", {"lag_s": 20.0}, charger_a=40.0, load_a=10.0, **trouble)
    assert max(loop.currents_a(120)) <= 0
    assert loop.tripped and loop.plant.closed == MAIN
    assert loop.set(charger_a=0.0).currents_a(2)[-1] == -10


def test_a_late_charger_gets_time_to_obey():
    loop = home("main", {"lag_s": 20.0}, charger_a=40.0)
    loop.run(40)
    assert loop.set(**OPEN_SENSOR).currents_a(120)[-1] == 0
    assert len(closings(loop)) == 1


@pytest.mark.parametrize("daemon_lives", [True, False])
def test_charge_that_goes_on_in_frost_opens_it_within_a_minute(daemon_lives):
    loop = home("main", tables={"board": {"on_silence": "hold"}}, ambient_c=-5.0, **UNRULY)
    loop.run(15)
    loop.session = loop.session if daemon_lives else None
    assert loop.set(charger_a=20.0).until(lambda: not loop.plant.closed, 55) > 40


def test_it_is_tried_again_ever_less_often_and_stays_closed_once_the_charger_has_gone():
    loop = home("main", ambient_c=-1.0, charger_a=20.0, load_a=5.0, **UNRULY)
    loop.run(700)
    first_s, *later_s = closings(loop)
    assert [s - first_s for s in later_s] == pytest.approx([113, 283, 573], abs=10)
    loop.set(charger_a=0.0).until(lambda: loop.plant.current_a == -5, 500)
    assert set(loop.currents_a(100)) == {-5}


@pytest.mark.parametrize("gain", [1.0, 0.0], ids=["measured", "dead current sensor"])
@pytest.mark.parametrize("charger_a", [1.5, 40.0])
def test_overvoltage_opens_it_before_the_hard_limit(charger_a, gain):
    loop, peak_v = home("main", {"soc": 0.999}, current_gain=gain, **UNRULY), 0.0
    loop.run(10)
    loop.set(charger_a=8.0).until(lambda: max(loop.plant.battery.cells_v) > 3.64, 300)
    for _ in range(350):
        loop.set(charger_a=charger_a).run(1)
        peak_v = max(peak_v, *loop.plant.battery.cells_v)
    assert "cell_overvoltage" in loop.tripped
    assert 3.65 < peak_v < loop.config.hard_limits.cell_max_v


def test_a_parasitic_load_is_cut_off_and_a_charger_is_let_back_in():
    loop = home("main", {"soc": 0.0095})
    loop.run(10)
    loop.set(standing_load_a=1.9).until(lambda: not loop.plant.closed, 900)
    assert "cell_undervoltage" in loop.tripped
    assert 2.5 < min(loop.plant.battery.cells_v) < 2.6
    loop.run(100)
    loop.set(charger_a=50.0).until(lambda: loop.plant.current_a > 20, 120)
    loop.until(lambda: not loop.tripped, 400)


def test_a_welded_main_contactor_is_found_and_stops_both_limits():
    status = home("main", welded=["main"], ambient_c=62.0).run(10)[-1]
    assert any("the main switch reads closed" in fault.cause for fault in status.faults)
    assert status.charge_limit_a.value == status.discharge_limit_a.value == 0


@on_one_way_switches
def test_the_charge_switch_closes_for_a_heavy_load_and_opens_when_that_ends(name):
    loop = home(name, ambient_c=-1.0 if name == "fets" else -6.0, load_a=4.0)
    loop.run(20)
    assert loop.plant.closed == Relay.DISCHARGE
    loop.set(load_a=50.0).run(6)
    for _ in range(60):
        loop.run(1)
        assert (loop.plant.current_a, loop.plant.diode_w, loop.told.may_charge) == (-50, 0, False)
    assert loop.set(load_a=0.0).until(lambda: Relay.CHARGE not in loop.plant.closed, 6) <= 6
    assert not loop.pack.latched


@on_one_way_switches
def test_a_charger_that_starts_while_the_diode_is_spared_is_shut_out_at_once(name):
    loop = home(name, ambient_c=-1.0, load_a=40.0, **UNRULY)
    loop.run(20)
    assert loop.plant.closed == BOTH
    assert sum(a > 0 for a in loop.set(charger_a=70.0).currents_a(30)) <= 2


def test_the_discharge_switch_closes_for_a_heavy_charge_of_an_empty_pack():
    loop = home("one-way", {"soc": 0.004}, charger_a=40.0)
    loop.until(lambda: loop.tripped, 10)
    loop.until(lambda: min(loop.plant.battery.cells_v) > 2.62, 400)
    loop.run(45)
    assert (loop.plant.current_a, loop.plant.diode_w, loop.told.may_discharge) == (40, 0, False)


def test_a_switch_that_will_not_close_limits_the_current_through_its_diode():
    loop = home("one-way", load_a=80.0)
    loop.run(10)
    loop.set(stuck_open=["charge"]).run(25)
    assert (loop.plant.diode_w, loop.status.discharge_limit_a.cause) == (8, "body_diode")


def test_a_fet_that_ignores_its_write_is_a_fault_but_no_blackout_and_needs_no_reset():
    loop = home("fets", load_a=0.2)
    loop.run(5)
    loop.set(ignores_writes=True, battery_c=52.0, ambient_c=52.0).run(25)
    assert (loop.tripped[-1], loop.told.alarms) == ("charge_relay_welded", set())
    loop.set(ignores_writes=False).until(lambda: "charge_relay_welded" not in loop.tripped, 70)


def test_nothing_is_joined_to_a_silent_bms_whose_fets_were_on():
    tables = {"pack": {"cells": 4, "strings": [["a"], ["b"]]}, "board": {"port": ["a", "b"]}}
    loop = home("fets", {"soc": 0.9, "string_soc_offset": {"1": -0.85}}, tables)
    loop.emulator.boards[1].locked = BOTH
    loop.emulator.boards[1].outputs.relays = Relay.NONE
    loop.run(10)
    loop.set(silent_boards=["a"]).run(200)
    assert [plant.closed for plant in loop.emulator.plants] == [BOTH, Relay.NONE]


def test_nothing_is_joined_to_a_silent_string_whose_contactor_was_welded():
    loop = Loop(
        profile("lfp-strings", anode={"enabled": False}), {"string_soc_offset": {"1": -0.45}}
    )
    loop.set(string=1, welded=["discharge"]).run(10)
    loop.set(silent_boards=loop.config.pack.strings[0]).run(30)
    assert [plant.closed for plant in loop.emulator.plants[1:]] == [Relay.NONE] * 2


@pytest.mark.parametrize(
    ("kind", "relays", "message"),
    [
        ("lfp", {"main": 2}, 'relays.main needs relays.wiring = "main"'),
        ("lfp", {"wiring": "main", "charge": 2}, "in place of charge and discharge"),
        ("lfp", {"wiring": "main", "main": 3}, "must be different relays"),
        ("lfp", {"diode_a": 5.0}, "relays.diode_a needs"),
        ("jbd", {"wiring": "main"}, "relays.wiring has no effect"),
    ],
)
def test_a_wiring_that_cannot_be_is_refused(kind, relays, message):
    with pytest.raises(InputError, match=message):
        small(kind, relays=relays)


INVERTER = {"inverter": {"profile": "pylontech", "port": "can0"}}


@pytest.mark.parametrize(
    ("kind", "tables", "count"),
    [
        ("lfp", {}, 0),
        ("lfp", {"relays": {"wiring": "Main"}} | INVERTER, 0),
        ("lfp", {"relays": {"wiring": "one-way"}} | INVERTER, 0),
        ("lfp", INVERTER, 1),
        ("lfp", {"relays": {"charge": 0}}, 1),
        ("lfp", {"relays": {"wiring": "one-way", "discharge": 0, "precharge": 0}}, 1),
        ("jbd", INVERTER, 2),
    ],
)
def test_check_warns_wherever_a_trip_has_nothing_to_open(kind, tables, count):
    assert ["nothing to open" in text for text in unguarded(small(kind, **tables))] == [
        True
    ] * count


def test_one_missing_current_reading_does_not_open_a_contactor_that_feeds_the_load():
    loop = home("main", {"channels": ["cells", "load"]}, load_a=5.0)
    loop.run(10)
    loop.set(cell_error_v={"2": 0.37}).until(lambda: loop.tripped, 5)
    loop.set(unreadable=["current"]).run(1)
    assert set(loop.set(unreadable=[]).currents_a(10)) == {-5}


def test_strings_behind_main_contactors_are_taken_over_without_a_dip():
    board = {"port": ["a", "b"], "on_silence": "hold"}
    loop = home("main", tables={"pack": {"cells": 4, "strings": [["a"], ["b"]]}, "board": board})
    loop.set(load_a=40.0).run(20)
    currents_a = loop.set(silent=True).currents_a(20) + loop.set(silent=False).currents_a(10)
    loop.start_daemon()
    assert [*currents_a, *loop.currents_a(10)] == pytest.approx([-40] * 40, abs=0.1)
