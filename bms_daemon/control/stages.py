"""Bulk, absorption and float, and the detection of a true full charge."""

import math
from dataclasses import dataclass, field

from bms_daemon.common.parts import Part
from bms_daemon.messages import Cause, Event
from bms_daemon.protection.readings import Readings
from bms_daemon.settings.control import Balancing, Charge
from bms_daemon.settings.pack import Pack

AT_VOLTAGE_V = 0.02
"""Per cell: how near its target a charger's regulation must be to count as there."""
REBULK_DELAY_S = 60.0
REBULK_DEPTH = 0.1
"""Share of the capacity drawn in float that starts a new charge; LFP's voltage shows it late."""
COMPENSATED_C = (0.0, 50.0)
TEMPERATURE_STEP_C = 0.5
"""Following a probe's noise would shake the charge current."""
MOST_OFFSET_SHARE = 0.025
"""How far a charger's voltmeter, with the drop in its cables, may read high."""
SMOOTHING_S, STEADY_V, SAG_V = 10.0, 0.003, 0.0015
TAPER_SHARE, LEAST_TAPER_C, HELD_S = 0.4, 0.02, 1800.0


class _Plateau:
    """Notices a charger that regulates at a voltage short of its target.

    Regulation holds the voltage steady while the current tapers. Under a cloud both fall, and
    under a weak sun the voltage goes on rising.
    """

    def __init__(self) -> None:
        self._regulates = False
        self._mean_v = self._mean_a = self._from_v = self._from_a = math.nan
        self._steady_s = 0.0

    def holds(
        self, cell_v: float, readings: Readings, target_v: float, float_v: float, capacity_ah: float
    ) -> bool:
        if cell_v < (1 - MOST_OFFSET_SHARE) * target_v:
            self._mean_v, self._regulates = math.nan, False
            return False
        if math.isnan(self._mean_v):
            self._mean_v, self._mean_a, self._from_v = cell_v, readings.current_a, math.nan
        share = readings.dt_s / (readings.dt_s + SMOOTHING_S)
        self._mean_v += share * (cell_v - self._mean_v)
        self._mean_a += share * (readings.current_a - self._mean_a)
        self._steady_s += readings.dt_s
        if not -SAG_V <= self._mean_v - self._from_v <= STEADY_V:
            self._regulates &= self._mean_v > self._from_v  # the cables' drop only shrinks
            self._from_v, self._from_a, self._steady_s = self._mean_v, self._mean_a, 0.0
        least_a = max(TAPER_SHARE * self._from_a, LEAST_TAPER_C * capacity_ah)
        relaxing = readings.current_a < self._mean_a / 2 or self._mean_v < self._from_v - SAG_V / 2
        tapered = self._mean_a > 0 and self._from_a - self._mean_a > least_a and not relaxing
        if tapered or (self._steady_s > HELD_S and self._mean_v > float_v + AT_VOLTAGE_V):
            self._regulates = True
        return self._regulates


@dataclass(eq=False)
class ChargeStages(Part):
    pack: Pack
    charge: Charge
    balancing: Balancing
    balances_itself: bool
    stage: Cause = Cause.BULK
    found_full: bool = False
    """True for the one step in which the pack proves to be full."""
    _temperature_c: float = 25.0
    _stage_s: float = 0.0
    _tail_s: float = 0.0
    _low_s: float = 0.0
    _drawn_as: float = 0.0
    _full: bool = False
    _plateau: _Plateau = field(default_factory=_Plateau)

    def __post_init__(self) -> None:
        self._rebulk_as = REBULK_DEPTH * 3600 * self.pack.capacity_ah
        balances = self.balancing.enabled or self.balances_itself
        self._balanced_v = 2 * self.balancing.delta_v if balances else math.inf

    @property
    def target_v(self) -> float:
        """Per cell."""
        charge = self.charge
        nominal_v = charge.float_v if self.stage is Cause.FLOAT else charge.absorption_v
        compensation_v = charge.compensation_v_per_c * (self._temperature_c - 25)
        return min(nominal_v + compensation_v, charge.top_cell_v)

    def step(self, readings: Readings) -> list[Event]:
        self.found_full = False
        if abs(readings.hottest_c - self._temperature_c) > TEMPERATURE_STEP_C:
            self._temperature_c = min(max(readings.hottest_c, COMPENSATED_C[0]), COMPENSATED_C[1])
        mean_v = readings.pack_v / self.pack.cells
        if math.isnan(mean_v) or math.isnan(readings.current_a):
            return []
        self._stage_s += readings.dt_s
        self._low_s = self._low_s + readings.dt_s if mean_v < self.charge.rebulk_v else 0.0
        if self.stage is Cause.FLOAT:
            self._drawn_as = max(0.0, self._drawn_as - readings.current_a * readings.dt_s)
        events = []
        drawn_on = self._low_s > REBULK_DELAY_S or self._drawn_as > self._rebulk_as
        if drawn_on and self.stage is not Cause.BULK:
            events = self._enter(Cause.BULK, "the pack has been drawn on", readings)
        return events if self.stage is Cause.FLOAT else events + self._charge_up(mean_v, readings)

    def leave_float(self, readings: Readings) -> list[Event]:
        floats = self.stage is Cause.FLOAT
        return self._enter(Cause.BULK, "a full charge is due", readings) if floats else []

    def _charge_up(self, mean_v: float, readings: Readings) -> list[Event]:
        charge, target_v = self.charge, self.target_v
        at_voltage = (
            mean_v >= target_v - AT_VOLTAGE_V
            or readings.cell_max_v >= charge.top_cell_v - AT_VOLTAGE_V
            or self._plateau.holds(
                mean_v, readings, target_v, charge.float_v, self.pack.capacity_ah
            )
        )
        if self.stage is Cause.BULK:
            if at_voltage:
                return self._enter(Cause.ABSORPTION, "at the charge voltage", readings)
            return []
        # A low current alone may be a cloud or our own limit; a high voltage alone, resistance.
        in_tail = at_voltage and abs(readings.current_a) <= charge.tail_current_a
        self._tail_s = self._tail_s + readings.dt_s if in_tail else 0.0
        self.found_full = not self._full and self._tail_s > max(charge.tail_s, readings.dt_s)
        self._full |= self.found_full
        if not (at_voltage or self._full):
            self._stage_s -= readings.dt_s  # a cloudy hour absorbs nothing
        if self._full and readings.highest_v - readings.lowest_v <= self._balanced_v:
            return self._enter(Cause.FLOAT, "full", readings)
        if self._stage_s > charge.absorption_s:
            return self._enter(Cause.FLOAT, "absorption has had its time", readings)
        return []

    def _enter(self, stage: Cause, why: str, readings: Readings) -> list[Event]:
        self.stage, self._full = stage, False
        if stage is not Cause.ABSORPTION:
            self._plateau = _Plateau()
        self._stage_s = self._tail_s = self._low_s = self._drawn_as = 0.0
        return [Event(readings.time_s, "stage", stage, why)]
