import pytest
from structlog.testing import capture_logs

from bms_daemon.devices.own.driver import BoardDriver
from bms_daemon.devices.own.framing import frame
from bms_daemon.emulator import Emulator
from bms_daemon.link.counters import LinkCounters
from bms_daemon.messages import Relay
from tests.support.loop import Loop, profile

BOTH = Relay.CHARGE | Relay.DISCHARGE


@pytest.mark.parametrize("name", ["lfp", "lead-acid"])
def test_lost_frames_lose_no_charge(name):
    config = profile(name)
    loop = Loop(config, load_a=config.pack.capacity_ah / 4)
    loop.run(10)
    counted_as, true_as = 0, loop.plant.charge_as
    step = loop.pack.step

    def counting(sample, **options):
        nonlocal counted_as
        counted_as += sample.charge_as
        return step(sample, **options)

    loop.pack.step = counting
    for second in range(300):  # the load is on only in the frames that are lost
        lost = second % 3 == 0
        loop.set(damaged_frames=float(lost), load_a=lost * config.pack.capacity_ah / 4).run(1)
    assert loop.counters.lost_frames == 100
    assert counted_as == pytest.approx(loop.plant.charge_as - true_as, rel=0.01)
    assert loop.plant.closed == BOTH


def test_a_noisy_line_and_a_clock_wrap_open_no_relay():
    loop = Loop(start={"clock_ms": 2**32 - 100_000}, load_a=20.0)
    loop.run(10)
    loop.set(damaged_frames=0.05, repeated_frames=0.05)
    assert all(status.relays == BOTH for status in loop.run(300))
    counters = loop.counters
    assert (counters.clock_wraps, counters.board_resets, counters.refused_commands) == (1, 0, 0)
    assert counters.bad_frames >= counters.lost_frames > 5
    assert counters.repeated_frames > 5


def test_a_reload_reaches_every_board_and_opens_nothing():
    loop = Loop(profile("lfp-strings"), load_a=20.0)
    loop.run(20)
    loop.reload(profile("lfp-strings", hard_limits={"cell_max_v": 3.72}))
    for _ in range(5):
        loop.run(1)
        assert loop.overview.sample.charge_as < 0
        assert all(plant.closed == BOTH for plant in loop.emulator.plants)
    assert {board.interlock.config.limits.cell.high for board in loop.emulator.boards} == {37_200}
    assert (loop.counters.board_resets, loop.counters.refused_commands) == (0, 0)


def test_after_a_board_reset_the_config_is_resent_and_precharge_repeated():
    loop = Loop(load_a=20.0)
    loop.run(20)
    with capture_logs() as lines:
        statuses = loop.set(reset=True).run(10)
    assert {"reset_cause": "watchdog"}.items() <= lines[0].items()
    assert loop.counters.board_resets == 1
    assert any(Relay.PRECHARGE in status.relays for status in statuses)
    assert loop.plant.closed == BOTH
    assert loop.plant.worst_inrush_v < 2


@pytest.mark.parametrize(
    ("theirs", "cause"),
    [
        ({"board": {"id": "garage"}}, "it is not board 'shed'"),
        ({"board": {"id": "shed"}, "pack": {"cells": 15}}, "15 cells, but the config gives it 16"),
    ],
)
def test_the_wrong_board_is_never_driven(theirs, cause):
    loop = Loop(profile(board={"id": "shed"}))
    loop.emulator = Emulator(profile(**theirs))
    with capture_logs() as lines:
        loop.start_daemon()
        for _ in range(20):
            loop.step()
    assert cause in lines[0]["cause"]
    assert loop.emulator.board.commands == loop.counters.frames == 0


def test_without_an_id_in_the_config_the_first_board_is_kept():
    loop = Loop()
    loop.run(5)
    loop.emulator = Emulator(profile(board={"id": "other"}))
    loop.plug([0])
    loop.step()
    assert loop.emulator.board.commands == 0


def test_commands_that_get_no_answer_are_counted():
    loop = Loop()
    loop.run(5)
    for _ in range(4):
        loop.session.receive(0, loop.emulator.advance().data, loop.plant.time_s)
        loop.session.switchboard.take_output(0)
    loop.run(1)
    assert loop.counters.unacknowledged_commands == 4


def test_another_protocol_version_is_named_in_the_log():
    with capture_logs() as lines:
        assert BoardDriver(profile(), LinkCounters()).feed(frame(b"\x02\x01future"), 0.0) == []
    assert "version 2" in lines[0]["cause"]


def test_relay_roles_follow_the_config():
    loop = Loop(profile(relays={"charge": 4, "discharge": 1, "precharge": 2}))
    loop.run(10)
    assert loop.emulator.board.interlock.applied.relays == 0b1001
    assert loop.plant.closed == BOTH
