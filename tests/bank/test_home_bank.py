"""Unlike packs that the daemon only reads, on one line, in closed loop with an inverter."""

import json
from dataclasses import replace
from statistics import fmean

import pytest

from bms_daemon.bank.division import Division
from bms_daemon.bank.member import Member
from bms_daemon.config import make_config
from bms_daemon.config.strings import strings_of
from bms_daemon.estimates import Estimates
from bms_daemon.messages import Cause, Fault, Limit, OwnLimits, Relay, Sample
from tests.support.banks import bank, bank_table
from tests.support.home import home
from tests.support.loop import profile
from tests.support.processes import bmsd
from tests.support.readings import status as sound

QUICK = {"charge": {"recovery_s": 10}, "discharge": {"recovery_s": 10}}
SHORT_CABLES = {"string_resistance_factor": {"1": 1.5, "3": 0.5}}
GARAGE_SWITCHES = {"garage": {"board": {"switch_fets": True}}}
WALL_IS_PYLONTECH = {"wall": {"board": {"kind": "pylontech"}}}


def trips(loop):
    return [event.name for event in loop.events("trip")]


@pytest.mark.parametrize("start", [{}, SHORT_CABLES], ids=["by capacity", "short cables"])
@pytest.mark.parametrize("demand", ["load_a", "charger_a"])
def test_the_bank_gives_all_that_its_tightest_pack_allows(start, demand):
    loop, worst = bank(start | {"echo": True}, **QUICK), 0
    loop.run(20)
    loop.set(**{demand: 600.0})
    for _ in range(45):
        loop.step()
        worst = max(worst, *loop.shares)
    assert 0.9 < max(loop.shares) <= worst <= 1
    assert trips(loop) == []
    assert (loop.told.capacity_ah, loop.told.modules) == (580, 3)
    assert sum(board.writes for board in loop.emulator.boards) == 0


def test_a_step_teaches_how_current_divides_and_a_round_with_a_step_in_it_does_not():
    division = Division([300, 100])
    assert division.shares([0, 1]) == pytest.approx([0.9375, 0.625])
    for currents_a in ([2, -2], [2, -2], [2, 58], [42, 58], [42, 58]):
        division.note(currents_a, [0, 1])
    assert division.shares([0, 1]) == pytest.approx([0.48, 0.72])
    assert division.shares([1]) == [1]


def test_the_soc_is_weighted_by_capacity():
    loop = bank()
    for pack, soc in zip(loop.session.supervisor.packs, (0.6, 0.5, 0.3), strict=True):
        pack.start_from(soc, 0.001)
    loop.run(3)
    assert loop.overview.soc == pytest.approx((280 * 0.6 + 200 * 0.5 + 100 * 0.3) / 580, abs=0.003)


def test_a_pack_that_cannot_be_switched_out_stops_the_banks_charge_and_not_its_load():
    loop = bank(conditions={"charger_a": 80.0, "load_a": 10.0}, **QUICK)
    loop.run(15)
    loop.set(string=3, battery_c=52.0, ambient_c=52.0).run(15)
    assert (loop.told.charge_limit_a, loop.told.may_charge) == (0, False)
    assert loop.overview.charge_limit_a.cause == "charge_overtemperature"
    assert loop.told.discharge_limit_a > 100


def test_a_pack_whose_own_bms_cuts_out_leaves_the_limit_and_comes_back_smoothly():
    loop = bank(conditions={"load_a": 50.0}, discharge={"recovery_s": 30})
    loop.run(40)
    garage, all_a = loop.emulator.boards[0], loop.told.discharge_limit_a
    garage.locked = Relay.DISCHARGE
    loop.run(15)
    assert 100 < loop.told.discharge_limit_a < min(all_a, 250)
    assert not loop.told.alarms
    garage.locked, limits_a = Relay.NONE, [loop.told.discharge_limit_a]
    for _ in range(25):
        assert sum(loop.currents_a(1)) == pytest.approx(-50)
        limits_a.append(loop.told.discharge_limit_a)
        assert abs(limits_a[-1] - limits_a[-2]) < 20
    assert limits_a[-1] > 0.95 * all_a


@pytest.mark.parametrize("trouble", ["unplugged", "silent", "babbling"])
def test_the_others_carry_on_without_a_pack_and_charge_only_to_float(trouble):
    loop = bank(conditions={"load_a": 60.0}, board={"hold_s": 10}, **QUICK)
    loop.run(15)
    loop.set(string=2, **{trouble: True})
    assert loop.currents_a(10) == pytest.approx([-60] * 10)
    assert (loop.of("wall").stale, loop.told.charge_limit_a) == (True, 0)
    assert loop.currents_a(30) == pytest.approx([-60] * 30)
    assert 60 < loop.told.discharge_limit_a <= 300
    assert 50 < loop.told.charge_limit_a <= 190
    assert (loop.overview.charge_voltage_v.value, loop.told.alarms) == (4 * 3.375, frozenset())
    loop.set(string=2, **{trouble: False})
    assert loop.currents_a(10) == pytest.approx([-60] * 10)
    assert (trips(loop), loop.of("wall").faults) == (["stale_data"], ())


def test_a_pack_that_was_too_cold_when_it_fell_silent_is_not_charged():
    loop = bank(board={"hold_s": 5}, **QUICK)
    loop.set(string=2, battery_c=-1.0, ambient_c=-1.0).run(12)
    loop.set(string=2, silent=True).run(25)
    assert loop.told.charge_limit_a == 0


def test_the_whole_line_is_ridden_through_and_then_given_up():
    loop = bank(conditions={"load_a": 220.0}, board={"hold_s": 20}, **QUICK)
    loop.run(25)
    assert loop.set(silent=True).currents_a(22) == pytest.approx([-220] * 22)
    loop.run(15)
    assert (loop.told.discharge_limit_a, bool(loop.told.alarms)) == (0, True)


def test_a_late_reply_is_never_another_packs():
    kinds = {name: {"board": {"kind": "pace"}} for name in ("garage", "wall")}
    loop = bank(conditions={"load_a": 100.0}, strings=kinds)
    loop.run(15)
    loop.set(string=1, late_replies=True)
    for _ in range(20):
        loop.step()
        for status, plant in zip(loop.overview.strings, loop.emulator.plants, strict=True):
            assert status.stale or status.current_a == pytest.approx(plant.current_a, abs=3)


def test_switched_and_read_only_packs_mix():
    loop = bank(conditions={"load_a": 60.0}, strings={"garage": {"board": {"switch_fets": True}}})
    loop.run(10)
    loop.set(string=1, battery_c=64.0, ambient_c=64.0).run(20)
    assert loop.plant.closed == Relay.NONE
    assert sum(loop.currents_a(1)) == pytest.approx(-60)


def test_a_pack_whose_fet_stays_on_against_a_trip_stops_the_bank():
    loop = bank(conditions={"load_a": 60.0}, strings={"rack": {"board": {"switch_fets": True}}})
    loop.run(10)
    loop.set(string=3, battery_c=64.0, ambient_c=64.0).run(30)
    assert loop.emulator.plants[2].closed == Relay.DISCHARGE  # a PACE will not have both off
    assert (loop.told.discharge_limit_a, loop.told.charge_limit_a > 50) == (0, True)


def test_a_reload_reaches_one_string():
    loop = bank(conditions={"load_a": 600.0}, **QUICK)
    loop.run(15)
    rack = {"rack": {"discharge": {"max_current_a": 30}}}
    loop.reload(make_config(bank_table(strings=rack, **QUICK)))
    loop.run(25)
    assert -30 < loop.emulator.plants[2].current_a < -27
    assert trips(loop) == []


def test_no_pack_is_charged_above_its_own_voltage():
    loop = bank(strings={"rack": {"charge": {"absorption_v": 3.45}}})
    loop.run(3)
    assert loop.overview.charge_voltage_v.value == pytest.approx(4 * 3.45)


def test_a_bmss_own_limit_binds_the_bank():
    loop = bank(conditions={"charger_a": 300.0}, strings=WALL_IS_PYLONTECH, **QUICK)
    loop.set(string=2, bms_charge_limit_a=20.0).run(30)
    assert 17 < loop.emulator.plants[1].current_a < 20.4
    assert loop.overview.charge_limit_a.cause == "bms_limit"


def test_a_bmss_own_warning_is_shown_and_stops_nothing():
    loop = home("seplos", load_a=20.0)
    speaker = loop.emulator.board._speaker
    status = speaker.status
    speaker.status = lambda state, sensors, own: status(state, sensors, own[:4] + b"\4" + own[5:])
    loop.run(5)
    assert [(f.name, f.level, f.cause) for f in loop.status.faults] == [
        ("bms_alarm", "warning", "cell voltage low")
    ]
    assert (loop.status.alarms, loop.told.discharge_limit_a) == (("cell voltage low",), 100)


def test_the_demo_runs_over_real_ptys():
    options = ["--speed", "max", "--duration", 60, "--json"]
    summary = json.loads(bmsd("demo", "--profile", "bank", *options).stdout)
    assert (summary["frames"], summary["bad_frames"], summary["faults"]) == (180, 0, [])


def test_ripple_and_one_wrong_reading_leave_the_banks_load_on():
    loop = bank(conditions={"load_a": 210.0}, **QUICK)
    loop.run(25)
    loop.set(string=3, current_error_a=-250.0).run(1)
    assert loop.set(current_error_a=0.0).currents_a(10) == pytest.approx([-210] * 10)
    loop.set(load_a=20.0, ripple=0.8).run(10)
    assert loop.set(load_a=210.0).currents_a(60) == pytest.approx([-210] * 60)


def test_ripple_does_not_hide_a_pack_that_takes_too_much():
    loop = bank(SHORT_CABLES, {"load_a": 600.0, "ripple": 0.8}, **QUICK)
    loop.run(60)
    assert 0.7 < fmean(max(loop.shares) for _ in range(40) if loop.run(1)) < 1


def test_a_fet_left_on_for_its_diode_in_a_frost_stops_the_banks_charge_once_it_is_unheard():
    loop = bank(conditions={"load_a": 100.0}, board={"hold_s": 1}, strings=GARAGE_SWITCHES, **QUICK)
    loop.set(string=1, battery_c=-1.0, ambient_c=-1.0).run(20)
    assert (loop.of("garage").charge_limit_a.value, Relay.CHARGE in loop.plant.closed) == (0, True)
    loop.set(string=1, silent=True).run(10)
    assert max(loop.set(load_a=0.0, charger_a=100.0).currents_a(20)) < 1


def unheard(way, stated=None, **last):
    member = Member(strings_of(profile("pylontech", pack={"capacity_ah": 100}))[0])
    sample = Sample(time_s=0.0, current_a=0.0, own_limits=stated and OwnLimits(**stated))
    member.heard(sample, sound(**last))
    member.silent(sound(relays=Relay.NONE), 999.0)
    limit = member.unwatched_limit(way)
    return round(limit.value), limit.cause


def test_a_silent_pack_keeps_what_the_others_cannot_vouch_for_whatever_it_was_limited_by():
    full = {"charge_limit_a": Limit(0, "top_cell")}
    assert unheard(Relay.CHARGE, **full) == (50, "unheard")
    assert unheard(Relay.CHARGE, temperatures_c=(12.0, 20.0), **full) == (20, "anode_unknown")
    assert unheard(Relay.CHARGE, temperatures_c=(25.0, 48.0), **full) == (10, "hot")
    assert unheard(Relay.DISCHARGE, temperatures_c=(-17.0,)) == (30, "cold")
    faults = [Fault(name, "tripped", 0, "") for name in ("cell_overvoltage", "thermistor")]
    assert unheard(Relay.CHARGE, faults=faults) == (0, "thermistor")
    assert unheard(Relay.CHARGE, faults=faults[:1]) == (50, "unheard")


@pytest.mark.parametrize(("soc", "limit_a"), [(0.5, 0), (0.05, 50)])
def test_a_pack_that_shuts_down_when_empty_does_not_keep_the_house_dark(soc, limit_a):
    estimates = Estimates(shown_soc=soc)
    assert unheard(Relay.DISCHARGE, {"discharge_a": 0.0}, estimates=estimates)[0] == limit_a


def floating(loop, *strings):
    for string in strings:
        loop.session.supervisor.packs[string]._stages.stage = Cause.FLOAT
        loop.session.supervisor.packs[string]._voltage._staged = None


def test_a_bmss_own_cvl_binds_the_bank_although_that_pack_is_in_float():
    loop = bank(strings=WALL_IS_PYLONTECH)
    speaker = loop.emulator.boards[1]._speaker
    answer = speaker.answer
    speaker.answer = lambda request, state: answer(request, replace(state, cell_max_v=3.45))
    floating(loop, 1)
    loop.run(5)
    assert loop.of("wall").charge_voltage_v.cause == "float"
    assert loop.overview.charge_voltage_v.cause == "bms_limit"


WEAK_CELL = {"soc": 0.5, "soc_offset": {"2": -0.472}}


def test_a_string_with_an_empty_cell_leaves_the_load_to_the_others_and_is_still_charged():
    loop = bank(WEAK_CELL, {"load_a": 100.0}, cells=16, strings=GARAGE_SWITCHES, **QUICK)
    loop.until(lambda: loop.of("garage").discharge_limit_a.cause == "spent", 200)
    assert loop.currents_a(40)[-10:] == pytest.approx([-100] * 10)
    assert (trips(loop), loop.plant.current_a) == ([], 0)
    assert loop.set(load_a=0.0, charger_a=80.0).run(30) and loop.plant.current_a > 20


def test_one_empty_pack_asks_for_charge_but_does_not_make_the_bank_look_empty():
    loop = bank({"soc": 0.5, "soc_offset": {"2": -0.485}}, cells=16)
    loop.until(lambda: loop.told.wants_charge, 200)
    assert loop.told.soc > 0.1


@pytest.mark.parametrize("ceiling", [1.0, 0.9])
def test_the_others_are_charged_up_to_a_pack_that_comes_back_full(ceiling):
    start = {"soc": 0.97, "string_soc_offset": {"1": 0.025}}
    tables = {"strings": GARAGE_SWITCHES, "charge": {"max_soc": ceiling}}
    loop = bank(start, {"charger_a": 100.0}, initial_soc=0.97, **tables)
    loop.emulator.boards[0].locked = Relay.CHARGE | Relay.DISCHARGE
    loop.emulator.boards[0]._switch()
    floating(loop, 0, 1, 2)
    loop.until(lambda: Relay.DISCHARGE in loop.plant.closed, 500)
    assert trips(loop) == []


def test_a_pack_that_feeds_the_bus_may_be_charged_again_while_another_is_silent():
    loop = bank(conditions={"load_a": 16.0}, strings=GARAGE_SWITCHES)
    loop.set(string=2, unplugged=True).set(string=3, unplugged=True).set(load_a=8.0)
    loop.emulator.boards[0].locked = Relay.CHARGE
    loop.emulator.boards[0]._switch()
    loop.until(lambda: loop.plant.time_s > 3 and Relay.CHARGE in loop.plant.closed, 30)
