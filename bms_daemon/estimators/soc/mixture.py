"""One cell's belief: two opinions, each a mixture of Kalman filters.

A single filter cannot hold "somewhere on this plateau", so each is narrow enough to see a line.
The first opinion takes the cell for what its description says. The second doubts its curve, and so
comes down to coulomb counting between the steep ends. Both run all the time: when the first turns
out wrong, the second has booked nothing on its word.
"""

import math
from typing import NamedTuple

import numpy as np

from bms_daemon.estimators.kernel import Floats, kernel
from bms_daemon.estimators.soc.kalman import (
    CAPACITY,
    CHARGE,
    LEVEL,
    SHIFT,
    SOC,
    STATES,
    Window,
    bound,
    charge_at,
    convert,
    observe,
    place,
    predict,
    student,
    update,
    variance_of,
)
from bms_daemon.estimators.soc.tuning import Tuning

FITS, MISFITS = range(2)
COMPONENTS = 20
NEGLIGIBLE, _WORTH_SPLITTING = 1e-6, 0.01
_VAGUE = 0.15  # a vaguer SOC only says that it lies from 0 to 1
_GAUSSIAN = 1e6  # degrees of freedom


class Beliefs(NamedTuple):
    """Each is indexed by cell, then by opinion, then by component, as far as it has them."""

    weights: Floats
    means: Floats
    covariances: Floats
    odds: Floats
    """The logarithm of the second opinion's odds."""


@kernel
def spread(
    weights: Floats,
    means: Floats,
    covariances: Floats,
    mean: Floats,
    covariance: Floats,
    least_spacing: float,
) -> None:
    """Lay one opinion's components along the curve, so that they add up to this Gaussian.

    That is given as reported, and is overwritten.
    """
    work = np.zeros((2, STATES))
    convert(mean, covariance, True)
    centre = place(mean, mean[CHARGE], work[0])
    sigma = math.sqrt(variance_of(covariance, work[0]))
    centre = min(max(centre, 0.0), 1.0)
    low, high = max(centre - 3 * sigma, 0.0), min(centre + 3 * sigma, 1.0)
    count = min(int((high - low) / least_spacing) | 1, COMPONENTS)
    spacing = (high - low) / count
    share = 0.0  # of the doubt about the point, that which is doubt about the charge
    for k in range(STATES):
        share += work[0, CHARGE] * covariance[CHARGE, k] * work[0, k] / sigma**2
    for c in range(COMPONENTS):
        weights[c] = 0.0
    for c in range(count):
        _copy(mean, covariance, means[c], covariances[c])
        weights[c] = 1.0
        if count > 1:
            point = low + (c + 0.5) * spacing
            charge = mean[CHARGE] + min(max(share, 0.0), 1.0) * (
                charge_at(mean, point) - mean[CHARGE]
            )
            residual = point - place(mean, charge, work[0])
            residual -= work[0, CHARGE] * (mean[CHARGE] - charge)
            update(means[c], covariances[c], residual, (0.7 * spacing) ** 2, _GAUSSIAN, work)
            weights[c] = math.exp(-0.5 * (point - centre) ** 2 / (sigma**2 + (0.7 * spacing) ** 2))
    _normalise(weights)
    for k in range(STATES):  # the curve's ends cut the Gaussian off, which must not move its mean
        error = -mean[k]
        for c in range(count):
            error += weights[c] * means[c, k]
        for c in range(count if k != CHARGE or covariance[k, k] < _VAGUE**2 else 0):
            means[c, k] -= error


@kernel
def _copy(mean: Floats, covariance: Floats, to_mean: Floats, to_covariance: Floats) -> None:
    for i in range(STATES):
        to_mean[i] = mean[i]
        for j in range(STATES):
            to_covariance[i, j] = covariance[i, j]


@kernel
def _normalise(weights: Floats) -> float:
    total = 0.0
    for weight in weights:
        total += weight
    for c in range(COMPONENTS):
        weights[c] = weights[c] / total if weights[c] > NEGLIGIBLE * total else 0.0
    return total


@kernel
def absorb(mean: Floats, covariance: Floats, other: Floats, others: Floats, share: float) -> None:
    """Make a Gaussian the sum of itself and of this share of another."""
    for i in range(STATES):
        apart = share * (1 - share) * (other[i] - mean[i])
        for j in range(len(mean)):  # not STATES, as in `update`
            between = apart * (other[j] - mean[j])
            covariance[i, j] += share * (others[i, j] - covariance[i, j]) + between
    for i in range(STATES):
        mean[i] += share * (other[i] - mean[i])


@kernel
def _regroup(
    weights: Floats, means: Floats, covariances: Floats, tuning: Tuning, work: Floats
) -> None:
    """Merge components that have come to one point of the curve, and split one that has spread."""
    points, variances, free, widest = work[2], work[3], 0, -1
    for c in range(COMPONENTS):
        if weights[c] > 0:
            points[c] = place(means[c], means[c, CHARGE], work[0])
            variances[c] = variance_of(covariances[c], work[0])
            for kept in range(c):
                alike = tuning.merge_sigmas**2 * min(variances[c], variances[kept])
                if weights[kept] > 0 and (points[c] - points[kept]) ** 2 < alike:
                    weights[kept] += weights[c]
                    share, weights[c] = weights[c] / weights[kept], 0.0
                    absorb(means[kept], covariances[kept], means[c], covariances[c], share)
                    break
        free += weights[c] == 0
        if weights[c] > _WORTH_SPLITTING and variances[c] > tuning.split_from**2:
            widest = c if widest < 0 or variances[c] > variances[widest] else widest
    if widest < 0 or free < 2:
        return
    # Three with the same mean and covariance: each has a third of the variance along the curve.
    mean, covariance = means[widest], covariances[widest]
    place(mean, mean[CHARGE], work[0])
    update(mean, covariance, 0.0, variances[widest] / 2, _GAUSSIAN, work)
    reach, sides = math.sqrt(4 / 3 / variances[widest]), 2
    for c in range(COMPONENTS):
        if weights[c] == 0 and sides:
            _copy(mean, covariance, means[c], covariances[c])
            for k in range(STATES):
                means[c, k] += (2 * sides - 3) * reach * work[1, k]
            weights[c], sides = weights[widest] / 4, sides - 1
    weights[widest] /= 2


@kernel
def advance(
    beliefs: Beliefs,
    n: int,
    curves: Floats,
    moved: float,
    voltage_v: float,
    drift: float,
    window: Window,
    tuning: Tuning,
    misfits: Floats,
    work: Floats,
) -> None:
    """One window for one cell; `voltage_v` may be NaN. Fills in each opinion's misfit in σ."""
    for opinion in range(2):
        weights, means = beliefs.weights[n, opinion], beliefs.means[n, opinion]
        covariances, doubt = beliefs.covariances[n, opinion], tuning.misfit_error**opinion
        least = math.inf
        for c in range(COMPONENTS):
            if weights[c] > 0:
                mean, covariance = means[c], covariances[c]
                predict(mean, covariance, moved, drift, window, tuning)
                if math.isfinite(voltage_v):
                    likelihood, sigmas = observe(
                        mean, covariance, curves, voltage_v, window, doubt, tuning, work
                    )
                    weights[c] *= likelihood
                    least = min(least, sigmas)
        misfits[opinion] = least if math.isfinite(least) else math.nan
        beliefs.odds[n] += (2 * opinion - 1) * math.log(_normalise(weights))
        _regroup(weights, means, covariances, tuning, work)
    beliefs.odds[n] = min(max(beliefs.odds[n], -tuning.most_odds), tuning.most_odds)


@kernel
def pin(beliefs: Beliefs, n: int, soc: float, sigma: float, tail: float) -> None:
    """The SOC has been found by other means."""
    work = np.zeros((2, STATES))
    work[0, CHARGE], work[0, CAPACITY] = 1.0, 1 - soc
    for opinion in range(2):
        weights = beliefs.weights[n, opinion]
        for c in range(COMPONENTS):
            if weights[c] > 0:
                mean, covariance = beliefs.means[n, opinion, c], beliefs.covariances[n, opinion, c]
                # A count that is further off than it knew has jumped, and takes all that is left.
                missed = 1 - mean[CAPACITY] * (1 - soc) - mean[CHARGE]
                covariance[CHARGE, CHARGE] = max(covariance[CHARGE, CHARGE], missed**2 / tail)
                surprise, widening = update(mean, covariance, missed, sigma**2, tail, work)
                weights[c] *= math.exp(student(surprise, tail)) / math.sqrt(widening)
        _normalise(weights)


@kernel
def pull(beliefs: Beliefs, n: int, state: int, change: float) -> None:
    """Move the level or a shift, as reported, and every other state as far as it goes with it."""
    for opinion in range(2):
        for c in range(COMPONENTS):
            if beliefs.weights[n, opinion, c] > 0:
                mean, covariance = beliefs.means[n, opinion, c], beliefs.covariances[n, opinion, c]
                own = 1 / mean[CAPACITY] if state >= SHIFT else 1.0
                other = (1 - mean[state]) * own**2 if state >= SHIFT else 0.0
                variance = (
                    own**2 * covariance[state, state] + other**2 * covariance[CAPACITY, CAPACITY]
                )
                step = change / (variance + 2 * own * other * covariance[state, CAPACITY])
                for k in range(STATES):
                    mean[k] += step * (own * covariance[state, k] + other * covariance[CAPACITY, k])
                bound(mean)


@kernel
def collapse(beliefs: Beliefs, n: int, misfit: float, mean: Floats, covariance: Floats) -> None:
    """The one Gaussian for a cell, as reported, with this share for the second opinion."""
    total = 0.0
    for opinion in range(2):
        for c in range(COMPONENTS):
            weight = beliefs.weights[n, opinion, c] * (misfit if opinion else 1 - misfit)
            if weight > 0:
                other, others = beliefs.means[n, opinion, c], beliefs.covariances[n, opinion, c]
                if total:
                    absorb(mean, covariance, other, others, weight / (total + weight))
                else:
                    _copy(other, others, mean, covariance)
                total += weight
    convert(mean, covariance, False)


@kernel
def summarise(beliefs: Beliefs, means: Floats, sigmas: Floats, own_sigmas: Floats) -> None:
    """Each cell's states, and the σ that its SOC would have if the curve were known."""
    covariance = np.zeros((STATES, STATES))
    for n in range(len(means)):
        collapse(beliefs, n, 1 / (1 + math.exp(-beliefs.odds[n])), means[n], covariance)
        for k in range(STATES):
            sigmas[n, k] = math.sqrt(max(covariance[k, k], 0.0))
        for k in range(LEVEL, STATES):  # eliminate the curve's states, one by one
            covariance[SOC, SOC] -= covariance[SOC, k] ** 2 / covariance[k, k]
            for j in range(k + 1, STATES):
                factor = covariance[k, j] / covariance[k, k]
                covariance[SOC, j] -= factor * covariance[SOC, k]
                for i in range(k + 1, j + 1):
                    covariance[i, j] -= factor * covariance[k, i]
        own_sigmas[n] = math.sqrt(max(covariance[SOC, SOC], 0.0))
