"""JBD, also sold as Xiaoxiang and Overkill Solar, after the maker's protocol V4."""

import math
import struct
from collections.abc import Mapping, Sequence

from bms_daemon.devices.bms.dialect import (
    BOTH,
    Alarm,
    BadReplyError,
    Dialect,
    Report,
    alarms_against,
    alarms_in,
    fet_is_on,
    sensor_c,
)
from bms_daemon.devices.bms.polled import polled
from bms_daemon.messages import Relay

START, HEADER_BYTES, QUIET_S = b"\xdd", 4, 0.02
READ, WRITE = 0xA5, 0x5A
LEAVE_FACTORY_MODE, BASIC, CELLS, MODEL, FETS = 0x01, 0x03, 0x04, 0x05, 0xE1
_BASIC = struct.Struct(">HhHHH6xHxBBBB")
_LOCKED_BIT = 12
_ABSENT = 2431
"""An unplugged temperature sensor reads exactly −30.0 °C."""
_ELSEWHERE = 0xFFFF
_TAIL = struct.Struct(">39xHH2xh")
"""Where Daren's boards put capacities and current, in tenths, after four temperatures."""
_ALARMS = {
    0: Alarm("cell overvoltage", Relay.CHARGE),
    1: Alarm("cell undervoltage", Relay.DISCHARGE),
    2: Alarm("pack overvoltage", Relay.CHARGE),
    3: Alarm("pack undervoltage", Relay.DISCHARGE),
    4: Alarm("too hot to charge", Relay.CHARGE),
    5: Alarm("too cold to charge", Relay.CHARGE),
    6: Alarm("too hot to discharge", Relay.DISCHARGE),
    7: Alarm("too cold to discharge", Relay.DISCHARGE),
    8: Alarm("charge overcurrent", Relay.CHARGE),
    9: Alarm("discharge overcurrent", Relay.DISCHARGE),
    10: Alarm("short circuit", BOTH),
    11: Alarm("front-end fault", BOTH),
}


def _checksum(covered: bytes) -> bytes:
    return (-sum(covered) & 0xFFFF).to_bytes(2)


def frame(first: int, second: int, data: bytes = b"") -> bytes:
    """A request from its verb and register, or a reply from its register and status."""
    covered = bytes([second, len(data)]) + data
    return START + bytes([first]) + covered + _checksum(covered) + b"\x77"


READS: tuple[bytes, ...] = (frame(READ, BASIC), frame(READ, CELLS))


def frame_bytes(header: bytes) -> int:
    _, register, status, length = header
    known = register in (LEAVE_FACTORY_MODE, BASIC, CELLS, MODEL, FETS, READ) and status in (
        0,
        0x80,
    )
    return 7 + length if known else 0


def is_intact(frame: bytes) -> bool:
    return frame[-3:] == _checksum(frame[2:-3]) + b"\x77"


def decode(request: bytes, frames: Sequence[bytes], known: Report) -> Report | None:
    register = request[2]
    # The checksum does not cover the register's byte, and early firmware puts the verb there.
    reply = next((frame for frame in frames if frame[1] in (register, READ)), None)
    if reply is None:
        return None
    status, data = reply[2], reply[4:-3]
    if status:
        raise BadReplyError(f"it refused register {register:#04x}")
    if register == BASIC:
        return _basic(data)
    if register == CELLS:
        if len(data) != 2 * known.get("cell_count", len(data) // 2):
            raise BadReplyError("its cell voltages do not match its cell count")
        return {"cells_mv": [mv for (mv,) in struct.iter_unpack(">H", data)]}
    if register == MODEL:
        return {"notes": {"model": data.decode("ascii", "replace")}}
    return {"notes": {"register": register, "status": status}}


def _basic(data: bytes) -> Report:
    if len(data) < _BASIC.size or len(data) < _BASIC.size + 2 * data[_BASIC.size - 1]:
        raise BadReplyError("its basic data is too short")
    voltage, current, left, nominal, cycles, protection, soc, fets, cells, probes = (
        _BASIC.unpack_from(data)
    )
    tenths_k = struct.unpack_from(f">{probes}H", data, _BASIC.size)
    # The byte after the temperatures, where there is one, has a flag for large packs.
    per_unit = 10 if int.from_bytes(data[_BASIC.size + 2 * probes :][:1]) & 0x80 else 100
    if current == -1 and nominal == _ELSEWHERE:
        per_unit, has_tail = 10, probes == 4 and len(data) >= _TAIL.size
        left, nominal, current = _TAIL.unpack_from(data) if has_tail else (math.nan,) * 3
    return {
        "voltage_v": voltage / 100,
        "current_a": current / per_unit,
        "temperatures_c": [
            math.nan if raw == _ABSENT else sensor_c((raw - 2731) / 10) for raw in tenths_k
        ],
        "charge_fet": bool(fets & 1),
        "discharge_fet": bool(fets & 2),
        "alarms": alarms_in(protection, _ALARMS),
        "cell_count": cells,
        "notes": {
            "soc_pct": soc,
            "remaining_ah": left / per_unit,
            "nominal_ah": nominal / per_unit,
            "cycles": cycles,
            "protection_bits": protection,
        },
    }


def switch(wanted: Mapping[Relay, bool], known: Report) -> list[bytes]:
    """One write sets both locks, and the BMS does not say which of them is set."""
    any_lock = int(known["notes"]["protection_bits"]) >> _LOCKED_BIT & 1
    locks = 0
    for bit, fet in enumerate(BOTH):
        locked = any_lock and not (fet_is_on(known, fet) or alarms_against(known, fet))
        locks |= (not wanted.get(fet, not locked)) << bit
    return [frame(WRITE, FETS, locks.to_bytes(2))]


DIALECT = Dialect(START, HEADER_BYTES, frame_bytes, is_intact, QUIET_S, READS, decode, switch)
DEVICE = polled("jbd", "a JBD BMS", 9600, DIALECT)
