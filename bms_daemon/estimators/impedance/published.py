"""Rs, Rct and Cd from three amplitudes, and Z from a lock-in (Kaji, Ono, Watanabe and Sakata)."""

import math

import numpy as np

from bms_daemon.estimators.kernel import Floats, kernel

NO_CIRCUIT = "no resistor in series with an RC pair has these three amplitudes"


@kernel
def randles_from_magnitudes(
    frequency_hz: Floats, magnitude_ohm: Floats
) -> tuple[float, float, float]:
    """Rs in series with Rct ∥ Cd, in Ω, Ω and F; NaN if no such circuit has these three |Z|.

    With a = ω² and M = |Z|², the circuit obeys M (a + ω0²) = Rs² a + (Rs + Rct)² ω0².
    """
    a1, a2, a3 = (2 * np.pi * frequency_hz) ** 2
    m1, m2, m3 = magnitude_ohm**2
    w1, w2, w3 = (a2 - a3) * m1, (a3 - a1) * m2, (a1 - a2) * m3
    corner2 = -(a1 * w1 + a2 * w2 + a3 * w3) / (w1 + w2 + w3)
    rs2 = (m1 * (a1 + corner2) - m2 * (a2 + corner2)) / (a1 - a2)
    total2 = m1 * (1 + a1 / corner2) - rs2 * a1 / corner2
    if not (0 < corner2 < np.inf and 0 < rs2 < total2):
        return np.nan, np.nan, np.nan
    rs_ohm = math.sqrt(rs2)
    rct_ohm = math.sqrt(total2) - rs_ohm
    return rs_ohm, rct_ohm, 1 / (math.sqrt(corner2) * rct_ohm)


@kernel
def impedance_from_lock_in(
    real_v: float, imaginary_v: float, current_a: float, wave: float
) -> complex:
    """Z in Ω, from V_R = k V cos θ and V_X = −k V sin θ, where k = 2√2 A / π and Z = V e^jθ / I."""
    return complex(real_v, -imaginary_v) / (2 * math.sqrt(2) / math.pi * wave * current_a)
