"""Stands in for the estimators while their kernels compile, which takes minutes on a Pi."""

import math
from collections import deque
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from bms_daemon.cells.cell import Cell
from bms_daemon.cells.chemistry import Capacitor
from bms_daemon.common.parts import Part
from bms_daemon.common.state import Downtime, State
from bms_daemon.common.tables import lookup
from bms_daemon.estimates import Estimates
from bms_daemon.estimators.base import Estimated, Estimators
from bms_daemon.messages import Sample
from bms_daemon.protection.readings import Readings
from bms_daemon.settings.pack import Pack

KEPT_STEP_S, MOST_STEPS = 10.0, 180
"""So that catching up is brief. What is older counts as time in which the daemon was stopped."""
ROUGH_SIGMA = 0.3


class _Step(NamedTuple):
    sample: Sample
    readings: Readings
    dt_s: float
    full: bool


@dataclass(eq=False)
class Waiting(Part):
    """It keeps all that the estimators will need, and counts a rough SOC, as inverters need one."""

    pack: Pack
    cell: Cell | None
    capacitor: Capacitor | None
    _saved: State = field(default_factory=dict)
    _downtime: Downtime = field(default_factory=Downtime)
    _start: tuple[float, float] | None = None
    _steps: deque[_Step] = field(default_factory=deque)
    _soc: float = math.nan
    excitation_hz = 0.0

    def warm_up(self) -> None:
        """It has no kernel."""

    def sweep(self, sample: Sample, permitted: bool) -> None:
        """A sweep can wait."""

    def start_from(self, soc: float, sigma: float) -> None:
        self._start, self._soc = (soc, sigma), soc

    def state(self) -> State:
        """What was saved has grown older, and current has flowed since."""
        waited_s = sum(step.dt_s for step in self._steps)
        return self._saved | {"unwatched_s": [seconds + waited_s for seconds in self._downtime]}

    def restore(self, state: State, downtime: Downtime) -> list[str]:
        self._saved = {key: part for key, part in state.items() if key != "latched"}
        self._downtime = downtime
        if isinstance(shown := lookup(state, "soc.gauge.shown"), float):
            self._soc = shown
        return []

    def step(self, sample: Sample, readings: Readings, dt_s: float, full: bool) -> Estimated:
        current_a = 0.0 if math.isnan(readings.current_a) else readings.current_a
        charge_as = current_a * readings.dt_s
        self._keep(_Step(replace(sample, charge_as=charge_as), readings, dt_s, full))
        if math.isnan(self._soc) or self.capacitor:
            self._soc = self._soc_at(readings.pack_v / self.pack.cells, current_a)
        elif full:
            self._soc = 1.0
        else:
            self._soc += charge_as / 3600 / self.pack.capacity_ah
        if math.isnan(self._soc):
            return Estimated(Estimates(), {}, [])
        soc = min(max(self._soc, 0.0), 1.0)
        shown = min(soc, 0.99)  # an inverter stops charging at 100 %
        return Estimated(Estimates(soc=soc, soc_sigma=ROUGH_SIGMA, shown_soc=shown), {}, [])

    def hand_over(self, estimators: Estimators) -> list[str]:
        """Gives the parts of the saved state that were unusable."""
        problems = estimators.restore(self._saved, self._downtime)
        if self._start:
            estimators.start_from(*self._start)
        for step in self._steps:
            estimators.step(*step)
        return problems

    def _keep(self, step: _Step) -> None:
        steps = self._steps
        if len(steps) > 1 and steps[-1].dt_s < KEPT_STEP_S:
            last = steps.pop()
            charge_as = (last.sample.charge_as or 0.0) + (step.sample.charge_as or 0.0)
            step = _Step(
                replace(step.sample, charge_as=charge_as),
                replace(step.readings, dt_s=last.readings.dt_s + step.readings.dt_s),
                last.dt_s + step.dt_s,
                last.full or step.full,
            )
        steps.append(step)
        if len(steps) > MOST_STEPS:
            lost_s = steps.popleft().dt_s
            self._downtime = Downtime(*(seconds + lost_s for seconds in self._downtime))

    def _soc_at(self, cell_v: float, current_a: float) -> float:
        if cell := self.cell:
            rest_v = cell_v - current_a * cell.limiting_resistance_ohm
            curve_v = np.add(cell.charge_ocv_v, cell.discharge_ocv_v) / 2
            return float(np.interp(rest_v, curve_v, cell.soc))
        capacitor = self.capacitor
        return (cell_v - capacitor.window_v[0]) / capacitor.span_v if capacitor else math.nan
