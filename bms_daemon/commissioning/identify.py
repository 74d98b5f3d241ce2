"""Finds out what kind of board is on a port, with requests that only read."""

import contextlib
import time
from collections.abc import Iterator
from typing import NamedTuple

from bms_daemon.devices import DEVICES, DIALECTS, lines, own
from bms_daemon.devices.bms.dialect import BadReplyError, Report
from bms_daemon.devices.lines import MAX_LINE_BYTES, number_in, split_fields
from bms_daemon.devices.own import codec, wire
from bms_daemon.devices.own.framing import Deframer, frame
from bms_daemon.devices.own.greeter import HelloGreeter
from bms_daemon.link.port import Port

LISTENING_BAUDS = (115_200, 9600, 57_600)
TRIES = 2
"""A sleeping BMS misses the request that wakes it."""


class Found(NamedTuple):
    kind: str
    """As for board.kind."""
    baud: int
    cells: int | None
    detail: str
    was_reset: bool = False
    """It introduced itself unasked, as ours do after a reset."""


def identify(path: str, listen_s: float = 2.5, reply_s: float = 0.5) -> Found | None:
    """None if nothing known answers. An InputError if the port is in use or cannot be opened.

    It listens before it speaks, because a sketch may take any byte for a command.
    """
    port = Port(path, LISTENING_BAUDS[0])
    port.open()
    with contextlib.closing(port):
        for baud in LISTENING_BAUDS:
            port.set_baud(baud)
            heard = b""
            for data in _arrivals(port, listen_s):
                heard = (heard + data)[-2 * MAX_LINE_BYTES :]
                ours = Deframer().feed(heard)
                if found := _our_board(port, baud, reply_s) if ours else _sketch(heard, baud):
                    return found._replace(was_reset=bool(HelloGreeter().feed(heard)[0]))
        for kind in [*DIALECTS] * TRIES:
            if found := _bms(port, kind, reply_s):
                return found
        return _our_board(port, own.DEVICE.baud, reply_s)


def _arrivals(port: Port, within_s: float) -> Iterator[bytes]:
    until_s = time.monotonic() + within_s
    while (left_s := until_s - time.monotonic()) > 0:
        if data := port.read(left_s):
            yield data


def _sketch(heard: bytes, baud: int) -> Found | None:
    for line in heard.replace(b"\r", b"\n").split(b"\n")[-3:-1]:
        fields = split_fields(line)
        if sum(number_in(field) is not None for field in fields) >= max(2, len(fields) / 2):
            return Found(lines.DEVICE.kind, baud, None, f"{len(fields)} fields")
    return None


def _our_board(port: Port, baud: int, reply_s: float) -> Found | None:
    port.set_baud(baud)
    port.write(frame(codec.encode(wire.Identify())))
    deframer = Deframer()
    for data in _arrivals(port, reply_s):
        for body in deframer.feed(data):
            with contextlib.suppress(codec.MalformedError, codec.VersionError):
                if isinstance(hello := codec.decode(body), wire.Hello):
                    detail = f"id {hello.board_id!r}, firmware {hello.firmware}"
                    return Found(own.DEVICE.kind, baud, hello.cells or None, detail)
    return None


def _bms(port: Port, kind: str, reply_s: float) -> Found | None:
    dialect, baud = DIALECTS[kind], DEVICES[kind].baud
    request, scanner, frames = dialect.reads[0], dialect.scanner(), []
    port.set_baud(baud)
    port.write(request)
    for data in _arrivals(port, reply_s):
        frames += scanner.feed(data)
        try:
            report = dialect.decode(request, frames, Report())
        except BadReplyError as error:
            return Found(kind, baud, None, str(error))
        if report is not None:
            cells = report.get("cell_count") or len(report.get("cells_mv", ()))
            return Found(kind, baud, cells or None, DEVICES[kind].title)
    return None
