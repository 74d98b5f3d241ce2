"""An overview as plain JSON. docs/dashboard.md lists the keys."""

import math
from dataclasses import fields
from enum import Flag
from typing import Any

from bms_daemon.messages import Cause, Limit, Overview, Status

VERSION = 1
STATES = ("ok", "warning", "tripped", "stale")
Document = dict[str, Any]

_REASONS: dict[str, str] = {
    Cause.MAXIMUM: "the configured maximum",
    Cause.BULK: "bulk charging",
    Cause.ABSORPTION: "absorption",
    Cause.FLOAT: "float",
    Cause.COLD: "the pack is cold",
    Cause.HOT: "the pack is hot",
    Cause.TOP_CELL: "the highest cell is nearly full",
    Cause.BOTTOM_CELL: "the lowest cell is nearly empty",
    Cause.ANODE_POTENTIAL: "more would risk lithium plating",
    Cause.ANODE_UNKNOWN: "the plating margin is not known yet",
    Cause.SHARING: "the strings share current unequally",
    Cause.NOT_MATCHED: "the strings' voltages do not match",
    Cause.BACKUP: "the backup's own limit",
    Cause.ON_BACKUP: "the backup has taken over",
    Cause.ON_CAPACITOR: "the capacitor has taken over",
    Cause.CHANGING_OVER: "changing over between capacitor and backup",
    Cause.RECOVERING: "rising again after a cut",
    Cause.RELAY_OPEN: "the relay is open",
    Cause.LIMIT_IGNORED: "the equipment has not kept to its current limit",
    Cause.RIPPLE: "ripple in the current is heating the cells and wiring",
    Cause.BODY_DIODE: "the current has to pass an open switch's body diode",
    Cause.RIDE_THROUGH: "the last known limit, while the board is silent",
    Cause.WAKING: "a little current is allowed, to wake the BMS",
    Cause.BMS_LIMIT: "the BMS's own limit",
    Cause.SOC_CEILING: "the SOC is at its ceiling",
    Cause.SOC_FLOOR: "the SOC is at its floor",
    Cause.UNHEARD: "a silent string may still be connected",
}


def document(overview: Overview) -> Document:
    """Unknown is null throughout, and there is no NaN."""
    state, summary = _verdict(overview)
    voltage_v, current_a = overview.voltage_v, overview.current_a
    power_w = None if voltage_v is None or current_a is None else voltage_v * current_a
    return {
        "version": VERSION,
        "state": state,
        "summary": summary,
        "power_w": plain(power_w),
        **_members(overview, "strings", "string", "status", "sample"),
        "strings": [status and _string(status) for status in overview.strings],
    }


def plain(value: Any) -> Any:
    if isinstance(value, float):
        return round(float(value), 9) if math.isfinite(value) else None
    if isinstance(value, tuple | list):
        return [plain(item) for item in value]
    if isinstance(value, Flag):
        return [str(member.name).lower() for member in value]
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, complex):
        return [plain(value.real), plain(value.imag)]
    if isinstance(value, Limit):
        reason = _REASONS.get(value.cause) or _words(value.cause)
        return {"value": plain(value.value), "cause": value.cause, "reason": reason}
    return _members(value)


def _members(value: Any, *but: str) -> Document:
    return {f.name: plain(getattr(value, f.name)) for f in fields(value) if f.name not in but}


def _string(status: Status) -> Document:
    bled = status.balancing
    return {
        "stale": status.stale,
        **_members(status, "events", "balancing"),
        "balancing": [n + 1 for n in range(bled.bit_length()) if bled >> n & 1],
    }


def _verdict(overview: Overview) -> tuple[str, str]:
    """The worst that holds, and a line that says what it is."""
    if all(status is None or status.stale for status in overview.strings):
        return "stale", "No data from the board"
    trips: list[str] = []
    warnings: list[str] = []
    for index, status in enumerate(overview.strings):
        where = f"{overview.label(index)}: " if len(overview.strings) > 1 else ""
        if status is None:
            warnings.append(f"{where}not heard yet")
        for fault in status.faults if status else ():
            text = f"{where}{_words(fault.name)} ({fault.cause})"
            (warnings if fault.level == "warning" else trips).append(text)
    warnings += overview.warnings
    if not (troubles := trips + warnings):
        return "ok", "All is well"
    more = f", and {len(troubles) - 1} more" if len(troubles) > 1 else ""
    return "tripped" if trips else "warning", troubles[0][:1].upper() + troubles[0][1:] + more


def _words(name: str) -> str:
    return name.replace("_", " ").replace("bms", "BMS")
