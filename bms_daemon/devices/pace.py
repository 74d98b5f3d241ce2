"""PACE, the BMS in many rack and wall batteries, after the maker's RS232 and RS485 texts."""

from collections.abc import Mapping
from functools import partial

from bms_daemon.devices.bms import envelope
from bms_daemon.devices.bms.dialect import BOTH, Alarm, Dialect, Report, alarms_in
from bms_daemon.devices.bms.polled import addressed
from bms_daemon.messages import Relay

VERSION = 0x25
STEPS = envelope.Steps(per_a=100, per_v=1000, per_ah=100, zero_c=2730)
SWITCHES = {Relay.CHARGE: 0x9A, Relay.DISCHARGE: 0x9B}
_ITEMS = {"full_ah": 100, "cycles": 1, "nominal_ah": 100}
# Bit 15 only means full.
_ALARMS = {
    0: Alarm("cell overvoltage", Relay.CHARGE),
    1: Alarm("cell undervoltage", Relay.DISCHARGE),
    2: Alarm("pack overvoltage", Relay.CHARGE),
    3: Alarm("pack undervoltage", Relay.DISCHARGE),
    4: Alarm("charge overcurrent", Relay.CHARGE),
    5: Alarm("discharge overcurrent", Relay.DISCHARGE),
    6: Alarm("short circuit", BOTH),
    8: Alarm("too hot to charge", Relay.CHARGE),
    9: Alarm("too hot to discharge", Relay.DISCHARGE),
    10: Alarm("too cold to charge", Relay.CHARGE),
    11: Alarm("too cold to discharge", Relay.DISCHARGE),
    12: Alarm("hot FETs", BOTH),
    13: Alarm("hot air", BOTH),
    14: Alarm("cold air", BOTH),
    32: Alarm("charge FET fault", Relay.CHARGE),
    33: Alarm("discharge FET fault", Relay.DISCHARGE),
    34: Alarm("temperature sensor fault", BOTH),
    36: Alarm("cell fault", BOTH),
    37: Alarm("front-end fault", BOTH),
    56: Alarm("cell voltage high", Relay.NONE),
    57: Alarm("cell voltage low", Relay.NONE),
    58: Alarm("pack voltage high", Relay.NONE),
    59: Alarm("pack voltage low", Relay.NONE),
    60: Alarm("charge current high", Relay.NONE),
    61: Alarm("discharge current high", Relay.NONE),
    64: Alarm("warm for charging", Relay.NONE),
    65: Alarm("warm for discharging", Relay.NONE),
    66: Alarm("cool for charging", Relay.NONE),
    67: Alarm("cool for discharging", Relay.NONE),
    68: Alarm("warm air", Relay.NONE),
    69: Alarm("cool air", Relay.NONE),
    70: Alarm("warm FETs", Relay.NONE),
    71: Alarm("SOC low", Relay.NONE),
}


_values = partial(envelope.values_with_items, STEPS, _ITEMS)


def _status(data: bytes) -> Report:
    own = envelope.status(data, skipped=3, size=9)
    return {
        "charge_fet": bool(own[2] & 2),
        "discharge_fet": bool(own[2] & 4),
        "alarms": alarms_in(int.from_bytes(own, "little"), _ALARMS),
    }


def _switch(address: int, wanted: Mapping[Relay, bool], known: Report) -> list[bytes]:
    """It refuses to have both off. So what goes on is first, and then the charge FET."""
    order = sorted(wanted, key=lambda fet: (not wanted[fet], fet))
    return [envelope.frame(VERSION, address, SWITCHES[f], bytes([not wanted[f]])) for f in order]


def dialect(address: int) -> Dialect:
    switch = partial(_switch, address)
    return envelope.dialect(
        VERSION, address, {envelope.VALUES: _values, envelope.STATUS: _status}, switch
    )


DEVICE = addressed("pace", "a PACE BMS", 9600, dialect, (*range(1, 16), 0, *range(16, 256)))
