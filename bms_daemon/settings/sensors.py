"""The [sensors] tables, and their conversions between raw counts and physical values."""

import math
from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from bms_daemon.settings.section import Positive, Section

ADC_FULL_SCALE = 65536
_ZERO_C_K = 273.15
_ACS712_V_PER_A = {5: 0.185, 20: 0.100, 30: 0.066}


def _in_scale(gain: float) -> float:
    if not 1e-9 <= abs(gain) <= 1e6:
        raise ValueError("must be from 1e-9 to 1e6 in size")
    return gain


# Wide enough for any sensor, and narrow enough that no conversion overflows.
Gain = Annotated[float, AfterValidator(_in_scale)]
PositiveGain = Annotated[Positive, AfterValidator(_in_scale)]
Offset = Annotated[float, Field(ge=-10_000, le=10_000)]
Supply = Annotated[float, Field(ge=0.1, le=100)]


class Voltage(Section):
    gain_v: PositiveGain = Field(default=0.001, description="Volts per count.")
    offset_v: Offset = Field(default=0.0, description="Added after the gain.")

    def value_v(self, raw: float) -> float:
        return raw * self.gain_v + self.offset_v

    def raw(self, value_v: float) -> float:
        return (value_v - self.offset_v) / self.gain_v


class Voltages(Section):
    gain_v: PositiveGain | list[PositiveGain] = Field(
        description="Volts per count: one number, or a list with one for each channel."
    )
    offset_v: Offset | list[Offset] = Field(
        default=0.0, description="Added after the gain; or a list."
    )

    def channels(self, count: int) -> list[Voltage]:
        gains = self.gain_v if isinstance(self.gain_v, list) else [self.gain_v] * count
        offsets = self.offset_v if isinstance(self.offset_v, list) else [self.offset_v] * count
        return [Voltage(gain_v=g, offset_v=o) for g, o in zip(gains, offsets, strict=True)]


class Current(Section):
    kind: Literal["linear", "acs712"] = Field(default="linear", description="The sensor.")
    gain_a: Gain = Field(default=0.001, description="linear: amps per count.")
    range_a: Literal[5, 20, 30] = Field(default=20, description="acs712: the variant.")
    supply_v: Supply = Field(default=5.0, description="acs712: its supply.")
    reference_v: Supply = Field(default=5.0, description="acs712: the ADC's full scale.")
    reverse: bool = Field(default=False, description="The sensor reads positive when discharging.")
    offset_a: Offset = Field(
        default=0.0, description="Added last, to null the reading at no current."
    )

    def line(self) -> tuple[float, float]:
        """Amps per count, and amps at a count of zero."""
        gain_a, zero_a = self.gain_a, 0.0
        if self.kind == "acs712":
            # Its zero and its sensitivity both follow the supply.
            v_per_a = _ACS712_V_PER_A[self.range_a] * self.supply_v / 5
            gain_a = self.reference_v / ADC_FULL_SCALE / v_per_a
            zero_a = -self.supply_v / 2 / v_per_a
        sign = -1 if self.reverse else 1
        return sign * gain_a, sign * zero_a + self.offset_a

    def corrected_a(self, reported_a: float) -> float:
        """For a board that reports amps."""
        return (-reported_a if self.reverse else reported_a) + self.offset_a

    def raw(self, current_a: float) -> float:
        gain_a, zero_a = self.line()
        return (current_a - zero_a) / gain_a


class Temperature(Section):
    kind: Literal["ntc", "steinhart-hart", "lm35", "linear", "none"] = Field(
        default="ntc", description="The probes. With none, nothing guards the temperature."
    )
    r25_ohm: Positive = Field(default=10_000.0, description="ntc: resistance at 25 °C.")
    beta_k: float = Field(default=3950.0, ge=1000, le=10_000, description="ntc: the B constant.")
    coefficients: list[float] = Field(
        default=[1.129148e-3, 2.34125e-4, 8.76741e-8],
        min_length=3,
        max_length=3,
        description="steinhart-hart: a, b and c in 1/T = a + b ln R + c ln³ R.",
    )
    series_ohm: Positive = Field(
        default=10_000.0, description="Thermistors: the divider's fixed resistor."
    )
    position: Literal["low", "high"] = Field(
        default="low", description="Thermistors: low is between the ADC pin and ground."
    )
    reference_v: Supply = Field(default=5.0, description="lm35: the ADC's full scale.")
    gain_c: Gain = Field(default=0.01, description="linear: degrees per count.")
    offset_c: Offset = Field(default=0.0, description="Added last.")

    def value_c(self, raw: float) -> float:
        """NaN where the reading is at a rail and so has no temperature."""
        if self.kind == "linear":
            return raw * self.gain_c + self.offset_c
        fraction = raw / ADC_FULL_SCALE
        if self.kind == "lm35":
            return fraction * self.reference_v * 100 + self.offset_c
        if not 0 < fraction < 1:
            return math.nan
        ratio = fraction / (1 - fraction)
        log_ohm = math.log(self.series_ohm * (ratio if self.position == "low" else 1 / ratio))
        a, b, c = self._steinhart_hart()
        per_k = a + b * log_ohm + c * log_ohm**3
        return 1 / per_k - _ZERO_C_K + self.offset_c if per_k > 0 else math.nan

    def raw(self, value_c: float) -> float:
        value_c -= self.offset_c
        if self.kind == "linear":
            return value_c / self.gain_c
        if self.kind == "lm35":
            return value_c / 100 / self.reference_v * ADC_FULL_SCALE
        a, b, c = self._steinhart_hart()
        per_k = 1 / (value_c + _ZERO_C_K)
        log_ohm = (per_k - a) / b
        for _ in range(8 if c else 0):  # Newton's method, from the root without the cubic term
            log_ohm -= (a + b * log_ohm + c * log_ohm**3 - per_k) / (b + 3 * c * log_ohm**2)
        fraction = 1 / (1 + self.series_ohm * math.exp(-log_ohm))
        return (fraction if self.position == "low" else 1 - fraction) * ADC_FULL_SCALE

    def _steinhart_hart(self) -> list[float]:
        if self.kind == "steinhart-hart":
            return self.coefficients
        return [1 / (25 + _ZERO_C_K) - math.log(self.r25_ohm) / self.beta_k, 1 / self.beta_k, 0.0]


class LockIn(Section):
    current_a: PositiveGain = Field(default=0.05, description="RMS of the excitation current.")
    amplifier_gain: PositiveGain = Field(
        default=1000.0, description="From battery volts to ADC volts."
    )
    square_wave: PositiveGain = Field(
        default=1.0, description="The square waves' amplitude times the multipliers' scale factor."
    )
    reference_v: Supply = Field(default=5.0, description="The ADC's full scale.")
    zero_v: Offset = Field(
        default=2.5, description="The real and imaginary outputs with no signal."
    )

    def line(self) -> tuple[float, float]:
        """Battery volts per count, and the count at which a multiplier's output is zero."""
        adc_v_per_count = self.reference_v / ADC_FULL_SCALE
        return adc_v_per_count / self.amplifier_gain, self.zero_v / adc_v_per_count


class Sensors(Section):
    cell: Voltages
    group: Voltages
    pack: Voltage = Voltage()
    load: Voltage = Voltage()
    backup: Voltage = Voltage()
    current: Current = Current()
    temperature: Temperature = Temperature()
    lock_in: LockIn = LockIn()
