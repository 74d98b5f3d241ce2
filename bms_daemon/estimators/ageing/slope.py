"""The logarithmic self-discharge coefficient: the fall per tenfold time after a charge."""

import numpy as np

from bms_daemon.estimators.kernel import Floats
from bms_daemon.settings.ageing import RelaxationLine

STRAIGHT = 0.9
"""The least R² of a rest that counts as clean."""
LIKE_C, LIKE_RATE, LIKE_V = 3.0, 1.3, 0.01


class LogLine:
    """Running least squares of several voltages against log10 of time, weighted by duration."""

    def __init__(self, start_v: Floats) -> None:
        self.start_v = start_v
        self._w = self._x = self._xx = 0.0
        self._y, self._xy, self._yy = np.zeros((3, len(start_v)))

    def add(self, time_s: float, weight_s: float, voltages_v: Floats) -> None:
        x, fall_v = float(np.log10(time_s)), self.start_v - voltages_v
        weighted = weight_s * fall_v
        self._w += weight_s
        self._x += weight_s * x
        self._xx += weight_s * x * x
        self._y += weighted
        self._xy += x * weighted
        self._yy += fall_v * weighted

    def solve(self) -> tuple[Floats, Floats]:
        """Each slope in volts per decade, positive for a fall, and its R²."""
        xx = max(self._xx - self._x**2 / self._w, 1e-30)
        xy, yy = self._xy - self._x * self._y / self._w, self._yy - self._y**2 / self._w
        return xy / xx, xy**2 / (xx * yy.clip(1e-30))


def mismatch(
    line: RelaxationLine, temperature_c: float, charge_rate_c: float, start_v: float, slope: float
) -> str:
    """Why the line does not hold for this rest; empty if it does."""
    if not abs(temperature_c - line.temperature_c) <= LIKE_C:
        return f"{temperature_c:.0f} °C"
    if not 1 / LIKE_RATE <= charge_rate_c / line.charge_rate_c <= LIKE_RATE:
        return f"a charge at {charge_rate_c:.2f}C"
    if not min(line.start_v) - LIKE_V <= start_v <= max(line.start_v) + LIKE_V:
        return f"a rest from {start_v:.3f} V"
    if not min(line.slope_v_per_decade) <= slope <= max(line.slope_v_per_decade):
        return f"a slope of {1000 * slope:.1f} mV a decade"
    return ""
