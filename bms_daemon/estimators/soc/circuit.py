"""The equivalent circuit that the filter runs and `bmsd fit cell` fits.

    V = OCV(x) + e(x) (T − 25) + M(x) g(T) h + Σ R_k(x) f_k(T) i_k

i_0 is the current in C, and the other i_k are that current lagged by fixed time constants. x is the
SOC at the particles' surface. h moves between −1 and 1, the two branches of the rest voltage; M is
half the gap between them.
"""

import math
from typing import NamedTuple

import numpy as np

from bms_daemon.cells.cell import TIME_CONSTANTS_S, Cell
from bms_daemon.estimators.kernel import Floats, kernel

TERMS = 1 + len(TIME_CONSTANTS_S)
FIRST_SLOW = 2
POINTS = 401
OCV, HALF_GAP, ENTROPIC, ERROR_FACTOR, FIRST_RESISTANCE = range(5)


def curves_of(cell: Cell) -> Floats:
    """Every function of SOC on one even grid, a column each."""
    grid, dynamics = np.linspace(0, 1, POINTS), cell.dynamics
    charge_v, discharge_v = (
        np.interp(grid, cell.soc, branch) for branch in (cell.charge_ocv_v, cell.discharge_ocv_v)
    )
    coarse = (dynamics.entropic_v_per_c, dynamics.error_factor, *dynamics.resistance_ohm_ah)
    return np.column_stack(
        [(charge_v + discharge_v) / 2, (charge_v - discharge_v) / 2]
        + [np.interp(grid, dynamics.soc, row) for row in coarse]
    )


@kernel
def arrhenius(activation_k: float, temperature_c: float) -> float:
    return math.exp(activation_k * (1 / (temperature_c + 273.15) - 1 / 298.15))


@kernel
def lag(lagged_c: Floats, mean_c: float, now_c: float, dt_s: float) -> None:
    """di_k/dt = (i − i_k) / τ_k, solved exactly for a steady i."""
    lagged_c[0] = now_c
    for k in range(1, TERMS):
        lagged_c[k] += (mean_c - lagged_c[k]) * -math.expm1(-dt_s / TIME_CONSTANTS_S[k - 1])


@kernel
def surface_lead(
    lagged_c: Floats, diffusion_h: Floats, activation_k: float, temperature_c: float
) -> float:
    """x − s = f(T) Σ κ_k i_k: diffusion lets the surface fill and empty before the bulk."""
    lead = 0.0
    for k in range(TERMS):
        lead += diffusion_h[k] * lagged_c[k]
    return lead * arrhenius(activation_k, temperature_c)


@kernel
def slide(hysteresis: float, moved: float, span: float) -> float:
    """h follows the net charge until it meets a branch, so brief reversals leave it there."""
    return min(max(hysteresis + 2 * moved / span, -1.0), 1.0)


Drives = tuple[float, ...]
"""A tuple, since numba counts the references to an array at each call."""


class Parts(NamedTuple):
    rest_v: float
    half_gap_v: float
    drop_v: float
    slow_v: float
    """The part of the drop that takes minutes to build up."""
    error_factor: float


@kernel
def parts_at(curves: Floats, soc: float, temperature_c: float, drives_c: Drives) -> Parts:
    """`drives_c` holds f_k(T) i_k. Past its ends only the rest voltage runs on."""
    position = soc * (POINTS - 1)
    row = min(max(int(position), 0), POINTS - 2)
    share = min(max(position - row, 0.0), 1.0)
    drop_v = slow_v = 0.0
    for k in range(TERMS):
        below, above = curves[row, FIRST_RESISTANCE + k], curves[row + 1, FIRST_RESISTANCE + k]
        term_v = (below + (above - below) * share) * drives_c[k]
        drop_v += term_v
        slow_v += term_v if k >= FIRST_SLOW else 0.0
    ocv_v = curves[row, OCV] + (curves[row + 1, OCV] - curves[row, OCV]) * (position - row)
    return Parts(
        ocv_v + curves[row, ENTROPIC] * (temperature_c - 25),
        curves[row, HALF_GAP] + (curves[row + 1, HALF_GAP] - curves[row, HALF_GAP]) * share,
        drop_v,
        slow_v,
        curves[row, ERROR_FACTOR],
    )
