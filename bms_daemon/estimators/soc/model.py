"""The model-based SOC estimator: counts on every step, and corrects once a minute."""

import math
import zlib
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bms_daemon.cells.cell import Cell
from bms_daemon.common.state import State, numbers
from bms_daemon.estimators.kernel import Floats, kernel
from bms_daemon.estimators.soc import bands, mixture
from bms_daemon.estimators.soc.circuit import curves_of
from bms_daemon.estimators.soc.gauge import excess_ah
from bms_daemon.estimators.soc.lead_acid import LeadAcid
from bms_daemon.estimators.soc.mixture import (
    COMPONENTS,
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
from bms_daemon.estimators.soc.tally import RESTING_C, SETTLING_S, Tally
from bms_daemon.settings.soc import Soc

UNKNOWN_SIGMA = 10.0
LOST_SIGMAS, LOST_WINDOWS = 4.0, 30
"""After this many surprises in a row the belief is wrong, and the cell starts from nothing."""
HARD_CHARGE_C = 0.1
DOUBTED_WINDOWS = 3
"""A start that was given or restored is dropped if it is contradicted this often at once."""
OTHER_CELL_V = 0.005
"""How far the user's cell may lie from a preset's."""
GAP_AT_REST = 0.75
"""A preset's branches come from slow tests, which hold them further apart than a rest does."""
FULL_SIGMA, TEACHES_WITHIN, UNRELAXED_V, RESTED_V = 0.004, 0.2, 0.1, 0.03
_LEARNT = {
    "shrink": (SHRINK, None),
    "offset_c": (OFFSET, "offset_prior_c"),
    "resistance": (RESISTANCE, "curves"),
    "gap": (GAP, "curves"),
    "level_v": (LEVEL, "curves"),
}
"""Each state that is saved, and the premise whose change makes it void."""
KNOWN_CAPACITY, KNOWN_RESISTANCE = 0.02, 0.15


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
        if residual <= LOST_SIGMAS:
            surprises[n] = 0
        elif window.drives_c.max() < HARD_CHARGE_C:  # a hard charge can explain any voltage
            surprises[n] += 1
        mixture.moments(belief, means[n], sigmas[n])


class ModelSoc:
    """`soc` and `sigma` are per cell, and NaN until there has been a voltage to start from."""

    def __init__(self, cell: Cell, settings: Soc, cells: int) -> None:
        self._cell, self._curves = cell, curves_of(cell)
        self._capacity_as = 3600 * cell.capacity_ah
        self._lead_acid = LeadAcid() if cell.traits.recovers_slowly else None
        self.soc, self.sigma = np.full(cells, np.nan), np.full(cells, np.nan)
        self.means, self.sigmas = np.zeros((cells, STATES)), np.zeros((cells, STATES))
        self.means[:, [SHRINK, RESISTANCE, GAP]] = 1.0
        if cell.dynamics.typical:
            self.means[:, GAP] = GAP_AT_REST
        self.sigmas[:, GAP] = 0.4 if cell.dynamics.typical else 0.03
        self.sigmas[:, LEVEL] = OTHER_CELL_V if cell.dynamics.typical else 0.001
        self.sigmas[:, OFFSET] = settings.current_error_a / cell.capacity_ah
        self.sigmas[:, SHRINK] = 0.08 if cell.dynamics.typical and not cell.measured else 0.02
        self.sigmas[:, RESISTANCE] = 0.5 if cell.dynamics.typical else 0.15
        self.sigmas[:, HYSTERESIS] = 1.0
        self._prior = self.means[0].copy(), self.sigmas[0].copy()
        self._beliefs = Belief(
            np.zeros((cells, COMPONENTS)),
            np.zeros((cells, COMPONENTS, STATES)),
            np.zeros((cells, COMPONENTS, STATES, STATES)),
        )
        self._tally, self._surprises = Tally(cell, cells), np.zeros(cells)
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
            for name, (k, _) in _LEARNT.items()
        }
        return {
            "curves": zlib.crc32(self._curves.round(6).tobytes()),
            "offset_prior_c": float(self._prior[1][OFFSET]),
            "hysteresis": self._tally.hysteresis.tolist(),
            **learnt,
        }

    def restore(self, state: State, unseen: float) -> None:
        """What it had learnt. `unseen` SOC may have moved since. `start` must follow."""
        own = self.state()
        for name, (k, premise) in _LEARNT.items():
            if premise is None or state[premise] == own[premise]:
                self.means[:, k], self.sigmas[:, k] = numbers(state[name], 2, len(self.soc))
        reach = 2 * unseen / self._cell.dynamics.hysteresis_span * np.array([-1, 1])
        self._tally.hysteresis = (numbers(state["hysteresis"], 2) + reach).clip(-1, 1)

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
        if guessing := not self._started:
            if not first:
                return 0.0
            self.start(0.5, UNKNOWN_SIGMA)
        now_c, per_as = current_a / self._cell.capacity_ah, 1 / self._capacity_as
        if first:
            self._heard = True
            # A pack that is first met idle has mostly stood behind open relays.
            rested = guessing and abs(now_c) < RESTING_C
            self._narrow(now_c, cells_v, rested)
            self._tally.begin(now_c, rested)
        if self._lead_acid:
            per_as *= self._lead_acid.stored(per_as * charge_as.item(0), self.soc.item(0), dt_s)
        self._tally.unseen += unseen_as / self._capacity_as
        due = self._tally.add(
            dt_s, charge_as, per_as, now_c, cells_v, temperature_c, self.means, self.soc
        )
        if guessing or due:
            before = self.soc.copy()
            self._close_window()
            return 0.0 if guessing else float(np.abs(self.soc - before).max())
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
        doubt_v = 0.0
        if self._lead_acid:
            doubt_v = self._lead_acid.doubt_v
            self._tally.unseen += self._lead_acid.take_doubt()
        window, moved, cells_v = self._tally.close(doubt_v)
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
        for n in np.flatnonzero(self._surprises >= LOST_WINDOWS).tolist():
            if self._tally.age_s > SETTLING_S:  # what it learnt while lost is wrong too
                self.means[n], self.sigmas[n] = self._prior
            else:
                self._tally.hysteresis[:] = -1.0, 1.0
            self._restart(n, 0.5, UNKNOWN_SIGMA)
        self._publish()

    def _narrow(self, now_c: float, cells_v: Floats, rested: bool) -> None:
        """Gather a vague start where the voltage allows: it is too coarse to see a steep curve."""
        curves = bands.curves_of(self._cell)
        margin_v = UNRELAXED_V + 3 * abs(now_c) * self._cell.resistance_ohm_ah
        margin_v, widest = (RESTED_V, 0.2) if rested else (margin_v, 0.05)
        for n, voltage_v in enumerate(cells_v.tolist()):
            lowest, highest = bands.soc_interval(curves, voltage_v, margin_v)
            if highest - lowest < min(widest, self.sigma[n] - 0.02):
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
