"""Finds out what kind of board is on a port, with requests that only read."""

import contextlib
import time
from collections.abc import Iterator
from typing import NamedTuple

from bms_daemon.devices import DEVICES, DIALECTS, lines, own, vedirect
from bms_daemon.devices.bms.dialect import BadReplyError, Dialect, Report
from bms_daemon.devices.device import Device
from bms_daemon.devices.lines import MAX_LINE_BYTES, number_in, split_fields
from bms_daemon.devices.own import codec, wire
from bms_daemon.devices.own.framing import Deframer, frame
from bms_daemon.devices.own.greeter import HelloGreeter
from bms_daemon.link.counters import LinkCounters
from bms_daemon.link.port import Port

LISTENING_BAUDS = (115_200, 9600, 57_600, vedirect.BAUD)
REPLY_S = 0.5
TRIES = 2
"""A sleeping BMS misses the request that wakes it."""
ADDRESSES = 16
"""How many of a kind's addresses are asked."""
SHUNT = "shunt"


class Member(NamedTuple):
    """One BMS on a line that several can share."""

    kind: str
    baud: int
    address: int
    cells: int | None
    capacity_ah: float | None


class Found(NamedTuple):
    kind: str
    """As for board.kind, or SHUNT."""
    baud: int
    cells: int | None
    detail: str
    was_reset: bool = False
    """It introduced itself unasked, as ours do after a reset."""
    members: tuple[Member, ...] = ()


def identify(path: str, listen_s: float = 2.5, reply_s: float = REPLY_S) -> Found | None:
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
                if found := _our_board(port, baud, reply_s) if ours else _talker(heard, baud):
                    return found._replace(was_reset=bool(HelloGreeter().feed(heard)[0]))
        for kind in [kind for kind in DIALECTS if not DEVICES[kind].addresses] * TRIES:
            if found := _bms(port, DEVICES[kind], reply_s):
                return found
        return _our_board(port, own.DEVICE.baud, reply_s) or _line(port, reply_s)


def _arrivals(port: Port, within_s: float) -> Iterator[bytes]:
    until_s = time.monotonic() + within_s
    while (left_s := until_s - time.monotonic()) > 0:
        if data := port.read(left_s):
            yield data


def _talker(heard: bytes, baud: int) -> Found | None:
    """One that speaks unasked."""
    if any(map(vedirect.is_of_a_shunt, vedirect.Blocks(LinkCounters()).feed(heard))):
        return Found(SHUNT, vedirect.BAUD, None, vedirect.TITLE)
    for kind, dialect in DIALECTS.items():
        for frame_heard in dialect.scanner().feed(heard) if dialect.intruder else ():
            if dialect.intruder and (warning := dialect.intruder(frame_heard)):
                return Found(kind, baud, None, warning)
    return _sketch(heard, baud)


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


def _bms(port: Port, device: Device, reply_s: float) -> Found | None:
    port.set_baud(device.baud)
    try:
        report = _ask(port, device.dialect_at(None), reply_s)
    except BadReplyError as error:
        return Found(device.kind, device.baud, None, str(error))
    return None if report is None else Found(device.kind, device.baud, _cells(report), device.title)


def _line(port: Port, reply_s: float) -> Found | None:
    """Every kind is asked at each of its usual addresses, since makes can be mixed."""
    members: list[Member] = []
    for device in DEVICES.values():
        for baud in (device.baud, *device.other_bauds):
            port.set_baud(baud)
            addresses = device.addresses[:ADDRESSES]
            if found := [m for at in addresses if (m := _member(port, device, baud, at, reply_s))]:
                members += found
                break
    if not members:
        return None
    first, more = members[0], f", and {len(members) - 1} more" * (len(members) > 1)
    detail = f"{DEVICES[first.kind].title} at address {first.address}{more}"
    return Found(first.kind, first.baud, first.cells, detail, members=tuple(members))


def _member(port: Port, device: Device, baud: int, address: int, reply_s: float) -> Member | None:
    dialect = device.dialect_at(address)
    # Another maker's board in the same envelope refuses, or its values do not add up.
    with contextlib.suppress(BadReplyError):
        if report := _ask(port, dialect, dialect.patience_s(baud) * reply_s / REPLY_S):
            notes = report["notes"]
            capacity_ah = float(notes.get("nominal_ah") or notes.get("full_ah") or 0)
            time.sleep(dialect.quiet_s)
            return Member(device.kind, baud, address, _cells(report), capacity_ah or None)
    return None


def _ask(port: Port, dialect: Dialect, reply_s: float) -> Report | None:
    """The answer to the first of its reads."""
    request, scanner, frames = dialect.reads[0], dialect.scanner(), []
    port.write(request)
    for data in _arrivals(port, reply_s):
        frames += scanner.feed(data)
        if (report := dialect.decode(request, frames, Report())) is not None:
            return report
    return None


def _cells(report: Report) -> int | None:
    return report.get("cell_count") or len(report.get("cells_mv", ())) or None
