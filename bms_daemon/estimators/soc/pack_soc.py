"""The chosen SOC method and its gauge, and how their belief crosses a restart."""

import math
from typing import Any

import numpy as np

from bms_daemon.cells.cell import Cell
from bms_daemon.common.state import Downtime, State, numbers
from bms_daemon.estimates import Estimates
from bms_daemon.estimators.kernel import Floats
from bms_daemon.estimators.soc.bands import BandSoc
from bms_daemon.estimators.soc.gauge import Gauge
from bms_daemon.estimators.soc.model import ModelSoc
from bms_daemon.settings.soc import Soc

DOUBT_PER_ROOT_HOUR = 0.01
"""While nothing watches, a pack discharges itself, and someone may charge it."""
LEAST_UNSEEN_C, NO_IDEA = 0.05, 0.5
GLIDES_WITHIN = 0.01


class PackSoc:
    """`configured` runs on the config's cell, and `cells` on the self-tuned one if there is one.

    The first never hears of the second. So the plating limit, which follows it, cannot be tuned.
    """

    def __init__(self, cell: Cell, settings: Soc, cells: int) -> None:
        self.configured = (BandSoc if settings.method == "bands" else ModelSoc)(
            cell, settings, cells
        )
        self.cells, self._settings = self.configured, settings
        self._gauge, self._capacity_ah = Gauge(cell), cell.capacity_ah
        self._tuned_cell: Cell | None = None
        self._tuned: ModelSoc | None = None
        self._current_a = 0.0

    @property
    def learnt(self) -> dict[str, Any]:
        """Resistance is always over the configured cell's, so that its growth can be followed."""
        if self._tuned is None:
            return self.configured.learnt
        factors = self.configured.learnt.get("cells_resistance_factor", ())
        return self._tuned.learnt | {"cells_resistance_factor": factors}

    def tune(self, cell: Cell | None) -> None:
        before = self.cells
        if cell == self._tuned_cell or not isinstance(before, ModelSoc):
            return
        self._tuned_cell = cell
        self._tuned = ModelSoc(cell, self._settings, len(before.soc)) if cell else None
        self.cells = self._tuned or self.configured
        if self._tuned and not math.isnan(before.soc.sum()):
            self._tuned.take_over(before)

    def step(
        self,
        dt_s: float,
        charge_as: Floats,
        unseen_as: float,
        current_a: float,
        cells_v: Floats,
        temperature_c: float,
    ) -> float:
        """Gives the largest correction made."""
        moved = self.configured.step(dt_s, charge_as, unseen_as, current_a, cells_v, temperature_c)
        if self._tuned:
            return self._tuned.step(dt_s, charge_as, unseen_as, current_a, cells_v, temperature_c)
        return moved

    def mark_full(self, current_a: float, cells_v: Floats) -> None:
        for estimator in filter(None, (self.configured, self._tuned)):
            estimator.mark_full(current_a, cells_v)

    def report(self, estimates: Estimates, dt_s: float, charge_as: float, full: bool) -> None:
        cells = self.cells
        self._gauge.report(
            estimates, cells.soc, cells.sigma, cells.capacity_ah, dt_s, charge_as, full
        )
        if dt_s > 0:
            self._current_a = charge_as / dt_s

    def start(self, soc: float | Floats, sigma: float | Floats) -> None:
        for estimator in filter(None, (self.configured, self._tuned)):
            estimator.start(soc, sigma)
        self._gauge.jump()

    def state(self) -> State | None:
        if math.isnan(self.cells.soc.sum() + self.cells.sigma.sum()):
            return None
        return {
            **_state_of(self.configured),
            **({"tuned": _state_of(self._tuned)} if self._tuned else {}),
            "current_a": self._current_a,
            "gauge": self._gauge.state(),
        }

    def restore(self, state: State, downtime: Downtime) -> None:
        rate_c = max(abs(float(numbers(state["current_a"]))) / self._capacity_ah, LEAST_UNSEEN_C)
        unseen = rate_c * downtime.flowing_s / 3600
        doubt = math.hypot(DOUBT_PER_ROOT_HOUR * math.sqrt(downtime.total_s / 3600), unseen)
        self._gauge.restore(state["gauge"])
        if doubt > GLIDES_WITHIN:
            self._gauge.jump()
        _restore(self.configured, state, unseen, doubt)
        if self._tuned and isinstance(self.configured, ModelSoc):
            if (saved := state.get("tuned")) and self._tuned.wrote(saved["model"]):
                _restore(self._tuned, saved, unseen, doubt)
            else:
                self._tuned.take_over(self.configured)


def _state_of(estimator: BandSoc | ModelSoc) -> State:
    model = estimator.state() if isinstance(estimator, ModelSoc) else None
    return {"cells": [estimator.soc.tolist(), estimator.sigma.tolist()], "model": model}


def _restore(estimator: BandSoc | ModelSoc, state: State, unseen: float, doubt: float) -> None:
    soc, sigma = numbers(state["cells"], 2, len(estimator.soc), least=0)
    sigma = np.minimum(np.hypot(sigma, doubt), NO_IDEA)
    if isinstance(estimator, ModelSoc) and state["model"]:
        estimator.restore(state["model"], unseen)
        estimator.resume(soc, sigma)
    else:
        estimator.start(soc, sigma)
