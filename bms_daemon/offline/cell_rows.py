"""A test of a cell, as rows of the linear problem that its curves are fitted by."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from bms_daemon.estimators.kernel import Floats, kernel
from bms_daemon.estimators.soc.circuit import TERMS, lag, slide

FINE = np.unique(np.r_[0:0.1:11j, 0.1:0.96:44j, 0.96:1:9j].round(4))
COARSE = np.array([0, 0.05, 0.1, 0.2, 0.3, 0.45, 0.6, 0.7, 0.8, 0.95, 1])
ROWS_PER_TEST, MOST_ROWS, LEAST_BLOCK_S, LONG_BLOCK_S = 3000, 20_000, 5.0, 180.0
SLOW_BELOW_C = 0.12


@dataclass(frozen=True, kw_only=True)
class CellTest:
    name: str
    time_s: Floats
    current_a: Floats
    voltage_v: Floats
    temperature_c: Floats
    soc: Floats
    """NaN throughout where the log has no reference."""
    left_out: NDArray[np.bool_] | None = None
    """Rows that are counted through, but whose voltage the fit must not see."""

    @property
    def is_used(self) -> NDArray[np.bool_]:
        return np.ones(len(self.soc), bool) if self.left_out is None else ~self.left_out

    @property
    def charge_ah(self) -> Floats:
        return np.cumsum(self.current_a * np.diff(self.time_s, prepend=self.time_s[0])) / 3600

    def part(self, rows: NDArray[Any]) -> "CellTest":
        arrays = {name: v for name, v in vars(self).items() if isinstance(v, np.ndarray)}
        return replace(self, **{name: values[rows] for name, values in arrays.items()})

    def is_slow(self, capacity_ah: float) -> bool:
        """A gentle run along the curve, or there and back. Gentle daily use is not one."""
        gentle = np.percentile(np.abs(self.current_a), 99) < SLOW_BELOW_C * capacity_ah
        charge_ah = self.charge_ah
        return bool(gentle and np.abs(np.diff(charge_ah)).sum() < 2.5 * np.ptp(charge_ah))


class Shape(NamedTuple):
    """The numbers in which the circuit is not linear."""

    hysteresis_span: float
    hysteresis_activation_k: float
    activation_k: tuple[float, ...]
    diffusion_h: tuple[float, ...]
    diffusion_activation_k: float


@kernel
def _lagged(time_s: Floats, current_c: Floats) -> Floats:
    out, lagged_c = np.zeros((TERMS, len(time_s))), np.zeros(TERMS)
    for row in range(len(time_s)):
        lag(lagged_c, current_c[row], current_c[row], time_s[row] - time_s[max(row - 1, 0)])
        for k in range(TERMS):
            out[k, row] = lagged_c[k]
    return out


@kernel
def _hysteresis(moved: Floats, span: float, start: float) -> Floats:
    out, state = np.empty(len(moved)), start
    for row in range(len(moved)):
        out[row] = state = slide(state, moved[row], span)
    return out


def hats(soc: Floats, knots: Floats) -> sparse.csr_array:
    """The matrix that interpolates values at the knots."""
    left = np.clip(np.searchsorted(knots, soc) - 1, 0, len(knots) - 2)
    share = np.clip((soc - knots[left]) / np.diff(knots)[left], 0, 1)
    rows = np.tile(np.arange(len(soc)), 2)
    entries = np.r_[1 - share, share], (rows, np.r_[left, left + 1])
    return sparse.csr_array(entries, shape=(len(soc), len(knots)))


class Rows:
    """One test, averaged over blocks so that a long one costs little more than a short one."""

    def __init__(self, test: CellTest, capacity_ah: float) -> None:
        duration_s = float(np.ptp(test.time_s))
        blocks = min(ROWS_PER_TEST, max(duration_s // LEAST_BLOCK_S, 20))
        blocks = max(blocks, min(duration_s // LONG_BLOCK_S, MOST_ROWS))
        self._starts = np.arange(0, len(test.soc), max(round(len(test.soc) / blocks), 1))
        self._sizes = np.diff(np.r_[self._starts, len(test.soc)])
        self._moved = np.diff(test.charge_ah, prepend=0) / capacity_ah
        # A test that starts full has just been charged, and one that starts empty, discharged.
        self._first_hysteresis = 1.0 if test.soc[0] > 0.95 else -1.0 if test.soc[0] < 0.05 else 0.0
        lagged_c = _lagged(test.time_s, test.current_a / capacity_ah)
        self.lagged_c = np.array([self._mean(row) for row in lagged_c])
        self.block_s = float(np.ptp(test.time_s)) / len(self._starts)
        self.soc, self.voltage_v = self._mean(test.soc), self._mean(test.voltage_v)
        self.temperature_c = self._mean(test.temperature_c)
        self.slow = test.is_slow(capacity_ah)
        self.time_s = self._mean(test.time_s)
        self.used = self._mean(test.is_used.astype(float)) == 1
        self.weights = self.used.astype(float)
        self.precision = self.weights
        """One over the square of each row's expected error in volts."""

    def surface(self, shape: Shape) -> Floats:
        cold = 1 / (self.temperature_c + 273.15) - 1 / 298.15
        lead = np.array(shape.diffusion_h) @ self.lagged_c
        return np.asarray(self.soc + np.exp(shape.diffusion_activation_k * cold) * lead)

    def hysteresis(self, shape: Shape) -> Floats:
        return self._mean(_hysteresis(self._moved, shape.hysteresis_span, self._first_hysteresis))

    def design(self, shape: Shape) -> sparse.csr_array:
        """Columns: both branches on FINE; entropic term and each resistance on COARSE."""
        cold = 1 / (self.temperature_c + 273.15) - 1 / 298.15
        state, surface = self.hysteresis(shape), self.surface(shape)
        fine, coarse = hats(surface, FINE), hats(surface, COARSE)
        factors = np.exp(np.outer(shape.activation_k, cold))
        drives = [(self.temperature_c - 25) / 100, *(factors * self.lagged_c)]
        charged = (1 + np.exp(shape.hysteresis_activation_k * cold) * state)[:, None] / 2
        branches = [fine * charged, fine * (1 - charged)]
        return sparse.hstack(branches + [coarse * d[:, None] for d in drives], "csr")

    def _mean(self, values: Floats) -> Floats:
        return np.asarray(np.add.reduceat(values, self._starts) / self._sizes)
