"""From the cells' SOC to the pack's: charge, energy, time, and the figure that people see."""

import math

import numpy as np

from bms_daemon.cells.cell import Cell
from bms_daemon.common.state import State, numbers
from bms_daemon.estimates import Estimates
from bms_daemon.estimators.kernel import Floats, kernel
from bms_daemon.estimators.soc.lead_acid import usable_share

SMOOTHING_S = 120.0
IDLE_C = 0.005
CATCH_UP_PER_S, TO_FULL_PER_S = 0.01 / 30, 0.01 / 3
"""How fast the shown SOC takes up a correction, and how fast it goes to 100 % when full."""
SHORT_OF_FULL = 0.99
SURE_SIGMAS = 2.0


@kernel
def _limiting(
    soc: Floats, sigma: Floats, capacity_ah: Floats, energy_v: Floats
) -> tuple[float, float, float, float]:
    """Ah until the first cell is empty and until the first is full, their SOC's σ, and the Wh left.

    `energy_v` is ∫ OCV ds on an even grid of SOC.
    """
    emptiest = fullest = 0
    for n in range(len(soc)):
        if soc[n] * capacity_ah[n] < soc[emptiest] * capacity_ah[emptiest]:
            emptiest = n
        if (1 - soc[n]) * capacity_ah[n] < (1 - soc[fullest]) * capacity_ah[fullest]:
            fullest = n
    left_ah, energy_wh = soc[emptiest] * capacity_ah[emptiest], 0.0
    for n in range(len(soc)):
        end = soc[n] - left_ah / capacity_ah[n]
        energy_wh += capacity_ah[n] * (_at(energy_v, soc[n]) - _at(energy_v, end))
    room_ah = (1 - soc[fullest]) * capacity_ah[fullest]
    # Near full only the fullest cell decides the pack's SOC, and near empty only the emptiest.
    share = left_ah / (left_ah + room_ah) if left_ah > 0 else 0.0
    return left_ah, room_ah, (1 - share) * sigma[emptiest] + share * sigma[fullest], energy_wh


@kernel
def _at(table: Floats, soc: float) -> float:
    position = soc * (len(table) - 1)
    row = min(max(int(position), 0), len(table) - 2)
    return float(table[row] + (table[row + 1] - table[row]) * (position - row))


def excess_ah(soc: Floats, sigma: Floats, capacity_ah: Floats) -> tuple[float, ...]:
    """How much sooner each cell will surely be full than the last one to fill."""
    room_ah = (1 - soc) * capacity_ah
    last = room_ah.argmax()
    doubt_ah = SURE_SIGMAS * np.hypot(sigma, sigma[last]) * capacity_ah
    return tuple(np.maximum(room_ah[last] - room_ah - doubt_ah, 0).tolist())


class Gauge:
    def __init__(self, cell: Cell) -> None:
        ocv_v = np.interp(np.linspace(0.005, 0.995, 100), cell.soc, cell.discharge_ocv_v)
        self._energy_v = np.r_[0, np.cumsum(ocv_v) / 100]
        self._capacity_ah, self._peukert = cell.capacity_ah, cell.traits.recovers_slowly
        self._mean_a, self._shown = 0.0, math.nan
        self._full_soc = 1.0
        """The SOC that the last full charge reached: less than 1 with a gentle charge voltage."""
        self._drawn = 1.0
        """Net discharge since the last full charge."""

    def state(self) -> State:
        shown = None if math.isnan(self._shown) else self._shown
        return {"shown": shown, "full_soc": self._full_soc, "drawn": self._drawn}

    def jump(self) -> None:
        """The pack may no longer be full, nor the last figure near the truth: do not glide."""
        self._shown, self._drawn = math.nan, 1.0

    def restore(self, state: State) -> None:
        self._full_soc = float(numbers(state["full_soc"], least=0.5))
        if state["shown"] is not None:
            self._shown, self._drawn = numbers([state["shown"], state["drawn"]], 2).tolist()

    def report(
        self,
        estimates: Estimates,
        soc: Floats,
        sigma: Floats,
        capacity_ah: Floats,
        dt_s: float,
        charge_as: float,
        full: bool,
    ) -> None:
        if math.isnan(soc[0]):
            return
        left_ah, room_ah, estimates.soc_sigma, energy_wh = _limiting(
            soc, sigma, capacity_ah, self._energy_v
        )
        span_ah = left_ah + room_ah or self._capacity_ah
        estimates.soc, estimates.cells_soc = left_ah / span_ah, tuple(soc.tolist())
        estimates.shown_soc = self._show(estimates.soc, charge_as / 3600 / span_ah, dt_s, full)
        if dt_s > 0:
            self._mean_a += (charge_as / dt_s - self._mean_a) * -math.expm1(-dt_s / SMOOTHING_S)
        rate_c = self._mean_a / self._capacity_ah
        if self._peukert and rate_c < 0 and left_ah > 0:
            usable = max(1 - (1 - usable_share(-rate_c)) * span_ah / left_ah, 0.0)
            left_ah, energy_wh = usable * left_ah, usable * energy_wh
        estimates.energy_wh = energy_wh
        if rate_c < -IDLE_C:
            estimates.time_to_empty_s = 3600 * left_ah / -self._mean_a
        elif rate_c > IDLE_C:
            wanted_ah = max(self._full_soc - estimates.soc, 0.0) * span_ah
            estimates.time_to_full_s = 3600 * wanted_ah / self._mean_a

    def _show(self, soc: float, moved: float, dt_s: float, full: bool) -> float:
        """It moves with the current, and takes up corrections gradually."""
        if full:
            self._drawn, self._full_soc = 0.0, max(soc, 0.5)
        full = self._drawn < 1 - SHORT_OF_FULL
        self._drawn = max(self._drawn - moved, 0.0) if full else 1.0
        target = 1.0 if full else soc / self._full_soc
        ceiling = 1.0 if full else max(SHORT_OF_FULL, self._shown)
        if math.isnan(self._shown):
            self._shown = min(target, SHORT_OF_FULL)
        counted = self._shown + moved / self._full_soc
        most = (TO_FULL_PER_S if full else CATCH_UP_PER_S) * dt_s
        self._shown = min(max(counted + min(max(target - counted, -most), most), 0.0), ceiling)
        return self._shown
