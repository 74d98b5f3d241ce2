"""Weighted complex least squares for Z = sL + Rs + 1 / (G + Q s^n), with s = jω and G = 1/Rct.

ω and Z come scaled to about 1. Using G lets an arc that never closes end at 0, not run away.
"""

import cmath
import math

import numpy as np
from numpy.typing import NDArray

from bms_daemon.estimators.kernel import Floats, kernel

Complexes = NDArray[np.complex128]
L, RS, G, LOG_Q, N = range(5)
PARAMETERS = 5
LEAST_N = 0.1
GRID_STEP, GRID_REACH = 0.5, 3.5
"""In ln ω: the spacing of the trial peaks, and how far they go beyond the measured band."""
MOST_STEPS = 200


@kernel
def reciprocal(value: complex) -> complex:
    """numba's complex division raises at 0. This gives NaN, so a wild step is just refused."""
    square = value.real**2 + value.imag**2
    return complex(value.real / square, -value.imag / square)


@kernel
def _power(log_omega: float, n: float, log_scale: float) -> complex:
    """e^log_scale (jω)^n."""
    return cmath.exp(complex(log_scale + n * log_omega, n * math.pi / 2))


@kernel
def model(p: Floats, omega: float) -> complex:
    layer = _power(math.log(omega), p[N], p[LOG_Q])
    return complex(p[RS], omega * p[L]) + reciprocal(p[G] + layer)


@kernel
def grid_start(omega: Floats, z: Complexes, weights: Floats, n: float, p: Floats) -> None:
    """Set `p` to the best circuit with this n over a grid of peak frequencies; `omega` rises.

    With the peak fixed, Z is linear in L, Rs and Rct, so each trial has a closed form.
    """
    powers = np.empty_like(z)
    ww = oo = wz = oz = 0.0  # weighted inner products of w = 1, o = jω, a = the arc, and z
    for i in range(len(z)):
        powers[i] = _power(math.log(omega[i]), n, 0.0)
        ww, oo = ww + weights[i], oo + weights[i] * omega[i] ** 2
        wz, oz = wz + weights[i] * z[i].real, oz + weights[i] * omega[i] * z[i].imag
    p[L], p[RS], p[G], p[LOG_Q], p[N] = max(oz / oo, 0.0), wz / ww, 1e6, 0.0, n  # no arc at all
    best, log_peak = 0.0, math.log(omega[0]) - GRID_REACH
    while log_peak < math.log(omega[-1]) + GRID_REACH:
        scale = math.exp(-n * log_peak)
        aa = az = wa = oa = 0.0
        for i in range(len(z)):
            arc = reciprocal(1 + scale * powers[i])
            aa += weights[i] * (arc.real**2 + arc.imag**2)
            az += weights[i] * (arc.real * z[i].real + arc.imag * z[i].imag)
            wa, oa = wa + weights[i] * arc.real, oa + weights[i] * omega[i] * arc.imag
        for free in range(4):  # Rs and L are each free or held at 0
            by_w, by_o = (free & 1) / ww, (free >> 1) / oo
            rct = (az - wa * wz * by_w - oa * oz * by_o) / (aa - wa**2 * by_w - oa**2 * by_o)
            rs, inductance = (wz - rct * wa) * by_w, (oz - rct * oa) * by_o
            explained = rct * az + rs * wz + inductance * oz
            if rct > 0 and rs >= 0 and inductance >= 0 and explained > best:
                best = explained
                p[L], p[RS], p[G], p[LOG_Q] = inductance, rs, 1 / rct, math.log(scale / rct)
        log_peak += GRID_STEP


@kernel
def linearise(
    p: Floats, omega: Floats, z: Complexes, weights: Floats, normal: Floats, descent: Floats
) -> float:
    """Gives the cost Σ w |Z(p) − z|². Sets `normal` to JᴴWJ and `descent` to JᴴW (z − Z)."""
    normal[:], descent[:] = 0.0, 0.0
    slopes, cost = np.empty(PARAMETERS, np.complex128), 0.0
    for i in range(len(z)):
        log_omega = math.log(omega[i])
        layer = _power(log_omega, p[N], p[LOG_Q])
        arc = reciprocal(p[G] + layer)
        miss = z[i] - complex(p[RS], omega[i] * p[L]) - arc
        slopes[L], slopes[RS], slopes[G] = 1j * omega[i], 1.0, -arc * arc
        slopes[LOG_Q] = slopes[G] * layer
        slopes[N] = slopes[LOG_Q] * complex(log_omega, math.pi / 2)
        cost += weights[i] * (miss.real**2 + miss.imag**2)
        for j in range(PARAMETERS):
            weighted = weights[i] * slopes[j].conjugate()
            descent[j] += (weighted * miss).real
            for k in range(PARAMETERS):
                normal[j, k] += (weighted * slopes[k]).real
    return cost


@kernel
def invert(normal: Floats, held: NDArray[np.bool_], damping: float) -> Floats:
    """Gauss-Jordan over the parameters that are not held; the others' rows are 0.

    numba's own linear algebra would need scipy, which the daemon does without.
    """
    inverse = np.zeros((PARAMETERS, PARAMETERS))
    for j in range(PARAMETERS):
        for k in range(PARAMETERS):
            if not (held[j] or held[k]):
                inverse[j, k] = normal[j, k] * (1 + damping * (j == k))
    for j in range(PARAMETERS):
        if held[j]:
            continue
        pivot, inverse[j, j] = inverse[j, j], 1.0
        for k in range(PARAMETERS):
            inverse[j, k] /= pivot
        for row in range(PARAMETERS):
            if row != j:
                factor, inverse[row, j] = inverse[row, j], 0.0
                for k in range(PARAMETERS):
                    inverse[row, k] -= factor * inverse[j, k]
    return inverse


@kernel
def refine(
    p: Floats, omega: Floats, z: Complexes, weights: Floats, free_n: bool, tolerance: float
) -> float:
    """Levenberg-Marquardt on `p`, within L, Rs, G ≥ 0 and LEAST_N ≤ n ≤ 1. Gives the cost."""
    least, most = (0.0, 0.0, 0.0, -math.inf, LEAST_N), (math.inf, math.inf, math.inf, math.inf, 1.0)
    normal, descent = np.empty((PARAMETERS, PARAMETERS)), np.empty(PARAMETERS)
    next_normal, next_descent = np.empty((PARAMETERS, PARAMETERS)), np.empty(PARAMETERS)
    trial, held = np.empty(PARAMETERS), np.empty(PARAMETERS, np.bool_)
    cost, damping = linearise(p, omega, z, weights, normal, descent), 1e-4
    for _ in range(MOST_STEPS):
        for j in range(PARAMETERS):
            held[j] = p[j] <= least[j] if descent[j] < 0 else p[j] >= most[j]
        held[N] |= not free_n
        inverse = invert(normal, held, damping)
        for j in range(PARAMETERS):
            step = 0.0
            for k in range(PARAMETERS):
                step += inverse[j, k] * descent[k]
            trial[j] = min(max(p[j] + step, least[j]), most[j])
        gain = cost - linearise(trial, omega, z, weights, next_normal, next_descent)
        if gain > 0:
            for j in range(PARAMETERS):
                p[j] = trial[j]
            normal, descent, next_normal, next_descent = next_normal, next_descent, normal, descent
            cost, damping = cost - gain, damping / 10
        else:
            damping *= 10
        if (0 <= gain <= tolerance * cost and damping < 1e-3) or damping > 1e6:
            break
    return cost


@kernel
def solve(omega: Floats, z: Complexes, weights: Floats, free_n: bool, tolerance: float) -> Floats:
    """The best circuit. A spectrum of two arcs has a minimum for each, and one that spans both."""
    best, least_cost = np.full(PARAMETERS, np.nan), math.inf
    for n in (1.0, 0.6):
        p = np.empty(PARAMETERS)
        grid_start(omega, z, weights, n, p)
        cost = refine(p, omega, z, weights, free_n, tolerance)
        if cost < least_cost:
            best, least_cost = p, cost
        if not free_n:
            break
    return best
