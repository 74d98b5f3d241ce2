"""The model-based SOC estimator: counts on every step, and corrects once a minute."""

import math
import zlib
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bms_daemon.cells.cell import Cell
from bms_daemon.config.soc import Soc
from bms_daemon.estimators.kernel import Floats, kernel
from bms_daemon.estimators.soc import bands, mixture
from bms_daemon.estimators.soc.circuit import TERMS, arrhenius, curves_of, lag, slide, surface_lead
from bms_daemon.estimators.soc.gauge import excess_ah
from bms_daemon.estimators.soc.lead_acid import LeadAcid
from bms_daemon.estimators.soc.mixture import (
    COMPONENTS,
    ERROR_SPAN,
    GAP,
    HYSTERESIS,
    LEVEL,
    OFFSET,
    RESISTANCE,
    SHRINK,
    SOC,
    STATES,
    Belief,
    Window,
)
from bms_daemon.state import State, numbers

WINDOW_S = 60.0
UNKNOWN_SIGMA = 10.0
SETTLING_S = 900.0
"""What flowed before the start is unknown, and takes about this long to fade from the voltage."""
LOST_SIGMAS, LOST_WINDOWS = 4.0, 30
"""After this many surprises in a row the belief is wrong, and the cell starts from nothing."""
DOUBTED_WINDOWS = 3
"""A start that was given or restored is dropped if it is contradicted this often at once."""
OTHER_CELL_V = 0.005
"""How far the user's cell may lie from a preset's."""
GAP_AT_REST = 0.75
"""A preset's branches come from slow tests, which hold them further apart than a rest does."""
CURVE_SHIFT, UNKNOWN_LEAD_H = 0.005, 0.1
"""A long charge drives the voltage up the curve's steep end well before the cell is full. How much
before, in SOC per C, differs between makes and grows with age."""
LIVELY_C = 0.1
"""A current that varies by this much keeps the model's error changing."""
FULL_SIGMA, TEACHES_WITHIN, UNRELAXED_V = 0.004, 0.2, 0.1
_OF_THE_PACK = {"offset_c": OFFSET, "shrink": SHRINK}
_OF_THE_CURVES = {"resistance": RESISTANCE, "gap": GAP, "level_v": LEVEL}
"""What is learnt against one cell file says nothing against another."""
KNOWN_CAPACITY, KNOWN_RESISTANCE = 0.02, 0.15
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
    gained: Floats,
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
    moved = gained.max()  # the current through a cell that is not being bled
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
        cells[n, 0] += gained[n]
        if readable:
            cells[n, 1] += cells_v[n]
        change = means[n, SHRINK] * (cells[n, 0] - means[n, OFFSET] * sums[_DURATION] / 3600)
        soc[n] = min(max(means[n, SOC] + change, 0.0), 1.0)


@kernel
def _correct(
    beliefs: Belief,
    curves: Floats,
    moved: Floats,
    cells_v: Floats,
    window: Window,
    means: Floats,
    sigmas: Floats,
    surprises: Floats,
) -> None:
    for n in range(len(moved)):
        belief = Belief(beliefs.weights[n], beliefs.means[n], beliefs.covariances[n])
        residual = mixture.advance(belief, curves, moved[n], cells_v[n], window)
        surprises[n] = surprises[n] + 1 if residual > LOST_SIGMAS else 0
        mixture.moments(belief, means[n], sigmas[n])


class ModelSoc:
    """`soc` and `sigma` are per cell, and NaN until there has been a voltage to start from."""

    def __init__(self, cell: Cell, settings: Soc, cells: int) -> None:
        self._cell, self._dynamics, self._curves = cell, cell.dynamics, curves_of(cell)
        self._activations_k = np.array(cell.dynamics.activation_k)
        self._diffusion_h = np.array(cell.dynamics.diffusion_h)
        self._capacity_as = 3600 * cell.capacity_ah
        self._lead_acid = LeadAcid() if cell.chemistry == "lead-acid" else None
        self.soc, self.sigma = np.full(cells, np.nan), np.full(cells, np.nan)
        self.means, self.sigmas = np.zeros((cells, STATES)), np.zeros((cells, STATES))
        self.means[:, [SHRINK, RESISTANCE, GAP]] = 1.0
        if cell.dynamics.typical:
            self.means[:, GAP] = GAP_AT_REST
        self.sigmas[:, GAP] = 0.4 if cell.dynamics.typical else 0.03
        self.sigmas[:, LEVEL] = OTHER_CELL_V if cell.dynamics.typical else 0.001
        self.sigmas[:, OFFSET] = settings.current_error_a / cell.capacity_ah
        self.sigmas[:, SHRINK] = 0.08 if cell.dynamics.typical else 0.02
        self.sigmas[:, RESISTANCE] = 0.5 if cell.dynamics.typical else 0.15
        self.sigmas[:, HYSTERESIS] = 1.0
        self._prior = self.means[0].copy(), self.sigmas[0].copy()
        self._beliefs = Belief(
            np.zeros((cells, COMPONENTS)),
            np.zeros((cells, COMPONENTS, STATES)),
            np.zeros((cells, COMPONENTS, STATES, STATES)),
        )
        self._sums, self._cells = np.zeros(_DRIVES + TERMS), np.zeros((cells, 2))
        self._hysteresis = np.array([-1.0, 1.0])
        """The least and the most that it can be; they meet once enough charge has passed."""
        self._lagged_c, self._surprises = np.zeros(TERMS), np.zeros(cells)
        self._age_s = self._unseen = self._unknown_past_c = self._ripple_c = 0.0
        self._started = self._heard = False
        self.capacity_ah = np.full(cells, cell.capacity_ah)
        self.learnt: dict[str, Any] = {}
        """Fields of Estimates that change only once a window."""

    def start(self, soc: float | Floats, sigma: float | Floats) -> None:
        self.means[:, SOC], self.sigmas[:, SOC] = soc, np.maximum(sigma, 1e-4)
        for n in range(len(self.soc)):
            self._restart(n, self.means[n, SOC], self.sigmas[n, SOC])
        self._surprises[:] = LOST_WINDOWS - DOUBTED_WINDOWS
        self._publish()
        self._started = True

    def state(self) -> State:
        learnt = {
            name: [self.means[:, k].tolist(), self.sigmas[:, k].tolist()]
            for name, k in (_OF_THE_PACK | _OF_THE_CURVES).items()
        }
        curves = zlib.crc32(self._curves.round(6).tobytes())
        return {"curves": curves, "hysteresis": self._hysteresis.tolist(), **learnt}

    def restore(self, state: State, unseen: float) -> None:
        """What it had learnt. `unseen` SOC may have moved since. `start` must follow."""
        same = state["curves"] == self.state()["curves"]
        for name, k in (_OF_THE_PACK | (_OF_THE_CURVES if same else {})).items():
            self.means[:, k], self.sigmas[:, k] = numbers(state[name], 2, len(self.soc))
        reach = 2 * unseen / self._dynamics.hysteresis_span * np.array([-1, 1])
        self._hysteresis = (numbers(state["hysteresis"], 2) + reach).clip(-1, 1)

    def step(
        self,
        dt_s: float,
        charge_as: Floats,
        unseen_as: float,
        current_a: float,
        cells_v: Floats,
        temperature_c: float,
    ) -> float:
        """`unseen_as` may have flowed uncounted. Gives the largest correction made."""
        first = not self._heard and math.isfinite(current_a + temperature_c + cells_v.sum())
        if not self._started:
            if not first:
                return 0.0
            self.start(0.5, UNKNOWN_SIGMA)
        now_c, gained = current_a / self._cell.capacity_ah, charge_as / self._capacity_as
        if first:
            self._heard = True
            self._start_at_an_end(now_c, cells_v)
            self._unknown_past_c, self._ripple_c = abs(now_c) + 0.1, LIVELY_C
            self._lagged_c[:] = now_c / 2  # the load may have just begun, or have long been there
        if self._lead_acid:
            gained = self._lead_acid.stored(gained, float(self.soc[0]), dt_s)
        self._age_s += dt_s
        self._unseen += unseen_as / self._capacity_as
        _count(
            self._sums,
            self._lagged_c,
            self._hysteresis,
            self._cells,
            self.means,
            self.soc,
            gained,
            cells_v,
            dt_s,
            now_c,
            temperature_c,
            self._dynamics.hysteresis_span,
            self._activations_k,
            self._diffusion_h,
            self._dynamics.diffusion_activation_k,
        )
        if first or self._sums[_DURATION] >= WINDOW_S:
            before = self.soc.copy()
            self._close_window()
            return 0.0 if first else float(np.abs(self.soc - before).max())
        return 0.0

    def mark_full(self, current_a: float, cells_v: Floats) -> None:
        """A cell that holds its full voltage at a tail current is at 1, whatever the model says."""
        if not self._started:
            return
        self._close_window()
        for n in np.flatnonzero(cells_v >= self._cell.full_v).tolist():
            if not 1 - self.means[n, SOC] < min(4 * self.sigmas[n, SOC] + 0.02, TEACHES_WITHIN):
                self._restart(n, 1.0, FULL_SIGMA)  # too far off to learn anything from
                continue
            mixture.pin(self._belief(n), 1.0, FULL_SIGMA)
            self._summarise(n)
        self._publish()

    def _close_window(self) -> None:
        sums, dynamics = self._sums, self._dynamics
        samples = sums[_SAMPLES] or math.nan  # with none, the voltages are NaN and go unused
        temperature_c = sums[_CELSIUS] / samples if sums[_SAMPLES] else 25.0
        resistance_ohm_ah = self._cell.resistance_ohm_ah * arrhenius(
            dynamics.activation_k[0], temperature_c
        )
        error_v = float(np.interp(temperature_c, dynamics.temperature_c, dynamics.error_v))
        past_v = self._unknown_past_c * resistance_ohm_ah * math.exp(-self._age_s / SETTLING_S)
        swing_v = resistance_ohm_ah * math.sqrt(sums[_SQUARES] / samples)
        lead_sigma = UNKNOWN_LEAD_H * max(sums[-1] / samples, 0.0) if sums[_SAMPLES] else 0.0
        self._ripple_c *= math.exp(-sums[_DURATION] / SETTLING_S)
        if sums[_SAMPLES]:
            variance = sums[_SQUARES] / samples - (sums[_CURRENTS] / samples) ** 2
            self._ripple_c = max(self._ripple_c, math.sqrt(abs(variance)))
        least, most = self._hysteresis.tolist()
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
            noise_v=past_v + 0.1 * swing_v + (self._lead_acid.doubt_v if self._lead_acid else 0.0),
            novelty=min(self._ripple_c / LIVELY_C + 2 * abs(sums[_COUNT]) / ERROR_SPAN, 1.0),
            unseen=self._unseen + (self._lead_acid.take_doubt() if self._lead_acid else 0.0),
        )
        moved, cells_v = self._cells[:, 0].copy(), self._cells[:, 1] / samples
        _correct(
            self._beliefs,
            self._curves,
            moved,
            cells_v,
            window,
            self.means,
            self.sigmas,
            self._surprises,
        )
        sums[:], self._cells[:], self._unseen = 0.0, 0.0, 0.0
        for n in np.flatnonzero(self._surprises >= LOST_WINDOWS).tolist():
            if self._age_s > SETTLING_S:  # what it learnt while lost is wrong too
                self.means[n], self.sigmas[n] = self._prior
            else:
                self._hysteresis[:] = -1.0, 1.0
            self._restart(n, 0.5, UNKNOWN_SIGMA)
        self._publish()

    def _start_at_an_end(self, now_c: float, cells_v: Floats) -> None:
        """A voltage far out on a steep end settles a vague start, which is too coarse to see it."""
        curves = bands.curves_of(self._cell)
        margin_v = UNRELAXED_V + 3 * abs(now_c) * self._cell.resistance_ohm_ah
        for n, voltage_v in enumerate(cells_v.tolist()):
            lowest, highest = bands.soc_interval(curves, voltage_v, margin_v)
            if highest - lowest < min(0.05, self.sigma[n] - 0.02):
                self._restart(n, (lowest + highest) / 2, max((highest - lowest) / 2, 0.01))
        self._publish()

    def _belief(self, n: int) -> Belief:
        return Belief(*(part[n] for part in self._beliefs))

    def _restart(self, n: int, soc: float, sigma: float) -> None:
        belief = self._belief(n)
        belief.means[:], belief.covariances[:] = self.means[n], np.diag(self.sigmas[n] ** 2)
        mixture.spread(belief, min(max(soc, 0.0), 1.0), sigma)
        self._surprises[n] = 0
        self._summarise(n)

    def _summarise(self, n: int) -> None:
        mixture.moments(self._belief(n), self.means[n], self.sigmas[n])

    def _publish(self) -> None:
        np.clip(self.means[:, SOC], 0, 1, out=self.soc)
        self.sigma[:] = self.sigmas[:, SOC]
        self.capacity_ah = self._cell.capacity_ah / self.means[:, SHRINK]
        doubts = self.sigmas / np.abs(self.means).clip(1e-9)
        sized, weighed = (
            doubts[:, SHRINK] < KNOWN_CAPACITY,
            doubts[:, RESISTANCE] < KNOWN_RESISTANCE,
        )
        self.learnt = {
            "current_offset_a": float(self.means[:, OFFSET].mean()) * self._cell.capacity_ah,
            "cells_capacity_ah": _where(sized, self.capacity_ah),
            "cells_capacity_sigma_ah": _where(sized, self.capacity_ah * doubts[:, SHRINK]),
            "cells_resistance_factor": _where(weighed, self.means[:, RESISTANCE]),
            "cells_excess_ah": excess_ah(self.soc, self.sigma, self.capacity_ah),
        }


def _where(known: NDArray[np.bool_], values: Floats) -> tuple[float, ...]:
    return tuple(np.where(known, values, np.nan).tolist())
