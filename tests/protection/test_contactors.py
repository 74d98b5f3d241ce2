from itertools import pairwise

import pytest

from bms_daemon.messages import Relay
from tests.support.loop import Loop, profile

BOTH = Relay.CHARGE | Relay.DISCHARGE
HOLD = {"on_silence": "hold", "hold_s": 60}
WITH_AND_WITHOUT_LOAD_VOLTAGE = pytest.mark.parametrize(
    "channels", [["cells", "load", "feedback"], ["cells"]], ids=["by voltage", "by current"]
)


@WITH_AND_WITHOUT_LOAD_VOLTAGE
def test_the_load_is_precharged_before_its_relay_closes(channels):
    loop = Loop(start={"channels": channels}, charger_a=30.0, load_a=10.0)
    loop.until(lambda: loop.plant.closed == BOTH and loop.plant.current_a > 0, 15)
    assert 0 < loop.plant.worst_inrush_v < 0.1 * loop.plant.pack_v
    assert loop.events("trip") == []


@WITH_AND_WITHOUT_LOAD_VOLTAGE
def test_a_shorted_load_is_tried_three_times_and_never_closed_on(channels):
    loop = Loop(start={"channels": channels}, load_short=True)
    assert not any(Relay.DISCHARGE in status.relays for status in loop.run(600))
    assert [event.name for event in loop.events("trip")] == ["precharge_timeout"] * 3
    assert loop.plant.closed == Relay.CHARGE


@WITH_AND_WITHOUT_LOAD_VOLTAGE
def test_an_empty_pack_charges_and_then_gets_its_load_back(channels):
    loop = Loop(start={"soc": 0.004, "channels": channels}, charger_a=50.0, load_a=5.0)
    loop.run(8)
    assert "cell_undervoltage" in loop.tripped
    assert loop.plant.closed == Relay.CHARGE
    loop.until(lambda: loop.plant.closed == BOTH, 900)
    assert loop.plant.worst_inrush_v < 0.1 * loop.plant.pack_v


@pytest.mark.parametrize("seconds", range(6))
def test_a_fault_in_any_state_leaves_all_open(seconds):
    loop = Loop()
    loop.run(seconds)
    loop.set(battery_c=62.0, ambient_c=62.0).run(8)
    assert not any(status.relays for status in loop.run(100))
    assert loop.plant.closed == Relay.NONE


def test_a_dead_daemon_leaves_all_off_by_the_deadline():
    loop = Loop(charger_a=30.0)
    loop.run(20)
    loop.session = None
    loop.run(loop.config.board.timeout_s + 1)
    assert (loop.plant.closed, loop.plant.current_a) == (Relay.NONE, 0)


def test_a_hold_keeps_only_the_load_and_only_for_its_time():
    loop = Loop(profile(board=HOLD), charger_a=30.0, load_a=10.0)
    loop.run(20)
    loop.session = None
    loop.run(60)
    assert (loop.plant.closed, loop.plant.current_a) == (Relay.DISCHARGE, -10)
    loop.run(7)
    assert loop.plant.closed == Relay.NONE


@pytest.mark.parametrize("absence", ["restart", "silent line"])
def test_a_held_load_is_taken_over_without_a_blink(absence):
    loop = Loop(profile(board=HOLD), load_a=40.0)
    loop.run(20)
    currents_a = []
    if absence == "restart":
        loop.session = None
    for second in range(120):
        loop.set(silent=absence == "silent line" and second < 30)
        if second == 30 and absence == "restart":
            loop.start_daemon()
        loop.run(1)
        currents_a.append(loop.plant.current_a)
    assert set(currents_a) == {-40}
    assert loop.plant.closed == BOTH


def test_a_pack_without_relays_is_run_by_its_limits():
    config = profile(relays={"charge": 0, "discharge": 0, "precharge": 0})
    loop = Loop(config, charger_a=20.0)
    loop.run(20)
    assert loop.plant.current_a == 20
    loop.set(battery_c=52.0).run(20)
    assert loop.tripped == ["charge_overtemperature"]
    assert loop.plant.current_a == 0


@pytest.mark.parametrize("period_s", [0.1, 1.0, 3.0])
def test_a_small_standing_load_is_closed_on_once_it_has_settled(period_s):
    loop = Loop(profile(board={"period_s": period_s}), standing_load_a=0.33)
    loop.until(lambda: loop.plant.closed == BOTH, 15)
    assert 0.15 * loop.plant.pack_v < loop.plant.worst_inrush_v < 12
    assert loop.run(10)[-1].faults == ()
    assert loop.plant.current_a == -0.33


@pytest.mark.parametrize(
    ("tables", "load_a"),
    [
        ({}, 0.45),
        ({}, 20.0),
        ({"precharge": {"settled_gap_v": 0}}, 0.33),
        ({"pack": {"cells": 4}}, 1.0),
    ],
)
def test_a_larger_standing_load_is_retried_gently_until_it_goes(tables, load_a):
    loop = Loop(profile(anode={"enabled": False}, **tables), standing_load_a=load_a)
    statuses = loop.run(1100)
    assert not any(Relay.DISCHARGE in status.relays for status in statuses)
    assert sum(Relay.PRECHARGE in status.relays for status in statuses) < 0.02 * len(statuses)
    tries_s = [event.time_s for event in loop.events("relay") if event.text == "precharging"]
    assert [b - a for a, b in pairwise(tries_s)] == pytest.approx([63, 123, 243, 303, 303], abs=1)
    assert [(f.name, f.level) for f in loop.status.faults] == [("precharge_loaded", "warning")]
    assert loop.status.discharge_limit_a.cause == "precharge_loaded"
    loop.set(standing_load_a=0.0).until(lambda: loop.plant.closed == BOTH, 310)
    assert (loop.run(3)[-1].faults, loop.events("trip")) == ((), [])


def test_a_short_is_given_up_on_long_before_the_timeout():
    statuses = Loop(load_short=True).run(30)
    assert 0 < sum(Relay.PRECHARGE in status.relays for status in statuses) <= 3


@pytest.mark.parametrize("restarts", [True, False], ids=["new daemon", "mended line"])
def test_after_the_deadline_no_command_is_withheld(restarts):
    loop = Loop(profile(relays={"precharge": 0}), load_a=10.0)
    loop.run(10)
    loop.set(silent=True).run(10)
    loop.set(silent=False).run(1)
    if restarts:
        loop.set(silent=True).run(10)
        loop.set(silent=False).emulator.advance()
        loop.start_daemon()
    loop.until(lambda: loop.plant.closed == BOTH, 4)
    assert loop.counters.refused_commands == 0
