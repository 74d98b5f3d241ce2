"""JK's "NW" protocol, after the maker's monitoring-platform protocol V2.5.

A reply holds the board's password in clear. No tag but those in `_WANTED` leaves `_tags`.
"""

import math
import struct
from collections.abc import Mapping, Sequence

from bms_daemon.devices.bms.dialect import (
    BOTH,
    Alarm,
    BadReplyError,
    Dialect,
    Report,
    alarms_in,
    sensor_c,
)
from bms_daemon.devices.bms.polled import polled
from bms_daemon.messages import Relay

START, HEADER_BYTES, QUIET_S = b"NW", 4, 0.1
WRITE, READ_ONE, PASSWORD, READ_ALL = 0x02, 0x03, 0x05, 0x06
FROM_BMS, FROM_GPS, FROM_PC = 0, 2, 3
SWITCHES = {Relay.CHARGE: 0xAB, Relay.DISCHARGE: 0xAC}
_CELLS, _VERSION = 0x79, 0xC0
_WIDTHS = (
    dict.fromkeys(range(0x80, 0xC1), 2)
    | dict.fromkeys(bytes.fromhex("85 86 9D A9 AB AC AE AF B1 B3 B8 C0"), 1)
    | dict.fromkeys(bytes.fromhex("89 AA B5 B6 B9"), 4)
    | {0xB2: 10, 0xB4: 8, 0xB7: 15, 0xBA: 24}
)
_NEEDED = set(bytes.fromhex("79 81 82 83 84 8B 8C AB AC"))
_NOTES = {0x85: "soc_pct", 0xAA: "capacity_ah", 0x87: "cycles", 0x8B: "alarm_bits"}
_WANTED = {*_NEEDED, *_NOTES, 0x80, _VERSION}
_HOT_BITS, _NEARER_100_C = 1 << 4 | 1 << 8, 50
_ALARMS = {
    1: Alarm("hot FETs", BOTH),
    2: Alarm("pack overvoltage", Relay.CHARGE),
    3: Alarm("pack undervoltage", Relay.DISCHARGE),
    4: Alarm("too hot", BOTH),
    5: Alarm("charge overcurrent", Relay.CHARGE),
    6: Alarm("discharge overcurrent", Relay.DISCHARGE),
    7: Alarm("cell spread", Relay.NONE),
    8: Alarm("hot box", BOTH),
    9: Alarm("too cold", Relay.CHARGE),
    10: Alarm("cell overvoltage", Relay.CHARGE),
    11: Alarm("cell undervoltage", Relay.DISCHARGE),
}


def _checksum(covered: bytes) -> bytes:
    return (sum(covered) & 0xFFFF).to_bytes(2)


def frame(command: int, source: int, data: bytes) -> bytes:
    is_reply = source == FROM_BMS
    body = struct.pack(">H4xBBB", len(data) + 18, command, source, is_reply) + data
    covered = START + body + b"\0\0\0\0\x68"
    return covered + b"\0\0" + _checksum(covered)


READS: tuple[bytes, ...] = (frame(READ_ALL, FROM_PC, b"\0"),)


def frame_bytes(header: bytes) -> int:
    length = 2 + int.from_bytes(header[2:])
    return length if header[:2] == START and 20 <= length <= 512 else 0


def is_intact(frame: bytes) -> bool:
    return frame[-5:] == b"\x68\0\0" + _checksum(frame[:-4])


def decode(request: bytes, frames: Sequence[bytes], known: Report) -> Report | None:
    for reply in frames:
        command, source, data = reply[8], reply[9], reply[11:-9]
        # Some firmware answers "read all" under the command for "read one".
        if source == FROM_BMS and command in (READ_ALL, READ_ONE) and data[:1] == bytes([_CELLS]):
            return _report(_tags(data), known.get("earlier_c", []))
    return None


def _tags(data: bytes) -> dict[int, bytes]:
    tags, at = {}, 0
    # Only the cells carry their length, so a tag of unknown width ends the reading.
    while at + 1 < len(data) and (data[at] in _WIDTHS or data[at] == _CELLS):
        tag = data[at]
        first, width = (at + 2, data[at + 1]) if tag == _CELLS else (at + 1, _WIDTHS[tag])
        at = first + width
        if tag in _WANTED and at <= len(data):
            tags[tag] = data[first:at]
    # Old firmware sends no version. Where the reading ended early it may only have been missed,
    # and a guess would put the current out by 100 A.
    if _VERSION not in tags and (at == len(data) or data[-2:-1] == bytes([_VERSION])):
        tags[_VERSION] = b"\0" if at == len(data) else data[-1:]
    if missing := {*_NEEDED, _VERSION} - tags.keys():
        raise BadReplyError(f"its reply lacks tag {min(missing):#04x}")
    return tags


def _report(tags: dict[int, bytes], earlier_c: list[float]) -> Report:
    cells = tags.pop(_CELLS)
    if len(cells) % 3 or list(cells[::3]) != list(range(1, len(cells) // 3 + 1)):
        raise BadReplyError("its cells are not numbered in order")
    number = {tag: int.from_bytes(value) for tag, value in tags.items()}
    hot = [number[0x8B] & _HOT_BITS or c > _NEARER_100_C for c in [*earlier_c, math.nan, math.nan]]
    notes: dict[str, float | str] = {_NOTES[tag]: number[tag] for tag in _NOTES if tag in number}
    if 0x80 in number:
        notes["mosfet_c"] = _celsius(number[0x80], number[0x8B] & 2)
    return {
        "cells_mv": [mv for (mv,) in struct.iter_unpack(">xH", cells)],
        "voltage_v": number[0x83] / 100,
        "current_a": _current_a(number[0x84], number[_VERSION]),
        "temperatures_c": [_celsius(number[0x81], hot[0]), _celsius(number[0x82], hot[1])],
        "charge_fet": bool(number[0x8C] & 1),
        "discharge_fet": bool(number[0x8C] & 2),
        "charge_switch": bool(number[0xAB]),
        "discharge_switch": bool(number[0xAC]),
        "alarms": alarms_in(number[0x8B], _ALARMS),
        "notes": notes,
    }


def _current_a(raw: int, version: int) -> float:
    if version == 0:
        return (10_000 - raw) / 100
    return (raw & 0x7FFF if raw & 0x8000 else -raw) / 100


def _celsius(raw: int, hot: object) -> float:
    """Frost counts up from 100, so 100 is either "−0 °C" or 100 °C."""
    return sensor_c(raw if raw < 100 or (raw == 100 and hot) else 100 - raw)


def switch(wanted: Mapping[Relay, bool], known: Report) -> list[bytes]:
    """The switches are stored settings, so one that is already right is not written again."""
    now = {Relay.CHARGE: known["charge_switch"], Relay.DISCHARGE: known["discharge_switch"]}
    requests = []
    for fet, on in wanted.items():
        if on != now[fet]:
            requests.append(frame(PASSWORD, FROM_GPS, b"\0\0"))
            requests.append(frame(WRITE, FROM_GPS, bytes([SWITCHES[fet], on])))
    return requests


DIALECT = Dialect(START, HEADER_BYTES, frame_bytes, is_intact, QUIET_S, READS, decode, switch)
DEVICE = polled("jk", "a JK BMS", 115_200, DIALECT)
