"""Where empty and full lie on a rest curve that is known only against counted charge.

The preset's curve is stretched, part by part, until it follows the measured one. That places the
ends even where no log reached them, and the stretches that would fit as well say how surely.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize

from bms_daemon.cells.cell import SHIFT_KNOTS, Cell
from bms_daemon.estimators.kernel import Floats
from bms_daemon.estimators.soc.tuning import TUNING
from bms_daemon.offline.cell_rows import FINE

_KNOTS = np.array([0, 0.03, 0.06, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.98, 1])
STRETCH, STRETCH_SPAN = 0.35, 0.2
"""The spread between makes in the logarithm of a part's length, and how long such a part is."""
CURVE_ERROR_V, CURVE_JITTER, ERROR_SPAN = 0.008, 0.004, 0.06
"""No stretch makes one make's curve another's. What is left is new after this much SOC."""
DRAWS = 400
_EMPTY, _LEVEL, _GAP, _FIRST_LENGTH = range(4)


class RestCurve(NamedTuple):
    """Charges are on any scale of about one capacity to the unit."""

    charge: Floats
    voltage_v: Floats
    hysteresis: Floats
    """The branch that each point was measured on, from −1 to 1."""
    full: float | None
    """The charge at which the cell was seen to be full."""
    rated: float
    rated_error: float
    """Its rated capacity, and that figure's spread as a share."""


class Scale(NamedTuple):
    empty: float
    capacity: float
    """On the scale of the rest curve's charges."""
    empty_error: float
    full_error: float
    shift_error: Floats
    """In SOC. The last is of the stretched curve at each of SHIFT_KNOTS, beyond the ends' part."""
    stretched: Cell
    """The preset with this cell's shape, to stand in wherever nothing was measured."""


def find_scale(curve: RestCurve, preset: Cell) -> Scale:
    match = _Match(curve, preset)
    starts = (match.first(shift, size) for shift, size in ((0, 1), (0.1, 1), (-0.1, 1), (0, 1.2)))
    found = [optimize.least_squares(match.misfit, x, x_scale=0.1, max_nfev=40) for x in starts]
    best = min(found, key=lambda result: result.cost)
    # Where other stretches fit nearly as well, they have their share in the spread.
    random, draws = np.random.default_rng(0), []
    for result in found:
        count = round(DRAWS * np.exp(best.cost - result.cost))
        root = linalg.cholesky(result.jac.T @ result.jac + 1e-6 * np.eye(len(result.x)))
        noise = linalg.solve_triangular(root, random.normal(size=(len(result.x), count)))
        gains = optimize.approx_fprime(result.x, _charges)
        draws += list(_charges(result.x) + (gains @ noise).T)
    charges = _charges(best.x)
    # Makers put empty anywhere from the end of the preset's curve to where the daemon trips.
    trip = float(np.interp(preset.traits.undervoltage_v[1], preset.discharge_ocv_v, preset.soc))
    empty = max(min(np.interp(trip / 2, _KNOTS, charges), curve.charge[0]), charges[0])
    capacity = charges[-1] - empty
    soc, errors = (charges - empty) / capacity, (np.array(draws) - charges) / capacity
    seen = (curve.charge[[0, -1]] - empty) / capacity
    with_ends = errors[:, :1] * np.interp(soc, (0, max(seen[0], 1e-6)), (1, 0))
    with_ends += errors[:, -1:] * np.interp(soc, (min(seen[1], 1 - 1e-6), 1), (0, 1))
    unseen = (soc < seen[0]) | (soc > seen[1])
    shift_error = np.interp(SHIFT_KNOTS, soc, _rms(errors - with_ends) * unseen)
    points = np.interp(FINE, soc, _KNOTS)
    charge_v, discharge_v = (tuple(match.voltage_v(best.x, points, h).tolist()) for h in (1, -1))
    stretched = replace(
        preset, soc=tuple(FINE.tolist()), charge_ocv_v=charge_v, discharge_ocv_v=discharge_v
    )
    empty_error, *_, full_error = _rms(errors).tolist()
    empty_error = math.hypot(empty_error, trip)
    return Scale(float(empty), float(capacity), empty_error, full_error, shift_error, stretched)


def _rms(errors: Floats) -> Floats:
    return np.asarray(np.sqrt(np.mean(errors**2, axis=0)))


def _charges(x: Floats) -> Floats:
    """At each of the preset's knots."""
    lengths = np.exp(x[_FIRST_LENGTH:].clip(-4, 3)) * np.diff(_KNOTS)
    return np.asarray(x[_EMPTY] + np.concatenate([[0], np.cumsum(lengths)]))


def _extended(x: Floats, known_x: Floats, known_y: Floats) -> Floats:
    """Interpolation that runs on in a straight line."""
    slopes = np.diff(known_y)[[0, -1]] / np.diff(known_x)[[0, -1]]
    beyond = slopes[0] * np.minimum(x - known_x[0], 0) + slopes[1] * np.maximum(x - known_x[-1], 0)
    return np.asarray(np.interp(x, known_x, known_y) + beyond)


class _Match:
    def __init__(self, curve: RestCurve, preset: Cell) -> None:
        self._curve, self._soc = curve, np.array(preset.soc)
        charge_v, discharge_v = np.array(preset.charge_ocv_v), np.array(preset.discharge_ocv_v)
        self._middle_v, self._half_gap_v = (
            (charge_v + discharge_v) / 2,
            (charge_v - discharge_v) / 2,
        )
        middles = (_KNOTS[1:] + _KNOTS[:-1]) / 2
        together = STRETCH**2 * np.exp(-np.abs(middles[:, None] - middles) / STRETCH_SPAN)
        self._whiten = linalg.inv(linalg.cholesky(together + 1.0, lower=True))  # of any size
        slope_v = np.gradient(curve.voltage_v, curve.charge)
        self._error_v = np.hypot(CURVE_ERROR_V, CURVE_JITTER * slope_v)
        # A point at a steep end is worth as much as a long stretch of plateau.
        steps = np.gradient(curve.charge) / ERROR_SPAN + np.abs(np.gradient(curve.voltage_v)) / 0.2
        self._shares = np.sqrt(np.minimum(steps, 1))

    def first(self, shift: float, size: float) -> Floats:
        charges = 1 - size * (1 - _KNOTS - shift * 4 * _KNOTS * (1 - _KNOTS))
        lengths = np.log(np.diff(charges) / np.diff(_KNOTS))
        return np.array([charges[0], 0, TUNING.gap_at_rest, *lengths])

    def voltage_v(self, x: Floats, points: Floats, hysteresis: Floats | float) -> Floats:
        half_gap_v = max(x[_GAP], 0.1) * np.interp(points, self._soc, self._half_gap_v)
        middle_v = _extended(points, self._soc, self._middle_v)
        return np.asarray(middle_v + x[_LEVEL] + hysteresis * half_gap_v)

    def misfit(self, x: Floats) -> Floats:
        """Everything that is known, in standard deviations."""
        curve, charges = self._curve, _charges(x)
        points = _extended(curve.charge, charges, _KNOTS)
        errors = (self.voltage_v(x, points, curve.hysteresis) - curve.voltage_v) / self._error_v
        others = (
            _softened(x[_LEVEL] / TUNING.make_level_v),
            (x[_GAP] - TUNING.gap_at_rest) / TUNING.make_hysteresis,
            np.log(np.ptp(charges) / curve.rated) / curve.rated_error,
            0.0 if curve.full is None else (charges[-1] - curve.full) / (TUNING.full_sigma / 2),
            max(charges[0] - curve.charge[0], 0) / CURVE_JITTER,
            max(curve.charge[-1] - charges[-1], 0) / CURVE_JITTER,
        )
        shape = self._whiten @ x[_FIRST_LENGTH:]
        return np.concatenate([self._shares * _softened(errors), shape, others])


def _softened(errors: Floats) -> Floats:
    """Beyond two standard deviations, the square of this grows only linearly."""
    return np.asarray(errors / (1 + errors**2 / 4) ** 0.25)
