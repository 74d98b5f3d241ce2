"""Tells glitches from points that the circuit merely describes badly."""

import cmath

import numpy as np
from numpy.typing import NDArray

from bms_daemon.estimators.impedance.least_squares import (
    PARAMETERS,
    Complexes,
    grid_start,
    model,
    reciprocal,
    refine,
)
from bms_daemon.estimators.kernel import Floats, kernel

FEWEST_POINTS = 7
"""With fewer, a five-parameter circuit can bend to any one of them."""
ROUNDS = 5
LEAST_MISS, TYPICAL_MISSES, JUMP = 0.05, 5.0, 3.0


@kernel
def _median(values: Floats) -> float:
    """By insertion sort: spectra are short, and np.median takes seconds to compile."""
    ordered = np.copy(values)
    for i in range(1, len(ordered)):
        while i and ordered[i - 1] > ordered[i]:
            ordered[i - 1], ordered[i] = ordered[i], ordered[i - 1]
            i -= 1
    return float(ordered[len(ordered) // 2])


@kernel
def _robust_misses(omega: Floats, z: Complexes) -> tuple[Complexes, float]:
    """ln(z / fitted) at each point, and its median size, under Cauchy weights."""
    p, misses = np.empty(PARAMETERS), np.empty_like(z)
    weights, sizes, typical = np.empty(len(z)), np.empty(len(z)), 0.0
    for i in range(len(z)):  # |z| is about 1; a wild reading either way must not lead the start
        weights[i] = 1 / max(abs(z[i]), 1.0) ** 2
    for _ in range(ROUNDS):
        grid_start(omega, z, weights, 0.7, p)
        refine(p, omega, z, weights, True, 1e-2)
        for i in range(len(z)):
            misses[i] = cmath.log(z[i] * reciprocal(model(p, omega[i])))
            sizes[i] = abs(misses[i])
        typical = max(_median(sizes), 1e-3)
        for i in range(len(z)):
            size = max(abs(z[i]), abs(model(p, omega[i])))
            weights[i] = 1 / (size**2 * (1 + (sizes[i] / (2 * typical)) ** 2))
    return misses, typical


@kernel
def believable(omega: Floats, z: Complexes) -> NDArray[np.bool_]:
    """A glitch lies far from a robust fit, and jumps there.

    A diffusion tail or a second arc also lies far off, but leaves the fit step by step. So a far
    point is kept if its miss is near that of the last kept point, on a walk from either end.
    """
    misses, typical = _robust_misses(omega, z)
    limit = max(LEAST_MISS, TYPICAL_MISSES * typical)
    kept = np.empty(len(z), np.bool_)
    for i in range(len(z)):
        kept[i] = abs(misses[i]) <= limit
    for first, end, way in ((0, len(z), 1), (len(z) - 1, -1, -1)):
        last, step = -1, 0.0
        for i in range(first, end, way):
            if last >= 0:
                next_step = abs(misses[i] - misses[last])
                kept[i] |= next_step <= max(LEAST_MISS, JUMP * step)
                step = next_step if kept[i] else step
            last = i if kept[i] else last
    return kept
