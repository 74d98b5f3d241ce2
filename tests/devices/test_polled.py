"""Each BMS in closed loop with the daemon's session."""

from itertools import pairwise

import pytest
from structlog.testing import capture_logs

from bms_daemon.devices import DIALECTS, jbd
from bms_daemon.emulator import Emulator, make_scenario
from bms_daemon.messages import Relay
from bms_daemon.service.daemon import PARTING_TRIES, POLL_S
from tests.support.other_boards import ADDRESSED, BMSS, TimedLoop, small

BOTH = Relay.CHARGE | Relay.DISCHARGE
SWITCHED = {"switch_fets": True}
each_kind = pytest.mark.parametrize("kind", BMSS)


def writes(loop):
    return [r for _, r in loop.requests if r not in DIALECTS[loop.config.board.kind].reads]


def part(loop):
    for _ in range(8):
        loop.session.part()
        loop.session.switchboard.tick(loop.now_s)
        loop.emulator.receive(loop.session.switchboard.take_output(0))
        loop.now_s += 0.25


@pytest.mark.parametrize("reverse", [False, True])
@pytest.mark.parametrize("kind", [*BMSS, *ADDRESSED, "lines"])
def test_each_kind_gives_the_truth_once_a_period(kind, reverse):
    loop = TimedLoop(
        small(kind, sensors={"current": {"reverse": reverse}}),
        {"echo": reverse and kind != "lines"},
        load_a=20.0,
    )
    loop.run(5)
    statuses = loop.run(20)
    assert [b.time_s - a.time_s for a, b in pairwise(statuses)] == pytest.approx([1] * 19, abs=0.01)
    assert loop.status.current_a == pytest.approx(-20, abs=0.3)
    assert loop.status.cells_v == pytest.approx(loop.plant.battery.cells_v, abs=0.004)
    assert loop.status.temperatures_c[0] == pytest.approx(25, abs=1.5)
    assert loop.status.faults == loop.session.warnings == ()
    assert (loop.status.charge_limit_a.value, loop.status.discharge_limit_a.value) == (50, 100)


@pytest.mark.parametrize("kind", [*BMSS, *ADDRESSED])
def test_by_default_nothing_is_ever_written(kind):
    loop = TimedLoop(small(kind), load_a=20.0)
    loop.run(3)
    loop.set(battery_c=64.0, ambient_c=64.0).run(10)
    assert loop.status.charge_limit_a.value == loop.status.discharge_limit_a.value == 0
    part(loop)
    assert writes(loop) == []
    assert loop.emulator.board.writes == 0


@pytest.mark.parametrize("kind", [*BMSS, "jk-pb", "pace"])
def test_a_trip_switches_one_fet_off_and_its_release_on_again(kind):
    loop = TimedLoop(small(kind, SWITCHED), charger_a=20.0)
    loop.run(5)
    assert writes(loop) == []
    loop.set(battery_c=52.0, ambient_c=52.0).run(10)
    assert loop.tripped == ["charge_overtemperature"]
    assert (loop.plant.closed, loop.plant.current_a) == (Relay.DISCHARGE, 0)
    loop.set(battery_c=45.0, ambient_c=20.0).until(lambda: loop.plant.current_a > 0, 400)
    loop.run(10)
    assert loop.tripped == []
    assert loop.emulator.board.writes == 2


def test_a_jk_gets_its_pauses():
    loop = TimedLoop(small("jk", SWITCHED), ambient_c=64.0)
    loop.run(10)
    assert loop.plant.closed == Relay.NONE
    for (sent_s, request), (next_s, _) in pairwise(loop.requests):
        assert next_s - sent_s >= (0.15 if request in writes(loop) else 0.1) - 1e-6


@each_kind
def test_a_restart_keeps_the_load_and_frees_the_charge_fet(kind):
    loop = TimedLoop(small(kind, SWITCHED), load_a=20.0)
    loop.run(5)
    part(loop)
    assert loop.emulator.board.locked == Relay.CHARGE
    loop.start_daemon()
    assert all(status.discharge_limit_a.value == 100 for status in loop.run(10))
    assert loop.plant.closed == BOTH


@each_kind
def test_told_to_it_switches_both_off_when_it_stops(kind):
    loop = TimedLoop(small(kind, SWITCHED | {"on_silence": "open"}))
    loop.run(5)
    part(loop)
    assert loop.emulator.board.locked == BOTH


@each_kind
def test_a_lost_reply_does_not_use_up_the_time_for_the_last_writes(kind):
    loop = TimedLoop(small(kind, SWITCHED | {"on_silence": "open"}))
    loop.run(5)
    loop.tamper, asked = lambda request, reply: b"", len(loop.requests)
    while len(loop.requests) == asked:
        loop.turn()
    loop.session.part()
    until_s = loop.now_s + PARTING_TRIES * POLL_S
    while loop.now_s < until_s:
        loop.turn()
    assert loop.emulator.board.locked == BOTH


def test_replies_that_cannot_be_used_are_named_in_the_status_while_they_last():
    loop = TimedLoop(small("jbd"))
    loop.tamper = lambda request, reply: reply and jbd.frame(jbd.BASIC, 0x80)
    loop.run(3)
    assert loop.session.warnings == ("the BMS's reply cannot be used: it refused register 0x03",)
    loop.tamper = lambda request, reply: reply
    loop.run(3)
    assert loop.session.warnings == ()


@each_kind
def test_a_lost_write_is_repeated_and_an_ignored_one_is_found_out(kind):
    loop = TimedLoop(small(kind, SWITCHED), charger_a=20.0)
    loop.run(3)
    receive, reads = loop.emulator.receive, DIALECTS[kind].reads
    loop.emulator.receive = lambda data, port: receive(data, port) if data in reads else b""
    loop.set(battery_c=52.0, ambient_c=52.0).run(30)
    assert loop.tripped == ["charge_overtemperature", "charge_relay_welded"]
    assert 3 <= len(writes(loop)) <= 24
    loop.emulator.receive = receive
    loop.until(lambda: loop.plant.current_a == 0, 35)


@pytest.mark.parametrize("board", [{}, SWITCHED], ids=["read-only", "switched"])
@each_kind
def test_the_bmss_own_trip_is_named_and_never_overridden(kind, board):
    loop = TimedLoop(small(kind, board), load_a=20.0)
    loop.run(3)
    loop.set(load_a=250.0, obey_limits=False).run(2)
    assert all(s.current_a > -1 for s in loop.set(load_a=20.0).run(25)[2:])
    assert loop.tripped == ["board_discharge_limit"]
    assert loop.status.faults[0].cause == "the BMS has its discharge FET off: discharge overcurrent"
    assert loop.emulator.board.writes == 0
    loop.until(lambda: loop.plant.current_a < 0 and not loop.tripped, 90)


def test_a_jbd_write_keeps_the_users_lock_on_a_fet_that_is_not_ours():
    loop = TimedLoop(small("jbd", SWITCHED, relays={"discharge": 0}), ambient_c=52.0)
    loop.emulator.receive(jbd.frame(jbd.WRITE, jbd.FETS, b"\0\2"))
    loop.run(10)
    assert loop.emulator.board.locked == BOTH


@each_kind
def test_a_pack_with_other_cells_is_a_fault_and_is_never_written_to(kind):
    loop = TimedLoop(small(kind, SWITCHED))
    other = small(kind, pack={"cells": 8})
    loop.emulator = Emulator(other, make_scenario({}, other))
    loop.plant = loop.emulator.plant
    assert all(s.charge_limit_a.value == 0 for s in loop.run(10)[3:])
    assert loop.status.faults[0].cause == "8 of 4 cells are measured"
    assert writes(loop) == []


@pytest.mark.parametrize("kind", [*BMSS, "lines"])
def test_silence_goes_stale_and_its_time_is_not_counted(kind):
    loop = TimedLoop(small(kind), initial_soc=0.5, load_a=90.0)
    before = loop.run(5)[-1].estimates.soc
    assert loop.set(silent=True).until(lambda: loop.status.stale, 10) <= 7
    loop.run(200)
    assert (loop.status.cells_v, loop.status.discharge_limit_a.value) == ((), 0)
    loop.set(silent=False).until(lambda: not loop.status.stale, 4)
    assert [event.name for event in loop.events("gap")] == ["samples"]
    assert loop.status.estimates.soc > before - 0.01


@each_kind
def test_a_noisy_line_trips_nothing(kind):
    loop = TimedLoop(small(kind, SWITCHED), load_a=20.0, damaged_frames=0.05, repeated_frames=0.1)
    loop.run(200)
    assert loop.counters.bad_frames > 3
    assert loop.events("trip") == writes(loop) == []


@each_kind
def test_one_impossible_reading_is_forgiven_and_a_lasting_one_is_not(kind):
    loop = TimedLoop(small(kind), load_a=20.0)
    loop.run(5)
    statuses = loop.set(cell_error_v={"2": -2.8}).run(1) + loop.set(cell_error_v={}).run(5)
    assert {status.discharge_limit_a.value for status in statuses} == {100}
    loop.set(cell_error_v={"2": -2.8}).run(5)
    assert loop.tripped[0] == "voltage_sensor"


def test_an_answer_that_lay_in_the_port_through_a_hold_up_is_not_a_sample():
    loop = TimedLoop(small("jk"))
    loop.run(3)
    loop.session.tick(4.0)
    reply = loop.emulator.receive(loop.session.switchboard.take_output(0))
    assert reply
    assert loop.session.receive(0, reply, 34.0) == []


def test_a_line_that_never_falls_quiet_is_still_polled():
    loop = TimedLoop(small("jbd"))
    session = loop.session
    for step in range(300):
        session.receive(0, b"\0", step / 100)
        session.tick(step / 100)
        session.receive(0, loop.emulator.receive(session.switchboard.take_output(0)), step / 100)
    assert loop.counters.frames >= 2


def test_a_daly_that_counts_the_other_way_is_pointed_out():
    loop = TimedLoop(small("daly", sensors={"current": {"reverse": True}}), load_a=20.0)
    loop.config = small("daly")
    loop.start_daemon()
    with capture_logs() as lines:
        loop.run(20)
    assert "sensors.current.reverse" in loop.session.warnings[0]
    assert [line["event"] for line in lines if line["log_level"] == "error"] == [
        *loop.session.warnings
    ]


def test_a_probe_that_is_not_fitted_can_be_left_out():
    absent, left_out = (TimedLoop(small("jk", b), {"probes": 1}) for b in ({}, {"probes": [1]}))
    absent.run(10)
    left_out.run(10)
    assert (absent.tripped, left_out.tripped) == (["thermistor"], [])


def test_strings_in_parallel_each_have_their_own_bms():
    config = small("jbd", SWITCHED | {"port": ["a", "b"]}, pack={"strings": [["a"], ["b"]]})
    loop = TimedLoop(config, load_a=40.0)
    loop.run(10)
    assert loop.overview.current_a == pytest.approx(-40, abs=1)
    loop.set(string=2, battery_c=64.0, ambient_c=64.0).run(10)
    assert [plant.closed for plant in loop.emulator.plants] == [BOTH, Relay.NONE]
    assert loop.overview.current_a == pytest.approx(-40, abs=1)
