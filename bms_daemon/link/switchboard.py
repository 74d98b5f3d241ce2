"""Finds out which board is on which port, by the id in its HELLO."""

import contextlib
from collections.abc import Sequence

import structlog

from bms_daemon.config.kinds import OWN
from bms_daemon.config.schema import Config
from bms_daemon.link.counters import LinkCounters
from bms_daemon.link.drivers import driver_for
from bms_daemon.link.own import codec, wire
from bms_daemon.link.own.framing import Deframer, frame
from bms_daemon.messages import Sample

_IDENTIFY = frame(codec.encode(wire.Identify()))
_log = structlog.get_logger()


class Switchboard:
    """A board's driver, and so its clock and its charge count, follows it from port to port.

    Other makers' boards have no id, and belong to the ports in order.
    """

    def __init__(self, boards: Sequence[Config]) -> None:
        self.counters = LinkCounters()
        self.drivers = [driver_for(board, self.counters) for board in boards]
        self._board_named = {board.board.id: index for index, board in enumerate(boards)}
        self._fixed = len(boards) == 1 or boards[0].board.kind != OWN
        self._board_on = [port if self._fixed else None for port in range(len(boards))]
        self._listeners = [Deframer() for _ in boards]
        self._output = [b""] * len(boards)

    def reconfigure(self, boards: Sequence[Config]) -> None:
        """The same boards, in the same order."""
        for driver, board in zip(self.drivers, boards, strict=True):
            driver.reconfigure(board)

    def connected(self, port: int) -> None:
        if self._fixed:
            self.drivers[port].connected()
        else:
            self._board_on[port], self._output[port] = None, _IDENTIFY

    def release(self, port: int) -> int | None:
        """Frees the port's board, if it had one, to turn up elsewhere."""
        board = self._board_on[port]
        if not self._fixed:
            self._board_on[port] = None
        return board

    def prompt(self, port: int) -> None:
        """The port has given no sample for a while."""
        if (board := self._board_on[port]) is None:
            self.connected(port)
        else:
            self.drivers[board].prompt()

    def tick(self, now_s: float) -> None:
        for driver in self.drivers:
            driver.tick(now_s)

    def feed(self, port: int, data: bytes, now_s: float) -> list[tuple[int, Sample]]:
        """Each sample with the number of its board."""
        board = self._board_on[port]
        if board is not None and not (self._fixed or self.drivers[board].identified):
            board = self._board_on[port] = None
        if board is None:
            board, data = self._listen(port, data)
        if board is None:
            return []
        return [(board, sample) for sample in self.drivers[board].feed(data, now_s)]

    def take_output(self, port: int) -> bytes:
        output, self._output[port] = self._output[port], b""
        board = self._board_on[port]
        return output if board is None else output + self.drivers[board].take_output()

    def _listen(self, port: int, data: bytes) -> tuple[int | None, bytes]:
        """The board that has said hello, if any, and its frames from there on."""
        bodies = self._listeners[port].feed(data)
        for position, body in enumerate(bodies):
            message = None
            with contextlib.suppress(codec.MalformedError, codec.VersionError):
                message = codec.decode(body)
            if isinstance(message, wire.RawSample):
                self._output[port] = _IDENTIFY
            elif isinstance(message, wire.Hello):
                board = self._board_named.get(message.board_id)
                if board is not None and board not in self._board_on:
                    self._board_on[port], self._output[port] = board, b""
                    self.drivers[board].take_output()  # meant for the port that it has left
                    return board, b"".join(map(frame, bodies[position:]))
                cause = "pack.strings lacks it" if board is None else "another port has this id"
                _log.error("refusing to drive this board", board=message.board_id, cause=cause)
        return None, b""
