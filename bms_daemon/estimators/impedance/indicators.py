"""What Kaji, Ono, Watanabe and Sakata read from a sweep, besides the circuit."""

import cmath
import math
from collections.abc import Sequence

PHASE_HZ = 1000.0


def phase_deg(spectrum_ohm: Sequence[tuple[float, complex]]) -> float | None:
    """At the frequency nearest to 1 kHz."""
    if not spectrum_ohm:
        return None
    _, z_ohm = min(spectrum_ohm, key=lambda point: abs(math.log(point[0] / PHASE_HZ)))
    return math.degrees(cmath.phase(z_ohm))


def spread_ohm(magnitudes_ohm: Sequence[tuple[float, float]]) -> float:
    """From the least |Z|, not the highest frequency's, which the leads' inductance raises."""
    return min(magnitudes_ohm)[1] - min(ohm for _, ohm in magnitudes_ohm)
