"""Local times, and the hours that summer time repeats or leaves out."""

import math
import zoneinfo
from datetime import UTC, date, datetime, timedelta, tzinfo

import numpy as np

from bms_daemon.offline.reading.course import TIME, shift_times
from bms_daemon.offline.reading.spool import Floats, Spool

HOUR_S = 3600
_SUNDAY, _AUTUMNS, _SPRINGS = 6, (4, 10, 11), (3, 9, 10)
"""The months in which clocks change, north or south."""


def moment_at(time_s: float) -> datetime:
    return datetime(1970, 1, 1) + timedelta(seconds=time_s)


def through_summer_time(spool: Spool, step_s: float) -> dict[date, tuple[float, float]]:
    """Without a zone: mends an hour that repeats or is left out on a night when clocks change.

    For each such day it gives the mended time of the change, and what was added from there on.
    """
    changes: dict[date, tuple[float, float]] = {}

    def shifts(times_s: Floats) -> Floats:
        steps_s, hours = np.diff(times_s), np.diff(times_s // HOUR_S)
        repeats = (hours == 0) & ((steps_s < -60) | ((steps_s == 0) & (step_s == HOUR_S)))
        skips = (hours == 2) & (steps_s <= HOUR_S + 2 * step_s) & (step_s <= HOUR_S)
        shifts_s = np.zeros(len(steps_s))
        for row in np.flatnonzero(repeats | skips):
            moment = moment_at(times_s[row + 1])
            night = moment.weekday() == _SUNDAY and 1 <= moment.hour <= 4
            season = moment.month in (_AUTUMNS if repeats[row] else _SPRINGS)
            if night and season and moment.date() not in changes:
                shifts_s[row] = HOUR_S if repeats[row] else -HOUR_S
                added_s = sum(shift_s for _, shift_s in changes.values()) + shifts_s[row]
                changes[moment.date()] = times_s[row + 1] + added_s, shifts_s[row]
        return shifts_s

    shift_times(spool, shifts)
    return changes


def to_utc(spool: Spool, zone: tzinfo, step_s: float) -> None:
    """Of an hour that comes twice, the second is meant once the first would run back."""
    latest_s = -math.inf

    def converted(block: Floats) -> Floats:
        nonlocal latest_s
        quarters, which = np.unique(block[:, TIME] // 900, return_inverse=True)
        moments = [moment_at(900 * n).replace(tzinfo=zone) for n in quarters]
        offsets = [[m.replace(fold=fold).utcoffset() for m in moments] for fold in (0, 1)]
        offsets_s = np.array(offsets, "timedelta64[s]").astype(float)[:, which]
        times_s, later_s = block[:, TIME] - offsets_s
        for row in np.flatnonzero(later_s > times_s):
            before_s = times_s[row - 1] if row else latest_s
            if times_s[row] < before_s - 60 or (times_s[row] == before_s and step_s >= HOUR_S / 2):
                times_s[row] = later_s[row]
        block[:, TIME], latest_s = times_s, times_s[-1]
        return block

    spool.edit(converted)


def zone_named(name: str) -> tzinfo | None:
    if name.upper() in ("UTC", ""):
        return UTC if name else None
    keys = (key for key in zoneinfo.available_timezones() if key.lower() == name.lower())
    return next(map(zoneinfo.ZoneInfo, keys), None)
