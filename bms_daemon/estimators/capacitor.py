"""A capacitor module's energy, capacitance and resistance, and the group that has gone bad.

Both fits are Kalman filters on the circuit V = V0 + Q / C + R I, so ordinary use feeds them.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from bms_daemon.cells.chemistry import Capacitor
from bms_daemon.common.parts import Part
from bms_daemon.common.state import Downtime, State, numbers, restore_each
from bms_daemon.estimates import CapacitorEstimates, Estimates
from bms_daemon.estimators.base import RETRY_S, Estimated
from bms_daemon.estimators.kernel import Floats, kernel
from bms_daemon.messages import Sample
from bms_daemon.protection.readings import Finding, Findings, Readings
from bms_daemon.protection.rules import FaultName
from bms_daemon.settings.control import Balancing
from bms_daemon.settings.pack import CELLS_PER_GROUP, Pack

CELL_NOISE_V, GROUP_NOISE_V = 0.005, 0.02
OUTLIER_SIGMAS = 6.0
KNOWN_WITHIN = 0.03
# A group is bad beyond these. Each is several times what gain errors and scatter can give.
LEAK_V_PER_H, EXTRA_ELASTANCE, EXTRA_RESISTANCE = 0.02, 0.04, 0.2
SURE_SIGMAS = 3.0
LEVEL, ELASTANCE, RESISTANCE, DRIFT = range(4)
_MONTH_S = 30 * 86400.0


@kernel
def _advance(states: Floats, covariance: Floats, source: int, amount: float) -> None:
    """level += amount × states[source], for each row of states and their shared covariance."""
    for row in range(len(states)):
        states[row, LEVEL] += amount * states[row, source]
    for k in range(len(covariance)):
        covariance[LEVEL, k] += amount * covariance[source, k]
    for k in range(len(covariance)):
        covariance[k, LEVEL] += amount * covariance[k, source]


@kernel
def _update(
    states: Floats, covariance: Floats, weights: Floats, measured: Floats, noise: float
) -> bool:
    """The Kalman update for measured = weights · states. False for an outlier, which is skipped."""
    size = len(weights)
    spread, variance = np.zeros(size), noise**2
    errors = measured.copy()
    for i in range(size):
        for j in range(size):
            spread[i] += covariance[i, j] * weights[j]
        variance += weights[i] * spread[i]
        for row in range(len(states)):
            errors[row] -= weights[i] * states[row, i]
    for error in errors:
        if not error**2 <= OUTLIER_SIGMAS**2 * variance:
            return False
    for i in range(size):
        for row in range(len(states)):
            states[row, i] += spread[i] / variance * errors[row]
        for j in range(size):
            covariance[i, j] -= spread[i] * spread[j] / variance
    return True


class _Filter:
    """Rows of [level, elastance, resistance, drift], each a random walk."""

    def __init__(self, rows: int, start: list[float], sigmas: list[float], walk: list[float]):
        self.states = np.tile(np.array(start), (rows, 1))
        self._prior = np.square(sigmas)
        self.covariance = np.diag(self._prior)
        self._walk = np.square(walk)
        self._outliers = 0

    def step(
        self, dt_s: float, source: int, amount: float, weights: Floats, values: Floats, noise: float
    ) -> None:
        _advance(self.states, self.covariance, source, amount)
        diagonal = np.einsum("ii->i", self.covariance)
        diagonal += self._walk * dt_s * (diagonal < self._prior)
        fits = _update(self.states, self.covariance, weights, values, noise)
        self._outliers = 0 if fits else self._outliers + 1
        if self._outliers > 2:  # not a bad frame but a real change: let the level jump
            diagonal[LEVEL] += self._prior[LEVEL]

    def state(self) -> State:
        return {"states": self.states.tolist(), "covariance": self.covariance.tolist()}

    def restore(self, state: State) -> None:
        """All but the level, which has moved on meanwhile."""
        self.states = numbers(state["states"], *self.states.shape)
        self.covariance[1:, 1:] = numbers(state["covariance"], 4, 4)[1:, 1:]

    def sigma(self, index: int) -> float:
        return math.sqrt(max(self.covariance[index, index], 0.0))


@dataclass(eq=False)
class CapacitorEstimators(Part):
    pack: Pack
    capacitor: Capacitor
    balancing: Balancing
    _retry_s: float = -math.inf
    _failed: str = ""
    _checked_s: float = -math.inf
    _bad_group: Finding | None = None
    excitation_hz = 0.0

    def __post_init__(self) -> None:
        pack = self.pack
        self._cells, self._branches = pack.cells, pack.parallel
        self._nominal_f = 3600 * pack.capacity_ah / self.capacitor.span_v
        self._typical_s = self.capacitor.time_constant_s
        self._bleed_ohm = self.balancing.resistor_ohm / pack.parallel
        self._groups = pack.groups if pack.cells % CELLS_PER_GROUP == 0 else 0
        self._reset()

    def _reset(self) -> None:
        # In volts per nominal farad, so that one set of numbers serves every size of cell.
        self._cell = _Filter(
            1,
            start=[3.0, 1.0, self._typical_s, 0.0],
            sigmas=[2.0, 0.3, 2 * self._typical_s, 0.0],
            walk=[3e-4, 0.05 / _MONTH_S**0.5, 1 / 86400**0.5, 0.0],
        )
        # Each group against the mean of all, so that the current sensor's error drops out.
        self._departures = _Filter(
            self._groups,
            start=[0.0] * 4,
            sigmas=[1.0, 0.1, 3 * self._typical_s, 0.2 / 3600],
            walk=[2e-5, 0.01 / 86400**0.5, 1 / 86400**0.5, 0.01 / 3600 / 86400**0.5],
        )
        self._checked_s, self._bad_group = -math.inf, None

    def carry_on(self, old: Self) -> None:
        super().carry_on(old)
        self._cell, self._departures = old._cell, old._departures

    def warm_up(self) -> None:
        self._cell.step(0.0, ELASTANCE, 0.0, np.ones(4), np.ones(1), 1.0)

    def start_from(self, soc: float, sigma: float) -> None:
        """A capacitor's voltage gives its charge, so a start is not needed."""

    def state(self) -> State:
        return {"cell": self._cell.state(), "groups": self._departures.state()}

    def restore(self, state: State, downtime: Downtime) -> list[str]:
        return restore_each(state, {"cell": self._cell.restore, "groups": self._departures.restore})

    def sweep(self, sample: Sample, permitted: bool) -> None:
        """There is no lock-in."""

    def step(self, sample: Sample, readings: Readings, dt_s: float, full: bool) -> Estimated:
        if sample.time_s >= self._retry_s:
            try:
                return self._step(sample, readings, dt_s)
            except Exception as error:  # noqa: BLE001 - whatever it was, protection must go on
                self._retry_s, self._failed = sample.time_s + RETRY_S, f"capacitor: {error!r}"
                self._reset()
        return Estimated(CapacitorEstimates(failed=self._failed), {}, [])

    def _step(self, sample: Sample, readings: Readings, dt_s: float) -> Estimated:
        cell_v, rate_v_per_s = readings.pack_v / self._cells, readings.current_a / self._nominal_f
        if math.isnan(cell_v) or math.isnan(rate_v_per_s):
            return Estimated(CapacitorEstimates(), {}, [])
        charge_as = readings.current_a * dt_s if sample.charge_as is None else sample.charge_as
        charge_as -= bool(sample.balancing) * cell_v / self._bleed_ohm * dt_s
        gained_v = charge_as / self._nominal_f if abs(charge_as) < 2 * self._nominal_f else 0.0
        weights = np.array([1.0, 0.0, rate_v_per_s, 0.0])
        self._cell.step(dt_s, ELASTANCE, gained_v, weights, np.array([cell_v]), CELL_NOISE_V)
        _, elastance, resistance_s, _ = self._cell.states[0].tolist()
        rest_v = cell_v - min(max(resistance_s, 0.0), 10 * self._typical_s) * rate_v_per_s
        compared = len(readings.groups_v) == self._groups > 2
        findings = self._compare_groups(readings, dt_s, rest_v, rate_v_per_s) if compared else {}
        return Estimated(self._report(rest_v, elastance, resistance_s), findings, [])

    def _compare_groups(
        self, readings: Readings, dt_s: float, rest_v: float, rate_v_per_s: float
    ) -> Findings:
        groups_v = np.array(readings.groups_v)
        weights = np.array([1.0, rest_v - 3.0, rate_v_per_s, 0.0]) * CELLS_PER_GROUP
        weights[LEVEL] = 1.0
        departures_v = groups_v - groups_v.mean()
        self._departures.step(dt_s, DRIFT, dt_s, weights, departures_v, GROUP_NOISE_V)
        if readings.time_s - self._checked_s >= 10:
            self._checked_s, self._bad_group = readings.time_s, self._worst_group()
        return {FaultName.BAD_GROUP: self._bad_group} if self._bad_group else {}

    def _worst_group(self) -> Finding | None:
        """Against the median, which one bad group does not move."""
        fit = self._departures
        # Branches joined at their ends share out a departure, so only half of it shows.
        beyond = (fit.states - np.median(fit.states, axis=0)) * self._branches
        typical_s = max(float(self._cell.states[0, RESISTANCE]), 0.1 * self._typical_s)
        symptoms = (
            (DRIFT, -3600, LEAK_V_PER_H, "loses {:.0f} mV an hour: a micro-short", 1000),
            (ELASTANCE, 1, EXTRA_ELASTANCE, "swings {:.0f} % more: capacitance lost", 100),
            (RESISTANCE, 1 / typical_s, EXTRA_RESISTANCE, "has {:.0f} % more resistance", 100),
        )
        worst, finding = 1.0, None
        for index, scale, threshold, text, shown in symptoms:
            values = beyond[:, index] * scale
            group = int(values.argmax())
            excess = (
                values[group] - SURE_SIGMAS * self._branches * abs(scale) * fit.sigma(index)
            ) / threshold
            if excess > worst:
                worst = excess
                finding = Finding(f"group {group + 1} {text.format(shown * values[group])}")
        return finding

    def _report(self, rest_v: float, elastance: float, resistance_s: float) -> Estimates:
        """State of energy = (V² − V_empty²) / (V_full² − V_empty²), at the voltage without IR."""
        empty_v, full_v = self.capacitor.window_v
        rest_v = min(max(rest_v, empty_v), full_v)
        estimates = CapacitorEstimates(
            soc=(rest_v - empty_v) / (full_v - empty_v),
            soc_sigma=2 * CELL_NOISE_V / (full_v - empty_v),
            state_of_energy=(rest_v**2 - empty_v**2) / (full_v**2 - empty_v**2),
        )
        estimates.shown_soc = estimates.soc
        if self._cell.sigma(ELASTANCE) < KNOWN_WITHIN * elastance:
            estimates.capacitance_f = self._nominal_f / elastance / self._cells
        if self._cell.sigma(RESISTANCE) < 5 * KNOWN_WITHIN * resistance_s:
            estimates.series_resistance_ohm = resistance_s / self._nominal_f * self._cells
        return estimates
