"""The limits that a BMS states for itself, as caps on ours."""

import math

from bms_daemon.messages import Cause, Limit, OwnLimits

UNSTATED = OwnLimits()


def cap(limit_a: float | None) -> tuple[float, str]:
    return math.inf if limit_a is None else limit_a, Cause.BMS_LIMIT


def capped_voltage(ours: Limit, own: OwnLimits, least_v: float) -> Limit:
    """Not below `least_v`: some say 0 V for "no charge", which an inverter takes for "dump"."""
    if own.charge_voltage_v is None or max(own.charge_voltage_v, least_v) >= ours.value:
        return ours
    return Limit(max(own.charge_voltage_v, least_v), Cause.BMS_LIMIT)
