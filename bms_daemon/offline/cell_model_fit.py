"""Fits the equivalent circuit to tests whose SOC is known.

The circuit is linear in its curves, which are found by least squares under their physical bounds.
The few numbers in which it is not linear are searched for around that.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy import linalg, ndimage, optimize

from bms_daemon.cells.cell import Cell, Dynamics
from bms_daemon.estimators.kernel import Floats
from bms_daemon.estimators.soc.circuit import FIRST_SLOW, TERMS
from bms_daemon.offline.cell_rows import COARSE, FINE, ROWS_PER_TEST, CellTest, Rows, Shape, hats

ROUNDS = 3
LEAST_ERROR_V, THERMAL_SPAN_C = 0.003, 8
# The curves are drawn this weakly toward the preset's shape, which fills in what no test shows.
PULL, BEND, USE_BEND = 0.02, 30.0, 10.0
# A row is expected to be wrong by a floor, a share of its drop, and a shift along the rest curve.
DROP_ERROR, SOC_ERROR = 0.05, 0.005
COLD_BELOW_C, COLD_SPAN_C = 15.0, 30.0
"""A linear circuit suits a cold cell badly, so such rows count for less."""
SHAPE_PULL, SLOW_PULL = 0.03, (20.0, 3.0)
FIRST_DROP = 2 * len(FINE) + len(COARSE)


_LEAST, _FIRST, _MOST = np.array(
    [
        np.log([0.01, 0.05, 0.3]),  # the hysteresis span
        np.log([1e-4, 0.01, 0.3]),  # diffusion at 100 s
        np.log([1e-4, 0.02, 0.5]),  # and at 1000 s
        (0, 0.5, 4),  # activations in kK: of the hysteresis,
        (0, 2.5, 6),  # the series resistance,
        (0, 2.5, 6),  # the fast resistance,
        (0, 2.5, 6),  # the two slow ones
        (0, 3.0, 6),  # and diffusion
    ]
).T
_WITHOUT_TEMPERATURE = 3


def _shape(x: Floats) -> Shape:
    span, *diffusion_h = np.exp(x[:3]).tolist()
    hysteresis, series, fast, slow, diffusion = (1000 * x[3:]).tolist()
    return Shape(span, hysteresis, (series, fast, slow, slow), (0.0, 0.0, *diffusion_h), diffusion)


FIRST_SHAPE = _shape(_FIRST)


def curves_of(cell: Cell, gap: float = 1.0) -> Floats:
    """The values for the columns of `Rows.design`. `gap` is a factor on the hysteresis."""
    up_v, down_v = (np.interp(FINE, cell.soc, v) for v in (cell.charge_ocv_v, cell.discharge_ocv_v))
    closer_v, dynamics = (1 - gap) * (up_v - down_v) / 2, cell.dynamics
    coarse = 100 * np.array(dynamics.entropic_v_per_c), *dynamics.resistance_ohm_ah
    others = (np.interp(COARSE, dynamics.soc, row) for row in coarse)
    return np.concatenate([up_v - closer_v, down_v + closer_v, *others])


class Problem:
    def __init__(self, tests: Sequence[CellTest], prior: Cell, smooth: float = USE_BEND) -> None:
        self.rows = [Rows(test, prior.capacity_ah) for test in tests]
        # A branch that no test reaches would be bent to suit the other, so the gap is then held.
        both = shows_both_branches(tests)
        self.thermal = temperature_span_c(tests) >= THERMAL_SPAN_C
        fine, coarse = len(FINE), len(COARSE)
        self._prior = curves_of(prior)
        # Departures from the preset should be smooth, and those of the branches' gap more so.
        middle, gap = np.full((2, 2), 0.25), np.array([[1, -1], [-1, 1]])
        branches = np.kron(middle, _stiffness(fine, smooth)) + np.kron(
            gap, _stiffness(fine, 3 + smooth / 4, level=PULL / 10 if both else 1000)
        )
        others = [_stiffness(coarse, 30, level=3), *[_stiffness(coarse, 0.01)] * TERMS]
        if smooth == USE_BEND:  # a load that never stops would pass its slow drop to the curve
            others[1 + FIRST_SLOW :] = [_stiffness(coarse, *SLOW_PULL)] * (TERMS - FIRST_SLOW)
        self._stiffness = linalg.block_diag(branches, *others)
        # Solving for each branch's rises, and the entropic term plus a margin, puts bounds at 0.
        self._basis = linalg.block_diag(np.tri(fine), np.tri(fine), np.eye((1 + TERMS) * coarse))
        self._floor = np.zeros(len(self._prior))
        self._floor[: 2 * fine] = np.tile(0.005 * FINE, 2)
        self._floor[2 * fine : 2 * fine + coarse] = -0.1

    def solve(self, shape: Shape) -> tuple[Floats, list[Floats]]:
        """The curves, and each test's residuals in volts."""
        normal, target = self._stiffness.copy(), self._stiffness @ self._prior
        designs = [rows.design(shape) for rows in self.rows]
        for rows, design in zip(self.rows, designs, strict=True):
            weighted = design * rows.weights[:, None]
            normal += (design.T @ weighted).toarray()
            target += weighted.T @ rows.voltage_v
        factor = linalg.cholesky(self._basis.T @ normal @ self._basis)
        wanted = self._basis.T @ (target - normal @ self._floor)
        steps = optimize.nnls(
            factor, linalg.solve_triangular(factor, wanted, trans="T"), maxiter=5000
        )
        curves = self._floor + self._basis @ steps[0]
        errors_v = [r.voltage_v - d @ curves for r, d in zip(self.rows, designs, strict=True)]
        return curves, errors_v

    def misfit(self, shape: Shape) -> Floats:
        pairs = zip(self.rows, self.solve(shape)[1], strict=True)
        return np.concatenate([np.sqrt(rows.weights) * error_v for rows, error_v in pairs])

    def reweigh(self, shape: Shape) -> tuple[Floats, list[Floats]]:
        """Weigh each row by the error expected of it. Outliers count linearly, as under Huber.

        Weights from each test's own scatter would run away: the best-fitted test would take over.
        Gives what `solve` gave under the old weights.
        """
        curves, errors_v = self.solve(shape)
        slope_v = np.gradient(curves[: 2 * len(FINE)].reshape(2, -1).mean(axis=0), FINE)
        for rows, error_v in zip(self.rows, errors_v, strict=True):
            drop_v = rows.design(shape)[:, FIRST_DROP:] @ curves[FIRST_DROP:]
            drop_v2 = ndimage.uniform_filter1d(drop_v**2, max(round(600 / rows.block_s), 1))
            shift_v = SOC_ERROR * np.interp(rows.soc, FINE, slope_v)
            scale_v = np.sqrt(LEAST_ERROR_V**2 + DROP_ERROR**2 * np.abs(drop_v2) + shift_v**2)
            scale_v *= np.exp(np.maximum(COLD_BELOW_C - rows.temperature_c, 0) / COLD_SPAN_C)
            share = (
                (0.3 if rows.slow else 1.0)
                * ROWS_PER_TEST
                / min(max(len(error_v), 300), 2 * ROWS_PER_TEST)
            )
            rows.precision = rows.used * scale_v**-2 / np.hypot(1, error_v / (2 * scale_v))
            rows.weights = share * 0.005**2 * rows.precision
        return curves, errors_v

    def gains_v(self, curves: Floats, test: int, shape: Shape) -> tuple[Floats, Floats]:
        """For each row of one test: the rest voltage's slope, and the drop and its slow part."""
        rows, branches_v = self.rows[test], curves[: 2 * len(FINE)].reshape(2, -1)
        surface, charged = rows.surface(shape), (1 + rows.hysteresis(shape)) / 2
        up_v, down_v = (np.interp(surface, FINE, np.gradient(v, FINE)) for v in branches_v)
        design, slow = rows.design(shape), FIRST_DROP + FIRST_SLOW * len(COARSE)
        drops_v = [design[:, first:] @ curves[first:] for first in (FIRST_DROP, slow)]
        return charged * up_v + (1 - charged) * down_v, np.column_stack(drops_v)

    def rest_points(self, shape: Shape) -> tuple[Floats, Floats, Floats]:
        """Wherever rows have been: the SOC, the rest voltage, and the branch that they were on."""
        sums = np.zeros((3, len(FINE)))
        for rows in self.rows:
            weighted = hats(rows.surface(shape), FINE).T * rows.precision
            sums += [
                weighted @ v for v in (1.0 * rows.used, rows.hysteresis(shape), rows.surface(shape))
            ]
        seen = sums[0] > 0
        hysteresis, soc = sums[1:, seen] / sums[0, seen]
        soc, first = np.unique(soc.clip(0, 1).round(3), return_index=True)
        up_v, down_v = (
            np.interp(soc, FINE, v) for v in self.solve(shape)[0][: 2 * len(FINE)].reshape(2, -1)
        )
        return soc, (up_v + down_v + hysteresis[first] * (up_v - down_v)) / 2, hysteresis[first]


def shows_both_branches(tests: Sequence[CellTest]) -> bool:
    return all(any(_longest_run(way * test.soc) > 0.3 for test in tests) for way in (1, -1))


def temperature_span_c(tests: Sequence[CellTest]) -> float:
    """Between tests or days, not within one: a cell that warms as it empties mixes up the two."""
    days = (np.array_split(t.temperature_c, max(int(np.ptp(t.time_s) / 86_400), 1)) for t in tests)
    return float(np.ptp([np.median(day) for test in days for day in test if len(day)]))


def _longest_run(soc: Floats) -> float:
    return float(np.max(soc - np.minimum.accumulate(soc)))


def _stiffness(size: int, smooth: float, level: float = PULL / 10) -> Floats:
    steps = np.diff(np.eye(size), axis=0)
    return np.asarray(smooth * steps.T @ steps + level * np.eye(size))


def fit_circuit(
    tests: Sequence[CellTest],
    prior: Cell,
    progress: Callable[[float], None],
    shape: Shape = FIRST_SHAPE,
) -> tuple[Cell, list[float]]:
    """The fitted cell, and each test's RMS error in volts."""
    smooth = USE_BEND
    # Slow tests give the curves' detail. Dynamic ones may then only bend them gently, or the
    # pattern of one drive cycle would be printed on them.
    if slow := [test for test in tests if test.is_slow(prior.capacity_ah)]:
        problem = Problem(slow, prior, PULL)
        quick = FIRST_SHAPE._replace(hysteresis_span=0.01)
        for _ in range(ROUNDS):
            problem.reweigh(quick)
        curves, _ = problem.solve(quick)
        charge_v, discharge_v = curves[: 2 * len(FINE)].reshape(2, -1).tolist()
        prior = replace(
            prior, soc=tuple(FINE), charge_ocv_v=tuple(charge_v), discharge_ocv_v=tuple(discharge_v)
        )
        smooth = BEND
    problem = Problem(tests, prior, smooth)
    temperatures_c = [float(np.median(test.temperature_c)) for test in tests]
    shape = search_shape(problem, shape, progress=progress)
    curves, errors_v = problem.solve(shape)
    rms_v, factor = _errors(problem.rows, errors_v)
    by_temperature = _errors_by_temperature(problem.rows, temperatures_c, rms_v)
    return _cell_from(curves, shape, by_temperature, factor, prior), rms_v


def search_shape(
    problem: Problem,
    start: Shape,
    rounds: int = ROUNDS,
    progress: Callable[[float], None] = lambda _: None,
) -> Shape:
    free = len(_FIRST) if problem.thermal else _WITHOUT_TEMPERATURE
    # scipy's difference steps are relative, so the search runs well away from zero.
    origin = _FIRST[:free] - 20

    def shape_of(x: Floats) -> Shape:
        return _shape(np.r_[origin + x, _FIRST[free:]])

    def misfit(x: Floats) -> Floats:
        return np.append(problem.misfit(shape_of(x)), SHAPE_PULL * (origin + x - _FIRST[:free]))

    activations_k = (
        start.hysteresis_activation_k,
        *start.activation_k[:3],
        start.diffusion_activation_k,
    )
    x = np.r_[
        np.log([start.hysteresis_span, *start.diffusion_h[2:]]), np.divide(activations_k, 1000)
    ]
    x, bounds = (
        x.clip(_LEAST, _MOST)[:free] - origin,
        (_LEAST[:free] - origin, _MOST[:free] - origin),
    )
    for done in range(rounds):
        progress(done / rounds)
        problem.reweigh(shape_of(x))
        x = optimize.least_squares(
            misfit, x, bounds=bounds, diff_step=0.002, max_nfev=6, ftol=1e-3
        ).x
    return shape_of(x)


def _errors(tests: list[Rows], errors_v: list[Floats]) -> tuple[list[float], Floats]:
    """Of the filter's one-minute means: each test's in mid-range, and a factor by SOC."""
    rms_v, squares, counts = [], np.ones(len(COARSE)), np.ones(len(COARSE))
    for rows, error_v in zip(tests, errors_v, strict=True):
        mean_v = ndimage.uniform_filter1d(error_v, max(round(60 / rows.block_s), 1))[rows.used]
        middle = np.abs(rows.soc[rows.used] - 0.6) < 0.3
        rms_v.append(float(np.sqrt(np.mean(mean_v[middle if middle.any() else ~middle] ** 2))))
        if not rows.slow:
            shares = hats(rows.soc[rows.used], COARSE)
            squares += shares.T @ (mean_v / max(rms_v[-1], LEAST_ERROR_V)) ** 2
            counts += shares.sum(axis=0)
    return rms_v, np.sqrt(np.maximum(squares / counts, 1))


def _errors_by_temperature(
    rows: list[Rows], temperatures_c: list[float], rms_v: list[float]
) -> dict[float, float]:
    """From the dynamic tests where there are any. Outside their range the model is a guess."""
    found: dict[float, float] = {}
    all_slow = all(test.slow for test in rows)
    for test, temperature_c, error_v in zip(rows, temperatures_c, rms_v, strict=True):
        if all_slow or not test.slow:
            key = 5.0 * round(temperature_c / 5)
            found[key] = max(found.get(key, LEAST_ERROR_V), error_v * (3 if all_slow else 1.0))
    coldest_c, hottest_c = min(found), max(found)
    found[coldest_c - 20], found[hottest_c + 20] = 4 * found[coldest_c], 2 * found[hottest_c]
    return dict(sorted(found.items()))


def _cell_from(
    curves: Floats, shape: Shape, errors_v: dict[float, float], factor: Floats, prior: Cell
) -> Cell:
    branches_v = curves[: 2 * len(FINE)].reshape(2, -1)
    charge_v, discharge_v = branches_v.max(axis=0), branches_v.min(axis=0)
    entropic, *resistances = curves[2 * len(FINE) :].reshape(1 + TERMS, -1)
    return replace(
        prior,
        soc=tuple(FINE.tolist()),
        charge_ocv_v=tuple(charge_v.tolist()),
        discharge_ocv_v=tuple(discharge_v.tolist()),
        dynamics=Dynamics(
            soc=tuple(COARSE.tolist()),
            resistance_ohm_ah=tuple(tuple(row.tolist()) for row in resistances),
            activation_k=tuple(map(float, shape.activation_k)),
            entropic_v_per_c=tuple((entropic / 100).tolist()),
            hysteresis_span=shape.hysteresis_span,
            hysteresis_activation_k=float(shape.hysteresis_activation_k),
            temperature_c=tuple(errors_v),
            error_v=tuple(errors_v.values()),
            error_factor=tuple(factor.tolist()),
            diffusion_h=shape.diffusion_h,
            diffusion_activation_k=shape.diffusion_activation_k,
            typical=False,
        ),
    )
