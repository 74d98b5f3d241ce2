"""One Kalman filter over a cell's SOC and over all that is doubtful in its model.

A filter that takes its errors as independent becomes sure of a wrong answer. So the errors that
recur on every cycle, such as those of the rest curve, are states, and are never averaged away.

The filter works in charge, not in SOC: it learns how far below full each part of the curve lies.
Counting is then linear, and the capacity is not learnt from cycles that cannot show it.
"""

import math
from typing import NamedTuple

from bms_daemon.cells.cell import SHIFT_KNOTS
from bms_daemon.estimators.kernel import Floats, kernel
from bms_daemon.estimators.soc.circuit import Drives, parts_at
from bms_daemon.estimators.soc.tuning import Tuning

SOC, OFFSET, SHRINK, RESISTANCE, SLOW, HYSTERESIS, ERROR, GAP, LEVEL, SHIFT = range(10)
"""The sensor's offset is in C. Shrink is nominal over true capacity. Resistance is a factor on the
whole drop, and slow a further share of its slow part. The passing errors of the hysteresis and of
the whole model are in units of their standard deviations. The gap is a factor on the hysteresis,
and the level is in volts. From SHIFT on: the true SOC at each knot of the curve, less the knot."""
CHARGE, CAPACITY = SOC, SHRINK
"""Inside the filter these two take those places, and each knot is a charge as well. Charges are in
nominal capacities, and are 1 at full."""
STATES = SHIFT + len(SHIFT_KNOTS)
_KNOTS = (*SHIFT_KNOTS, 1.0)
_LEAST_STRETCH = 0.15
_YEAR_S = 365 * 86400.0


class Window(NamedTuple):
    """What happened since the last update. SOCs here are counted charge over nominal capacity."""

    duration_s: float
    travelled: float
    hysteresis: float
    hysteresis_sigma: float
    hysteresis_span: float
    lead: float
    """SOC at the end, less the surface's mean over the window."""
    jitter: float
    """The rest curve may lie this far to either side, which matters where it is steep."""
    hysteresis_gain: float
    temperature_c: float
    drives_c: Drives
    error_v: float
    drop_error: float
    noise_v: float
    unseen: float
    novelty: float
    """How far this window is fresh evidence of the noise's size: 0 for a cell at rest."""


@kernel
def convert(mean: Floats, covariance: Floats, inward: bool) -> None:
    """Between the states as they are reported and as the filter holds them."""
    factor = 1 / mean[SHRINK]
    for k in range(STATES):
        if k == SOC or k >= SHIFT:
            knot = _KNOTS[k - SHIFT] if k >= SHIFT else 0.0
            depth = 1 - mean[k] - (knot if inward else 0.0)
            mean[k] = 1 - depth * factor - (0.0 if inward else knot)
            _combine(covariance, k, factor, depth * factor**2)
    mean[SHRINK] = factor
    _combine(covariance, SHRINK, -(factor**2), 0.0)


@kernel
def _combine(covariance: Floats, state: int, own: float, of_capacity: float) -> None:
    for k in range(STATES):
        covariance[state, k] = own * covariance[state, k] + of_capacity * covariance[CAPACITY, k]
    for k in range(STATES):
        covariance[k, state] = own * covariance[k, state] + of_capacity * covariance[k, CAPACITY]


@kernel
def place(mean: Floats, charge: float, gains: Floats) -> float:
    """The point of the stated curve for this charge. Fills in its derivatives."""
    for k in range(STATES):
        gains[k] = 0.0
    gains[CHARGE], upper = 1.0, 1.0
    if charge >= 1:
        return charge
    for k in range(len(SHIFT_KNOTS) - 1, -1, -1):
        span = _KNOTS[k + 1] - _KNOTS[k]
        lower = min(mean[SHIFT + k], upper - _LEAST_STRETCH * span)
        if charge >= lower or k == 0:
            share, gains[CHARGE] = (charge - lower) / (upper - lower), span / (upper - lower)
            gains[SHIFT + k] = (max(share, 0.0) - 1) * gains[CHARGE]
            if SHIFT + k + 1 < STATES:
                gains[SHIFT + k + 1] = -max(share, 0.0) * gains[CHARGE]
            return _KNOTS[k] + share * span
        upper = lower
    return math.nan


@kernel
def charge_at(mean: Floats, point: float) -> float:
    """The inverse of `place`, for a point from 0 to 1."""
    upper = 1.0
    for k in range(len(SHIFT_KNOTS) - 1, -1, -1):
        lower = mean[SHIFT + k]
        if point >= _KNOTS[k]:
            return float(
                lower + (upper - lower) * (point - _KNOTS[k]) / (_KNOTS[k + 1] - _KNOTS[k])
            )
        upper = lower
    return upper


@kernel
def variance_of(covariance: Floats, gains: Floats) -> float:
    total = 0.0
    for i in range(STATES):
        if gains[i]:
            for j in range(STATES):
                total += gains[i] * covariance[i, j] * gains[j]
    return max(total, 0.0)


@kernel
def predict(
    mean: Floats, covariance: Floats, moved: float, drift: float, window: Window, tuning: Tuning
) -> None:
    """q ← q + moved − offset × t; the hysteresis and the error fade.

    `drift` is the error's mean over many hours. Where that is large, so is the doubt in the count.
    """
    hours = window.duration_s / 3600
    net = moved - mean[OFFSET] * hours
    mean[CHARGE] += net
    hysteresis_kept = math.exp(-abs(net) / window.hysteresis_span)
    mean[HYSTERESIS] *= hysteresis_kept
    error_kept = math.exp(-abs(net) / tuning.error_span - window.duration_s / tuning.error_s)
    mean[ERROR] *= error_kept
    for k in range(STATES):
        covariance[CHARGE, k] -= hours * covariance[OFFSET, k]
        covariance[HYSTERESIS, k] *= hysteresis_kept
        covariance[ERROR, k] *= error_kept
    for k in range(STATES):
        covariance[k, CHARGE] -= hours * covariance[k, OFFSET]
        covariance[k, HYSTERESIS] *= hysteresis_kept
        covariance[k, ERROR] *= error_kept
    years = window.duration_s / _YEAR_S
    drift_days = max(drift**2 - tuning.drift_from**2, 0.0) * hours / 24
    covariance[CHARGE, CHARGE] += (
        tuning.soc_walk**2 * window.travelled
        + tuning.soc_walk_per_year**2 * years
        + tuning.drift_soc**2 * drift_days
        + window.unseen**2
    )
    covariance[OFFSET, OFFSET] += tuning.offset_walk_c**2 * years + tuning.drift_c**2 * drift_days
    aged = tuning.capacity_walk**2 * years  # which draws every knot up toward full
    covariance[CAPACITY, CAPACITY] += aged
    covariance[RESISTANCE, RESISTANCE] += tuning.resistance_walk**2 * years
    covariance[SLOW, SLOW] += tuning.resistance_walk**2 * years
    for k in range(SHIFT, STATES):
        depth = 1 - _KNOTS[k - SHIFT]
        covariance[k, CAPACITY] -= aged * depth
        covariance[CAPACITY, k] -= aged * depth
        covariance[k, k] += tuning.curve_walk**2 * years
        for j in range(SHIFT, STATES):
            covariance[k, j] += aged * depth * (1 - _KNOTS[j - SHIFT])
    covariance[HYSTERESIS, HYSTERESIS] += 1 - hysteresis_kept**2
    covariance[ERROR, ERROR] += 1 - error_kept**2


@kernel
def _voltage_v(curves: Floats, mean: Floats, point: float, window: Window) -> float:
    at = parts_at(curves, point, window.temperature_c, window.drives_c)
    hysteresis = window.hysteresis * mean[GAP] + window.hysteresis_sigma * mean[HYSTERESIS]
    hysteresis_v = at.half_gap_v * window.hysteresis_gain * hysteresis
    drop_v = at.drop_v * mean[RESISTANCE] + at.slow_v * mean[SLOW]
    return float(at.rest_v + hysteresis_v + drop_v + mean[LEVEL])


@kernel
def observe(
    mean: Floats,
    covariance: Floats,
    curves: Floats,
    voltage_v: float,
    window: Window,
    doubt: float,
    tuning: Tuning,
    work: Floats,
) -> tuple[float, float]:
    """Update on the window's mean voltage. Gives the likelihood, and the misfit in sigmas.

    `doubt` multiplies the model's lasting error in volts. That leaves the steep ends their say.
    """
    gains = work[0]
    point = place(mean, mean[CHARGE] - window.lead, gains)
    # A line through three points that span the belief; what it misses counts as noise.
    reach = math.sqrt(3 * variance_of(covariance, gains) + window.jitter**2)
    low_v = _voltage_v(curves, mean, point - reach, window)
    centre_v = _voltage_v(curves, mean, point, window)
    high_v = _voltage_v(curves, mean, point + reach, window)
    slope_v, bend_v = (high_v - low_v) / (2 * reach), (high_v + low_v - 2 * centre_v) / 6
    for k in range(STATES):
        gains[k] *= slope_v
    at = parts_at(curves, point, window.temperature_c, window.drives_c)
    half_gap_v = at.half_gap_v * window.hysteresis_gain
    gains[RESISTANCE], gains[SLOW], gains[LEVEL] = at.drop_v, at.slow_v, 1.0
    gains[HYSTERESIS] = half_gap_v * window.hysteresis_sigma
    gains[GAP] = half_gap_v * window.hysteresis
    drop_v2 = (window.drop_error * at.drop_v) ** 2
    flat_v2 = (window.error_v * at.error_factor) ** 2 + drop_v2
    steep_v2 = (slope_v * window.jitter) ** 2
    gains[ERROR] = math.sqrt(doubt**2 * flat_v2 + steep_v2)
    residual_v = voltage_v - centre_v - bend_v - gains[ERROR] * mean[ERROR]
    flat_noise = window.noise_v**2 + drop_v2 + flat_v2 * tuning.quick_error**2
    noise = flat_noise + steep_v2 * tuning.quick_error**2 + 8 * bend_v**2
    surprise, widening = update(mean, covariance, residual_v, noise, tuning.tail, work)
    # The noise allowed for is a bound, and a calm cell is as quiet on a slope as on a plateau. If
    # the slope were held against it every minute, that would draw every belief to the plateau.
    penalty = math.log(widening)
    penalty *= min(window.novelty + tuning.least_novelty + penalty, 1.0)
    penalty += window.novelty * math.log(noise / flat_noise) + math.log(flat_noise)
    likelihood = math.exp(student(surprise, tuning.tail) - penalty / 2)
    return likelihood, max(math.sqrt(surprise), abs(mean[ERROR]))


@kernel
def student(surprise: float, tail: float) -> float:
    """The logarithm of its density, but for a constant."""
    return -(tail + 1) / 2 * math.log(1 + surprise / tail)


@kernel
def update(
    mean: Floats, covariance: Floats, residual: float, noise: float, tail: float, work: Floats
) -> tuple[float, float]:
    """A Kalman update whose noise grows with the residual, as under Student's t.

    `work` has two rows: the gains, and room for their covariance with each state. Gives the squared
    residual in variances, and that variance over the noise's.
    """
    predicted = 0.0
    for i in range(STATES):
        work[1, i] = 0.0
    # A loop along a row becomes vector instructions, but only if its length is not a constant.
    for j in range(STATES):
        gain = work[0, j]
        if gain != 0:
            for i in range(len(mean)):
                work[1, i] += covariance[j, i] * gain
    for i in range(STATES):
        predicted += work[0, i] * work[1, i]
    surprise = residual**2 / (predicted + noise)
    inverse = 1 / ((predicted + noise) * max((tail + surprise) / (tail + 4), 1.0))
    for i in range(STATES):
        shared = work[1, i]
        mean[i] += shared * inverse * residual
        for j in range(len(mean)):
            covariance[i, j] -= shared * work[1, j] * inverse
    bound(mean)
    return surprise, 1 + predicted / noise


@kernel
def bound(mean: Floats) -> None:
    """What is physically possible."""
    mean[CAPACITY] = min(max(mean[CAPACITY], 0.33), 2.0)
    mean[CHARGE] = min(max(mean[CHARGE], min(mean[SHIFT], 1 - mean[CAPACITY]) - 0.03), 1.03)
    mean[RESISTANCE] = min(max(mean[RESISTANCE], 0.1), 20.0)
    mean[SLOW] = max(mean[SLOW], -mean[RESISTANCE])
    mean[GAP] = min(max(mean[GAP], 0.0), 2.0)
