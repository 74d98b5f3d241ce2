"""The model-based SOC estimator: counts on every step, and corrects once a minute."""

import math
import zlib
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bms_daemon.cells.cell import Cell
from bms_daemon.common.state import State, numbers
from bms_daemon.estimators.kernel import Floats, kernel
from bms_daemon.estimators.soc import bands, mixture, watch
from bms_daemon.estimators.soc.circuit import curves_of
from bms_daemon.estimators.soc.gauge import excess_ah
from bms_daemon.estimators.soc.kalman import (
    ERROR,
    LEVEL,
    OFFSET,
    RESISTANCE,
    SHIFT,
    SHRINK,
    SOC,
    STATES,
    Window,
)
from bms_daemon.estimators.soc.lead_acid import LeadAcid
from bms_daemon.estimators.soc.mixture import COMPONENTS, Beliefs
from bms_daemon.estimators.soc.prior import prior_of
from bms_daemon.estimators.soc.tally import Tally, count
from bms_daemon.estimators.soc.tuning import TUNING, Tuning, as_record
from bms_daemon.settings.soc import Soc

UNKNOWN_SIGMA = 10.0
_LEARNT = {
    "shrink": (SHRINK, None),
    "offset_c": (OFFSET, "offset_prior_c"),
    "resistance": (RESISTANCE, "curves"),
}
"""Each state that outlasts a change of the model, and the premise whose change makes it void."""
_UPPER = np.triu_indices(STATES)


@kernel
def _correct(
    beliefs: Beliefs,
    curves: Floats,
    cells: Floats,
    window: Window,
    tuning: Tuning,
    means: Floats,
    watched: Floats,
) -> bool:
    """True if some cell's SOC has been found wrong."""
    misfits, work = np.zeros((len(means), 2)), np.zeros((4, max(STATES, COMPONENTS)))
    watch.share_curve(beliefs, means, tuning)
    for n in range(len(means)):
        mixture.advance(
            beliefs,
            n,
            curves,
            cells[0, n],
            cells[1, n],
            watched[n, watch.DRIFT],
            window,
            tuning,
            misfits[n],
            work,
        )
    return watch.count_surprises(watched, misfits, means, curves, cells, window, tuning)


class ModelSoc:
    """`soc` and `sigma` are per cell, and NaN until there has been a voltage to start from."""

    def __init__(self, cell: Cell, settings: Soc, cells: int, tuning: Tuning = TUNING) -> None:
        self._cell, self._curves = cell, curves_of(cell)
        self._tuning, self._record = tuning, as_record(tuning)
        self._per_as = 1 / (3600 * cell.capacity_ah)
        self._lead_acid = LeadAcid() if cell.traits.recovers_slowly else None
        self._offset_prior_c = settings.current_error_a / cell.capacity_ah
        self._prior = prior_of(cell, self._offset_prior_c, tuning)
        self._beliefs = Beliefs(
            np.zeros((cells, 2, COMPONENTS)),
            np.zeros((cells, 2, COMPONENTS, STATES)),
            np.zeros((cells, 2, COMPONENTS, STATES, STATES)),
            np.full(cells, tuning.misfit_odds),
        )
        self.soc, self.sigma = np.full(cells, np.nan), np.full(cells, np.nan)
        self.means, self.sigmas = np.zeros((cells, STATES)), np.zeros((cells, STATES))
        self._own_sigma, self._watched = np.zeros(cells), np.zeros((cells, 4))
        self._tally = Tally(cell, cells, tuning)
        self._at_start = self._priors(cells)
        """Each cell's opinions, before any voltage has been taken in under the start's SOC."""
        self._started = self._heard = self._counting = False
        self.capacity_ah = np.full(cells, cell.capacity_ah)
        self.learnt: dict[str, Any] = {}
        """Fields of Estimates that change only once a window."""

    def start(self, soc: float | Floats, sigma: float | Floats) -> None:
        self._begin(soc, sigma, afresh=True)

    def resume(self, soc: float | Floats, sigma: float | Floats) -> None:
        """After `restore`. What was learnt of the curve stays tied to the SOC."""
        self._begin(soc, sigma, afresh=False)

    def take_over(self, other: "ModelSoc") -> None:
        """Go on from a filter that has another model of the same cells.

        What holds under both is the sensor's offset, how the cells differ, and the charge to full.
        """
        means, covariances = self._at_start
        ratio = other._cell.capacity_ah / self._cell.capacity_ah
        means[:, :, OFFSET] = ratio * other.means[:, OFFSET, None]
        offset_c = np.maximum(ratio * other.sigmas[:, OFFSET, None], self._offset_prior_c / 20)
        covariances[:, :, OFFSET, OFFSET] = offset_c**2
        means[:, :, SHRINK] = other.means[:, SHRINK, None] / np.median(other.means[:, SHRINK])
        self._tally.hysteresis[:] = other._tally.hysteresis
        room_ah = (1 - other.soc) * other.capacity_ah
        soc = 1 - room_ah * means[:, 0, SHRINK] / self._cell.capacity_ah
        self.start(soc, np.hypot(other.sigma, self._tuning.handover_sigma * (1 - soc)))

    def state(self) -> State:
        means, covariances = zip(*map(self._opinions, range(len(self.soc))), strict=True)
        learnt = {
            name: [self.means[:, k].tolist(), self.sigmas[:, k].tolist()]
            for name, (k, _) in _LEARNT.items()
        }
        return {
            **self._premises(),
            **learnt,
            "hysteresis": self._tally.hysteresis.tolist(),
            "means": np.ravel(means).tolist(),
            "covariances": np.array(covariances)[:, :, *_UPPER].ravel().tolist(),
            "odds": self._beliefs.odds.tolist(),
        }

    def wrote(self, state: State) -> bool:
        """The state is that of a filter with this very model."""
        return all(state.get(name) == own for name, own in self._premises().items())

    def restore(self, state: State, unseen: float) -> None:
        """What it had learnt. `unseen` SOC may have moved since. `resume` must follow."""
        cells, premises = len(self.soc), self._premises()
        hysteresis = numbers(state["hysteresis"], 2)
        means, covariances = self._priors(cells)
        if self.wrote(state):
            means = numbers(state["means"], cells, 2, STATES)
            upper = numbers(state["covariances"], cells, 2, len(_UPPER[0]))
            covariances[:, :, *_UPPER] = covariances[:, :, *_UPPER[::-1]] = upper
            if np.linalg.eigvalsh(covariances).min() < -1e-9:
                raise ValueError("a saved covariance is impossible")
            self._beliefs.odds[:] = numbers(state["odds"], cells)
        else:
            for name, (k, premise) in _LEARNT.items():
                if premise is None or state[premise] == premises[premise]:
                    mean, sigma = numbers(state[name], 2, cells, 1)
                    # It was learnt under another model, and has some of that model's errors in it.
                    means[:, :, k] = mean
                    covariances[:, :, k, k] = np.maximum(sigma**2, covariances[:, :, k, k] / 4)
        self._at_start = means, covariances
        reach = 2 * unseen / self._cell.dynamics.hysteresis_span * np.array([-1, 1])
        self._tally.hysteresis[:] = (hysteresis + reach).clip(-1, 1)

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
        now_c, per_as, tally = current_a / self._cell.capacity_ah, self._per_as, self._tally
        guessing = not self._started
        if not self._heard and math.isfinite(current_a + temperature_c + cells_v.sum()):
            self._hear(now_c, cells_v)
        elif guessing:
            return 0.0
        if unseen_as:
            tally.unseen += unseen_as * per_as
        if self._lead_acid:
            per_as *= self._lead_acid.stored(per_as * charge_as.item(0), self.soc.item(0), dt_s)
        due = count(
            tally.sums,
            tally.cells,
            self.means,
            self.soc,
            charge_as,
            cells_v,
            per_as,
            dt_s,
            now_c,
            temperature_c,
        )
        if guessing or due:
            before = self.soc.copy()
            self._close_window()
            self._publish()
            return 0.0 if guessing else float(np.abs(self.soc - before).max())
        return 0.0

    def mark_full(self, current_a: float, cells_v: Floats) -> None:
        """A cell that holds its full voltage at a tail current is at 1, whatever the model says."""
        if not self._started:
            return
        tuning = self._tuning
        self._close_window()
        self._publish()
        full_v, curves = self._cell.full_v, bands.curves_of(self._cell)
        # A gentle charge voltage stops short of full, but where all makes still nearly agree.
        least_v = max(np.nanmax(cells_v) - tuning.tail_error_v, full_v - tuning.short_of_full_v)
        for n in np.flatnonzero(cells_v >= min(least_v, full_v)).tolist():
            soc, sigma = 1.0, tuning.full_sigma
            if cells_v[n] < full_v:
                lowest, highest = bands.soc_interval(curves, cells_v[n], tuning.tail_error_v)
                soc, sigma = (lowest + highest) / 2, max((highest - lowest) / 3, sigma)
            if abs(soc - self.soc[n]) < min(4 * self.sigma[n] + 0.02, tuning.teaches_within):
                mixture.pin(self._beliefs, n, soc, sigma, tuning.tail)
            else:
                self._restart(n, soc, sigma)
        self._publish()

    def _premises(self) -> State:
        return {
            "curves": zlib.crc32(self._curves.round(6).tobytes()),
            "offset_prior_c": self._offset_prior_c,
            "prior": zlib.crc32(np.float32(self._prior[1]).tobytes()),
        }

    def _begin(self, soc: float | Floats, sigma: float | Floats, afresh: bool) -> None:
        socs, sigmas, _ = np.broadcast_arrays(soc, np.maximum(sigma, 1e-4), self.soc)
        for n in range(len(self.soc)):
            self._at_start[0][n], self._at_start[1][n] = self._opinions(n)
            self._restart(n, socs[n], sigmas[n], afresh=afresh)
        self._watched[:, watch.FRESH] = 1
        self._publish()
        self._started = True

    def _hear(self, now_c: float, cells_v: Floats) -> None:
        """Gather a vague start where the voltage allows: it is too coarse to see a steep curve."""
        tuning, curves = self._tuning, bands.curves_of(self._cell)
        # A pack that is first met idle has mostly stood behind open contactors.
        rested = not self._started and abs(now_c) < tuning.resting_c
        if not self._started:
            self.start(0.5, UNKNOWN_SIGMA)
        if rested and self._lead_acid:
            self._lead_acid.has_rested()
        margin_v = tuning.unrelaxed_v + 3 * abs(now_c) * self._cell.resistance_ohm_ah
        margin_v, widest = (tuning.rested_v, 0.1) if rested else (margin_v, 0.05)
        for n, voltage_v in enumerate(cells_v.tolist()):
            lowest, highest = bands.soc_interval(curves, voltage_v, margin_v)
            at_an_end = abs((lowest + highest) / 2 - 0.5) > tuning.steep_from
            if at_an_end and highest - lowest < min(widest, self.sigma[n] - 0.02):
                self._restart(n, (lowest + highest) / 2, max((highest - lowest) / 2, 0.01))
        self._watched[:, watch.FRESH] = 1
        self._publish()
        self._tally.begin(now_c, rested)
        self._heard = True

    def _close_window(self) -> None:
        doubt_v = 0.0
        if self._lead_acid:
            doubt_v = self._lead_acid.doubt_v
            self._tally.unseen += self._lead_acid.take_doubt()
        window, cells = self._tally.close(doubt_v)
        beliefs, watched = self._beliefs, self._watched
        if _correct(beliefs, self._curves, cells, window, self._record, self.means, watched):
            lost = np.flatnonzero(watched[:, watch.SURPRISES] > 1).tolist()
            if len(lost) == len(watched) and watched[:, watch.FRESH].all():
                self._tally.hysteresis[:] = -1.0, 1.0  # it was used while nothing watched
            for n in lost:
                self._find_again(n)
            again = np.array([np.zeros(len(watched)), np.full(len(watched), np.nan)])
            again[1, lost] = cells[1, lost]  # so that no vague SOC is shown for a minute
            window = window._replace(duration_s=0.0, travelled=0.0, unseen=0.0)
            _correct(beliefs, self._curves, again, window, self._record, self.means, watched)

    def _find_again(self, n: int) -> None:
        """What the cell's filters made of its voltage while they had the wrong SOC is wrong too."""
        _, since_fit, fresh, _ = self._watched[n]
        means, covariances = self._opinions(n, at_start=fresh)
        void = [OFFSET] if fresh or since_fit < UNKNOWN_SIGMA / 2 else range(STATES)
        for k in void:
            means[:, k], covariances[:, k], covariances[:, :, k] = self._prior[0][:, k], 0, 0
        block = np.ix_(range(2), void, void)
        covariances[block] = self._prior[1][block]
        self._beliefs.odds[n] = min(self._beliefs.odds[n], self._tuning.misfit_odds)
        self._restart(n, self.soc[n], self._tuning.lost_soc, (means, covariances))

    def _priors(self, cells: int) -> tuple[Floats, Floats]:
        means, covariances = (np.repeat(part[None], cells, axis=0) for part in self._prior)
        return means, covariances

    def _opinions(self, n: int, at_start: bool = False) -> tuple[Floats, Floats]:
        means, covariances = (part[n].copy() for part in self._at_start)
        if at_start or not self._started:
            return means, covariances
        for opinion in range(2):
            mixture.collapse(self._beliefs, n, float(opinion), means[opinion], covariances[opinion])
        return means, covariances

    def _lay(self, n: int, means: Floats, covariances: Floats) -> None:
        for opinion in range(2):
            weights, *parts = (part[n, opinion] for part in self._beliefs[:3])
            mean, covariance = means[opinion].copy(), covariances[opinion].copy()
            mixture.spread(weights, parts[0], parts[1], mean, covariance, self._tuning.spacing)

    def _restart(
        self,
        n: int,
        soc: float,
        sigma: float,
        opinions: tuple[Floats, Floats] | None = None,
        afresh: bool = True,
    ) -> None:
        means, covariances = opinions or self._opinions(n)
        if afresh or not covariances[:, SOC, SOC].all():
            covariances[:, [SOC, ERROR]] = covariances[:, :, [SOC, ERROR]] = 0
            covariances[:, SOC, SOC], covariances[:, ERROR, ERROR] = sigma**2, 1.0
            means[:, SOC], means[:, ERROR] = min(max(soc, 0.0), 1.0), 0.0
            self._watched[n] = 0, UNKNOWN_SIGMA, 0, 0  # its voltage has yet to fit anywhere
        else:
            misfit = 1 / (1 + math.exp(-self._beliefs.odds[n]))
            shares = np.array([1 - misfit, misfit])
            apart = means[:, SOC] - shares @ means[:, SOC]
            held = shares @ (covariances[:, SOC, SOC] + apart**2)
            covariances[:, SOC, SOC] += max(sigma**2 - held, 0.0)
            means[:, SOC] = soc + apart
        self._lay(n, means, covariances)

    def _publish(self) -> None:
        tuning, means, sigmas = self._tuning, self.means, self.sigmas
        mixture.summarise(self._beliefs, means, sigmas, self._own_sigma)
        means[:, SOC].clip(0, 1, out=self.soc)
        self.sigma[:] = sigmas[:, SOC]
        self.capacity_ah = self._cell.capacity_ah / means[:, SHRINK]
        doubt = sigmas[:, SHRINK] / means[:, SHRINK]
        sized = doubt < tuning.known_capacity
        weighed = sigmas[:, RESISTANCE] < tuning.known_resistance * means[:, RESISTANCE]
        usual = (means.sum(axis=0) / len(means)).tolist()
        misfit = max(
            2 * float(self._beliefs.odds.sum()) / len(means) / tuning.most_odds,
            abs(usual[LEVEL]) / tuning.misfit_level_v,
            max(map(abs, usual[SHIFT:])) / tuning.misfit_shift,
        )
        self._counting = misfit > (0.5 if self._counting else 1.0)
        self.learnt = {
            "soc_by_counting": self._counting,
            "cells_soc_sigma": tuple(self._own_sigma.tolist()),
            "current_offset_a": usual[OFFSET] * self._cell.capacity_ah,
            "cells_capacity_ah": _where(sized, self.capacity_ah),
            "cells_capacity_sigma_ah": _where(sized, self.capacity_ah * doubt),
            "cells_resistance_factor": _where(weighed, means[:, RESISTANCE]),
            "cells_excess_ah": excess_ah(self.soc, self._own_sigma, self.capacity_ah),
        }


def _where(known: NDArray[np.bool_], values: Floats) -> tuple[float, ...]:
    return tuple(np.where(known, values, np.nan).tolist())
