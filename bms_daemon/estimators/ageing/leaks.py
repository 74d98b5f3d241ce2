"""Finds a cell that loses charge by itself, from one full charge to later ones.

At a full charge, unequal capacities do not show. A cell that is further behind the median than it
was, once the balancer's work is counted, has leaked. This needs no rest.
"""

import math

import numpy as np

from bms_daemon.common.state import State
from bms_daemon.estimates import Estimates
from bms_daemon.estimators.ageing.odd_cells import FEWEST_CELLS, SURE_SIGMAS
from bms_daemon.estimators.kernel import Floats
from bms_daemon.health import OddCell
from bms_daemon.settings.ageing import Ageing
from bms_daemon.settings.pack import Pack

MONTH_S = 30 * 86_400.0
LEAST_LOSS, BLEED_ERROR = 0.02, 0.3
"""A loss must be this share of the capacity, and this share of what the balancer has moved."""


class Leaks:
    def __init__(self, pack: Pack, ageing: Ageing) -> None:
        self._capacity_as, self._level = 3600 * pack.capacity_ah, ageing.odd_leak
        self._bled = np.zeros(pack.cells)
        self._marks: list[State] = []
        """Up to two earlier full charges, a month apart. The older is the reference."""
        self._time_s = 0.0
        self._per_month: list[float] = []
        """Each cell's sure loss beyond the median's, or 0."""

    @property
    def odd_cells(self) -> list[OddCell]:
        return [
            OddCell(
                n, "self_discharge", f"cell {n} leaks {100 * rate:.0f} % a month more than most"
            )
            for n, rate in enumerate(self._per_month, start=1)
            if rate > self._level
        ]

    def step(self, dt_s: float, bled_as: Floats | None, full: bool, estimates: Estimates) -> None:
        self._time_s += dt_s
        if bled_as is not None:
            self._bled += bled_as / self._capacity_as
        soc, sigma = estimates.cells_soc, estimates.soc_sigma
        sigma = max(estimates.cells_soc_sigma) if full and estimates.cells_soc_sigma else sigma
        if full and len(soc) >= FEWEST_CELLS and sigma and math.isfinite(sum(soc) + sigma):
            self._compare(np.array(soc), sigma)

    def _compare(self, soc: Floats, sigma: float) -> None:
        held = soc + self._bled
        if self._marks and self._time_s > self._marks[0]["time_s"]:
            then = self._marks[0]
            lost, bled = np.array(then["held"]) - held, self._bled - then["bled"]
            lost -= np.median(lost)
            doubt = SURE_SIGMAS * math.hypot(sigma, then["sigma"])
            sure = lost > np.maximum(BLEED_ERROR * abs(bled - np.median(bled)), LEAST_LOSS) + doubt
            self._per_month = (sure * lost * MONTH_S / (self._time_s - then["time_s"])).tolist()
        if self._marks and 2 * sigma < self._marks[0]["sigma"] and not any(self._per_month):
            self._marks = []  # a sharp reference shows a leak sooner than an old, blurred one
        if not self._marks or self._time_s - self._marks[-1]["time_s"] > MONTH_S:
            mark = {"held": held.tolist(), "bled": self._bled.tolist(), "sigma": sigma}
            self._marks = [*self._marks[-1:], mark | {"time_s": self._time_s}]

    def state(self) -> State:
        """Times are counted back from now."""
        marks = [mark | {"time_s": mark["time_s"] - self._time_s} for mark in self._marks]
        return {"bled": self._bled.tolist(), "marks": marks, "per_month": list(self._per_month)}

    def restore(self, state: State, downtime_s: float) -> None:
        if len(state["bled"]) == len(self._bled):
            self._bled, self._time_s = np.array(state["bled"], float), downtime_s
            self._marks = [dict(mark) for mark in state["marks"]]
            self._per_month = [float(rate) for rate in state["per_month"]]
