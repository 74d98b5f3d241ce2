"""The current as heat, for the overcurrent faults.

A single-phase inverter draws its current in pulses at 100 Hz, and a board may catch any point of
them. Where successive readings jump about, one of them says little, and their RMS over minutes
counts. A steady reading counts as it stands, so that a real overload still trips in seconds.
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
ROUGH_SHARE = 0.03
"""Of the trip level: readings that keep jumping by more than this are ripple."""
ROUGH_READINGS = 10


@dataclass(eq=False)
class Heat(Part):
    faults: Faults
    hard_limits: HardLimits
    charge_share: float = 0.0
    discharge_share: float = 0.0
    """The RMS current over the trip level while the readings are rough, and otherwise 0."""
    _last_a: float = 0.0
    _last_jump_a2: float = 0.0
    _rough_a2: float = 0.0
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
        self._smooth_a2 = (ROUGH_SHARE * min(self._trips_a)) ** 2

    def inspect(self, readings: Readings) -> Findings:
        current_a = readings.current_a
        if math.isnan(current_a):
            return _findings(math.nan, math.nan)
        bounded_a = min(max(current_a, self._most_a[0]), self._most_a[1])  # one absurd reading
        self._take(bounded_a, readings.dt_s)
        if self._rough_a2 < self._smooth_a2 or bounded_a != current_a:
            self.charge_share = self.discharge_share = 0.0
            calm = self._calm_a[0] <= current_a <= self._calm_a[1]
            return {} if calm else _findings(current_a, -current_a)
        charge_a, discharge_a = math.sqrt(self._charge_a2), math.sqrt(self._discharge_a2)
        self.charge_share = charge_a / self._trips_a[0]
        self.discharge_share = discharge_a / self._trips_a[1]
        calm = self._calm_a[0] <= -discharge_a and charge_a <= self._calm_a[1]
        return {} if calm else _findings(charge_a, discharge_a)

    def _take(self, current_a: float, dt_s: float) -> None:
        # The lesser of two jumps in a row, so that a load which is switched on is not ripple.
        jump_a2 = (current_a - self._last_a) ** 2
        self._rough_a2 += (min(jump_a2, self._last_jump_a2) - self._rough_a2) / ROUGH_READINGS
        self._last_a, self._last_jump_a2 = current_a, jump_a2
        share, square_a2 = dt_s / (dt_s + WARMING_S), current_a * current_a
        self._charge_a2 += share * (square_a2 * (current_a > 0) - self._charge_a2)
        self._discharge_a2 += share * (square_a2 * (current_a < 0) - self._discharge_a2)


def _findings(charge_a: float, discharge_a: float) -> Findings:
    return {
        FaultName.CHARGE_OVERCURRENT: Finding(value=charge_a),
        FaultName.DISCHARGE_OVERCURRENT: Finding(value=discharge_a),
    }
