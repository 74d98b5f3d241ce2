"""The curves of a replay, thinned as they come, so that memory does not grow with the log."""

import math
from collections import defaultdict

import numpy as np

from bms_daemon.estimators.kernel import Floats
from bms_daemon.messages import Event, Status

MOST_POINTS, MOST_EVENTS = 4000, 200
_BATCH_ROWS = 1000


class Track:
    """Keeps the least and the most of each stretch of each curve, so that no spike is lost."""

    def __init__(self, rows: int) -> None:
        self._stretch = -(-2 * rows // MOST_POINTS)
        self._batch = self._stretch * -(-_BATCH_ROWS // self._stretch)
        self._rows: list[tuple[float | None, ...]] = []
        self._kept: dict[str, list[Floats]] = defaultdict(list)
        self._causes: dict[str, int] = {}
        self.has_cells = False
        self.events: list[Event] = []

    def add(self, status: Status, soc_ref: float) -> None:
        estimates, charge, discharge = (
            status.estimates,
            status.charge_limit_a,
            status.discharge_limit_a,
        )
        cells_v, each_c, causes = status.cells_v, status.temperatures_c, self._causes
        if math.isnan(sum(cells_v) + sum(each_c)):
            cells_v, each_c = (tuple(v for v in own if v == v) for own in (cells_v, each_c))
        self.has_cells |= len(cells_v) > 1
        ordered = sorted(cells_v) or [status.pack_v or math.nan]
        self._rows.append(
            (
                status.time_s,
                status.current_a,
                ordered[0],
                ordered[-1],
                min(each_c) if each_c else None,
                max(each_c) if each_c else None,
                estimates.soc,
                estimates.soc_sigma,
                soc_ref,
                estimates.anode_v,
                status.charge_voltage_v.value,
                charge.value,
                discharge.value,
                causes.setdefault(charge.cause, len(causes)),
                causes.setdefault(discharge.cause, len(causes)),
            )
        )
        if len(self._rows) == self._batch:
            self._thin()
        if status.events and len(self.events) < MOST_EVENTS:
            self.events += [event for event in status.events if event.kind != "relay"]

    @property
    def causes(self) -> list[str]:
        return list(map(str, self._causes))

    def curve(self, name: str) -> Floats:
        """Its times and values. The curve of a limit also has the index of each one's cause."""
        self._thin()
        return np.vstack(self._kept[name]).T

    def _thin(self) -> None:
        if not self._rows:
            return
        table, self._rows = np.array(self._rows, float).T, []
        time_s, current, low, high, cold, hot, soc, sigma, ref, anode, cvl, ccl, dcl = table[:-2]
        curves = {
            "current": [current],
            "lowest": [low],
            "highest": [high],
            "coldest": [cold],
            "hottest": [hot],
            "soc": [100 * soc],
            "soc above": [100 * soc + 200 * sigma],
            "soc below": [100 * soc - 200 * sigma],
            "reference": [100 * ref],
            "error": [100 * (soc - ref)],
            "error above": [200 * sigma],
            "error below": [-200 * sigma],
            "anode": [1000 * anode],
            "cvl": [cvl],
            "ccl": [ccl, table[-2]],
            "dcl": [dcl, table[-1]],
        }
        count, starts = len(time_s), np.arange(0, len(time_s), self._stretch)
        for name, columns in curves.items():
            stretches = np.pad(columns[0], (0, -count % self._stretch), "edge").reshape(
                len(starts), -1
            )
            least = np.nan_to_num(stretches, nan=np.inf).argmin(axis=1)
            most = np.nan_to_num(stretches, nan=-np.inf).argmax(axis=1)
            rows = np.unique(np.r_[0, starts + least, starts + most, count - 1])
            self._kept[name].append(np.column_stack([time_s, *columns])[rows])
