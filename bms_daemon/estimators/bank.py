"""Runs every estimator, and keeps a failure in one from reaching the others or the caller."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from operator import attrgetter
from typing import Self

import numpy as np

from bms_daemon.cells.cell import Cell
from bms_daemon.common.parts import Part, build
from bms_daemon.common.state import Downtime, State, restore_each
from bms_daemon.estimates import Estimates
from bms_daemon.estimators.ageing.monitor import HealthMonitor
from bms_daemon.estimators.anode import AnodeGuard
from bms_daemon.estimators.base import RETRY_S, Estimated
from bms_daemon.estimators.impedance.solve import Solver
from bms_daemon.estimators.impedance.sweep import Sweeper
from bms_daemon.estimators.kernel import Floats
from bms_daemon.estimators.soc.pack_soc import PackSoc
from bms_daemon.health import Impedance
from bms_daemon.messages import Event, Sample
from bms_daemon.protection.readings import Readings
from bms_daemon.settings.ageing import Ageing
from bms_daemon.settings.anode import Anode
from bms_daemon.settings.board import HardLimits
from bms_daemon.settings.control import Balancing, Charge
from bms_daemon.settings.impedance import Impedance as Sweeps
from bms_daemon.settings.pack import Pack
from bms_daemon.settings.sensors import Sensors
from bms_daemon.settings.soc import Soc

NOTABLE_CORRECTION = 0.05
ASSUMED_TEMPERATURE_C = 25.0
"""For a pack whose config says that it has no probes."""
_ANODE_MODEL = attrgetter("cell", "anode.enabled", "anode.method", "anode.phases")


@dataclass(eq=False)
class BatteryEstimators(Part):
    pack: Pack
    cell: Cell
    tuned_cell: Cell | None
    soc: Soc
    anode: Anode
    impedance: Sweeps
    ageing: Ageing
    charge: Charge
    balancing: Balancing
    hard_limits: HardLimits
    sensors: Sensors
    has_temperature: bool
    _impedance: Impedance | None = None
    _condition: tuple[float, float | None, float] = (math.nan, None, math.nan)
    """Current, SOC and temperature in this step."""
    _last_current_a: float = 0.0
    _failures: dict[str, tuple[float, str]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self._cells = self.pack.cells
        self._soc, self._anode = self._new_soc(), self._new_anode()
        self._sweeper, self.health = self._new_sweeper(), build(HealthMonitor, self)
        self._through_as = np.zeros(self._cells)

    def carry_on(self, old: Self) -> None:
        """An estimator whose model is unchanged goes on; any other gets the old one's state."""
        super().carry_on(old)
        state = old.state()
        if (self.cell, self.soc) == (old.cell, old.soc):
            self._soc = old._soc
            self._soc.tune(self.tuned_cell)
            del state["soc"]
        if _ANODE_MODEL(self) == _ANODE_MODEL(old) and old._anode:
            self._anode = old._anode
            self._anode.set_limit(self.anode, self.charge.max_current_a)
        if self.impedance == old.impedance:
            self._sweeper = old._sweeper
        elif not self.impedance.enabled:
            self._failures.pop("impedance", None)
        self.restore(state, Downtime())

    def warm_up(self) -> None:
        cells_v = (self.cell.full_v,) * self._cells
        # A start, a rest long enough for a correction, and full charges from afar and from near.
        for step in range(5):
            dt_s = max(self.soc.rest_s, 60.0) * bool(step)
            sample = Sample(time_s=step * dt_s, current_a=0.0)
            readings = Readings(
                sample.time_s, dt_s, current_a=0.0, cells_v=cells_v, coldest_c=25.0, hottest_c=25.0
            )
            self.step(sample, readings, dt_s, step >= 3)
        if self.impedance.enabled:
            with contextlib.suppress(Exception):  # it will fail again in the step, and be reported
                Solver(self.impedance, self.sensors.lock_in).warm_up()

    @property
    def excitation_hz(self) -> float:
        return self._sweeper.excitation_hz

    def start_from(self, soc: float, sigma: float) -> None:
        self._soc.start(soc, sigma)

    def state(self) -> State:
        anode = self._anode and self._anode.state()
        return {"soc": self._soc.state(), "anode": anode, "health": self.health.state()}

    def restore(self, state: State, downtime: Downtime) -> list[str]:
        parts = {
            "soc": lambda saved: self._soc.restore(saved, downtime),
            "anode": lambda saved: self._anode.restore(saved) if self._anode else None,
            "health": lambda saved: self.health.restore(saved, downtime.total_s),
        }
        return restore_each(state, parts)

    def step(self, sample: Sample, readings: Readings, dt_s: float, full: bool) -> Estimated:
        events: list[Event] = []
        estimates = Estimates(**self._soc.learnt)
        temperature_c = readings.coldest_c if self.has_temperature else ASSUMED_TEMPERATURE_C
        warmest_c = readings.hottest_c if self.has_temperature else ASSUMED_TEMPERATURE_C
        charge_as, unseen_as = self._charge(sample, readings, dt_s)
        cells_v = np.array(readings.cells_v or (readings.pack_v / self._cells,) * self._cells)
        bled_as = self._bled_as(sample.balancing, cells_v, dt_s) if sample.balancing else None

        def soc() -> None:
            self._through_as.fill(charge_as)
            gained_as = self._through_as if bled_as is None else charge_as - bled_as
            moved = self._soc.step(
                dt_s, gained_as, unseen_as, readings.current_a, cells_v, temperature_c
            )
            if full:
                self._soc.mark_full(readings.current_a, cells_v)
                events.append(Event(sample.time_s, "soc", "full", "reset at a full charge"))
            elif moved > NOTABLE_CORRECTION:
                text = f"corrected by up to {100 * moved:.0f} percentage points from the voltage"
                events.append(Event(sample.time_s, "soc", "corrected", text))
            if self._soc.learnt.get("soc_by_counting") and not estimates.soc_by_counting:
                text = "the voltage does not fit the cell's model, so SOC rests on coulomb counting"
                events.append(Event(sample.time_s, "soc", "counted", text))
            self._soc.report(estimates, dt_s, charge_as, full)

        def anode() -> None:
            mean_a = charge_as / dt_s if dt_s else readings.current_a
            self._observe_anode(readings.current_a, dt_s, mean_a, cells_v, temperature_c, estimates)

        def health() -> None:
            estimates.health = self.health.step(
                readings, dt_s, cells_v, warmest_c, estimates, full=full, bled_as=bled_as
            )

        if not self._guarded("soc", soc, sample.time_s):
            self._soc = self._new_soc()
        if not self._guarded("anode", anode, sample.time_s):
            self._anode = self._new_anode()
        self._guarded("health", health, sample.time_s)  # its history is worth keeping even then
        self._condition = readings.current_a, estimates.soc, warmest_c
        estimates.impedance = self._impedance
        if self._failures:
            estimates.failed = "; ".join(text for _, text in self._failures.values())
        findings = self.health.findings if estimates.health else {}
        if self._anode and self._anode.findings:
            findings = findings | self._anode.findings
        return Estimated(estimates, findings, events)

    def sweep(self, sample: Sample, permitted: bool) -> None:
        if not self.impedance.enabled:
            return
        if not self._guarded("impedance", partial(self._sweep, sample, permitted), sample.time_s):
            self._sweeper, self._impedance = self._new_sweeper(), None

    def _sweep(self, sample: Sample, permitted: bool) -> None:
        current_a, soc, temperature_c = self._condition
        if found := self._sweeper.step(sample.time_s, sample.lock_in, current_a, permitted):
            celsius = None if math.isnan(temperature_c) else temperature_c
            found = replace(found, soc=soc, temperature_c=celsius)
            self._impedance = self.health.weigh(found, current_a)
        self.health.sweep_problem = self._sweeper.problem

    def _guarded(self, name: str, work: Callable[[], None], time_s: float) -> bool:
        """False if the work has just failed, so that its state must be thrown away."""
        if name in self._failures:
            if time_s < self._failures[name][0]:
                return True
            del self._failures[name]
        try:
            work()
        except Exception as error:  # noqa: BLE001 - whatever it was, protection must go on
            self._failures[name] = time_s + RETRY_S, f"{name}: {error!r}"
            return False
        return True

    def _charge(self, sample: Sample, readings: Readings, dt_s: float) -> tuple[float, float]:
        """Charge since the last step, and how much more may have gone uncounted."""
        current_a, last_a = readings.current_a, self._last_current_a
        if not math.isnan(current_a):
            self._last_current_a = current_a
        if sample.charge_as is not None:
            hard = self.hard_limits
            largest_a = 2 * max(hard.charge_current_a, hard.discharge_current_a)
            if abs(sample.charge_as) <= largest_a * dt_s:
                return sample.charge_as, 0.0
        if math.isnan(current_a):
            return 0.0, abs(last_a) * dt_s
        gap_s = dt_s - readings.dt_s
        return current_a * readings.dt_s, max(abs(current_a), abs(last_a)) * gap_s

    def _bled_as(self, balancing: int, cells_v: Floats, dt_s: float) -> Floats:
        bled_as = np.zeros(self._cells)
        for index in range(min(balancing.bit_length(), self._cells)):
            if balancing >> index & 1 and cells_v[index] > 0:
                bled_as[index] = cells_v[index] / self.balancing.resistor_ohm * dt_s
        return bled_as

    def _observe_anode(
        self,
        current_a: float,
        dt_s: float,
        mean_a: float,
        cells_v: Floats,
        temperature_c: float,
        estimates: Estimates,
    ) -> None:
        if self._anode is None:
            return
        cells = self._soc.configured
        verdict = self._anode.step(
            dt_s, mean_a, current_a, cells_v, temperature_c, cells.soc, cells.sigma
        )
        estimates.cells_anode_v, estimates.anode_v = verdict.cells_v, verdict.lowest_v
        estimates.anode_sigma_v, estimates.anode_limit_a = verdict.sigma_v, verdict.limit_a

    def _new_soc(self) -> PackSoc:
        soc = PackSoc(self.cell, self.soc, self._cells)
        soc.tune(self.tuned_cell)
        return soc

    def _new_anode(self) -> AnodeGuard | None:
        cell, most_a = self.cell, self.charge.max_current_a
        if not cell.electrodes or not self.anode.enabled:
            return None
        return AnodeGuard(cell.electrodes, self.anode, self._cells, cell.expected_ah, most_a)

    def _new_sweeper(self) -> Sweeper:
        return Sweeper(self.impedance, self.sensors.lock_in)
