"""Which board is on which port, and so which string each sample belongs to."""

from collections.abc import Sequence

import structlog

from bms_daemon.bank.series import Series
from bms_daemon.devices import DEVICES, driver_for
from bms_daemon.devices.device import Greeter
from bms_daemon.link.counters import LinkCounters
from bms_daemon.messages import Command, Sample
from bms_daemon.settings.board import BoardSpec

Strings = Sequence[Sequence[BoardSpec]]
_log = structlog.get_logger()


class Switchboard:
    """A board's driver, and so its clock and its charge count, follows it from port to port.

    A lone board, and boards that have no identity, belong to the ports in order.
    """

    def __init__(self, strings: Strings) -> None:
        boards = [board for string in strings for board in string]
        self.counters = LinkCounters()
        self.drivers = [driver_for(board, self.counters) for board in boards]
        self._series = [Series(string) for string in strings]
        self._places = [(s, b) for s, string in enumerate(strings) for b in range(len(string))]
        self._board_named = {board.board.id: index for index, board in enumerate(boards)}
        greeter = DEVICES[boards[0].board.kind].greeter if len(boards) > 1 else None
        self._greeters: list[Greeter] = [greeter() for _ in boards] if greeter else []
        self._board_on = [None if greeter else port for port in range(len(boards))]
        self._output = [b""] * len(boards)

    def reload(self, strings: Strings) -> None:
        """The same boards, in the same order."""
        for index, board in enumerate(board for string in strings for board in string):
            old, self.drivers[index] = self.drivers[index], driver_for(board, self.counters)
            self.drivers[index].carry_on(old)

    def connected(self, port: int) -> None:
        self.unbind(port)
        if self._greeters:
            self._output[port] = self._greeters[port].call()
        else:
            self.drivers[port].connected()

    def unbind(self, port: int) -> None:
        """The port's board may have gone. Its last sample must not be joined with later ones."""
        if (board := self._board_on[port]) is not None:
            string, position = self._places[board]
            self._series[string].forget(position)
        if self._greeters:
            self._board_on[port] = None

    def prompt(self, port: int) -> None:
        """The port has given no sample for a while."""
        if (board := self._board_on[port]) is None:
            self.connected(port)
        else:
            self.drivers[board].prompt()

    def tick(self, now_s: float) -> None:
        for driver in self.drivers:
            driver.tick(now_s)

    def feed(self, port: int, data: bytes, now_s: float) -> tuple[bool, list[tuple[int, Sample]]]:
        """Whether a board gave a sample; and each whole sample of a string, with its index."""
        board = self._board_on[port]
        if board is not None and self._greeters and not self.drivers[board].identified:
            self.unbind(port)
        if self._board_on[port] is None:
            data = self._bind(port, data)
        if (board := self._board_on[port]) is None:
            return False, []
        (string, position), samples = self._places[board], self.drivers[board].feed(data, now_s)
        whole = (joined for own in samples for joined in self._series[string].add(position, own))
        return bool(samples), [(string, sample) for sample in whole]

    def send(self, string: int, command: Command) -> None:
        first = self._places.index((string, 0))
        for board, share in enumerate(self._series[string].split(command), start=first):
            self.drivers[board].send(share)

    def take_output(self, port: int) -> bytes:
        output, self._output[port] = self._output[port], b""
        board = self._board_on[port]
        return output if board is None else output + self.drivers[board].take_output()

    def _bind(self, port: int, data: bytes) -> bytes:
        """To the board that gives its id, if one does. Gives its bytes from there on."""
        heard, nameless = self._greeters[port].feed(data)
        for board_id, rest in heard:
            board = self._board_named.get(board_id)
            if board is not None and board not in self._board_on:
                self._board_on[port], self._output[port] = board, b""
                self.drivers[board].take_output()  # meant for the port that it has left
                return rest
            cause = "pack.strings lacks it" if board is None else "another port has this id"
            _log.error("refusing to drive this board", board=board_id, cause=cause)
        if nameless:
            self._output[port] = self._greeters[port].call()
        return b""
