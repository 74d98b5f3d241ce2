"""Learns which board is on a port, from the id in its HELLO."""

import contextlib

from bms_daemon.devices.own import codec, wire
from bms_daemon.devices.own.framing import Deframer, frame


class HelloGreeter:
    def __init__(self) -> None:
        self._deframer = Deframer()

    def call(self) -> bytes:
        return frame(codec.encode(wire.Identify()))

    def feed(self, data: bytes) -> tuple[list[tuple[str, bytes]], bool]:
        bodies, heard, nameless = self._deframer.feed(data), [], False
        for position, body in enumerate(bodies):
            with contextlib.suppress(codec.MalformedError, codec.VersionError):
                message = codec.decode(body)
                nameless |= isinstance(message, wire.RawSample)
                if isinstance(message, wire.Hello):
                    heard.append((message.board_id, b"".join(map(frame, bodies[position:]))))
        return heard, nameless
