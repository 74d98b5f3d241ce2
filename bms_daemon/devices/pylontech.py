"""Pylontech's low-voltage batteries, after the maker's RS485 protocol V3.3.

It is only read: the one thing that the protocol can switch is the whole battery, off.
"""

import struct

from bms_daemon.devices.bms import envelope
from bms_daemon.devices.bms.dialect import BOTH, Alarm, Dialect, Report, alarms_in
from bms_daemon.devices.bms.polled import addressed
from bms_daemon.messages import OwnLimits, Relay

VERSION = 0x20
STEPS = envelope.Steps(per_a=10, per_v=1000, per_ah=1000, zero_c=2731)
MAY_CHARGE, MAY_DISCHARGE, FORCE_CHARGE = 0x80, 0x40, 0x30
_ALARMS = {
    0: Alarm("pack overvoltage", Relay.CHARGE),
    1: Alarm("cell undervoltage", Relay.DISCHARGE),
    2: Alarm("charge overcurrent", Relay.CHARGE),
    4: Alarm("discharge overcurrent", Relay.DISCHARGE),
    5: Alarm("temperature unfit for discharge", BOTH),
    6: Alarm("temperature unfit for charge", Relay.CHARGE),
    7: Alarm("pack undervoltage", Relay.DISCHARGE),
}


def _values(data: bytes) -> Report:
    report, rest = envelope.values(data, STEPS)
    # The board's own comes first, and some end with the FETs'.
    report["temperatures_c"] = report["temperatures_c"][1:5]
    report["notes"] |= envelope.items(rest, {"full_ah": 1000, "cycles": 1})
    if rest[:1] == b"\4" and len(rest) >= 11:  # over 65 Ah
        report["notes"]["remaining_ah"] = int.from_bytes(rest[5:8]) / 1000
        report["notes"]["full_ah"] = int.from_bytes(rest[8:11]) / 1000
    # Look-alikes give no status. A pack that may carry current must be counted as one that does.
    report["charge_fet"] = report["discharge_fet"] = True
    return report


def _status(data: bytes) -> Report:
    trips, fets = envelope.status(data, skipped=3, size=2)
    return {
        "charge_fet": bool(fets & 2),
        "discharge_fet": bool(fets & 4),
        "alarms": alarms_in(trips, _ALARMS),
    }


def _limits(data: bytes) -> Report:
    """The discharge limit is negative from Pylontechs, and positive from some look-alikes."""
    charge_mv, cut_off_mv, charge, discharge, flags = struct.unpack_from(">xHHhhB", data)
    limits = OwnLimits(
        charge_voltage_v=charge_mv / 1000 or None,
        charge_a=max(charge, 0) / 10 * bool(flags & MAY_CHARGE),
        discharge_a=abs(discharge) / 10 * bool(flags & MAY_DISCHARGE),
        wants_charge=bool(flags & FORCE_CHARGE),
    )
    return {"limits": limits, "notes": {"cut_off_v": cut_off_mv / 1000}}


def dialect(address: int) -> Dialect:
    readers = {envelope.VALUES: _values, envelope.STATUS: _status, envelope.LIMITS: _limits}
    return envelope.dialect(VERSION, address, readers, optional=(envelope.STATUS, envelope.LIMITS))


DEVICE = addressed("pylontech", "a Pylontech battery", 115_200, dialect, range(2, 256), (9600,))
