"""Runs the circuit on every step, and sums up each minute as one window for the filters."""

import math

import numpy as np

from bms_daemon.cells.cell import Cell
from bms_daemon.estimators.kernel import Floats, kernel
from bms_daemon.estimators.soc.circuit import TERMS, arrhenius, lag, slide, surface_lead
from bms_daemon.estimators.soc.kalman import OFFSET, SHRINK, SOC, Window
from bms_daemon.estimators.soc.tuning import Tuning

WINDOW_S = 60.0
# Places in the one array that the kernel is given, since each argument costs time on every step:
# the sums over a window, then what outlasts it, then the cell's constants.
_DURATION, _TRAVELLED, _COUNT, _SAMPLES, _COUNTS, _CELSIUS, _CURRENTS, _SQUARES, _DRIVES = range(9)
_LAGGED = _DRIVES + TERMS
_HYSTERESIS = _LAGGED + TERMS
_SPAN, _DIFFUSION_K, _ACTIVATIONS = range(_HYSTERESIS + 2, _HYSTERESIS + 5)
_DIFFUSION = _ACTIVATIONS + TERMS


@kernel
def count(
    sums: Floats,
    cells: Floats,
    means: Floats,
    soc: Floats,
    charge_as: Floats,
    cells_v: Floats,
    per_as: float,
    dt_s: float,
    now_c: float,
    temperature_c: float,
) -> bool:
    """Add one step to a tally, and count `soc` on from the filters' `means`.

    `per_as` is the share of the nominal capacity that one ampere-second stores. True when the
    window is due to close.
    """
    most_as, offset_c = -math.inf, 0.0
    for n in range(len(soc)):
        most_as = max(most_as, charge_as[n])  # through a cell that is not being bled
        offset_c += means[n, OFFSET] / len(soc)
    moved, lagged_c = per_as * most_as, sums[_LAGGED:_HYSTERESIS]
    net = moved - offset_c * dt_s / 3600
    readable = math.isfinite(now_c) and math.isfinite(temperature_c)
    lag(lagged_c, net * 3600 / dt_s if dt_s > 0 else 0.0, now_c if readable else 0.0, dt_s)
    for k in range(_HYSTERESIS, _HYSTERESIS + 2):
        sums[k] = slide(sums[k], net, sums[_SPAN])
    sums[_DURATION] += dt_s
    sums[_TRAVELLED] += abs(net)
    sums[_COUNT] += moved
    if readable:
        sums[_SAMPLES] += 1
        lead = surface_lead(lagged_c, sums[_DIFFUSION:], sums[_DIFFUSION_K], temperature_c)
        sums[_COUNTS] += sums[_COUNT] + lead
        sums[_CELSIUS] += temperature_c
        sums[_CURRENTS] += now_c
        sums[_SQUARES] += now_c**2
        for k in range(TERMS):
            sums[_DRIVES + k] += lagged_c[k] * arrhenius(sums[_ACTIVATIONS + k], temperature_c)
    for n in range(len(soc)):
        cells[0, n] += per_as * charge_as[n]
        if readable:
            cells[1, n] += cells_v[n]
        change = means[n, SHRINK] * (cells[0, n] - means[n, OFFSET] * sums[_DURATION] / 3600)
        soc[n] = min(max(means[n, SOC] + change, 0.0), 1.0)
    return bool(sums[_DURATION] >= WINDOW_S)


class Tally:
    """Charges are in nominal capacities, and currents in C."""

    def __init__(self, cell: Cell, cells: int, tuning: Tuning) -> None:
        self._cell, self._tuning, dynamics = cell, tuning, cell.dynamics
        constants = dynamics.hysteresis_span, dynamics.diffusion_activation_k
        self.sums = np.r_[
            np.zeros(_HYSTERESIS), -1, 1, constants, dynamics.activation_k, dynamics.diffusion_h
        ]
        self.cells = np.zeros((2, cells))
        self.hysteresis = self.sums[_HYSTERESIS:_SPAN]
        """The least and the most that it can be; they meet once enough charge has passed."""
        self.unseen = 0.0
        """Charge that may have flowed uncounted in this window."""
        self._errors_v = np.array(dynamics.temperature_c), np.array(dynamics.error_v)
        self._past_c = self._ripple_c = 0.0

    def begin(self, now_c: float, rested: bool) -> None:
        tuning = self._tuning
        self._past_c = tuning.resting_c if rested else abs(now_c) + tuning.unknown_past_c
        self._ripple_c = tuning.lively_c
        # The load may have just begun, or have long been there.
        self.sums[_LAGGED:_HYSTERESIS] = now_c / 2

    def close(self, doubt_v: float) -> tuple[Window, Floats]:
        """The window, and in two rows each cell's charge and mean voltage in it."""
        sums, dynamics, tuning = self.sums.tolist(), self._cell.dynamics, self._tuning
        samples = sums[_SAMPLES] or math.nan  # with none, the voltages are NaN and go unused
        temperature_c = sums[_CELSIUS] / samples if sums[_SAMPLES] else 25.0
        resistance_ohm_ah = self._cell.resistance_ohm_ah * arrhenius(
            dynamics.activation_k[0], temperature_c
        )
        kept = math.exp(-sums[_DURATION] / tuning.settling_s)
        self._past_c, self._ripple_c, lead_sigma = kept * self._past_c, kept * self._ripple_c, 0.0
        if sums[_SAMPLES]:
            variance = sums[_SQUARES] / samples - (sums[_CURRENTS] / samples) ** 2
            self._ripple_c = max(self._ripple_c, math.sqrt(abs(variance)))
            lead_sigma = tuning.unknown_lead_h * max(sums[_LAGGED - 1] / samples, 0.0)
        swing_c = tuning.swing_error * math.sqrt(sums[_SQUARES] / samples)
        least, most = sums[_HYSTERESIS:_SPAN]
        hysteresis = (least + most) / 2
        novelty = self._ripple_c / tuning.lively_c + 2 * abs(sums[_COUNT]) / tuning.error_span
        window = Window(
            duration_s=sums[_DURATION],
            travelled=sums[_TRAVELLED],
            hysteresis=hysteresis,
            hysteresis_sigma=tuning.hysteresis_known
            + tuning.hysteresis_between * (1 - hysteresis**2)
            + tuning.hysteresis_unknown * (most - least),
            hysteresis_span=dynamics.hysteresis_span,
            lead=sums[_COUNT] - sums[_COUNTS] / samples,
            jitter=math.hypot(tuning.jitter, lead_sigma),
            hysteresis_gain=arrhenius(dynamics.hysteresis_activation_k, temperature_c),
            temperature_c=temperature_c,
            drives_c=tuple([drive_c / samples for drive_c in sums[_DRIVES:_LAGGED]]),
            error_v=math.hypot(np.interp(temperature_c, *self._errors_v), doubt_v),
            drop_error=self._drop_error(temperature_c),
            noise_v=resistance_ohm_ah * (self._past_c + swing_c) + doubt_v,
            novelty=min(novelty, 1.0),
            unseen=self.unseen,
        )
        cells, self.cells = self.cells, np.zeros(self.cells.shape)
        cells[1] /= samples
        self.sums[:_LAGGED], self.unseen = 0.0, 0.0
        return window, cells

    def _drop_error(self, temperature_c: float) -> float:
        dynamics, tuning = self._cell.dynamics, self._tuning
        if dynamics.typical:
            return tuning.make_drop_error
        logged_c = dynamics.temperature_c[1:-1] or dynamics.temperature_c
        beyond_c = max(logged_c[0] - temperature_c, temperature_c - logged_c[-1], 0.0)
        return math.hypot(tuning.lab_drop_error, tuning.unseen_drop_per_c * beyond_c)
