"""Gives logs of ordinary use their SOC, with no reference and no slow test.

The daemon's own filter places each log roughly. Then the curves are fitted, each log is slid along
them, and they are fitted again, until the logs agree with each other. Their common scale, and so
the capacity, comes last, from the shape of the rest curve.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from bms_daemon.cells.cell import Cell
from bms_daemon.estimators.kernel import Floats
from bms_daemon.estimators.soc.model import ModelSoc
from bms_daemon.estimators.soc.tuning import TUNING
from bms_daemon.offline.cell_model_fit import FIRST_SHAPE, Problem, search_shape
from bms_daemon.offline.cell_rows import CellTest, Rows, Shape, hats
from bms_daemon.offline.cell_scale import RestCurve, Scale, find_scale
from bms_daemon.settings.soc import Soc

ROUNDS, SLIDES = 4, 4
RATED_ERROR, UNRATED_ERROR = 0.12, 0.7
OFFSET_C, WANDER_PER_ROOT_DAY = 1 / 150, 0.005
"""What is expected of the current sensor, and of the count beyond that."""
DAY_S = 86_400.0
COLD_LAG_PER_C = 0.005
"""After a load of 1C, a cold cell reads as if its SOC were this much lower for each °C below 25."""
ROWS_ALIKE = 0.03
"""Rows that lie within this much SOC of each other share their error."""


class Placed(NamedTuple):
    tests: list[CellTest]
    prior: Cell
    """The preset at the capacity found, and stretched to this cell if the scale was sought."""
    shape: Shape
    scale: Scale | None


def place(
    tests: Sequence[CellTest], typical: Cell, known_ah: float | None, rated_ah: float | None
) -> Placed:
    """With `known_ah`, the tests that have a SOC set the scale for those that have none."""
    free = [not np.isfinite(test.soc).all() for test in tests]
    span_ah = max(map(_span_ah, tests))
    prior = replace(typical, capacity_ah=known_ah or max(rated_ah or 0, span_ah))
    if not any(free):
        return Placed(list(tests), prior, FIRST_SHAPE, None)
    if not (known_ah or rated_ah):
        soc = _filtered(max(tests, key=_span_ah), prior, sure_ah=False)[0]
        prior = replace(prior, capacity_ah=span_ah / max(np.ptp(soc[len(soc) // 10 :]), 0.2))
    placed = [_roughly(t, prior) if loose else t for t, loose in zip(tests, free, strict=True)]
    for n, test in enumerate(placed):  # nothing places a log as surely as a full charge
        if free[n] and not _is_long(test) and (full := _full([test], prior)) is not None:
            placed[n], free[n] = replace(test, soc=test.soc + 1 - full), False
    if not known_ah:  # all must lie on the curves' axis
        least, most = min(t.soc.min() for t in placed), max(t.soc.max() for t in placed)
        size = max(most - least, 1.0)
        placed, prior = _rescaled(placed, prior, min(max(most - size, 0.0), least), size)
    shape, scale, rated_ah_or_so = FIRST_SHAPE, None, rated_ah or prior.capacity_ah
    for done in range(ROUNDS):
        problem = Problem(placed, prior)
        shape = search_shape(problem, shape, rounds=1) if done % 2 == 0 else shape
        slides = {n: _Slide(placed[n], problem.rows[n]) for n in np.flatnonzero(free).tolist()}
        for _ in range(SLIDES):
            curves, errors_v = problem.reweigh(shape)
            for n, slide in slides.items():
                slide.follow(errors_v[n], *problem.gains_v(curves, n, shape), problem.rows[n])
        placed = [slides[n].moved(prior) if n in slides else t for n, t in enumerate(placed)]
        if not known_ah:
            charge, voltage_v, hysteresis = problem.rest_points(shape)
            rating = rated_ah_or_so / prior.capacity_ah, RATED_ERROR if rated_ah else UNRATED_ERROR
            curve = RestCurve(charge, voltage_v, hysteresis, _full(placed, prior), *rating)
            scale = find_scale(curve, typical)
            stretched = replace(scale.stretched, capacity_ah=prior.capacity_ah)
            placed, prior = _rescaled(placed, stretched, scale.empty, scale.capacity)
    return Placed(placed, prior, shape, scale)


def _rescaled(
    tests: list[CellTest], cell: Cell, empty: float, size: float
) -> tuple[list[CellTest], Cell]:
    tests = [replace(test, soc=(test.soc - empty) / size) for test in tests]
    return tests, replace(cell, capacity_ah=float(size * cell.capacity_ah))


def _filtered(test: CellTest, cell: Cell, sure_ah: bool = True) -> tuple[Floats, Floats, Floats]:
    """The SOC, its standard deviation and the row, about once a minute or 20,000 times in all."""
    step_s = max(60.0, np.ptp(test.time_s) / 20_000)
    ends = np.unique(
        np.searchsorted(test.time_s, np.arange(test.time_s[0], test.time_s[-1], step_s))
    )
    ends = np.append(ends[1:], len(test.time_s) - 1)
    steps_s = np.diff(test.time_s, prepend=test.time_s[0])
    spans_s = np.diff(np.cumsum(steps_s)[ends], prepend=0).clip(1e-9)
    means = (
        np.diff(np.cumsum(steps_s * values)[ends], prepend=0) / spans_s
        for values in (test.current_a, test.voltage_v, test.temperature_c)
    )
    tuning = TUNING if sure_ah else TUNING._replace(make_capacity=0.4)
    settings = Soc.model_construct(current_error_a=OFFSET_C * cell.capacity_ah)
    estimator, found = ModelSoc(cell, settings, 1, tuning), []
    for dt_s, current_a, voltage_v, celsius in np.column_stack([spans_s, *means]).tolist():
        if voltage_v > 0:
            charge_as = np.array([current_a * dt_s])
            estimator.step(dt_s, charge_as, 0.0, current_a, np.array([voltage_v]), celsius)
        found.append((estimator.soc[0], estimator.sigma[0]))
    soc, sigma = np.nan_to_num(found, nan=0.5).T
    return soc, sigma, ends.astype(float)


def _is_long(test: CellTest) -> bool:
    """Only a log that comes back to the same SOC tells a sensor's offset from a capacity."""
    travelled_ah = np.abs(np.diff(test.charge_ah)).sum()
    return bool(np.ptp(test.time_s) > 1.5 * DAY_S and travelled_ah > 2.5 * np.ptp(test.charge_ah))


def _span_ah(test: CellTest) -> float:
    """A long log's is taken about its trend, which is mostly the sensor's offset."""
    charge_ah, time_s = test.charge_ah, test.time_s - test.time_s[0]
    trend = np.polyfit(time_s, charge_ah, 1)[0] if _is_long(test) else 0.0
    return float(np.ptp(charge_ah - trend * time_s))


def _roughly(test: CellTest, cell: Cell) -> CellTest:
    """The count, laid through the filter's SOC where that is surest."""
    soc, sigma, rows = _filtered(test, cell)
    counted, hours = test.charge_ah / cell.capacity_ah, (test.time_s - test.time_s[0]) / 3600
    apart, weights = soc - counted[rows.astype(int)], sigma.clip(0.01) ** -2
    slope_c = 0.0
    if _is_long(test):
        slope_c, start = np.polyfit(hours[rows.astype(int)], apart, 1, w=np.sqrt(weights))
    else:
        start = np.average(apart, weights=weights**2)
    current_a = test.current_a + slope_c * cell.capacity_ah
    return replace(test, soc=start + slope_c * hours + counted, current_a=current_a)


class _Slide:
    """A correction to one log's SOC: a constant, or for a long log one value for each day."""

    def __init__(self, test: CellTest, rows: Rows) -> None:
        days = round(np.ptp(test.time_s) / DAY_S)
        self._test, self._times_s = (
            test,
            np.linspace(test.time_s[0], test.time_s[-1], min(days, 400) + 1),
        )
        self._is_long = _is_long(test)
        self._hats = hats(rows.time_s, self._times_s).toarray() if self._is_long else None
        knots = len(self._times_s) if self._is_long else 1
        self._moved, self._stiffness = np.zeros(knots), np.zeros((knots, knots))
        self._before = np.zeros(knots)
        if self._is_long:  # its steps are alike, as under a steady offset, but for some wander
            steps = np.diff(np.eye(knots), axis=0)
            steps -= steps.mean(axis=0)
            self._stiffness = steps.T @ steps / WANDER_PER_ROOT_DAY**2
            counted = np.polyfit(test.charge_ah, test.soc, 1)[0] * test.charge_ah
            self._before = np.interp(self._times_s, test.time_s, test.soc - counted)

    def follow(self, error_v: Floats, slope_v: Floats, drops_v: Floats, rows: Rows) -> None:
        """One Gauss-Newton step. An error that goes with this log's drop is not one of SOC."""
        shares = np.minimum(np.abs(np.gradient(rows.soc)) / ROWS_ALIKE + rows.block_s / 3600, 1)
        lag = (
            COLD_LAG_PER_C
            * np.maximum(25 - rows.temperature_c, 0)
            * np.abs(rows.lagged_c[-1]) ** 0.5
        )
        weights = shares * rows.precision / (1 + rows.precision * (lag * slope_v) ** 2)
        weights[0] = rows.precision[0]  # no slow drop has built up yet, so it is like no other row
        gains = slope_v[:, None] * (np.ones((1, 1)) if self._hats is None else self._hats)
        gains = np.column_stack([gains, drops_v])
        vague = np.eye(len(self._moved)) / 0.1**2
        normal = linalg.block_diag(self._stiffness + vague, np.eye(2) / TUNING.make_resistance**2)
        normal += gains.T @ (weights[:, None] * gains)
        wanted = gains.T @ (weights * error_v)
        wanted[:-2] -= self._stiffness @ (self._moved + self._before)
        step = linalg.solve(normal, wanted)[:-2].clip(-0.05, 0.05)
        self._moved += step
        rows.soc = rows.soc + (step if self._hats is None else self._hats @ step)

    def moved(self, cell: Cell) -> CellTest:
        test = self._test
        if not self._is_long:
            return replace(test, soc=test.soc + self._moved[0])
        slope_c = 3600 * (self._moved[-1] - self._moved[0]) / np.ptp(test.time_s)
        soc = test.soc + np.interp(test.time_s, self._times_s, self._moved)
        return replace(test, soc=soc, current_a=test.current_a + slope_c * cell.capacity_ah)


def _full(tests: Sequence[CellTest], cell: Cell) -> float | None:
    """The SOC at which the cell holds its full voltage at a tail current."""
    tops = []
    for test in tests:
        rate_c = test.current_a / cell.capacity_ah
        minute_c = 60 * (test.soc - np.interp(test.time_s - 60, test.time_s, test.soc))
        gentle = (np.abs(rate_c) <= cell.traits.tail_c) & (np.abs(minute_c) <= cell.traits.tail_c)
        full = (
            gentle & (test.voltage_v >= cell.full_v) & (test.is_used | cell.traits.recovers_slowly)
        )
        days = (test.time_s[full] // DAY_S).astype(int)
        tops += [test.soc[full][days == day].max() for day in np.unique(days)]
    highest = max(test.soc.max() for test in tests)
    tops = [top for top in tops if top > highest - 0.05]
    return float(np.median(tops)) if tops else None
