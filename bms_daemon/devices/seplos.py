"""Seplos, after the maker's protocol V2.0. It has no documented way to switch a FET."""

import math
from functools import partial

from bms_daemon.devices.bms import envelope
from bms_daemon.devices.bms.dialect import BOTH, Alarm, Dialect, Report, alarms_in
from bms_daemon.devices.bms.polled import addressed
from bms_daemon.messages import Relay

VERSION = 0x20
STEPS = envelope.Steps(per_a=100, per_v=100, per_ah=100, zero_c=2731)
_ITEMS = {
    "full_ah": 100,
    "soc_pct": 10,
    "nominal_ah": 100,
    "cycles": 1,
    "soh_pct": 10,
    "port_v": 100,
}
_CURRENT_SENSOR_BIT = 2
_ALARMS = {
    0: Alarm("voltage sensor fault", BOTH),
    1: Alarm("temperature sensor fault", BOTH),
    2: Alarm("current sensor fault", BOTH),
    3: Alarm("key switch fault", Relay.NONE),
    4: Alarm("cell spread", BOTH),
    5: Alarm("charge FET fault", Relay.CHARGE),
    6: Alarm("discharge FET fault", Relay.DISCHARGE),
    7: Alarm("current limiter fault", Relay.NONE),
    8: Alarm("cell voltage high", Relay.NONE),
    9: Alarm("cell overvoltage", Relay.CHARGE),
    10: Alarm("cell voltage low", Relay.NONE),
    11: Alarm("cell undervoltage", Relay.DISCHARGE),
    12: Alarm("pack voltage high", Relay.NONE),
    13: Alarm("pack overvoltage", Relay.CHARGE),
    14: Alarm("pack voltage low", Relay.NONE),
    15: Alarm("pack undervoltage", Relay.DISCHARGE),
    16: Alarm("warm for charging", Relay.NONE),
    17: Alarm("too hot to charge", Relay.CHARGE),
    18: Alarm("cool for charging", Relay.NONE),
    19: Alarm("too cold to charge", Relay.CHARGE),
    20: Alarm("warm for discharging", Relay.NONE),
    21: Alarm("too hot to discharge", Relay.DISCHARGE),
    22: Alarm("cool for discharging", Relay.NONE),
    23: Alarm("too cold to discharge", Relay.DISCHARGE),
    24: Alarm("warm air", Relay.NONE),
    25: Alarm("hot air", BOTH),
    26: Alarm("cool air", Relay.NONE),
    27: Alarm("cold air", BOTH),
    28: Alarm("hot FETs", BOTH),
    29: Alarm("warm FETs", Relay.NONE),
    32: Alarm("charge current high", Relay.NONE),
    33: Alarm("charge overcurrent", Relay.CHARGE),
    34: Alarm("discharge current high", Relay.NONE),
    35: Alarm("discharge overcurrent", Relay.DISCHARGE),
    36: Alarm("current surge", Relay.DISCHARGE),
    37: Alarm("short circuit", BOTH),
    38: Alarm("locked out after surges", Relay.DISCHARGE),
    39: Alarm("locked out after short circuits", BOTH),
    40: Alarm("charger voltage too high", Relay.CHARGE),
    41: Alarm("waiting to recharge", Relay.CHARGE),
    42: Alarm("SOC low", Relay.NONE),
    43: Alarm("SOC too low", Relay.DISCHARGE),
    44: Alarm("too low to charge", Relay.CHARGE),
    45: Alarm("reversed output", BOTH),
    46: Alarm("output fault", BOTH),
}


_values = partial(envelope.values_with_items, STEPS, _ITEMS)


def _status(data: bytes) -> Report:
    own = envelope.status(data, skipped=3, size=7)
    bits = int.from_bytes(own[:6], "little")
    report: Report = {
        "discharge_fet": bool(own[6] & 1),
        "charge_fet": bool(own[6] & 6),  # its current limiter charges past a FET that is off
        "alarms": alarms_in(bits, _ALARMS),
    }
    if bits >> _CURRENT_SENSOR_BIT & 1:
        report["current_a"] = math.nan
    return report


def dialect(address: int) -> Dialect:
    return envelope.dialect(VERSION, address, {envelope.VALUES: _values, envelope.STATUS: _status})


DEVICE = addressed("seplos", "a Seplos v2 BMS", 19_200, dialect, range(256), (9600,))
