"""The best fit, and the cells that fit nearly as well but are the quickest to plate.

Voltage alone cannot divide the overpotential between the electrodes. So from the best fit, the
anode potential of a trial charge is pushed down until the logs or the prior object.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, solve_triangular
from scipy.optimize import lsq_linear

from bms_daemon.cells.electrochemistry import Electrochemistry
from bms_daemon.estimators.anode.simulation import Drive, Simulation
from bms_daemon.estimators.kernel import Floats
from bms_daemon.offline.cell_rows import hats
from bms_daemon.offline.electrodes.family import RATES, THERMAL, Family, Rates
from bms_daemon.offline.electrodes.runs import Run

INDEPENDENT_ROWS = 20
"""A model's errors run on for hours, so all the logs together count as this many readings."""
LEAST_ERROR_V = 0.001
TRIAL_MARGIN_V, TRIAL_MAX_C = 0.020, 3.0
FIT_STEPS, PUSH_STEPS = 16, 8
# By SOC. Silicon's is wide near empty, and would otherwise pass for slow diffusion.
_HYSTERESIS_KNOTS = np.array([0, 0.08, 0.2, 0.4, 1])
_HYSTERESIS_SIGMA_V = np.array([0.15, 0.08, 0.04, 0.02, 0.015])
_START_SIGMA, _ANCHOR_SIGMA = 0.05, 0.002
_NUDGE = 0.04  # standard deviations
_OUTLIER = 2.0  # times the RMS error
_WILD_V = 0.5
_HYSTERESIS = slice(THERMAL.stop, THERMAL.stop + len(_HYSTERESIS_KNOTS))
_STARTS = slice(_HYSTERESIS.stop, None)


class Trial(NamedTuple):
    """A charge as fast as the anode allows, judged from `from_soc` on."""

    temperature_c: float
    from_soc: float
    to_soc: float
    allowance: float
    """The rise in χ² that still counts as explaining the logs."""

    def drive(self, model: Electrochemistry) -> Drive:
        simulation = Simulation(model, TRIAL_MARGIN_V, TRIAL_MAX_C)
        return simulation.fastest_charge(0.05, self.to_soc, self.temperature_c)

    def judged(self, values: Floats) -> Floats:
        return values[round(len(values) * (self.from_soc - 0.05) / (self.to_soc - 0.05)) :]

    def duration_s(self, model: Electrochemistry) -> float:
        return float(self.judged(self.drive(model).dt_s).sum())


class Point(NamedTuple):
    """A member of the family, then the hysteresis and each log's first SOC; and how it fits."""

    values: Floats
    model: Electrochemistry
    errors_v: Floats
    surface: Floats

    @property
    def start_soc(self) -> Floats:
        return self.values[_STARTS]


class Search:
    def __init__(self, family: Family, runs: Sequence[Run], tick: Callable[[], None]) -> None:
        self._family, self._runs, self._tick = family, runs, tick
        self._measured_v = np.concatenate([run.voltage_v for run in runs])
        self._celsius = np.concatenate([run.drive.temperature_c for run in runs])
        self._own_weight = self._weight = np.concatenate([run.weight for run in runs])
        self._in_run = block_diag(*(np.ones((len(run.soc), 1)) for run in runs))
        self._hysteresis = np.vstack(
            [hats(run.soc, _HYSTERESIS_KNOTS).toarray() * run.branch[:, None] for run in runs]
        )
        # The widest log ties the model's SOC to that of the rest of the cell file.
        first_soc, none = np.array([run.soc[0] for run in runs]), 0 * _HYSTERESIS_KNOTS
        start_sigma = np.full(len(runs), _START_SIGMA)
        start_sigma[np.argmax([np.ptp(run.soc) for run in runs])] = _ANCHOR_SIGMA
        sigma = np.r_[_HYSTERESIS_SIGMA_V, start_sigma]
        self._prior = block_diag(family.prior, np.diag(1 / sigma))
        self._prior_goal = np.r_[family.prior_goal, np.r_[none, first_soc] / sigma]
        self._start = np.r_[family.start, none, first_soc]
        self._lowest = np.r_[family.lowest, none, first_soc - 0.3]
        self._highest = np.r_[family.highest, none + 0.3, first_soc + 0.3]
        self._damped = np.zeros(len(self._start))
        self._damped[:RATES], self._damped[_STARTS] = family.sigma**-2, 0.01**-2
        self._scale = 1.0

    def error_v(self, point: Point) -> float:
        return math.sqrt(np.average(point.errors_v**2, weights=self._weight**2))

    def fit(self, **rates: float) -> Point:
        """The best fit near a start that is off the usual by these standard deviations."""
        values = self._start.copy()
        for name, sigmas in rates.items():
            values[Rates._fields.index(name)] += sigmas * getattr(Rates(*self._family.sigma), name)
        point, damping = self._point(values.clip(self._lowest, self._highest)), 10.0
        self._weight = self._own_weight
        for _ in range(FIT_STEPS):
            self._judge_by(point)
            before = self.misfit(point)
            point, damping = self._step(point, *self._linearised(point)[:2], damping)
            if before - self.misfit(point) < 0.05:
                break
        return point

    def ranked(self, fits: Sequence[Point]) -> list[Point]:
        """The best first. From now on, its errors are the measure of all others."""
        self._judge_by(min(fits, key=self.error_v))
        return sorted(fits, key=self.misfit)

    def _judge_by(self, point: Point) -> None:
        """Take this fit's errors for the usual size, and its outliers for such."""
        bound_v = _OUTLIER * max(self.error_v(point), LEAST_ERROR_V)
        excess = np.abs(point.errors_v * self._own_weight) / bound_v
        self._weight = self._own_weight / np.sqrt(np.maximum(excess, 1))
        usual_v = max(self.error_v(point), LEAST_ERROR_V)
        self._scale = INDEPENDENT_ROWS / usual_v**2 / np.sum(self._weight**2)

    def misfit(self, point: Point) -> float:
        """χ², of the logs and the prior."""
        from_logs = self._scale * np.sum((self._weight * point.errors_v) ** 2)
        return float(from_logs + np.sum((self._prior @ point.values - self._prior_goal) ** 2))

    def worst(self, trial: Trial, fits: Sequence[Point]) -> Point:
        """`fits` begins with the best. The search starts from the slowest that is allowed."""
        least = self.misfit(fits[0])

        def duration_s(point: Point) -> float:
            allowed = self.misfit(point) <= least + 1.1 * trial.allowance
            return trial.duration_s(point.model) if allowed else 0.0

        worst = point = max(fits, key=duration_s)
        push, damping = math.nan, 1.0
        for _ in range(PUSH_STEPS):
            drive = trial.drive(point.model)

            def anode_v(simulation: Simulation, drive: Drive = drive) -> float:
                return float(trial.judged(simulation.run(0.05, drive).anode_v).mean())

            hessian, gradient, slope_v = self._linearised(point, anode_v)
            if math.isnan(push):
                push = math.sqrt(trial.allowance / (slope_v @ np.linalg.solve(hessian, slope_v)))

            def cost(
                point: Point, push: float = push, anode_v: Callable[..., float] = anode_v
            ) -> float:
                return 2 * push * anode_v(Simulation(point.model))

            point, damping = self._step(point, hessian, gradient + push * slope_v, damping, cost)
            worst = max(worst, point, key=duration_s)
            used = max(self.misfit(point) - least, 0.1) / trial.allowance
            push *= min(max(used**-0.35, 0.6), 1.5)
        return worst

    def _point(self, values: Floats) -> Point:
        model = self._family.model(values)
        return Point(values, model, *self._simulated(Simulation(model), values))

    def _simulated(self, simulation: Simulation, values: Floats) -> tuple[Floats, Floats]:
        starts = zip(values[_STARTS], self._runs, strict=True)
        voltage_v, _, surface = np.hstack([simulation.run(soc, run.drive) for soc, run in starts])
        errors_v = voltage_v + self._hysteresis @ values[_HYSTERESIS] - self._measured_v
        # A cell that saturates is volts off, and would drown all else.
        errors_v = _WILD_V * np.tanh(np.nan_to_num(errors_v, nan=_WILD_V) / _WILD_V)
        return errors_v, np.nan_to_num(surface)

    def _linearised(
        self, point: Point, anode_v: Callable[[Simulation], float] = lambda _: 0.0
    ) -> tuple[Floats, Floats, Floats]:
        """Half of χ²'s Hessian and gradient, and the gradient of `anode_v`."""
        self._tick()
        here, columns, slope_v = Simulation(point.model), [], np.zeros(len(point.values))
        here_v = anode_v(here)
        for index, sigma in enumerate(self._family.sigma):
            values, nudge = point.values.copy(), _NUDGE * sigma
            nudge *= 1 if values[index] + nudge <= self._highest[index] else -1
            values[index] += nudge
            there = Simulation(self._family.model(values))
            columns.append((self._simulated(there, values)[0] - point.errors_v) / nudge)
            slope_v[index] = (anode_v(there) - here_v) / nudge
        values = point.values.copy()
        values[_STARTS] += 0.001
        by_start = (self._simulated(here, values)[0] - point.errors_v) / 0.001
        by_curve = self._family.curve_effects(point.model, point.surface, self._celsius)
        rows = np.column_stack(
            [*columns, by_curve, self._hysteresis, self._in_run * by_start[:, None]]
        )
        weighted = rows.T * self._scale * self._weight**2
        off_prior = self._prior @ point.values - self._prior_goal
        hessian = weighted @ rows + self._prior.T @ self._prior
        return hessian, weighted @ point.errors_v + self._prior.T @ off_prior, slope_v

    def _step(
        self,
        point: Point,
        hessian: Floats,
        gradient: Floats,
        damping: float,
        cost: Callable[[Point], float] = lambda _: 0.0,
    ) -> tuple[Point, float]:
        """One of Levenberg and Marquardt's, within the bounds."""
        before, unit = self.misfit(point) + cost(point), np.diag(hessian) ** -0.5
        bounds = (self._lowest - point.values) / unit, (self._highest - point.values) / unit
        for _ in range(5):
            damped = hessian + np.diag(damping * self._damped)
            root = np.linalg.cholesky(damped * np.outer(unit, unit))
            goal = solve_triangular(root, -gradient * unit, lower=True)
            step = lsq_linear(root.T, goal, bounds, method="bvls").x * unit
            for share in (1.0, 0.4):
                moved = self._point((point.values + share * step).clip(self._lowest, self._highest))
                if self.misfit(moved) + cost(moved) < before:
                    return moved, damping * (0.3 if share == 1 else 2.0)
            damping = max(6 * damping, 1.0)
        return point, damping
