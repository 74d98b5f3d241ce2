"""The observer's step, for all cells of a string."""

import math
from typing import NamedTuple

import numpy as np

from bms_daemon.cells.electrochemistry import Electrochemistry
from bms_daemon.common.state import State, numbers
from bms_daemon.estimators.anode.correction import (
    LEAST_SOC_SIGMA,
    RESTING_C,
    correct,
    forget,
    start_belief,
)
from bms_daemon.estimators.anode.deviation import sigma_v
from bms_daemon.estimators.anode.limit import allowed_a_m2, is_no_worse, standing
from bms_daemon.estimators.anode.model import (
    MAX_STEP_S,
    Cell,
    advance,
    rest_at,
    set_temperature,
    terminal_v,
)
from bms_daemon.estimators.anode.parameters import discretise, set_limit
from bms_daemon.estimators.anode.records import (
    BELIEF,
    ELECTRODE,
    NEGATIVE,
    POSITIVE,
    SLOWDOWN,
    SPINEL,
    Records,
)
from bms_daemon.estimators.kernel import Floats, kernel
from bms_daemon.settings.anode import Anode

MAX_GAP_S = 1800.0
"""After a longer step a mean current says too little, and the model starts again from rest."""
_MAX_FRAME_S = 30.0
_MOST_PER_S = 0.1  # of the capacity; beyond this a current is not a reading
_LOWEST_V, _HIGHEST_V = -1.0, 3.5  # beyond these, only the model's walls set the value
_COLDEST_C, _HOTTEST_C = -60.0, 120.0


class AnodeEstimate(NamedTuple):
    """NaN means unknown."""

    potential_v: Floats
    """Of each cell's negative electrode at the separator, against Li/Li+. It plates below 0."""
    sigma_v: Floats
    charge_limit_a: float
    """Infinite while every cell has room for the configured maximum."""


class AnodeObserver:
    """Follows a string of like cells. `model` is scaled to `capacity_ah` by electrode area."""

    def __init__(
        self,
        model: Electrochemistry,
        settings: Anode,
        cells: int,
        capacity_ah: float,
        max_charge_a: float,
    ) -> None:
        self._designs, self._materials = discretise(model, settings, capacity_ah, max_charge_a)
        self._electrodes = np.zeros((cells, 2), ELECTRODE)
        self._spinels = np.zeros(cells, SPINEL)
        self._beliefs = np.zeros(cells, BELIEF)
        self._copies = np.zeros(2, ELECTRODE)

    @property
    def model_v(self) -> Floats:
        """The voltage that the model gave each cell, before it saw the last reading."""
        return np.array(self._beliefs["voltage_v"])

    @property
    def slowdown(self) -> Floats:
        """How many times slower than its parameters each cell's negative is found to react."""
        return np.asarray(np.exp(self._beliefs["error"][:, SLOWDOWN]))

    def stop(self) -> None:
        """The next step, whenever it comes, starts from rest."""
        self._beliefs["started"] = False

    def set_limit(self, settings: Anode, max_charge_a: float) -> None:
        set_limit(self._designs, settings, max_charge_a)

    def restore(self, state: State) -> None:
        slowdown = numbers(state["slowdown"], len(self._beliefs), least=1)
        self._beliefs["error"][:, SLOWDOWN] = np.log(slowdown)

    def step(
        self,
        dt_s: float,
        mean_current_a: float,
        current_a: float,
        cells_v: Floats,
        temperature_c: float,
        soc: Floats,
        soc_sigma: Floats,
    ) -> AnodeEstimate:
        """Advance by `dt_s` at the mean current, then read the cells at the present one."""
        cells = len(self._beliefs)
        if not len(cells_v) == len(soc) == len(soc_sigma) == cells:
            raise ValueError(f"expected a voltage, an SOC and its sigma for each of {cells} cells")
        potentials_v, sigmas_v = np.empty(cells), np.empty(cells)
        limit_a = _step(
            self._designs,
            self._materials,
            self._electrodes,
            self._spinels,
            self._beliefs,
            self._copies,
            float(dt_s),
            float(mean_current_a),
            float(current_a),
            float(temperature_c),
            cells_v,
            soc,
            soc_sigma,
            potentials_v,
            sigmas_v,
        )
        return AnodeEstimate(potentials_v, sigmas_v, limit_a)


@kernel
def _step(
    designs: Records,
    materials: Records,
    electrodes: Records,
    spinels: Records,
    beliefs: Records,
    copies: Records,
    dt_s: float,
    mean_current_a: float,
    current_a: float,
    temperature_c: float,
    cells_v: Floats,
    soc: Floats,
    soc_sigma: Floats,
    potentials_v: Floats,
    sigmas_v: Floats,
) -> float:
    design = designs[0]
    known = _COLDEST_C <= temperature_c <= _HOTTEST_C
    if known:
        set_temperature(design, materials[NEGATIVE], materials[POSITIVE], temperature_c)
    mean_a_m2, now_a_m2 = mean_current_a / design.area_m2, current_a / design.area_m2
    known &= abs(now_a_m2) <= _MOST_PER_S * design.capacity_as_m2
    # A limit stands until the next frame, so it must look that much further.
    horizon_s = design.look_ahead_s + (min(dt_s, _MAX_FRAME_S) if dt_s > 0 else 0.0)

    limit_a_m2, all_known = design.max_a_m2, True
    first = int(design.last_worst_cell)
    tried = math.inf, math.inf, math.inf  # the standing of a cell that can take `limit_a_m2`
    for turn in range(len(beliefs)):
        n = (first + turn) % len(beliefs)
        cell = Cell(
            design,
            materials[NEGATIVE],
            materials[POSITIVE],
            electrodes[n, NEGATIVE],
            electrodes[n, POSITIVE],
            spinels[n],
            beliefs[n],
        )
        potentials_v[n] = sigmas_v[n] = math.nan
        if math.isfinite(soc[n]) and math.isfinite(soc_sigma[n]):
            doubt = min(max(soc_sigma[n], LEAST_SOC_SIGMA), 0.5)
            step_s = _follow(cell, mean_a_m2, dt_s, min(max(soc[n], 0.0), 1.0), doubt)
            if known:
                potentials_v[n] = _observe(cell, mean_a_m2, now_a_m2, cells_v[n], step_s)
        else:
            cell.belief.started = False
        if math.isnan(potentials_v[n]):
            all_known = False
            continue
        potentials_v[n] = min(max(potentials_v[n], _LOWEST_V), _HIGHEST_V)
        disputed_v = potentials_v[n] - cell.negative.potential_v[0] if design.plain else 0.0
        sigmas_v[n] = sigma_v(cell, cell.negative) + abs(disputed_v)
        own = standing(cell, potentials_v[n], sigmas_v[n])
        if is_no_worse(own, tried):
            continue
        allowed = allowed_a_m2(cell, copies, limit_a_m2, horizon_s)
        if allowed < limit_a_m2 or own[0] < tried[0]:
            tried = own
            limit_a_m2, design.last_worst_cell = allowed, n
    design.last_limit_a_m2 = limit_a_m2
    if not all_known:
        return math.nan
    return float(limit_a_m2 * design.area_m2) if limit_a_m2 < design.max_a_m2 else math.inf


@kernel
def _follow(cell: Cell, mean_a_m2: float, dt_s: float, soc: float, soc_sigma: float) -> float:
    """Bring the model up to the present. Returns the time advanced: 0 if it had to start anew."""
    moved_soc = mean_a_m2 * dt_s / cell.design.capacity_as_m2
    if (
        cell.belief.started
        and 0 <= dt_s <= MAX_GAP_S
        and abs(moved_soc) <= min(_MOST_PER_S * dt_s, 1.0)
    ):
        forget(cell, soc, soc_sigma, moved_soc, dt_s)
        advance(cell, mean_a_m2, dt_s, MAX_STEP_S)
        return dt_s
    rest_at(cell, soc)
    start_belief(cell, soc_sigma)
    return 0.0


@kernel
def _observe(
    cell: Cell, mean_a_m2: float, now_a_m2: float, measured_v: float, dt_s: float
) -> float:
    """The negative potential at the separator."""
    model_v = cell.belief.voltage_v = terminal_v(cell, now_a_m2, dt_s > 0)
    cell.belief.started = math.isfinite(model_v)
    if not cell.belief.started:
        return math.nan
    potential_v: float = cell.negative.potential_v[0]
    plain_v = potential_v + model_v - measured_v  # Vp − Vb
    cell.belief.unmodelled_v = 0.0
    if dt_s == 0 and abs(now_a_m2) < RESTING_C * cell.design.capacity_as_m2 / 3600:
        # The charger may start at once, and only a rest tells a low voltage from a fast anode.
        dt_s, mean_a_m2 = 1.0, now_a_m2
    if dt_s > 0 and math.isfinite(measured_v):
        unsteady = abs(now_a_m2 - mean_a_m2) / (max(abs(now_a_m2), abs(mean_a_m2)) + 1e-9)
        potential_v += correct(cell, model_v, measured_v, unsteady, dt_s)
    if cell.design.plain:
        cell.belief.unmodelled_v = min(plain_v - potential_v, 0.0)
        return plain_v if math.isfinite(plain_v) else math.nan
    return float(potential_v + cell.belief.unmodelled_v)
