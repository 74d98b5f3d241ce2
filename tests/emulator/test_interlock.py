"""The rules for a board in docs/protocol.md."""

from dataclasses import replace

import pytest

from bms_daemon.devices.own import wire
from bms_daemon.devices.own.wire import FaultBit, Result
from bms_daemon.emulator.interlock import Interlock
from tests.support.protocol_examples import EXAMPLES

CONFIG, SAMPLE = EXAMPLES["CONFIG"], EXAMPLES["SAMPLE"]
HIGH = replace(SAMPLE, cells=(33000, 38000))


def command(deadline_ms, **changes):
    return replace(EXAMPLES["COMMAND"], deadline_ms=deadline_ms % 2**32, **changes)


@pytest.fixture
def board():
    board = Interlock()
    assert board.configure(CONFIG) == Result.OK
    return board


def test_nothing_is_on_without_a_matching_config(board):
    assert Interlock().command(command(5000), 0) == Result.WRONG_CONFIG
    assert board.command(command(5000, config_id=1), 0) == Result.WRONG_CONFIG
    assert board.configure(replace(CONFIG, hold_outputs=wire.Output.BALANCING)) == Result.MALFORMED
    assert board.outputs == 0


@pytest.mark.parametrize("ahead_ms", [-1, 0, 60_001])
def test_a_command_with_a_bad_deadline_changes_nothing(board, ahead_ms):
    assert board.command(command(1000 + ahead_ms), 1000) == Result.BAD_DEADLINE
    assert board.outputs == 0


@pytest.mark.parametrize("start_ms", [0, 2**32 - 2000])
def test_deadline_then_hold_then_off(board, start_ms):
    board.command(command(start_ms + 5000), start_ms)
    for after_ms, outputs in ((4999, 0xD3), (5000, 0x82), (124_999, 0x82), (125_000, 0)):
        board.tick((start_ms + after_ms) % 2**32)
        assert board.outputs == outputs
        assert bool(board.report_faults() & FaultBit.HOLDING) == (outputs == 0x82)


def test_a_hard_limit_overrules_the_host_and_its_relay_must_be_rearmed(board):
    board.command(command(60_000), 0)
    for now_ms, relays in ((100, 3), (1099, 3), (1100, 2)):
        board.measure(HIGH, now_ms)
        assert board.applied.relays == relays
    assert board.command(command(60_000), 1200) == Result.WITHHELD
    board.measure(SAMPLE, 2000)
    board.measure(SAMPLE, 3000)
    assert (board.report_faults(), board.report_faults()) == (0b10, 0)
    assert board.command(command(60_000), 3000) == Result.WITHHELD
    assert board.command(command(60_000, relays=2), 3000) == Result.OK
    assert board.command(command(60_000), 3000) == Result.OK


def test_a_failed_reading_ends_even_a_hold(board):
    board.command(command(1000), 0)
    for now_ms in (2000, 3000):
        board.tick(now_ms)
        board.measure(replace(SAMPLE, current=wire.MISSING_32), now_ms)
    assert board.outputs == 0


def test_a_flicker_trips_during_a_hold_and_keeps_the_side_active(board):
    over = replace(SAMPLE, current=CONFIG.limits.current.low - 1)
    board.command(command(50), 0)
    active = []
    for count in range(1, 100):
        board.tick(100 * count)
        board.measure(over if count % 2 else SAMPLE, 100 * count)
        active.append(bool(board.report_faults() & FaultBit.LIMITS))
    # Each pair of readings adds 100 - 50 ms towards the delay of 500.
    assert active == [False] * 20 + [True] * 79
    assert board.outputs == 0
