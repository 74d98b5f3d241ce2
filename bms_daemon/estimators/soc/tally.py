"""Runs the circuit on every step, and sums up each minute as one window for the filters."""

import math

import numpy as np

from bms_daemon.cells.cell import Cell
from bms_daemon.estimators.kernel import Floats, kernel
from bms_daemon.estimators.soc.circuit import TERMS, arrhenius, lag, slide, surface_lead
from bms_daemon.estimators.soc.mixture import ERROR_SPAN, OFFSET, SHRINK, SOC, Window

WINDOW_S = 60.0
SETTLING_S = 900.0
"""What flowed before the start is unknown, and takes about this long to fade from the voltage."""
CURVE_SHIFT, UNKNOWN_LEAD_H = 0.005, 0.1
"""A long charge drives the voltage up the curve's steep end well before the cell is full. How much
before, in SOC per C, differs between makes and grows with age."""
RESTING_C = 0.02
LIVELY_C = 0.1
"""A current that varies by this much keeps the model's error changing."""
# Places in the array of sums over a window.
_DURATION, _TRAVELLED, _COUNT, _SAMPLES, _COUNTS, _CELSIUS, _CURRENTS, _SQUARES, _DRIVES = range(9)


@kernel
def _count(
    sums: Floats,
    lagged_c: Floats,
    hysteresis: Floats,
    cells: Floats,
    means: Floats,
    soc: Floats,
    charge_as: Floats,
    per_as: float,
    cells_v: Floats,
    dt_s: float,
    now_c: float,
    temperature_c: float,
    hysteresis_span: float,
    activations_k: Floats,
    diffusion_h: Floats,
    diffusion_activation_k: float,
) -> None:
    """Add one step to the window, and move each cell's SOC by its own capacity."""
    moved = per_as * charge_as.max()  # the current through a cell that is not being bled
    net = moved - means[:, OFFSET].mean() * dt_s / 3600
    readable = math.isfinite(now_c) and math.isfinite(temperature_c)
    lag(lagged_c, net * 3600 / dt_s if dt_s > 0 else 0.0, now_c if readable else 0.0, dt_s)
    for k in range(2):
        hysteresis[k] = slide(hysteresis[k], net, hysteresis_span)
    sums[_DURATION] += dt_s
    sums[_TRAVELLED] += abs(net)
    sums[_COUNT] += moved
    if readable:
        sums[_SAMPLES] += 1
        lead = surface_lead(lagged_c, diffusion_h, diffusion_activation_k, temperature_c)
        sums[_COUNTS] += sums[_COUNT] + lead
        sums[_CELSIUS] += temperature_c
        sums[_CURRENTS] += now_c
        sums[_SQUARES] += now_c**2
        for k in range(TERMS):
            sums[_DRIVES + k] += lagged_c[k] * arrhenius(activations_k[k], temperature_c)
    for n in range(len(soc)):
        cells[n, 0] += per_as * charge_as[n]
        if readable:
            cells[n, 1] += cells_v[n]
        change = means[n, SHRINK] * (cells[n, 0] - means[n, OFFSET] * sums[_DURATION] / 3600)
        soc[n] = min(max(means[n, SOC] + change, 0.0), 1.0)


class Tally:
    """Charges are in nominal capacities, and currents in C."""

    def __init__(self, cell: Cell, cells: int) -> None:
        self._cell = cell
        self._activations_k = np.array(cell.dynamics.activation_k)
        self._diffusion_h = np.array(cell.dynamics.diffusion_h)
        self._sums, self._cells = np.zeros(_DRIVES + TERMS), np.zeros((cells, 2))
        self._lagged_c = np.zeros(TERMS)
        self._unknown_past_c = self._ripple_c = 0.0
        self.hysteresis = np.array([-1.0, 1.0])
        """The least and the most that it can be; they meet once enough charge has passed."""
        self.unseen = 0.0
        """Charge that may have flowed uncounted in this window."""
        self.age_s = 0.0

    def begin(self, now_c: float, rested: bool) -> None:
        self._unknown_past_c, self._ripple_c = RESTING_C if rested else abs(now_c) + 0.1, LIVELY_C
        self._lagged_c[:] = now_c / 2  # the load may have just begun, or have long been there

    def add(
        self,
        dt_s: float,
        charge_as: Floats,
        per_as: float,
        now_c: float,
        cells_v: Floats,
        temperature_c: float,
        means: Floats,
        soc: Floats,
    ) -> bool:
        """Counts `soc` on from the filters' `means`. True when the window is due to close.

        `per_as` is the share of the nominal capacity that one ampere-second stores.
        """
        dynamics = self._cell.dynamics
        self.age_s += dt_s
        _count(
            self._sums,
            self._lagged_c,
            self.hysteresis,
            self._cells,
            means,
            soc,
            charge_as,
            per_as,
            cells_v,
            dt_s,
            now_c,
            temperature_c,
            dynamics.hysteresis_span,
            self._activations_k,
            self._diffusion_h,
            dynamics.diffusion_activation_k,
        )
        return self._sums.item(_DURATION) >= WINDOW_S

    def close(self, doubt_v: float) -> tuple[Window, Floats, Floats]:
        """The window, and each cell's charge and mean voltage in it."""
        sums, dynamics = self._sums, self._cell.dynamics
        samples = sums[_SAMPLES] or math.nan  # with none, the voltages are NaN and go unused
        temperature_c = sums[_CELSIUS] / samples if sums[_SAMPLES] else 25.0
        resistance_ohm_ah = self._cell.resistance_ohm_ah * arrhenius(
            dynamics.activation_k[0], temperature_c
        )
        error_v = float(np.interp(temperature_c, dynamics.temperature_c, dynamics.error_v))
        past_v = self._unknown_past_c * resistance_ohm_ah * math.exp(-self.age_s / SETTLING_S)
        swing_v = resistance_ohm_ah * math.sqrt(sums[_SQUARES] / samples)
        lead_sigma = UNKNOWN_LEAD_H * max(sums[-1] / samples, 0.0) if sums[_SAMPLES] else 0.0
        self._ripple_c *= math.exp(-sums[_DURATION] / SETTLING_S)
        if sums[_SAMPLES]:
            variance = sums[_SQUARES] / samples - (sums[_CURRENTS] / samples) ** 2
            self._ripple_c = max(self._ripple_c, math.sqrt(abs(variance)))
        least, most = self.hysteresis.tolist()
        hysteresis = (least + most) / 2
        window = Window(
            duration_s=sums[_DURATION],
            travelled=sums[_TRAVELLED],
            hysteresis=hysteresis,
            hysteresis_sigma=0.1 + 0.3 * (1 - hysteresis**2) + 0.2 * (most - least),
            hysteresis_span=dynamics.hysteresis_span,
            lead=sums[_COUNT] - sums[_COUNTS] / samples,
            shift=math.hypot(CURVE_SHIFT, lead_sigma),
            hysteresis_gain=arrhenius(dynamics.hysteresis_activation_k, temperature_c),
            temperature_c=temperature_c,
            drives_c=sums[_DRIVES:] / samples,
            error_v=error_v,
            drop_error=0.4 if dynamics.typical else 0.1,
            noise_v=past_v + 0.1 * swing_v + doubt_v,
            novelty=min(self._ripple_c / LIVELY_C + 2 * abs(sums[_COUNT]) / ERROR_SPAN, 1.0),
            unseen=self.unseen,
        )
        moved, cells_v = self._cells[:, 0].copy(), self._cells[:, 1] / samples
        sums[:], self._cells[:], self.unseen = 0.0, 0.0, 0.0
        return window, moved, cells_v
