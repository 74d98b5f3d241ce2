"""Which board is on which port, and so which string each sample belongs to."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import cast

import structlog

from bms_daemon.bank.series import Series
from bms_daemon.bank.shunts import Meter, meters_for
from bms_daemon.config.strings import StringSpec
from bms_daemon.devices import DEVICES, driver_for, vedirect
from bms_daemon.devices.device import Greeter
from bms_daemon.link.counters import LinkCounters
from bms_daemon.link.turns import Talker, Turns
from bms_daemon.messages import Command, Sample
from bms_daemon.settings.board import BoardSpec

Strings = Sequence[Sequence[BoardSpec]]
_log = structlog.get_logger()


@dataclass
class _Line:
    baud: int
    boards: list[int] = field(default_factory=list)
    greeter: Greeter | None = None
    """Where any of several boards may be plugged in."""
    turns: Turns | None = None
    """Where several share it."""
    meter: Meter | None = None
    output: bytes = b""

    @property
    def board(self) -> int | None:
        """The one that is being listened to."""
        return self.boards[self.turns.holder if self.turns else 0] if self.boards else None


class Switchboard:
    """A board that is given several ports is found by its id.

    Its driver, and so its clock and its charge count, then follows it from port to port.
    """

    def __init__(self, strings: Strings, metered: Sequence[StringSpec] = ()) -> None:
        """`metered` are the same strings, for their shunts."""
        boards = [board for string in strings for board in string]
        self.counters = LinkCounters()
        self.drivers = [driver_for(board, self.counters) for board in boards]
        self._settings = [board.board for board in boards]
        self._series = [Series(string) for string in strings]
        self._places = [(s, b) for s, string in enumerate(strings) for b in range(len(string))]
        self._board_named: dict[str | None, int] = {}
        lines: dict[str, _Line] = {}
        for index, board in enumerate(self._settings):
            own = [lines.setdefault(path, _Line(board.baud)) for path in board.ports]
            if len(own) > 1 and (greeter := DEVICES[board.kind].greeter):
                self._board_named[board.id] = index
                for line in own:
                    line.greeter = greeter()
                continue
            own[0].boards.append(index)
            if len(own[0].boards) > 1:
                own[0].turns = Turns(paced=not board.lockstep)
        self.meters = meters_for(metered, self.counters) if metered else []
        lines |= {meter.path: _Line(vedirect.BAUD, meter=meter) for meter in self.meters}
        self.paths, self._lines = list(lines), list(lines.values())
        self._group()

    def reload(self, strings: Strings) -> None:
        """The same boards, in the same order."""
        for index, board in enumerate(board for string in strings for board in string):
            old, self.drivers[index] = self.drivers[index], driver_for(board, self.counters)
            self.drivers[index].carry_on(old)
        self._group()

    def _group(self) -> None:
        shared = [(line.turns, line.boards) for line in self._lines if line.turns]
        self._shared = [
            (turns, [cast(Talker, self.drivers[board]) for board in boards])
            for turns, boards in shared
        ]
        sharing = {board for _, boards in shared for board in boards}
        self._alone = [driver for board, driver in enumerate(self.drivers) if board not in sharing]

    def baud(self, port: int) -> int:
        """That of the board whose turn it is: makers that share a line need not agree."""
        line = self._lines[port]
        return line.baud if line.board is None else self._settings[line.board].baud

    @property
    def most_on_a_line(self) -> int:
        return max([len(talkers) for _, talkers in self._shared], default=1)

    def is_mid_reply(self, port: int) -> bool:
        """On a shared line, which is busy nearly all the time."""
        line = self._lines[port]
        if line.turns is None or line.board is None or self._settings[line.board].lockstep:
            return False
        return cast(Talker, self.drivers[line.board]).holds_line

    @property
    def warnings(self) -> list[tuple[int, str]]:
        """Each with its string's index."""
        found = zip(self._places, self.drivers, strict=True)
        return [(string, text) for (string, _), driver in found if (text := driver.warning)]

    @property
    def wake_s(self) -> float:
        wake_s = min([driver.wake_s for driver in self._alone], default=math.inf)
        return min([wake_s, *[turns.wake_s(talkers) for turns, talkers in self._shared]])

    def connected(self, port: int) -> None:
        line = self._lines[port]
        self.unbind(port)
        if line.greeter:
            line.output = line.greeter.call()
        for board in line.boards:
            self.drivers[board].connected()

    def unbind(self, port: int) -> None:
        """The port's board may have gone. Its last sample must not be joined with later ones."""
        line = self._lines[port]
        for board in line.boards:
            string, position = self._places[board]
            self._series[string].forget(position)
        if line.greeter:
            line.boards = []

    def prompt(self, port: int) -> None:
        """The port has given no sample for a while."""
        if (board := self._lines[port].board) is None:
            self.connected(port)
        else:
            self.drivers[board].prompt()

    def tick(self, now_s: float) -> None:
        for driver in self._alone:
            driver.tick(now_s)
        for turns, talkers in self._shared:
            turns.tick(talkers, now_s)

    def feed(self, port: int, data: bytes, now_s: float) -> tuple[bool, list[tuple[int, Sample]]]:
        """Whether a board gave a sample; and each whole sample of a string, with its index."""
        line = self._lines[port]
        if line.meter:
            line.meter.feed(data, now_s)
        elif line.greeter:
            if line.boards and not self.drivers[line.boards[0]].identified:
                self.unbind(port)
            if not line.boards:
                data = self._bind(line, line.greeter, data)
        if (board := line.board) is None:
            return False, []
        (string, position), samples = self._places[board], self.drivers[board].feed(data, now_s)
        whole = (joined for own in samples for joined in self._series[string].add(position, own))
        return bool(samples), [(string, self._metered(string, own, now_s)) for own in whole]

    def _metered(self, string: int, sample: Sample, now_s: float) -> Sample:
        for meter in self.meters:
            if string in meter.strings:
                sample = meter.corrected(string, sample, now_s)
        return sample

    def send(self, string: int, command: Command) -> None:
        first = self._places.index((string, 0))
        for board, share in enumerate(self._series[string].split(command), start=first):
            self.drivers[board].send(share)

    def take_output(self, port: int) -> bytes:
        line = self._lines[port]
        output, line.output, board = line.output, b"", line.board
        return output if board is None else output + self.drivers[board].take_output()

    def _bind(self, line: _Line, greeter: Greeter, data: bytes) -> bytes:
        """To the board that gives its id, if one does. Gives its bytes from there on."""
        heard, nameless = greeter.feed(data)
        for board_id, rest in heard:
            board = self._board_named.get(board_id)
            if board is not None and not any(board in other.boards for other in self._lines):
                line.boards, line.output = [board], b""
                self.drivers[board].take_output()  # meant for the port that it has left
                return rest
            cause = "pack.strings lacks it" if board is None else "another port has this id"
            _log.error("refusing to drive this board", board=board_id, cause=cause)
        if nameless:
            line.output = greeter.call()
        return b""
