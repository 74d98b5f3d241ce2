import pytest
import serial

from bms_daemon.commissioning.identify import identify
from bms_daemon.devices import vedirect
from bms_daemon.emulator import Emulator
from bms_daemon.emulator.line import open_line
from bms_daemon.errors import InputError
from bms_daemon.messages import Command
from tests.support.other_boards import BMSS, running, small
from tests.support.processes import wait_for


def found_on(emulator, link, listen_s):
    """With little patience, tried again for as long as a busy machine needs."""
    heard, receive = [], emulator.receive
    emulator.receive = lambda data, board: heard.append(data) or receive(data, board)
    with running(emulator, link, speed=20):
        return wait_for(lambda: identify(str(link), listen_s, reply_s=0.1)), b"".join(heard)


@pytest.mark.parametrize("kind", BMSS)
def test_a_bms_is_found_and_left_as_it_was(kind, tmp_path):
    emulator = Emulator(small(kind))
    found, _ = found_on(emulator, tmp_path / "board", 0.01)
    assert (found.kind, found.baud, found.cells) == (kind, small(kind).board.baud, 4)
    assert emulator.board.writes == 0


def test_our_own_board_is_found_and_gets_no_command(tmp_path):
    emulator = Emulator(small("lfp", {"id": "shed"}))
    found, _ = found_on(emulator, tmp_path / "board", 0.2)
    assert (found.kind, found.cells, found.detail) == ("bmsd", 4, "id 'shed', firmware 2")
    assert (emulator.board.commands, emulator.board.outputs) == (0, Command())


def test_a_sketch_is_found_without_a_byte_sent(tmp_path):
    found, sent = found_on(Emulator(small("lines")), tmp_path / "board", 60)
    assert (found.kind, found.detail, sent) == ("lines", "7 fields", b"")


def test_a_silent_a_busy_and_a_missing_port(tmp_path):
    link = tmp_path / "board"
    with open_line(link, 9600):
        assert identify(str(link), 0.01, 0.002) is None
        with serial.Serial(str(link), exclusive=True), pytest.raises(InputError, match="in use"):
            identify(str(link))
    with pytest.raises(InputError, match="No such file"):
        identify(str(link))


class Talkers:
    """In the place of an emulator: packs of several makes on one line, or a shunt."""

    def __init__(self, places=(), unasked=b""):
        self.emulators = [Emulator(small(kind, {"address": at})) for kind, at in places]
        self.boards = [own.board for own in self.emulators] or [Emulator(small("jk")).board]
        self.ports, self.period_s, self._unasked = [self.boards], 1.0, unasked

    def receive(self, data, port):
        return data + b"".join(own.receive(data) for own in self.emulators)

    def advance_all(self):
        return [(self._unasked, True)]


def test_each_pack_on_a_line_is_found_with_its_make_and_address(tmp_path):
    places = [("jk-pb", 3), ("pace", 1), ("pylontech", 2), ("seplos", 5)]
    line = Talkers(places)

    def all_found():
        found = identify(str(tmp_path / "line"), 0.001, 0.02)
        return found and len(found.members) >= len(places) and found.members

    with running(line, tmp_path / "line"):
        members = wait_for(all_found)
    assert [(member.kind, member.address) for member in members] == places
    assert {(member.cells, member.capacity_ah) for member in members} == {(4, 100)}
    assert [board.writes for board in line.boards] == [0] * 4


def test_a_shunt_is_found_without_a_byte_sent(tmp_path):
    shunt = Talkers(unasked=vedirect.block({"PID": "0xA389", "I": "0"}))
    found, sent = found_on(shunt, tmp_path / "shunt", 60)
    assert (found.kind, found.baud, sent) == ("shunt", 19_200, b"")
