"""SOC by counting, corrected from the rest voltage only where the curve is steep (GS Yuasa)."""

import math
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from bms_daemon.cells.cell import Cell
from bms_daemon.estimators.kernel import Floats, kernel
from bms_daemon.settings.soc import Soc

WIDEST_BAND = 0.13
"""A voltage is in a band if it pins SOC this narrowly, whichever way the last current ran."""
GAIN_ERROR = 0.005
"""Of the count, through the sensor's gain and the cell's capacity."""
UNRESTED_ERROR_V = 0.015
FULL_SIGMA, UNKNOWN_SIGMA = 0.005, 0.29
_UNIFORM = math.sqrt(12)  # an interval's width over its standard deviation


class Curves(NamedTuple):
    soc: Floats
    charge_v: Floats
    discharge_v: Floats


def curves_of(cell: Cell) -> Curves:
    return Curves(np.array(cell.soc), np.array(cell.charge_ocv_v), np.array(cell.discharge_ocv_v))


@kernel
def soc_interval(curves: Curves, ocv_v: float, error_v: float) -> tuple[float, float]:
    """The SOCs that fit a rest voltage: from charge⁻¹(V − error) to discharge⁻¹(V + error)."""
    lowest = _soc_at(curves.soc, curves.charge_v, ocv_v - error_v)
    return lowest, _soc_at(curves.soc, curves.discharge_v, ocv_v + error_v)


@kernel
def _soc_at(soc: Floats, branch_v: Floats, voltage_v: float) -> float:
    """As `np.interp`, which would bring scipy and much of numba's compiler into the daemon."""
    below, above = 0, len(soc) - 1
    if voltage_v < branch_v[below] or voltage_v >= branch_v[above]:
        return float(soc[below if voltage_v < branch_v[below] else above])
    while above - below > 1:
        middle = (below + above) // 2
        below, above = (middle, above) if branch_v[middle] <= voltage_v else (below, middle)
    slope = (soc[above] - soc[below]) / (branch_v[above] - branch_v[below])
    return float(slope * (voltage_v - branch_v[below]) + soc[below])


def describe_bands(cell: Cell, error_v: float = 0.005) -> str:
    curves, bands = curves_of(cell), []
    voltages_v = np.arange(cell.discharge_ocv_v[0], cell.charge_ocv_v[-1], 0.001).tolist()
    for inside, run in groupby(
        voltages_v, lambda v: np.ptp(soc_interval(curves, v, error_v)) <= WIDEST_BAND
    ):
        if inside:
            band_v = list(run)
            bands.append(f"{band_v[0]:.3f} to {band_v[-1]:.3f} V")
    return ", ".join(bands) or "none"


@kernel
def _count(soc: Floats, sigma: Floats, gained: Floats, drift: float) -> None:
    """SOC += ΔQ / capacity. A sensor's offset does not average out, so σ grows linearly."""
    for cell in range(len(soc)):
        soc[cell] = min(max(soc[cell] + gained[cell], 0.0), 1.0)
        sigma[cell] = min(sigma[cell] + drift + GAIN_ERROR * abs(gained[cell]), UNKNOWN_SIGMA)


@kernel
def _correct(soc: Floats, sigma: Floats, ocv_v: Floats, curves: Curves, error_v: float) -> float:
    """Replace the count inside a band, unless it agrees and is surer. Gives the largest move."""
    moved = 0.0
    for cell in range(len(soc)):
        lowest, highest = soc_interval(curves, ocv_v[cell], error_v)
        if not highest - lowest <= WIDEST_BAND:
            continue
        band_sigma = max((highest - lowest) / _UNIFORM, FULL_SIGMA)
        if sigma[cell] > band_sigma or not lowest <= soc[cell] <= highest:
            middle = (lowest + highest) / 2
            moved = max(moved, abs(middle - soc[cell]))
            soc[cell], sigma[cell] = middle, band_sigma
    return moved


class BandSoc:
    """`soc` and `sigma` are per cell, and NaN until there has been a voltage to start from."""

    def __init__(self, cell: Cell, settings: Soc, cells: int) -> None:
        self._cell, self._settings = cell, settings
        self._curves = curves_of(cell)
        self._capacity_as = 3600 * cell.capacity_ah
        self._rested_s = 0.0
        self.soc, self.sigma = np.full(cells, np.nan), np.full(cells, np.nan)

        self.capacity_ah = np.full(cells, cell.capacity_ah)
        self.learnt: dict[str, Any] = {}

    def start(self, soc: float | Floats, sigma: float | Floats) -> None:
        self.soc[:], self.sigma[:] = soc, sigma

    def step(
        self,
        dt_s: float,
        charge_as: Floats,
        unseen_as: float,
        current_a: float,
        cells_v: Floats,
        _temperature_c: float = 25.0,
    ) -> float:
        """`unseen_as` may have flowed uncounted. Gives the largest correction made."""
        if math.isnan(self.soc[0]):
            self._guess(current_a, cells_v)
            return 0.0
        settings = self._settings
        drift = (settings.current_error_a * dt_s + unseen_as) / self._capacity_as
        _count(self.soc, self.sigma, charge_as / self._capacity_as, drift)
        resting = abs(current_a) <= settings.rest_current_a and not unseen_as
        self._rested_s = self._rested_s + dt_s if resting else 0.0
        if self._rested_s <= max(settings.rest_s, dt_s):
            return 0.0
        self._rested_s = 0.0
        ocv_v = self._without_drop(cells_v, current_a)
        return _correct(self.soc, self.sigma, ocv_v, self._curves, settings.voltage_error_v)

    def mark_full(self, current_a: float, cells_v: Floats) -> None:
        """Charging has tailed off at the top, so the highest cell's voltage gives its SOC."""
        curves, top = self._curves, int(np.nanargmax(cells_v))
        middle_v = (curves.charge_v + curves.discharge_v) / 2
        found = np.interp(self._without_drop(cells_v, current_a), middle_v, curves.soc)
        found[cells_v >= self._cell.full_v] = 1.0
        for cell, voltage_v in enumerate(cells_v):
            lowest, highest = soc_interval(curves, voltage_v, UNRESTED_ERROR_V)
            if highest - lowest <= WIDEST_BAND:
                self.sigma[cell] = FULL_SIGMA if found[cell] == 1 else 2 * FULL_SIGMA
            else:  # still on the plateau; it shares the top cell's counting error
                found[cell] = min(self.soc[cell] + found[top] - self.soc[top], curves.soc[-1])
        self.soc[:] = np.maximum(found, 0.0)

    def _guess(self, current_a: float, cells_v: Floats) -> None:
        # From the mean: on a plateau, a few mV between cells would scatter them by tens of points.
        mean_v = float(self._without_drop(cells_v, current_a).mean())
        if math.isfinite(mean_v):
            drop_v = abs(current_a) * self._cell.resistance_ohm_ah / self._cell.capacity_ah
            lowest, highest = soc_interval(self._curves, mean_v, UNRESTED_ERROR_V + drop_v)
            self.start((lowest + highest) / 2, max((highest - lowest) / _UNIFORM, 0.02))

    def _without_drop(self, cells_v: Floats, current_a: float) -> Floats:
        return cells_v - current_a * self._cell.resistance_ohm_ah / self._cell.capacity_ah
