"""Daly's A5 protocol, after the maker's UART/485 protocol V1.2."""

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

# Some boards send 16 frames of cells however few they have, and must be left to finish.
START, HEADER_BYTES, QUIET_S = b"\xa5", 4, 0.04
HOST, BMS = 0x40, 0x01
TOTALS, CELL_RANGE, PROBE_RANGE, FETS, COUNTS, CELLS, PROBES = range(0x90, 0x97)
FAULTS = 0x98
SWITCHES = {Relay.CHARGE: 0xDA, Relay.DISCHARGE: 0xD9}
# Of each pair of bits, the first only warns and the second acts.
_ALARMS = {
    1: Alarm("cell overvoltage", Relay.CHARGE),
    3: Alarm("cell undervoltage", Relay.DISCHARGE),
    5: Alarm("pack overvoltage", Relay.CHARGE),
    7: Alarm("pack undervoltage", Relay.DISCHARGE),
    9: Alarm("too hot to charge", Relay.CHARGE),
    11: Alarm("too cold to charge", Relay.CHARGE),
    13: Alarm("too hot to discharge", Relay.DISCHARGE),
    15: Alarm("too cold to discharge", Relay.DISCHARGE),
    17: Alarm("charge overcurrent", Relay.CHARGE),
    19: Alarm("discharge overcurrent", Relay.DISCHARGE),
    25: Alarm("cell spread", BOTH),
    27: Alarm("temperature spread", BOTH),
    32: Alarm("hot charge FET", Relay.CHARGE),
    33: Alarm("hot discharge FET", Relay.DISCHARGE),
    36: Alarm("shorted charge FET", Relay.NONE),
    37: Alarm("shorted discharge FET", Relay.NONE),
    38: Alarm("open charge FET", Relay.CHARGE),
    39: Alarm("open discharge FET", Relay.DISCHARGE),
    40: Alarm("front-end fault", BOTH),
    41: Alarm("open sense wire", BOTH),
    42: Alarm("temperature sensor fault", Relay.NONE),
    48: Alarm("current sensor fault", BOTH),
    49: Alarm("voltage sensor fault", BOTH),
    50: Alarm("short circuit", BOTH),
    51: Alarm("too low to charge", Relay.CHARGE),
}
_FAILURES = {48: "current_a", 49: "voltage_v"}


def frame(address: int, command: int, data: bytes = b"") -> bytes:
    covered = START + bytes([address, command, 8]) + data.ljust(8, b"\0")
    return covered + bytes([sum(covered) & 0xFF])


# The current and the cells come last and together, as the limits compare them.
READS: tuple[bytes, ...] = tuple(
    frame(HOST, command) for command in (COUNTS, PROBES, FAULTS, FETS, TOTALS, CELLS)
)


def frame_bytes(header: bytes) -> int:
    return 13 if header[1] == BMS and header[3] == 8 else 0


def is_intact(frame: bytes) -> bool:
    return sum(frame[:-1]) & 0xFF == frame[-1]


def decode(request: bytes, frames: Sequence[bytes], known: Report) -> Report | None:
    command = request[2]
    parts = [frame[4:-1] for frame in frames if frame[2] == command]
    if command == CELLS:
        cells_mv = _series(parts, ">3H", known["cell_count"])
        return None if cells_mv is None else {"cells_mv": cells_mv}
    if command == PROBES:
        raws = _series(parts, "7B", known["sensor_count"])
        return None if raws is None else {"temperatures_c": [sensor_c(raw - 40) for raw in raws]}
    return _single(command, parts[-1], known) if parts else None


def _series(parts: list[bytes], layout: str, count: int) -> list[int] | None:
    """The maker's text numbers the frames from 0, and real boards from 1.

    Only the first frame can tell which: a blank one behind the others also starts with 0.
    """
    numbered = {part[0]: struct.unpack_from(layout, part, 1) for part in reversed(parts)}
    values: list[int] = []
    number = 0 if parts and parts[0][0] == 0 else 1
    while len(values) < count:
        if number not in numbered:
            return None
        values += numbered[number]
        number += 1
    return values[:count]


def _single(command: int, data: bytes, known: Report) -> Report:
    if command == TOTALS:
        voltage, current, soc = struct.unpack(">H2xHH", data)
        # Most firmware counts up when discharging; for the rest there is sensors.current.reverse.
        current_a, failed = (30_000 - current) / 10, known.get("failed", ())
        return {
            "voltage_v": math.nan if "voltage_v" in failed or voltage == 0xFFFF else voltage / 10,
            "current_a": math.nan if "current_a" in failed or current in (0, 0xFFFF) else current_a,
            "notes": {"soc_pct": soc / 10},
        }
    if command == FETS:
        state, charge, discharge, left_mah = struct.unpack(">B??xI", data)
        return {
            "direction": {1: 1, 2: -1}.get(state, 0),
            "charge_fet": charge,
            "discharge_fet": discharge,
            "notes": {"state": state, "remaining_ah": left_mah / 1000},
        }
    if command == COUNTS:
        cells, probes, charger, load, cycles = struct.unpack(">BB??xHx", data)
        if not cells:
            raise BadReplyError("it counts no cells")
        notes = {"charger": charger, "load": load, "cycles": cycles}
        return {"cell_count": cells, "sensor_count": probes, "notes": notes}
    if command == FAULTS:
        bits = int.from_bytes(data, "little")
        failed = {name for bit, name in _FAILURES.items() if bits >> bit & 1}
        return {"alarms": alarms_in(bits, _ALARMS), "failed": failed}
    if command == CELL_RANGE:
        names = ("max_mv", "max_cell", "min_mv", "min_cell")
        return {"notes": dict(zip(names, struct.unpack_from(">HBHB", data), strict=True))}
    if command == PROBE_RANGE:
        extremes = {"max_c": data[0] - 40, "min_c": data[2] - 40}
        return {"notes": {**extremes, "max_sensor": data[1], "min_sensor": data[3]}}
    return {}


def switch(wanted: Mapping[Relay, bool], known: Report) -> list[bytes]:
    return [frame(HOST, SWITCHES[fet], bytes([on])) for fet, on in wanted.items()]


DIALECT = Dialect(START, HEADER_BYTES, frame_bytes, is_intact, QUIET_S, READS, decode, switch)
DEVICE = polled("daly", "a Daly BMS", 9600, DIALECT, sleeps=True)
