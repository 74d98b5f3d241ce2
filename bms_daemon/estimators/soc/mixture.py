"""One cell's belief: a mixture of Kalman filters, each narrow enough in SOC to see a line.

A single filter cannot hold "somewhere on this plateau", and becomes sure of a wrong answer. So does
one that takes its errors as independent, so the model's error is a state that changes only slowly.
"""

import math
from typing import NamedTuple

import numpy as np

from bms_daemon.estimators.kernel import Floats, kernel
from bms_daemon.estimators.soc.circuit import parts_at

SOC, OFFSET, SHRINK, RESISTANCE, HYSTERESIS, ERROR, GAP, LEVEL = range(8)
"""The sensor's offset is in C; shrink is nominal over true capacity; resistance is a factor; the
errors of the hysteresis and of the whole model are in units of their standard deviations.
The gap, a factor on the hysteresis, and the level, in volts, are errors that recur on every cycle
and so must not be averaged away."""
STATES, COMPONENTS = 8, 20
NEGLIGIBLE = 1e-6
_YEAR_S = 365 * 86400.0
# How far each state may wander: SOC by the root of SOC moved, and all by the root of time.
SOC_WALK = 0.004
SOC_WALK_PER_YEAR, OFFSET_WALK_C, SHRINK_WALK, RESISTANCE_WALK = 0.05, 0.002, 0.03, 0.3
ERROR_SPAN, ERROR_S = 0.05, 86400.0
"""The model's error is new once SOC has moved this far, or this much time has passed."""
END = 0.4
"""This far from half charge, a rest curve turns steep."""
TAIL = 4.0
"""Student's t degrees of freedom: a wild reading says little."""


class Belief(NamedTuple):
    weights: Floats
    means: Floats
    covariances: Floats


class Window(NamedTuple):
    """What happened since the last update. SOCs here are counted charge over nominal capacity."""

    duration_s: float
    travelled: float
    hysteresis: float
    hysteresis_sigma: float
    hysteresis_span: float
    lead: float
    """SOC at the end, less the surface's mean over the window."""
    shift: float
    """The rest curve may lie this far to either side, which matters where it is steep."""
    hysteresis_gain: float
    temperature_c: float
    drives_c: Floats
    error_v: float
    drop_error: float
    """The share of the drop that is wrong for long, and as much again from minute to minute."""
    noise_v: float
    unseen: float
    novelty: float
    """How far this window is fresh evidence of the noise's size: 0 for a cell at rest."""


@kernel
def spread(belief: Belief, soc: float, sigma: float) -> None:
    """Lay the components over N(soc, sigma²) within 0..1. Other states keep their moments."""
    low, high = max(soc - 3 * sigma, 0.0), min(soc + 3 * sigma, 1.0)
    spacing = (high - low) / COMPONENTS
    for c in range(COMPONENTS):
        centre = low + (c + 0.5) * spacing
        belief.weights[c] = math.exp(-0.5 * ((centre - soc) / sigma) ** 2)
        belief.means[c, SOC], belief.means[c, ERROR] = centre, 0.0
        covariance = belief.covariances[c]
        for k in range(STATES):
            covariance[SOC, k] = covariance[k, SOC] = covariance[ERROR, k] = covariance[
                k, ERROR
            ] = 0
        covariance[SOC, SOC], covariance[ERROR, ERROR] = (0.7 * spacing) ** 2, 1.0
    _normalise(belief.weights)


@kernel
def _normalise(weights: Floats) -> None:
    total = 0.0
    for weight in weights:
        total += weight
    for c in range(COMPONENTS):
        weights[c] = weights[c] / total if weights[c] > NEGLIGIBLE * total else 0.0


@kernel
def predict(mean: Floats, covariance: Floats, moved: float, window: Window) -> None:
    """s ← s + shrink × (moved − offset × t); the hysteresis and the error fade."""
    hours = window.duration_s / 3600
    net = moved - mean[OFFSET] * hours
    by_offset = -mean[SHRINK] * hours
    mean[SOC] += mean[SHRINK] * net
    hysteresis_kept = math.exp(-abs(net) / window.hysteresis_span)
    mean[HYSTERESIS] *= hysteresis_kept
    error_kept = math.exp(-abs(net) / ERROR_SPAN - window.duration_s / ERROR_S)
    mean[ERROR] *= error_kept
    for k in range(STATES):
        covariance[SOC, k] += by_offset * covariance[OFFSET, k] + net * covariance[SHRINK, k]
        covariance[HYSTERESIS, k] *= hysteresis_kept
        covariance[ERROR, k] *= error_kept
    for k in range(STATES):
        covariance[k, SOC] += by_offset * covariance[k, OFFSET] + net * covariance[k, SHRINK]
        covariance[k, HYSTERESIS] *= hysteresis_kept
        covariance[k, ERROR] *= error_kept
    years = window.duration_s / _YEAR_S
    covariance[SOC, SOC] += (
        SOC_WALK**2 * window.travelled + SOC_WALK_PER_YEAR**2 * years + window.unseen**2
    )
    covariance[OFFSET, OFFSET] += OFFSET_WALK_C**2 * years
    covariance[SHRINK, SHRINK] += SHRINK_WALK**2 * years
    covariance[RESISTANCE, RESISTANCE] += RESISTANCE_WALK**2 * years
    covariance[HYSTERESIS, HYSTERESIS] += 1 - hysteresis_kept**2
    covariance[ERROR, ERROR] += 1 - error_kept**2


@kernel
def _voltage_v(curves: Floats, mean: Floats, soc: float, window: Window) -> float:
    rest_v, half_gap_v, drop_v, _ = parts_at(curves, soc, window.temperature_c, window.drives_c)
    hysteresis = window.hysteresis * mean[GAP] + window.hysteresis_sigma * mean[HYSTERESIS]
    hysteresis_v = half_gap_v * window.hysteresis_gain * hysteresis
    return float(rest_v + hysteresis_v + drop_v * mean[RESISTANCE] + mean[LEVEL])


@kernel
def observe(
    mean: Floats, covariance: Floats, curves: Floats, voltage_v: float, window: Window
) -> tuple[float, float]:
    """Update on the window's mean voltage. Gives the likelihood, and the residual in sigmas."""
    soc = mean[SOC] - mean[SHRINK] * window.lead
    # A line through three points that span the belief; what it misses counts as noise.
    reach = math.sqrt(3 * covariance[SOC, SOC] + window.shift**2)
    low_v = _voltage_v(curves, mean, soc - reach, window)
    centre_v = _voltage_v(curves, mean, soc, window)
    high_v = _voltage_v(curves, mean, soc + reach, window)
    slope_v, bend_v = (high_v - low_v) / (2 * reach), (high_v + low_v - 2 * centre_v) / 6
    _, half_gap_v, drop_v, error_factor = parts_at(
        curves, soc, window.temperature_c, window.drives_c
    )
    gains = np.zeros(STATES)
    gains[SOC], gains[RESISTANCE] = slope_v, drop_v
    gains[HYSTERESIS] = half_gap_v * window.hysteresis_gain * window.hysteresis_sigma
    gains[GAP], gains[LEVEL] = half_gap_v * window.hysteresis_gain * window.hysteresis, 1.0
    drop_v2 = (window.drop_error * drop_v) ** 2
    flat_v2, steep_v2 = (
        (window.error_v * error_factor) ** 2 + drop_v2,
        (slope_v * window.shift) ** 2,
    )
    gains[ERROR] = math.sqrt(flat_v2 + steep_v2)
    residual_v = voltage_v - centre_v - bend_v - gains[ERROR] * mean[ERROR]
    flat_noise = window.noise_v**2 + drop_v2 + flat_v2 / 4
    noise = flat_noise + steep_v2 / 4 + 8 * bend_v**2
    likelihood, sigmas = update(mean, covariance, gains, residual_v, noise)
    if abs(soc - 0.5) + reach > END:
        # The noise allowed for at a steep end is a bound, and a calm cell is as quiet there as
        # anywhere. Held against it every minute, it would draw every belief to the plateau.
        likelihood *= (noise / flat_noise) ** (0.5 * (1 - window.novelty))
    return likelihood, max(sigmas, abs(mean[ERROR]))


@kernel
def update(
    mean: Floats, covariance: Floats, gains: Floats, residual: float, noise: float
) -> tuple[float, float]:
    """A Kalman update whose noise grows with the residual, as under Student's t."""
    shared, predicted = np.zeros(STATES), 0.0
    for i in range(STATES):
        for j in range(STATES):
            shared[i] += covariance[i, j] * gains[j]
        predicted += gains[i] * shared[i]
    surprise = residual**2 / (predicted + noise)
    variance = (predicted + noise) * max((TAIL + surprise) / (TAIL + 4), 1.0)
    for i in range(STATES):
        mean[i] += shared[i] / variance * residual
        for j in range(STATES):
            covariance[i, j] -= shared[i] * shared[j] / variance
    mean[SOC] = min(max(mean[SOC], -0.03), 1.03)
    mean[SHRINK] = min(max(mean[SHRINK], 0.5), 3.0)
    mean[RESISTANCE] = min(max(mean[RESISTANCE], 0.1), 20.0)
    mean[GAP] = min(max(mean[GAP], 0.0), 2.0)
    likelihood = (1 + surprise / TAIL) ** (-(TAIL + 1) / 2) / math.sqrt(predicted + noise)
    return likelihood, math.sqrt(surprise)


@kernel
def advance(
    belief: Belief, curves: Floats, moved: float, voltage_v: float, window: Window
) -> float:
    """One window for one cell; `voltage_v` may be NaN. Gives the best component's misfit in σ."""
    least = math.inf
    for c in range(COMPONENTS):
        if belief.weights[c] > 0:
            predict(belief.means[c], belief.covariances[c], moved, window)
            if math.isfinite(voltage_v):
                likelihood, sigmas = observe(
                    belief.means[c], belief.covariances[c], curves, voltage_v, window
                )
                belief.weights[c] *= likelihood
                least = min(least, sigmas)
    _normalise(belief.weights)
    return least if math.isfinite(least) else 0.0


@kernel
def pin(belief: Belief, soc: float, sigma: float) -> None:
    """The SOC has been found by other means."""
    gains = np.zeros(STATES)
    gains[SOC] = 1.0
    for c in range(COMPONENTS):
        if belief.weights[c] > 0:
            mean, covariance = belief.means[c], belief.covariances[c]
            belief.weights[c] *= update(mean, covariance, gains, soc - mean[SOC], sigma**2)[0]
    _normalise(belief.weights)


@kernel
def moments(belief: Belief, mean: Floats, sigma: Floats) -> None:
    for k in range(STATES):
        first = second = 0.0
        for c in range(COMPONENTS):
            first += belief.weights[c] * belief.means[c, k]
        for c in range(COMPONENTS):
            departure = belief.means[c, k] - first
            second += belief.weights[c] * (belief.covariances[c, k, k] + departure**2)
        mean[k], sigma[k] = first / belief.weights.sum(), math.sqrt(max(second, 0.0))
