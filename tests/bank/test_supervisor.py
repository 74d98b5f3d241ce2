"""Packs of many boards in closed loop."""

import json
import re

import numpy as np
import pytest
from structlog.testing import capture_logs

from bms_daemon.bank.series import Series
from bms_daemon.config import make_config
from bms_daemon.config.boards import boards_of
from bms_daemon.devices.own.wire import ResetCause
from bms_daemon.errors import InputError
from bms_daemon.messages import Relay, Sample
from tests.support.loop import Loop, profile
from tests.support.processes import bmsd

BOTH = Relay.CHARGE | Relay.DISCHARGE
SIX = [f"m{number}" for number in range(1, 7)]


def chain(chemistry="lfp", ids=SIX, **tables):
    size = {"capacitance_f": 1000} if chemistry == "lic" else {"capacity_ah": 100}
    pack = {"chemistry": chemistry, "cells": 96, "strings": [ids]} | size
    return make_config({"pack": pack, "board": {"port": [f"/dev/{n}" for n in ids]}} | tables)


def strings(start=None, **conditions):
    loop = Loop(profile("lfp-strings", anode={"enabled": False}), start, **conditions)
    return loop, loop.emulator.plants


def test_96_cells_on_six_boards_in_any_order_are_one_string():
    loop = Loop(chain(), {"soc": 0.96, "soc_offset": {"71": 0.02}}, charger_a=50.0)
    loop.plug([3, 5, 0, 2, 4, 1])
    loop.until(lambda: loop.status.balancing, 900)
    loop.run(5)
    assert loop.status.cells_v == pytest.approx(loop.plant.battery.cells_v, abs=0.004)
    assert loop.status.charge_limit_a.cause == "top_cell"
    assert [board.outputs.balancing for board in loop.emulator.boards] == [0, 0, 0, 0, 1 << 6, 0]
    assert loop.events("trip") == []


def test_96_capacitors_trace_a_bad_cell_to_its_group():
    loop = Loop(chain("lic"), {"soc": 0.1, "capacity_factor": {"71": 0.75}}, charger_a=20.0)
    loop.until(lambda: any(fault.name == "bad_group" for fault in loop.status.faults), 300)
    assert any(fault.cause.startswith("group 18 ") for fault in loop.status.faults)


def test_a_chain_rides_out_lost_frames_but_not_a_silent_board():
    loop = Loop(chain(), load_a=20.0)
    loop.run(10)
    assert all(status.relays == BOTH for status in loop.set(damaged_frames=0.03).run(200))
    loop.set(damaged_frames=0.0, silent_boards=["m4"]).run(8)
    assert (loop.tripped, loop.plant.closed) == (["stale_data"], Relay.NONE)
    loop.set(silent_boards=[]).until(lambda: loop.plant.closed == BOTH, 15)


@pytest.mark.parametrize("unplugged", [True, False], ids=["unplugged", "silent"])
@pytest.mark.parametrize("last_heard", [0, 1])
def test_a_sample_from_before_an_outage_is_not_joined_with_one_from_after(unplugged, last_heard):
    loop = Loop(chain(ids=SIX[:3]), load_a=20.0)
    loop.run(10)
    session, emulator = loop.session, loop.emulator
    assert not session.receive(last_heard, emulator.advance_all()[last_heard][0], loop.host_s)
    if unplugged:
        for port in range(3):
            session.lost(port)
    else:
        session.tick(loop.host_s + 3600)
    loop.plug(range(3))
    loop.set(cell_error_v={str(cell): 0.1 for cell in range(1, 97)})
    (overview,) = loop.exchange([data for data, _ in emulator.advance_all()])
    assert np.ptp(overview.sample.cells_v) < 0.05


def test_one_boards_reset_opens_the_chain_and_precharge_is_repeated():
    loop = Loop(chain(), load_a=20.0)
    loop.run(10)
    assert any(Relay.PRECHARGE in status.relays for status in loop.set(reset=True).run(12))
    assert loop.plant.closed == BOTH


def test_boards_swapped_while_running_are_followed_by_their_ids():
    loop, plants = strings({"string_soc_offset": {"1": -0.1}}, load_a=60.0)
    loop.run(20)
    loop.plug([2, 0, 1])
    loop.run(5)
    for status, plant in zip(loop.overview.strings, plants, strict=True):
        assert status.current_a == pytest.approx(plant.current_a, abs=0.3)
        assert plant.closed == BOTH


def test_a_stranger_and_a_twin_are_not_driven():
    loop = Loop(chain(ids=SIX[:3]))
    loop.emulator.boards[1]._id, loop.emulator.boards[2]._id = "m1", "stranger"
    with capture_logs() as lines:
        loop.start_daemon()
        loop.run(8)
    assert {line.get("cause") for line in lines} >= {
        "another port has this id",
        "pack.strings lacks it",
    }
    assert loop.plant.closed == Relay.NONE


def test_boards_on_drifting_clocks_are_joined_within_a_period_and_lose_no_charge():
    series = Series(boards_of(chain(ids=SIX[:3]))[0])
    clocks = enumerate([(0.0, 1.0), (0.3, 1.007), (0.9, 0.992)])
    arrivals = sorted(
        (start + n * period, board) for board, (start, period) in clocks for n in range(900)
    )
    joined = []
    for time_s, board in arrivals:  # each board reports the true time as its voltage
        sample = Sample(time_s=time_s, current_a=1.0, charge_as=1.0, cells_v=(time_s,))
        joined += series.add(board, sample) if time_s < 880 else []
    assert max(np.ptp(sample.cells_v) for sample in joined) < 2
    assert np.median([np.ptp(sample.cells_v) for sample in joined]) < 1
    assert max(np.diff([sample.time_s for sample in joined])) <= 2
    assert sum(sample.charge_as for sample in joined) == joined[-1].time_s + 1


def test_one_of_three_strings_drops_out_and_rejoins_only_when_voltages_match():
    loop, plants = strings({"soc": 0.25}, load_a=120.0)
    loop.run(30)
    assert [plant.closed for plant in plants] == [BOTH] * 3
    loop.set(silent_boards=["middle"])
    for _ in range(300):
        loop.run(1)
        assert sum(plant.current_a for plant in plants) == pytest.approx(-120, abs=0.1)
    assert [plant.closed for plant in plants] == [BOTH, Relay.NONE, BOTH]
    loop.set(silent_boards=[]).run(30)
    assert plants[1].closed == Relay.NONE
    assert loop.overview.strings[1].discharge_limit_a.cause == "not_matched"
    loop.set(charger_a=150.0).until(lambda: plants[1].closed == BOTH, 900)
    for _ in range(30):
        loop.run(1)
        assert max(abs(plant.current_a) for plant in plants) < 50
        assert sum(plant.current_a for plant in plants) == pytest.approx(30, abs=0.1)
    assert [event.name for event in loop.events("trip")] == ["stale_data"]


@pytest.mark.parametrize("conditions", [{"load_a": 400.0}, {"charger_a": 400.0}], ids=str)
def test_the_total_limit_keeps_the_string_that_takes_most_within_its_own(conditions):
    loop, plants = strings({"string_resistance_factor": {"1": 0.75, "3": 2.0}}, **conditions)
    own_a = 100 if "load_a" in conditions else 50
    loop.run(90)
    currents_a = [abs(plant.current_a) for plant in plants]
    assert 0.93 * own_a < max(currents_a) <= 1.01 * own_a
    assert 1.8 * own_a < sum(currents_a) < 2.6 * own_a
    assert loop.events("trip") == []


def test_strings_that_differ_at_the_start_are_not_joined():
    loop, plants = strings({"string_soc_offset": {"3": -0.45}})
    loop.run(30)
    assert [plant.closed for plant in plants] == [BOTH, BOTH, Relay.NONE]


def test_three_boards_over_real_ptys():
    options = ["--speed", "max", "--duration", 120, "--json"]
    summary = json.loads(bmsd("demo", "--profile", "lfp-strings", *options).stdout)
    assert (summary["frames"], summary["bad_frames"], summary["faults"]) == (360, 0, [])


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"ids": ["a", "b"]}, "does not divide among a, b"),
        ({"ids": ["a", "b", "a"]}, "names 'a' twice"),
        ({"board": {"port": "/dev/one"}}, "a port for each of the 6 boards"),
        ({"boards": {"m7": {"cells": 16}}}, "boards.m7: pack.strings has no such board"),
        ({"boards": {"m2": {"sensors": {"pack": {"gain": 1}}}}}, "boards.m2.sensors.pack.gain:"),
        ({"boards": {"m2": {"sensors": {"cell": {"offset_v": [0]}}}}}, "needs 1 or 16 (on m2)"),
        ({"boards": {"m2": {"cels": 16}}}, "did you mean boards.m2.cells"),
    ],
)
def test_a_wrong_layout_is_refused(tables, message):
    with pytest.raises(InputError, match=re.escape(message)):
        chain(**tables)


def run_apart(loop, duration_s):
    """Gives the seconds without a supply, and fails if unlike strings are ever joined."""
    dark_s, plants = 0, loop.emulator.plants
    for _ in range(duration_s):
        loop.run(1)
        joined_v = [plant.pack_v for plant in plants if plant.closed]
        assert not joined_v or np.ptp(joined_v) < 0.5
        dark_s += sum(plant.current_a for plant in plants) > -1
    return dark_s


EMPTY_AND_FULL = {"soc": 0.9, "string_soc_offset": {"1": -0.896}}


def test_an_empty_string_stands_aside_for_full_ones():
    loop, plants = strings(EMPTY_AND_FULL, load_a=40.0)
    loop.run(5)
    assert [plant.closed for plant in plants] == [Relay.CHARGE, Relay.NONE, Relay.NONE]
    assert run_apart(loop, 100) < 20
    assert [plant.closed for plant in plants] == [Relay.NONE, BOTH, BOTH]
    assert sum(plant.current_a for plant in plants) == pytest.approx(-40)


def test_a_string_that_runs_out_hands_the_load_over_once():
    start = {"soc": 0.9, "string_soc_offset": {"1": -0.85, "2": -0.85}}
    loop, plants = strings(start, load_a=40.0)
    loop.run(10)
    assert [plant.closed for plant in plants] == [BOTH, BOTH, Relay.NONE]
    assert run_apart(loop, 1000) < 8
    assert [plant.closed for plant in plants] == [Relay.NONE, Relay.NONE, BOTH]


def test_a_low_string_that_carries_its_load_is_left_alone():
    loop, plants = strings({"soc": 0.9, "string_soc_offset": {"1": -0.8}}, load_a=1.5)
    loop.run(10)
    assert run_apart(loop, 100) == 0
    assert [plant.closed for plant in plants] == [BOTH, Relay.NONE, Relay.NONE]


def test_no_string_takes_over_from_one_whose_relay_is_welded():
    loop, plants = strings(EMPTY_AND_FULL, load_a=40.0)
    loop.run(5)
    run_apart(loop.set(string=1, welded=["charge"]), 200)
    assert [plant.closed for plant in plants] == [Relay.CHARGE, Relay.NONE, Relay.NONE]


def test_a_string_left_behind_with_one_relay_closed_does_not_close_the_other():
    loop, plants = strings({"soc": 0.25}, load_a=120.0)
    loop.run(10)
    loop.set(string=2, stuck_open=["discharge"]).run(60)
    assert plants[1].closed == Relay.CHARGE
    assert plants[1].pack_v - plants[0].pack_v > 0.4
    loop.set(string=2, stuck_open=[]).run(60)
    assert plants[1].closed == Relay.CHARGE
    assert loop.overview.strings[1].discharge_limit_a.cause == "not_matched"


def test_a_fuller_string_that_joins_during_a_charge_does_not_trip_the_other():
    start = {"soc": 0.45, "string_soc_offset": {"2": -0.3, "3": 0.5}}
    loop, plants = strings(start)
    loop.run(10)
    loop.set(charger_a=50.0).until(lambda: plants[2].closed == BOTH, 900)
    loop.run(60)
    assert plants[0].current_a < 51
    assert loop.events("trip") == []


def test_a_board_that_loses_its_identity_leaves_no_old_sample_to_be_joined():
    loop = Loop(chain(ids=SIX[:3]), load_a=20.0)
    loop.run(10)
    session, emulator = loop.session, loop.emulator
    assert not session.receive(1, emulator.advance_all()[1].data, loop.host_s)
    emulator.boards[1]._id = "stranger"
    for _ in range(2):  # the first refuses the board, and the second finds its port free
        session.receive(1, emulator.boards[1].reset(ResetCause.POWER_ON), loop.host_s)
    sent = emulator.advance_all()
    assert not any(session.receive(port, sent[port].data, loop.host_s) for port in (0, 2))
