"""What the pack sees: an observer for each parameter set, and the worst that any of them finds."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bms_daemon.cells.electrochemistry import Electrochemistry
from bms_daemon.common.state import State
from bms_daemon.estimators.anode.correction import RESTING_C
from bms_daemon.estimators.anode.mismatch import Mismatch
from bms_daemon.estimators.anode.model import MAX_STEP_S
from bms_daemon.estimators.anode.observer import MAX_GAP_S, AnodeObserver
from bms_daemon.estimators.kernel import Floats
from bms_daemon.protection.readings import Finding, Findings
from bms_daemon.protection.rules import FaultName
from bms_daemon.settings.anode import Anode

NOTABLE_SLOWDOWN, _RECOVERED_SLOWDOWN = 4.0, 3.0
_REVIEW_S = 30.0
_NOT_THE_MODEL = Finding(
    "the voltage does not follow the cell model, so the anode potential is unknown and the charge "
    "current is limited by temperature alone; check pack.capacity_ah, or run bmsd fit cell"
)
_SLOW = Finding(
    "an anode seems several times slower than the cell model's, which holds the charge current "
    "down; the cell has aged, has a bad connection, or needs bmsd fit cell"
)


class Verdict(NamedTuple):
    """As the fields of `Estimates`."""

    cells_v: tuple[float, ...]
    lowest_v: float | None = None
    sigma_v: float | None = None
    limit_a: float | None = None


class AnodeGuard:
    def __init__(
        self,
        models: Sequence[Electrochemistry],
        settings: Anode,
        cells: int,
        capacity_ah: float,
        max_charge_a: float,
    ) -> None:
        self._observers = [
            AnodeObserver(model, settings, cells, capacity_ah, max_charge_a) for model in models
        ]
        self._mismatch = Mismatch(models[0], capacity_ah)
        self._capacity_ah, self._resting_a = capacity_ah, RESTING_C * capacity_ah
        self._verdict = self._unknown = Verdict((math.nan,) * cells)
        self._idle = False
        self._owed_s = self._owed_as = self._unreviewed_s = self._unreviewed_as = 0.0
        self.findings: Findings = {}

    def set_limit(self, settings: Anode, max_charge_a: float) -> None:
        self._idle = False
        for observer in self._observers:
            observer.set_limit(settings, max_charge_a)

    def state(self) -> State:
        return {"slowdown": self._slowdown().tolist(), "mismatch": self._mismatch.state()}

    def restore(self, state: State) -> None:
        for observer in self._observers:
            observer.restore(state)
        if "mismatch" in state:
            self._mismatch.restore(state["mismatch"])
        self._set_findings()

    def step(
        self,
        dt_s: float,
        mean_a: float,
        current_a: float,
        cells_v: Floats,
        temperature_c: float,
        soc: Floats,
        soc_sigma: Floats,
    ) -> Verdict:
        """Nothing plates at rest or in discharge, so such frames are gathered into one step."""
        resting_a = self._resting_a
        idle = mean_a <= resting_a and current_a <= resting_a and not math.isnan(temperature_c)
        if idle and self._idle and 0 < dt_s < MAX_STEP_S - self._owed_s:
            self._owed_s += dt_s
            self._owed_as += mean_a * dt_s
            return self._verdict
        if owed_s := self._owed_s:
            if idle and 0 < dt_s < MAX_STEP_S:
                dt_s, mean_a = dt_s + owed_s, (self._owed_as + mean_a * dt_s) / (dt_s + owed_s)
            else:
                owed_a, unread_v = self._owed_as / owed_s, np.full(len(cells_v), np.nan)
                self._observe(owed_s, owed_a, owed_a, unread_v, temperature_c, soc, soc_sigma)
            self._owed_s = self._owed_as = 0.0
        self._verdict = self._observe(
            dt_s, mean_a, current_a, cells_v, temperature_c, soc, soc_sigma
        )
        self._idle = idle and self._verdict.limit_a is not None
        return self._verdict

    def _observe(
        self,
        dt_s: float,
        mean_a: float,
        current_a: float,
        cells_v: Floats,
        temperature_c: float,
        soc: Floats,
        soc_sigma: Floats,
    ) -> Verdict:
        self._review(dt_s, mean_a, current_a, cells_v)
        if self._mismatch.found:
            return self._unknown
        found = [
            observer.step(dt_s, mean_a, current_a, cells_v, temperature_c, soc, soc_sigma)
            for observer in self._observers
        ]
        potentials_v, sigmas_v, limit_a = found[0]
        if len(found) > 1:
            each_v, each_sigma_v, each_a = map(np.array, zip(*found, strict=True))
            potentials_v, limit_a = each_v.min(axis=0), float(each_a.min())
            sigmas_v = np.hypot(each_sigma_v.max(axis=0), np.ptp(each_v, axis=0) / 2)
        cells_anode_v = tuple(potentials_v.tolist())
        if math.isnan(limit_a):
            return Verdict(cells_anode_v)
        lowest_v = min(cells_anode_v)
        sigma_v = float(sigmas_v[cells_anode_v.index(lowest_v)])
        return Verdict(cells_anode_v, lowest_v, sigma_v, limit_a)

    def _review(self, dt_s: float, mean_a: float, current_a: float, cells_v: Floats) -> None:
        if not 0 <= dt_s <= MAX_GAP_S or math.isnan(mean_a + current_a):
            self._mismatch.lose_count()
            return
        self._unreviewed_s += dt_s
        self._unreviewed_as += mean_a * dt_s
        if self._unreviewed_s < _REVIEW_S:
            return
        mean_c = self._unreviewed_as / self._unreviewed_s / self._capacity_ah
        self._mismatch.step(self._unreviewed_s, mean_c, cells_v)
        self._unreviewed_s = self._unreviewed_as = 0.0
        self._set_findings()

    def _set_findings(self) -> None:
        notable = _RECOVERED_SLOWDOWN if _SLOW in self.findings.values() else NOTABLE_SLOWDOWN
        self.findings = {}
        if self._mismatch.found:
            self.findings[FaultName.ANODE_MODEL] = _NOT_THE_MODEL
            for observer in self._observers:
                observer.stop()
        elif any(observer.slowdown.max() > notable for observer in self._observers):
            self.findings[FaultName.ANODE_MODEL] = _SLOW

    def _slowdown(self) -> Floats:
        return np.asarray(np.max([observer.slowdown for observer in self._observers], axis=0))
