"""An overview as plain JSON. docs/dashboard.md lists the keys."""

import math
from dataclasses import fields
from enum import Flag
from typing import Any

from bms_daemon.messages import Cause, Limit, Overview, Status

VERSION = 1
STATES = ("ok", "warning", "tripped", "stale")
Document = dict[str, Any]

# Each must hold wherever its cause can arise. A cell's voltage limits the current at any SOC.
REASONS: dict[str, str] = {
    Cause.MAXIMUM: "the configured maximum",
    Cause.BULK: "the bulk stage",
    Cause.ABSORPTION: "the absorption stage",
    Cause.FLOAT: "the float stage",
    Cause.COLD: "the coldest sensor is near its trip level",
    Cause.HOT: "the hottest sensor is near its trip level",
    Cause.TOP_CELL: "more could push the highest cell's voltage too high",
    Cause.BOTTOM_CELL: "more could pull the lowest cell's voltage too low",
    Cause.ANODE_POTENTIAL: "more could use up the margin against lithium plating",
    Cause.ANODE_UNKNOWN: "the anode potential is unknown, so a cautious rate applies",
    Cause.SHARING: "the strings may not share the current equally",
    Cause.NOT_MATCHED: "the string is waiting until it can join the others safely",
    Cause.BACKUP: "the backup's own limit",
    Cause.ON_BACKUP: "the backup is selected",
    Cause.ON_CAPACITOR: "the capacitor is selected",
    Cause.CHANGING_OVER: "changing over between capacitor and backup",
    Cause.RECOVERING: "it was lower, and is raised only gradually",
    Cause.RELAY_OPEN: "this path is not on, as in precharge or while a reading is in doubt",
    Cause.LIMIT_IGNORED: "more current has flowed than was allowed",
    Cause.RIPPLE: "the current ripples, and its RMS is near the trip level",
    Cause.BODY_DIODE: "the current has to pass an open switch's body diode",
    Cause.RIDE_THROUGH: "the last known limit, while the board is silent",
    Cause.WAKING: "the BMS may be asleep, and a little current can wake it",
    Cause.BMS_LIMIT: "the BMS's own limit",
    Cause.SOC_CEILING: "the SOC has reached charge.max_soc",
    Cause.SOC_FLOOR: "the SOC has fallen to discharge.min_soc",
    Cause.UNHEARD: "a silent string may still be connected",
    Cause.SPENT: "a cell is empty, so the string leaves the load to the others",
    "stale_data": "no data comes from the board",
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
        reason = REASONS.get(value.cause) or f"tripped by {_words(value.cause)}"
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
