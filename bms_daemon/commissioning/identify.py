"""Finds out what kind of board is on a port, with requests that only read."""

import contextlib
import math
import time
from collections.abc import Iterator
from typing import NamedTuple, TypeVar

from bms_daemon.devices import DEVICES, DIALECTS, lines, own, vedirect
from bms_daemon.devices.bms.dialect import BadReplyError, Dialect, Report, gauge_of
from bms_daemon.devices.bms.rounds import Rounds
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
ROWS = 3
"""Of a sketch's lines, enough to tell a clock from a reading."""
_Message = TypeVar("_Message", wire.Hello, wire.RawSample)


class Member(NamedTuple):
    """One BMS. Only a kind that can share its line has an address."""

    kind: str
    baud: int
    address: int | None
    cells: int | None
    capacity_ah: float | None
    report: Report


class Found(NamedTuple):
    kind: str
    """As for board.kind, or SHUNT."""
    baud: int
    cells: int | None
    detail: str
    was_reset: bool = False
    """It introduced itself unasked, as ours do after a reset."""
    members: tuple[Member, ...] = ()
    hello: wire.Hello | None = None
    sample: wire.RawSample | None = None
    """These two are from a board of ours."""
    rows: tuple[list[float | None], ...] = ()
    period_s: float = math.nan
    """These two are from a sketch."""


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
                found = _our_board(port, baud, reply_s, listen_s) if ours else _talker(heard, baud)
                if found and found.rows:
                    return _with_more_rows(found, port, 4 * listen_s)
                if found:
                    return found._replace(was_reset=bool(HelloGreeter().feed(heard)[0]))
        for kind in [kind for kind in DIALECTS if not DEVICES[kind].addresses] * TRIES:
            if found := _bms(port, DEVICES[kind], reply_s):
                return found
        return _our_board(port, own.DEVICE.baud, reply_s, listen_s) or _line(port, reply_s)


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
            row = [number_in(field) for field in fields]
            return Found(lines.DEVICE.kind, baud, None, f"{len(fields)} fields", rows=(row,))
    return None


def _with_more_rows(found: Found, port: Port, within_s: float) -> Found:
    """Whole lines only: the first that was heard may have been cut."""
    heard, ends_s = b"", list[float]()
    rows: list[list[float | None]] = []
    for data in _arrivals(port, within_s):
        heard += data
        whole = [line for line in heard.replace(b"\r", b"\n").split(b"\n")[1:-1] if line]
        rows = [[number_in(field) for field in split_fields(line)] for line in whole]
        rows = [row for row in rows if sum(number is not None for number in row) >= 2]
        ends_s += [time.monotonic()] * (len(rows) - len(ends_s))
        if len(rows) >= ROWS:
            break
    if not rows:
        return found
    period_s = (ends_s[-1] - ends_s[0]) / (len(rows) - 1) if len(rows) > 1 else math.nan
    alike = tuple(row for row in rows if len(row) == len(rows[-1]))
    return found._replace(detail=f"{len(alike[0])} fields", rows=alike, period_s=period_s)


def _our_board(port: Port, baud: int, reply_s: float, listen_s: float) -> Found | None:
    port.set_baud(baud)
    port.write(frame(codec.encode(wire.Identify())))
    deframer = Deframer()

    def first(kind: type[_Message], within_s: float) -> _Message | None:
        for data in _arrivals(port, within_s):
            for body in deframer.feed(data):
                with contextlib.suppress(codec.MalformedError, codec.VersionError):
                    if isinstance(message := codec.decode(body), kind):
                        return message
        return None

    if (hello := first(wire.Hello, reply_s)) is None:
        return None
    detail = f"id {hello.board_id!r}, firmware {hello.firmware}"
    sample = first(wire.RawSample, listen_s)
    return Found(own.DEVICE.kind, baud, hello.cells or None, detail, hello=hello, sample=sample)


def _bms(port: Port, device: Device, reply_s: float) -> Found | None:
    port.set_baud(device.baud)
    try:
        member = _member(port, device, device.baud, None, reply_s)
    except BadReplyError as error:
        return Found(device.kind, device.baud, None, str(error))
    return member and Found(device.kind, device.baud, member.cells, device.title, members=(member,))


def _line(port: Port, reply_s: float) -> Found | None:
    """Every kind is asked at each of its usual addresses, since makes can be mixed."""
    members: list[Member] = []
    for device in DEVICES.values():
        for baud in (device.baud, *device.other_bauds):
            port.set_baud(baud)
            before = len(members)
            for address in device.addresses[:ADDRESSES]:
                wait_s = device.dialect_at(address).patience_s(baud) * reply_s / REPLY_S
                # Another maker's board in the same envelope refuses, or its values do not add up.
                with contextlib.suppress(BadReplyError):
                    members += filter(None, [_member(port, device, baud, address, wait_s)])
            if len(members) > before:
                break
    if not members:
        return None
    first, more = members[0], f", and {len(members) - 1} more" * (len(members) > 1)
    detail = f"{DEVICES[first.kind].title} at address {first.address}{more}"
    return Found(first.kind, first.baud, first.cells, detail, members=tuple(members))


def _member(
    port: Port, device: Device, baud: int, address: int | None, reply_s: float
) -> Member | None:
    """With as much of a round of reads as it answers."""
    dialect = device.dialect_at(address)
    rounds = Rounds(dialect)
    if not _ask(port, dialect, rounds, reply_s):
        return None
    wait_s = dialect.patience_s(baud)
    with contextlib.suppress(BadReplyError):
        while rounds.under_way and any(_ask(port, dialect, rounds, wait_s) for _ in range(TRIES)):
            pass
    report = rounds.report
    cells = report.get("cell_count") or len(report.get("cells_mv", ())) or None
    return Member(device.kind, baud, address, cells, gauge_of(report).rated_ah, report)


def _ask(port: Port, dialect: Dialect, rounds: Rounds, reply_s: float) -> bool:
    """Whether the round's next read was answered."""
    scanner, frames = dialect.scanner(), []
    port.write(rounds.request)
    for data in _arrivals(port, reply_s):
        frames += scanner.feed(data)
        if rounds.take(frames):
            until_s = time.monotonic() + dialect.reply_s
            while port.read(dialect.quiet_s) and time.monotonic() < until_s:
                pass  # some boards send blank frames behind their answer
            return True
    return False
