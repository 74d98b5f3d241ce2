"""JK-PB, and newer JK boards set to "JK BMS RS485 Modbus", after the maker's text V1.1.

A write to a trigger register changes nothing: it makes the board send a record. The record of its
identity holds its passwords in clear, and is never asked for or read.
"""

import math
import struct
from collections.abc import Mapping, Sequence
from functools import partial

from bms_daemon.devices.bms import modbus
from bms_daemon.devices.bms.dialect import BOTH, Alarm, Dialect, Report, alarms_in, sensor_c
from bms_daemon.devices.bms.polled import addressed
from bms_daemon.messages import OwnLimits, Relay

START, RECORD_BYTES = b"\x55\xaa\xeb\x90", 300
QUIET_S = 0.1
"""Faster requests have drawn answers from the wrong packs."""
SETTINGS, LIVE = 1, 2
TRIGGERS = {LIVE: 0x1620, SETTINGS: 0x161E}
SWITCHES = {Relay.CHARGE: 0x1070, Relay.DISCHARGE: 0x1074}
BELOW_TRIP, BELOW_TRIP_V = 0.95, 0.03
"""Its settings are where it trips, so its limits lie a little inside them."""
_CURRENT_SENSOR_BIT = 3
# Healthy packs set bit 18 for no GPS and bit 19 for an unchanged password.
_ALARMS = {
    0: Alarm("sense wire resistance", Relay.NONE),
    1: Alarm("hot FETs", BOTH),
    2: Alarm("wrong cell count", BOTH),
    3: Alarm("current sensor fault", BOTH),
    4: Alarm("cell overvoltage", Relay.CHARGE),
    5: Alarm("pack overvoltage", Relay.CHARGE),
    6: Alarm("charge overcurrent", Relay.CHARGE),
    7: Alarm("short circuit in charge", Relay.CHARGE),
    8: Alarm("too hot to charge", Relay.CHARGE),
    9: Alarm("too cold to charge", Relay.CHARGE),
    10: Alarm("internal link fault", BOTH),
    11: Alarm("cell undervoltage", Relay.DISCHARGE),
    12: Alarm("pack undervoltage", Relay.DISCHARGE),
    13: Alarm("discharge overcurrent", Relay.DISCHARGE),
    14: Alarm("short circuit", Relay.DISCHARGE),
    15: Alarm("too hot to discharge", Relay.DISCHARGE),
    16: Alarm("charge FET fault", Relay.CHARGE),
    17: Alarm("discharge FET fault", Relay.DISCHARGE),
    20: Alarm("discharge failed to start", Relay.DISCHARGE),
    21: Alarm("too hot", BOTH),
    22: Alarm("temperature sensor fault", Relay.NONE),
}


def trigger(address: int, record: int) -> bytes:
    return modbus.write(address, TRIGGERS[record], bytes(2))


def frame_bytes(header: bytes) -> int:
    """A frame is a record and the acknowledgement behind it, which alone says who spoke."""
    if not header.startswith(START):
        return 0
    padded = header[RECORD_BYTES] == 0 and header[RECORD_BYTES + 2] == modbus.WRITE
    return RECORD_BYTES + padded + modbus.ACKNOWLEDGEMENT_BYTES


def is_intact(frame: bytes) -> bool:
    summed = sum(frame[: RECORD_BYTES - 1]) & 0xFF == frame[RECORD_BYTES - 1]
    return summed and modbus.is_intact(frame[-modbus.ACKNOWLEDGEMENT_BYTES :])


def decode(request: bytes, frames: Sequence[bytes], known: Report) -> Report | None:
    for reply in frames:
        if reply[-8:-2] == request[:6] and TRIGGERS.get(reply[4]) == int.from_bytes(request[2:4]):
            return live(reply, known) if reply[4] == LIVE else _settings(reply)
    return None


def live(record: bytes, known: Report) -> Report:
    *slots_mv, present = struct.unpack_from("<32HI", record, 6)
    fet, voltage, current, *tenths_c, bits = struct.unpack_from("<h4xI4xihhI", record, 144)
    soc, left, full, cycles = struct.unpack_from("<BiII", record, 173)
    # Many boards have only two sensors. Old ones leave the others at 0, which is not 0 °C.
    more, seen = list(struct.unpack_from("<hh", record, 256)), len(known.get("earlier_c", ())) - 2
    while len(more) > max(seen, 0) and (not any(more) or math.isnan(sensor_c(more[-1] / 10))):
        more.pop()
    return {
        "cells_mv": [mv for slot, mv in enumerate(slots_mv) if present >> slot & 1],
        "voltage_v": voltage / 1000,
        "current_a": math.nan if bits >> _CURRENT_SENSOR_BIT & 1 else current / 1000,
        "temperatures_c": [sensor_c(raw / 10) for raw in (*tenths_c, *more)],
        "charge_fet": bool(record[198]),
        "discharge_fet": bool(record[199]),
        "alarms": alarms_in(bits, _ALARMS),
        "notes": {
            "soc_pct": soc,
            "remaining_ah": left / 1000,
            "full_ah": full / 1000,
            "cycles": cycles,
            "fet_temperature_c": fet / 10,
            "alarm_bits": bits,
        },
    }


def _settings(record: bytes) -> Report:
    over_mv, charge_ma, discharge_ma = struct.unpack_from("<I28xI8xI", record, 18)
    cells, charge, discharge, nominal = struct.unpack_from("<III4xI", record, 114)
    limits = OwnLimits(
        charge_voltage_v=cells * (over_mv / 1000 - BELOW_TRIP_V) if cells and over_mv else None,
        charge_a=BELOW_TRIP * charge_ma / 1000 or None,
        discharge_a=BELOW_TRIP * discharge_ma / 1000 or None,
    )
    return {
        "cell_count": cells,
        "charge_switch": bool(charge),
        "discharge_switch": bool(discharge),
        "limits": limits,
        "notes": {"nominal_ah": nominal / 1000},
    }


def _switch(address: int, wanted: Mapping[Relay, bool], known: Report) -> list[bytes]:
    """Each write goes to EEPROM, so a FET that is off, and set so, is not written again."""
    off = {
        Relay.CHARGE: not (known["charge_fet"] or known.get("charge_switch", True)),
        Relay.DISCHARGE: not (known["discharge_fet"] or known.get("discharge_switch", True)),
    }
    due = {fet: on for fet, on in wanted.items() if on or not off[fet]}
    return [modbus.write(address, SWITCHES[fet], int(on).to_bytes(4)) for fet, on in due.items()]


def _intruder(frame: bytes) -> str:
    is_master = frame[-modbus.ACKNOWLEDGEMENT_BYTES] == 0
    return "a JK-PB at address 0 is master of the line; give it another address" * is_master


def dialect(address: int) -> Dialect:
    reads = trigger(address, LIVE), trigger(address, SETTINGS)
    return Dialect(
        *(START, RECORD_BYTES + 3, frame_bytes, is_intact, QUIET_S, reads, decode),
        switch=partial(_switch, address),
        reply_s=0.3,
        exchange_bytes=(len(reads[0]) + RECORD_BYTES + modbus.ACKNOWLEDGEMENT_BYTES,),
        optional=reads[1:],
        rare=reads[1:],
        intruder=_intruder,
    )


DEVICE = addressed("jk-pb", "a JK-PB BMS", 115_200, dialect, range(1, 248), (9600,))
