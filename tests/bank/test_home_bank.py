"""Unlike packs that the daemon only reads, on one line, in closed loop with an inverter."""

import json

import pytest

from bms_daemon.bank.division import Division
from bms_daemon.config import make_config
from bms_daemon.messages import Relay
from tests.support.banks import bank, bank_table
from tests.support.home import home
from tests.support.processes import bmsd

QUICK = {"charge": {"recovery_s": 10}, "discharge": {"recovery_s": 10}}
SHORT_CABLES = {"string_resistance_factor": {"1": 1.5, "3": 0.5}}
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
