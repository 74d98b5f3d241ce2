"""The current as heat, for the overcurrent faults.

A single-phase inverter draws its current in pulses at 100 Hz, and a board may catch any point of
them. So the value that is judged is the RMS over minutes or, if that is more, the reading less
all that ripple could have added. A steady overload then still trips in seconds.
"""

import math
from dataclasses import dataclass

from bms_daemon.common.parts import Part
from bms_daemon.protection.readings import Finding, Findings, Readings
from bms_daemon.protection.rules import FaultName
from bms_daemon.settings.board import HardLimits
from bms_daemon.settings.faults import Faults

WARMING_S = 300.0
"""The time constant of a cable or a fuse holder. A cell's is longer."""
ROUGH_READINGS, ROUGH_PEAK = 20, 6.0
"""Over how many readings the jumps are averaged, and how many of them make the ripple's peak."""
RIPPLES_FROM = 0.1
"""Of the lower trip level."""
STEADY_SHARE, STEADY_FADE = 0.06, 0.01
"""A steady jump's square is under this share of the usual, which then fades by this factor."""
LEAST_STEADY, MOST_STEADY = 4, 12
"""Ripple has ended once as many readings in a row are steady as were rough, within these bounds."""


@dataclass(eq=False)
class Heat(Part):
    faults: Faults
    hard_limits: HardLimits
    charge_share: float = 0.0
    discharge_share: float = 0.0
    """The RMS current over the trip level while it ripples, and otherwise 0."""
    _last_a: float = 0.0
    _jumps_a2: tuple[float, float] = (0.0, 0.0)
    _rough_a2: float = 0.0
    _rough: int = 0
    _steady: int = 0
    _charge_a2: float = 0.0
    _discharge_a2: float = 0.0

    def __post_init__(self) -> None:
        charge, discharge = self.faults.charge_overcurrent, self.faults.discharge_overcurrent
        self._trips_a = charge.trip_a, discharge.trip_a
        self._calm_a = (
            -min(discharge.warn_a, discharge.release_a),
            min(charge.warn_a, charge.release_a),
        )
        self._most_a = -self.hard_limits.discharge_current_a, self.hard_limits.charge_current_a
        self._least_ripple_a = RIPPLES_FROM * min(self._trips_a)

    def inspect(self, readings: Readings) -> Findings:
        current_a = readings.current_a
        if math.isnan(current_a):
            return _findings(math.nan, math.nan)
        least_a, most_a = self._most_a
        bounded_a = current_a
        if not least_a < current_a < most_a:  # one absurd reading
            bounded_a = min(max(current_a, least_a), most_a)
        self._take(bounded_a, readings.dt_s)
        ripple_a = ROUGH_PEAK * math.sqrt(self._rough_a2) if bounded_a == current_a else 0.0
        charge_a, discharge_a = math.sqrt(self._charge_a2), math.sqrt(self._discharge_a2)
        ripples = ripple_a > self._least_ripple_a
        self._rough = self._rough + (not self._steady) if ripples else 0
        self.charge_share = ripples * charge_a / self._trips_a[0]
        self.discharge_share = ripples * discharge_a / self._trips_a[1]
        if current_a - ripple_a > charge_a:
            charge_a = current_a - ripple_a
        elif -current_a - ripple_a > discharge_a:
            discharge_a = -current_a - ripple_a
        calm = self._calm_a[0] <= -discharge_a and charge_a <= self._calm_a[1]
        return {} if calm else _findings(charge_a, discharge_a)

    def _take(self, current_a: float, dt_s: float) -> None:
        # The least of three jumps in a row, so that neither a step nor a spike counts as ripple.
        jump_a2, (last_a2, earlier_a2) = (current_a - self._last_a) ** 2, self._jumps_a2
        self._steady = self._steady + 1 if jump_a2 <= STEADY_SHARE * self._rough_a2 else 0
        if self._steady >= LEAST_STEADY and self._steady >= min(self._rough, MOST_STEADY):
            self._rough_a2 *= STEADY_FADE
            self._jumps_a2 = jump_a2, last_a2
        elif jump_a2:  # some boards repeat a reading until they have a new one
            self._rough_a2 += (min(jump_a2, last_a2, earlier_a2) - self._rough_a2) / ROUGH_READINGS
            self._jumps_a2 = jump_a2, last_a2
        self._last_a = current_a
        share, square_a2 = dt_s / (dt_s + WARMING_S), current_a * current_a
        self._charge_a2 += share * (square_a2 * (current_a > 0) - self._charge_a2)
        self._discharge_a2 += share * (square_a2 * (current_a < 0) - self._discharge_a2)


def _findings(charge_a: float, discharge_a: float) -> Findings:
    return {
        FaultName.CHARGE_OVERCURRENT: Finding(value=charge_a),
        FaultName.DISCHARGE_OVERCURRENT: Finding(value=discharge_a),
    }
