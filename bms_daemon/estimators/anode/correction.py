"""What the measured voltage and the SOC estimate add to the model.

The patent takes the negative potential as Vp − Vb, which lays every error of the model on the
negative. That is right for a cell that has aged, and far wrong where Vp is poorly known. Here a
Kalman filter divides the difference between measured and modelled voltage among four errors,
by how large each may be and how each shows:

SLOWDOWN    ln of how many times slower the negative reacts than its parameters say. It goes back
            into the model, so the look-ahead knows it too. It is never below 0: no voltage can
            make the observer bolder than its parameters.
SOC_GAP     the model's SOC less the SOC estimate. It fades, so the model cannot drift.
OFFSET      error of the open-circuit voltage, in standard deviations. One of them is worth more
            volts where the positive's curve is steep. It may explain a low voltage in full, but
            a high one only so far: the rest is laid on the negative.
RESISTANCE  relative error of all overvoltage outside the negative's reaction.
"""

import math

from bms_daemon.estimators.anode.lookup import open_circuit
from bms_daemon.estimators.anode.model import Cell, shift_soc, stoichiometry
from bms_daemon.estimators.anode.records import (
    ERRORS,
    OFFSET,
    RESISTANCE,
    SLICES,
    SLOWDOWN,
    SOC_GAP,
    SURFACE,
    Record,
)
from bms_daemon.estimators.kernel import kernel

SLOWDOWN_SIGMA = 0.6  # so two sigma cover a negative that has become 3.3 times slower
MAX_SLOWDOWN = math.log(30)
NOISE_V = 0.002  # in a reading that stands for one second
OUTLIER_SIGMAS = 3.0
LEAST_SOC_SIGMA = 0.002
RESTING_C = 0.02  # a discharge below this rate counts as rest
_FLAT_V, _STEEP_V = 0.5, 2.0  # per unit of SOC
_JUMP_SOC = 0.02  # a gap this much wider than allowed means that the estimate has jumped
_JUMP_V = 0.05  # how far off the voltage may then be
_KNEE_PER_SOC = 20.0  # after a rest, how fast the fear of an unexpected knee comes back
_BEND = 0.5  # the rest curve is no straight line, so a move along it may miss by this share
_OFF_CURVE_V = 0.3  # no error of the parameters puts the model this far above the cell
_OVERRUN_SOC = 0.01  # how far beyond empty or full the model may go

# Each error's correlation length, in capacities of charge and in time.
_MEMORY_SOC = (4.0, 20.0, 0.2, 2.0)
_MEMORY_S = (86_400.0, 172_800.0, 3_600.0, 86_400.0)
_FADING = tuple((1 / soc, 1 / s) for soc, s in zip(_MEMORY_SOC, _MEMORY_S, strict=True))


@kernel
def _prior_sigma(cell: Cell, error: int, soc_sigma: float) -> float:
    return float((SLOWDOWN_SIGMA, soc_sigma, 1.0, cell.design.resistance_sigma)[error])


@kernel
def start_belief(cell: Cell, soc_sigma: float) -> None:
    """Forget all but the slowdown: ageing does not go away."""
    belief = cell.belief
    for a in range(ERRORS):
        if a != SLOWDOWN:
            belief.error[a] = 0.0
        for b in range(ERRORS):
            belief.covariance[a, b] = 0.0
        belief.covariance[a, a] = _prior_sigma(cell, a, soc_sigma) ** 2
    belief.charged_soc = 0.0
    cell.negative.kinetics = math.exp(-belief.error[SLOWDOWN])


@kernel
def forget(cell: Cell, soc: float, soc_sigma: float, moved_soc: float, dt_s: float) -> None:
    """Before a step: let each error fade, and draw the model towards the SOC estimate."""
    belief = cell.belief
    gap = belief.error[SOC_GAP] = belief.soc + moved_soc - soc
    widest = 0.0 if cell.design.plain else OUTLIER_SIGMAS * soc_sigma
    if abs(gap) > widest + _JUMP_SOC:
        # What was learned at so wrong an SOC is in doubt, but not the ageing that a step of the
        # current showed: its high voltage may be what misled the estimate.
        known = belief.covariance[SLOWDOWN, SLOWDOWN]
        start_belief(cell, soc_sigma)
        belief.covariance[SLOWDOWN, SLOWDOWN] = known
        belief.covariance[OFFSET, OFFSET] += (_JUMP_V / cell.design.offset_sigma_v) ** 2
    for a in range(ERRORS):
        kept = 1 / (1 + abs(moved_soc) * _FADING[a][0] + dt_s * _FADING[a][1])
        _scale(belief, a, kept)
        belief.covariance[a, a] += (1 - kept**2) * _prior_sigma(cell, a, soc_sigma) ** 2
        # A file's voltage stays too high. If that faded, the ageing would be unlearnt in its place.
        low = a == OFFSET and -OUTLIER_SIGMAS < belief.error[a] < 0
        if a != SLOWDOWN and not (low and cell.design.hidden_sigma_v > 0):
            belief.error[a] *= kept
    charging = moved_soc > RESTING_C * dt_s / 3600
    belief.charged_soc = belief.charged_soc + moved_soc if charging else 0.0

    # The model is never less sure than the estimate, nor further from it than that allows.
    if belief.covariance[SOC_GAP, SOC_GAP] > soc_sigma**2:
        narrowed = soc_sigma / math.sqrt(belief.covariance[SOC_GAP, SOC_GAP])
        if narrowed < 0.5:  # the estimate has found its SOC, and what was mistaken for that follows
            found = narrowed**2 * belief.error[SOC_GAP]
            _bound(belief, SOC_GAP, found, found)
            belief.error[SLOWDOWN] = min(max(belief.error[SLOWDOWN], 0.0), MAX_SLOWDOWN)
        _scale(belief, SOC_GAP, narrowed)
    lowest, highest = -min(widest, soc + _OVERRUN_SOC), min(widest, 1 - soc + _OVERRUN_SOC)
    belief.error[SOC_GAP] = min(max(belief.error[SOC_GAP], lowest), highest)
    shift_soc(cell, belief.error[SOC_GAP] - gap)


@kernel
def _scale(belief: Record, error: int, factor: float) -> None:
    for other in range(ERRORS):
        belief.covariance[error, other] *= factor
        belief.covariance[other, error] *= factor


@kernel
def slowdown_effect_v(design: Record, negative: Record, slower: float) -> float:
    """dη/d(ln slowdown) = (2RT/F) j / √(j² + 4 j0²), for a negative `slower` times slower."""
    current = exchange = 0.0
    for k in range(SLICES):
        current += negative.reaction_a_m2[k]
        exchange += negative.exchange_a_m2[k]
    return float(design.thermal_v * current / math.sqrt(current**2 + 4 * (exchange / slower) ** 2))


@kernel
def mean_surface(material: Record, electrode: Record) -> float:
    mean = 0.0
    for k in range(SLICES):
        mean += material.share[k] * electrode.lithium[SURFACE, k]
    return mean


@kernel
def _set_effects(cell: Cell, model_v: float) -> float:
    """Set the rise of the cell's voltage for one unit of each error.

    Returns how far Vp would lie off a gentle slope if the cell were fuller than thought. At the
    knee of LFP's curve that is volts, and the reading then says nothing about the negative.
    """
    design, negative_material, positive_material, negative, positive, _, belief = cell
    y = mean_surface(positive_material, positive)
    mean_y = stoichiometry(positive_material, belief.soc)
    positive_v, positive_slope_v = open_circuit(design, positive_material, y)
    surface_doubt = design.surface_sigma * abs(y - mean_y)

    belief.effect_v[SLOWDOWN] = slowdown_effect_v(design, negative, 1.0)
    # The slope at rest. The surfaces' slope jumps with the current, and so would explain ageing.
    mean_x = stoichiometry(negative_material, belief.soc)
    belief.effect_v[SOC_GAP] = (
        open_circuit(design, positive_material, mean_y)[1] * positive_material.swing
        - min(open_circuit(design, negative_material, mean_x)[1], 0.0) * negative_material.swing
    )
    # On a plateau, hysteresis would pass for tens of points of SOC. The plain method's Vp
    # follows from the SOC estimate alone.
    if belief.effect_v[SOC_GAP] < _FLAT_V or design.plain:
        belief.effect_v[SOC_GAP] = 0.0
    belief.effect_v[OFFSET] = design.offset_sigma_v + abs(positive_slope_v) * surface_doubt
    belief.effect_v[RESISTANCE] = model_v + negative.potential_v[0] - positive_v

    # However unsure the SOC, the step from rest into a charge is no knee, and shows the ageing.
    soc_reach = design.knee_reach_soc + min(
        OUTLIER_SIGMAS * math.sqrt(belief.covariance[SOC_GAP, SOC_GAP]),
        _KNEE_PER_SOC * belief.charged_soc,
    )
    fuller = max(y + soc_reach * positive_material.swing - surface_doubt, 0.0)
    gentle_slope_v = max(positive_slope_v, _STEEP_V / positive_material.swing)
    expected_v = positive_v + gentle_slope_v * (fuller - y)
    return float(abs(open_circuit(design, positive_material, fuller)[0] - expected_v))


@kernel
def correct(cell: Cell, model_v: float, measured_v: float, unsteady: float, dt_s: float) -> float:
    """Learn from one reading, and return the change in the negative potential that it implies.

    `unsteady` is the share by which the current has just changed. Voltage and current are not
    sampled at quite the same instant, so such a reading counts for less.
    """
    belief = cell.belief
    if cell.negative.inflow_a_m2 < -RESTING_C * cell.design.capacity_as_m2 / 3600:
        return 0.0  # a model's errors in discharge are large, and say little about charging
    error, effect_v = belief.error, belief.effect_v
    knee_v = _set_effects(cell, model_v)
    skew_v = unsteady * (abs(effect_v[SLOWDOWN]) + abs(effect_v[RESISTANCE]))
    noise_v = math.sqrt(NOISE_V**2 + skew_v**2 + knee_v**2)
    surprise_v = (
        measured_v
        - model_v
        - effect_v[OFFSET] * error[OFFSET]
        - effect_v[RESISTANCE] * error[RESISTANCE]
    )
    if surprise_v < -_OFF_CURVE_V:
        return 0.0  # the model has run up the end of its curve, which must not unlearn the ageing
    slowdown, gap = error[SLOWDOWN], error[SOC_GAP]
    unexplained_v = _update(belief, surprise_v, noise_v**2 / min(dt_s, 1.0))
    _bound(belief, OFFSET, -math.inf, _highest_offset(cell))
    _bound(belief, SLOWDOWN, 0.0, MAX_SLOWDOWN)
    cell.negative.kinetics = math.exp(-error[SLOWDOWN])
    shift_soc(cell, error[SOC_GAP] - gap)
    belief.covariance[SOC_GAP, SOC_GAP] += (_BEND * (error[SOC_GAP] - gap)) ** 2

    # A voltage that climbs faster than any error explains may be a saturating negative. Where
    # the parameters are the cell's own, follow the patent and take it all off the potential.
    if math.isfinite(cell.design.highest_offset_v):
        belief.unmodelled_v = min(OUTLIER_SIGMAS * noise_v - unexplained_v, 0.0)
    return float(effect_v[SLOWDOWN] * (slowdown - error[SLOWDOWN]))


@kernel
def _update(belief: Record, surprise_v: float, variance: float) -> float:
    """Kalman's update, with an outlier's pull bounded. Returns what is left of the surprise."""
    effect_v, spread = belief.effect_v, belief.spread
    explained = 0.0
    for a in range(ERRORS):
        spread[a] = 0.0
        for b in range(ERRORS):
            spread[a] += belief.covariance[a, b] * effect_v[b]
        explained += effect_v[a] * spread[a]
    total = max(variance + explained, (surprise_v / OUTLIER_SIGMAS) ** 2)
    for a in range(ERRORS):
        gain = spread[a] / total
        belief.error[a] += gain * surprise_v
        for b in range(ERRORS):
            belief.covariance[a, b] -= gain * spread[b]
    return surprise_v * (1 - explained / total)


@kernel
def _highest_offset(cell: Cell) -> float:
    design, effect_v = cell.design, cell.belief.effect_v[OFFSET]
    from_surface_v = OUTLIER_SIGMAS * (effect_v - design.offset_sigma_v)
    return float((design.highest_offset_v + from_surface_v) / effect_v)


@kernel
def _bound(belief: Record, error: int, lowest: float, highest: float) -> None:
    """Hand what one error may not explain to those that could be mistaken for it."""
    value = belief.error[error]
    if lowest <= value <= highest:
        return
    bounded = min(max(value, lowest), highest)
    excess = (value - bounded) / belief.covariance[error, error]
    for a in range(ERRORS):
        belief.error[a] -= belief.covariance[a, error] * excess
    belief.error[error] = bounded
