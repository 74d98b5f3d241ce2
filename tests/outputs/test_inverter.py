"""The sender's thread, through python-can, to an emulated slcan adapter on a pty."""

import contextlib
import os
import socket
import threading
from dataclasses import replace
from pathlib import Path

import can
import pytest
from can.interfaces.socketcan import socketcan
from structlog.testing import capture_logs

from bms_daemon.emulator.inverter import HEARTBEAT, Inverter
from bms_daemon.emulator.line import open_line
from bms_daemon.messages import Limit
from bms_daemon.outputs.inverter import sender as inverter_sender
from bms_daemon.outputs.inverter.view import View
from tests.support.loop import part
from tests.support.other_boards import TimedLoop, small
from tests.support.processes import wait_for


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    monkeypatch.setattr(inverter_sender, "PERIOD_S", 0.02)
    monkeypatch.setattr(inverter_sender, "LEAST_GAP_S", 0.01)


@pytest.fixture(scope="module")
def overview():
    loop = TimedLoop(small("jbd"), load_a=20.0)
    loop.run(3)
    return loop.overview


@pytest.fixture
def link(tmp_path):
    return tmp_path / "can"


def started(config):
    return contextlib.closing(inverter_sender.Sender(config, config.inverter))


@contextlib.contextmanager
def sending(port, heartbeat_s=0.0, **board):
    config = small("jbd", inverter={"profile": "pylontech", "port": str(port)})
    changes = {
        "inverter": config.inverter.model_copy(update={"heartbeat_s": heartbeat_s}),
        "board": config.board.model_copy(update={"timeout_s": 1e6} | board),
    }
    with started(config.model_copy(update=changes)) as sender:
        yield sender
    wait_for(lambda: "inverter" not in {thread.name for thread in threading.enumerate()})


class Peer(Inverter):
    def __init__(self, descriptor):
        super().__init__()
        self.descriptor = descriptor

    def until(self, condition, saying=b""):
        def served():
            with contextlib.suppress(BlockingIOError):
                os.write(self.descriptor, saying)
                os.write(self.descriptor, self.receive(os.read(self.descriptor, 1 << 16)))
            return condition()

        wait_for(served)

    @property
    def amps(self):
        return self.limits.charge_limit_a, self.limits.discharge_limit_a


@contextlib.contextmanager
def adapter(link):
    with open_line(link, 115_200) as descriptor:
        yield Peer(descriptor)


def test_nothing_is_sent_before_the_first_overview_and_then_it_repeats(link, overview):
    with adapter(link) as peer, sending(link) as sender:
        peer.until(lambda: peer.advance(1.0))
        assert peer.frames == {}
        sender(overview)
        peer.until(lambda: peer.updates > 3)
        assert peer.frames.keys() == {0x351, 0x355, 0x356, 0x359, 0x35C, 0x35E}
        assert (peer.amps, peer.limits.charge_voltage_v, sender.warnings) == ((50, 100), 14, ())


def test_a_reload_moves_the_cut_off(link, overview):
    def cut_off_v():
        return int.from_bytes(peer.frames.get(0x351, b"")[6:], "little") / 10

    with adapter(link) as peer, sending(link) as sender:
        sender.view = part(
            View, small("jbd", faults={"pack_undervoltage": {"warn_v": 11.9}}), sender.view
        )
        sender(overview)
        peer.until(cut_off_v)
        assert cut_off_v() == 11.9


def test_a_cut_does_not_wait_for_the_next_period(link, overview, monkeypatch):
    monkeypatch.setattr(inverter_sender, "PERIOD_S", 1e6)
    with adapter(link) as peer, sending(link) as sender:
        sender(overview)
        peer.until(lambda: peer.amps == (50, 100))
        sender(replace(overview, charge_limit_a=Limit(20.0, "top_cell")))
        peer.until(lambda: peer.amps == (20, 100))


def test_a_loop_that_hangs_gives_0_a(link, overview):
    with adapter(link) as peer, sending(link, timeout_s=0.3, hold_s=1) as sender:
        peer.until(lambda: sender(overview) or peer.amps == (50, 100))
        peer.until(lambda: peer.frames[0x351][2:6] == bytes(4))
        assert peer.limits.charge_voltage_v == 14


@pytest.mark.parametrize(("on_silence", "amps"), [("open", (0, 0)), ("hold", (0, 100))])
def test_the_last_word(link, overview, on_silence, amps):
    with adapter(link) as peer:
        with sending(link, on_silence=on_silence) as sender:
            sender(overview)
            peer.until(lambda: peer.updates)
        peer.until(lambda: peer.amps == amps)


def test_a_missing_heartbeat_is_reported_once_and_cleared(link, overview):
    with capture_logs() as lines, adapter(link) as peer, sending(link, 0.2) as sender:
        sender(overview)
        peer.until(lambda: sender.warnings, saying=b"t1230\rtxyz\rt3\r")
        assert sender.warnings == (f"no heartbeat from the inverter on {link}",)
        updates = peer.updates
        peer.until(lambda: peer.updates > updates + 20)
        assert [line["event"] for line in lines] == ["no heartbeat from the inverter"]
        peer.until(lambda: not sender.warnings, saying=HEARTBEAT)


def test_an_adapter_that_missed_its_set_up_gets_it_again(link, overview):
    with adapter(link) as booting, sending(link, 0.2) as sender:
        sender(overview)
        booting.until(lambda: booting.updates)
        peer = Peer(booting.descriptor)
        peer.until(lambda: peer.amps == (50, 100))


def test_another_battery_on_the_bus_is_reported(link, overview):
    with adapter(link) as peer, sending(link) as sender:
        peer.until(lambda: sender.warnings, saying=b"t35181402740E740ECC01\r")
        assert sender.warnings[0].startswith("another battery")


def test_an_adapter_may_come_late_and_go_without_leaking_descriptors(link, overview):
    counts = []
    with sending(link) as sender:
        sender(overview)
        for _ in range(6):
            wait_for(lambda: sender.warnings == (f"CAN bus fault on {link}",))
            with adapter(link) as peer:
                peer.until(lambda: peer.amps == (50, 100) and not sender.warnings)
                counts.append(len(list(Path("/proc/self/fd").iterdir())))
    assert counts[-1] <= counts[0]


def test_an_adapter_that_takes_no_data_holds_up_neither_the_loop_nor_the_stop(link, overview):
    with capture_logs() as lines, adapter(link) as peer, sending(link) as sender:
        sender(overview)
        peer.until(lambda: peer.updates)
        stuffer = os.open(link, os.O_WRONLY | os.O_NOCTTY | os.O_NONBLOCK)

        def jammed():
            with contextlib.suppress(BlockingIOError):
                while os.write(stuffer, b"\r" * 64):
                    pass
            sender(overview)
            return lines

        assert wait_for(jammed)[0]["event"] == "CAN bus fault"
        os.close(stuffer)


def test_a_second_daemon_does_not_get_the_adapter(link, overview):
    with adapter(link) as peer, sending(link) as first:
        first(overview)
        peer.until(lambda: peer.updates)
        with started(
            small("jbd", inverter={"profile": "sma", "port": str(link)}, pack={})
        ) as second:
            second(overview)
            peer.until(lambda: second.warnings)
        assert 0x35A not in peer.frames
        assert first.warnings == ()


def test_socketcan_over_a_socket_pair(monkeypatch, overview):
    """python-can's own SocketCAN class, with the kernel's socket replaced."""
    ours, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
    bound = []

    class Socket(socket.socket):
        def setsockopt(self, *option):
            pass

        def bind(self, address):
            bound.append(address)

    monkeypatch.setattr(socketcan, "create_socket", lambda: Socket(fileno=theirs.detach()))
    with ours, sending("can9") as sender:
        sender(overview)
        ours.settimeout(180)
        limits = can.Message(
            arbitration_id=0x351, is_extended_id=False, data=b"\x8c\0\xf4\1\xe8\3p\0"
        )
        assert ours.recv(16) == socketcan.build_can_frame(limits)
    assert bound == [("can9",)]
