"""What lead-acid needs beyond the circuit. Its figures are typical ones, not fitted."""

import math

EFFICIENCY, EFFICIENCY_WHEN_FULL, GASSING_FROM = 0.99, 0.85, 0.7
SURFACE_CHARGE_V, SURFACE_CHARGE_S, SURFACE_CHARGE_SPAN = 0.3, 5400.0, 0.01
RESTED_V = 0.01
SAG_OHM_AH, SAG_SPAN = 2.0, 0.1
"""Near empty the acid in the plates runs out, and a load pulls the voltage far below the curve."""
PEUKERT_EXPONENT, RATED_C = 1.15, 1 / 20


def usable_share(discharge_c: float) -> float:
    """Peukert's law: the share of the 20-hour capacity that this rate can draw."""
    return math.pow(RATED_C / max(discharge_c, RATED_C), PEUKERT_EXPONENT - 1)


class LeadAcid:
    def __init__(self) -> None:
        self._surface_v = 0.05
        """After a charge the voltage stays high for hours, or until a load has drawn on it."""
        self._sag_v = self._lost = 0.0

    @property
    def doubt_v(self) -> float:
        return self._surface_v + self._sag_v

    def has_rested(self) -> None:
        self._surface_v = RESTED_V

    def stored(self, moved: float, soc: float, dt_s: float) -> float:
        """The share of this charge that stays. Near full, the rest only makes gas."""
        if moved * 3600 <= 0.002 * dt_s:
            self._surface_v *= math.exp(
                -dt_s / SURFACE_CHARGE_S + min(moved, 0) / SURFACE_CHARGE_SPAN
            )
            if dt_s > 0:
                sag_v = -moved * 3600 / dt_s * SAG_OHM_AH * math.exp(-soc / SAG_SPAN)
                self._sag_v = max(self._sag_v * math.exp(-dt_s / SURFACE_CHARGE_S), sag_v)
            return 1.0
        self._surface_v = min(self._surface_v + SURFACE_CHARGE_V * moved / 0.001, SURFACE_CHARGE_V)
        gassing = max(soc - GASSING_FROM, 0.0) / (1 - GASSING_FROM)
        efficiency = EFFICIENCY + (EFFICIENCY_WHEN_FULL - EFFICIENCY) * gassing
        self._lost += (1 - efficiency) * moved
        return efficiency

    def take_doubt(self) -> float:
        """How uncertain the efficiency has made the count since the last call."""
        lost, self._lost = self._lost, 0.0
        return 5 * lost  # as if independent from minute to minute, which it is not
