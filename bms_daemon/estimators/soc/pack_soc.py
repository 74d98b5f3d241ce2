"""The chosen SOC method and its gauge, and how their belief crosses a restart."""

import math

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
    def __init__(self, cell: Cell, settings: Soc, cells: int) -> None:
        self.cells = (BandSoc if settings.method == "bands" else ModelSoc)(cell, settings, cells)
        self._gauge, self._capacity_ah = Gauge(cell), cell.capacity_ah
        self._current_a = 0.0

    def report(self, estimates: Estimates, dt_s: float, charge_as: float, full: bool) -> None:
        cells = self.cells
        self._gauge.report(
            estimates, cells.soc, cells.sigma, cells.capacity_ah, dt_s, charge_as, full
        )
        if dt_s > 0:
            self._current_a = charge_as / dt_s

    def start(self, soc: float | Floats, sigma: float | Floats) -> None:
        self.cells.start(soc, sigma)
        self._gauge.jump()

    def state(self) -> State | None:
        cells = self.cells
        if math.isnan(cells.soc.sum() + cells.sigma.sum()):
            return None
        return {
            "cells": [cells.soc.tolist(), cells.sigma.tolist()],
            "current_a": self._current_a,
            "model": cells.state() if isinstance(cells, ModelSoc) else None,
            "gauge": self._gauge.state(),
        }

    def restore(self, state: State, downtime: Downtime) -> None:
        soc, sigma = numbers(state["cells"], 2, len(self.cells.soc), least=0)
        rate_c = max(abs(float(numbers(state["current_a"]))) / self._capacity_ah, LEAST_UNSEEN_C)
        doubt = math.hypot(
            DOUBT_PER_ROOT_HOUR * math.sqrt(downtime.total_s / 3600),
            rate_c * downtime.flowing_s / 3600,
        )
        start = self.cells.start
        if isinstance(self.cells, ModelSoc) and state["model"]:
            self.cells.restore(state["model"], unseen=rate_c * downtime.flowing_s / 3600)
            start = self.cells.resume
        self._gauge.restore(state["gauge"])
        if doubt > GLIDES_WITHIN:
            self._gauge.jump()
        start(soc, np.minimum(np.hypot(sigma, doubt), NO_IDEA))
