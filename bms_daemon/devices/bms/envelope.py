"""The ASCII envelope of PACE, Seplos and Pylontech, and the replies that they begin alike."""

import re
import struct
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import NamedTuple

from bms_daemon.devices.bms.dialect import BadReplyError, Dialect, Report, Switch, sensor_c

START, HEADER_BYTES, QUIET_S = b"~", 13, 0.02
REPLY_S = 0.5
"""What Seplos and PACE allow themselves before a reply begins."""
VALUES, STATUS, LIMITS = 0x42, 0x44, 0x92
REQUEST_BYTES, REPLY_BYTES = 20, {VALUES: 170, STATUS: 116, LIMITS: 38}
MOST_DIGITS, MOST_LIMITS_BYTES = 1024, 12
_HEADER = re.compile(rb"~[0-9A-F]{4}46[0-9A-F]{6}")
_FRAME = re.compile(rb"~(?:[0-9A-F]{2})+\r")
_REFUSALS = {
    0x01: "wrong version; see board.kind",
    0x02: "wrong checksum",
    0x03: "wrong length",
    0x04: "unknown command",
    0x05: "wrong format",
    0x06: "invalid data",
    0x90: "wrong address",
    0x91: "internal fault",
}


class Message(NamedTuple):
    version: int
    address: int
    code: int
    """A request's command, or a reply's return code."""
    data: bytes


class Steps(NamedTuple):
    """Counts to the unit. They are all that tells one maker's values from another's."""

    per_a: int
    per_v: int
    per_ah: int
    zero_c: int


def _length(digits: int) -> bytes:
    return b"%X%03X" % (-(digits + (digits >> 4) + (digits >> 8)) & 0xF, digits)


def _checksum(covered: bytes) -> bytes:
    return b"%04X" % (-sum(covered) & 0xFFFF)


def frame(version: int, address: int, code: int, data: bytes = b"") -> bytes:
    digits = data.hex().upper().encode()
    covered = b"%02X%02X46%02X" % (version, address, code) + _length(len(digits)) + digits
    return START + covered + _checksum(covered) + b"\r"


def frame_bytes(header: bytes) -> int:
    if not _HEADER.fullmatch(header):
        return 0
    digits = int(header[10:], 16)
    return 18 + digits if digits <= MOST_DIGITS and header[9:] == _length(digits) else 0


def is_intact(frame: bytes) -> bool:
    return frame[-5:-1] == _checksum(frame[1:-5]) and bool(_FRAME.fullmatch(frame))


def opened(frame: bytes) -> Message:
    body = bytes.fromhex(frame[1:-5].decode())
    return Message(body[0], body[1], body[3], body[6:])


def dialect(
    version: int,
    address: int,
    readers: Mapping[int, Callable[[bytes], Report]],
    switch: Switch | None = None,
    optional: Sequence[int] = (),
) -> Dialect:
    """`readers` has each command of a round, with what reads its reply's data."""
    reads = {command: frame(version, address, command, bytes([address])) for command in readers}
    return Dialect(
        *(START, HEADER_BYTES, frame_bytes, is_intact, QUIET_S),
        reads=tuple(reads.values()),
        decode=partial(_decode, readers),
        switch=switch,
        reply_s=REPLY_S,
        exchange_bytes=tuple(REQUEST_BYTES + REPLY_BYTES[command] for command in reads),
        optional=tuple(reads[command] for command in optional),
    )


def _decode(
    readers: Mapping[int, Callable[[bytes], Report]],
    request: bytes,
    frames: Sequence[bytes],
    known: Report,
) -> Report | None:
    _, address, command, _ = opened(request)
    for reply in map(opened, frames):
        if reply.address != address:
            continue
        if reply.code in _REFUSALS:
            raise BadReplyError(f"it refused command {command:02X}: {_REFUSALS[reply.code]}")
        if reply.code == 0 and _answered_command(reply.data) == command:
            return readers[command](reply.data)
    return None


def _answered_command(data: bytes) -> int | None:
    """A reply does not say, so only its shape keeps a late one from passing for the next."""
    if len(data) <= MOST_LIMITS_BYTES:
        return LIMITS if len(data) >= 10 else None
    cells = data[2]
    # A status has a code for each cell, where the values have high bytes such as 0x0C.
    coded = not any(3 <= byte < 0x80 for byte in data[3 : 3 + cells])
    return STATUS if coded and 0 < int.from_bytes(data[3 + cells :][:1]) <= 16 else VALUES


def values(data: bytes, steps: Steps) -> tuple[Report, bytes]:
    """With every temperature, and what follows from the item count on."""
    try:
        cells_mv = struct.unpack_from(f">{data[2]}H", data, 3)
        at = 4 + 2 * len(cells_mv)
        *tenths_k, current, voltage, left = struct.unpack_from(f">{data[at - 1]}HhHH", data, at)
    except (IndexError, struct.error) as error:
        raise BadReplyError("its values are too short") from error
    voltage_v = voltage / steps.per_v
    if voltage and cells_mv and all(cells_mv) and not 0.2 < 1000 * voltage_v / sum(cells_mv) < 5:
        raise BadReplyError("its voltage is in another maker's steps; see board.kind")
    report: Report = {
        "cells_mv": list(cells_mv),
        "temperatures_c": [sensor_c((raw - steps.zero_c) / 10) for raw in tenths_k],
        "current_a": current / steps.per_a,
        "voltage_v": voltage_v,
        "notes": {"remaining_ah": left / steps.per_ah},
    }
    return report, data[at + 2 * len(tenths_k) + 6 :]


def items(rest: bytes, layout: Mapping[str, int]) -> dict[str, float | str]:
    """The words behind the item count, by name and counts to the unit. Their number varies."""
    found = struct.unpack_from(f">{len(rest[1:]) // 2}H", rest[1:])[: int.from_bytes(rest[:1])]
    return {name: raw / per for (name, per), raw in zip(layout.items(), found, strict=False)}


def status(data: bytes, skipped: int, size: int) -> bytes:
    """The maker's own bytes, which follow the codes of cells, temperatures and `skipped` more."""
    at = 4 + data[2] + data[3 + data[2]] + skipped
    if len(data) < at + size:
        raise BadReplyError("its status is too short")
    return data[at : at + size]


def values_with_items(steps: Steps, layout: Mapping[str, int], data: bytes) -> Report:
    """As PACE and Seplos send them. The last two sensors are on the FETs and in the air."""
    report, rest = values(data, steps)
    if len(report["temperatures_c"]) > 4:
        del report["temperatures_c"][-2:]
    report["notes"] |= items(rest, layout)
    return report
