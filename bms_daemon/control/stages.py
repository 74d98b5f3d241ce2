"""Bulk, absorption and float, and the detection of a true full charge."""

import math

from bms_daemon.config.kinds import KINDS
from bms_daemon.config.schema import Config
from bms_daemon.messages import Event
from bms_daemon.readings import Readings

AT_VOLTAGE_V = 0.02
"""Per cell: how near its target a charger's regulation must be to count as there."""
REBULK_DELAY_S = 60.0
REBULK_DEPTH = 0.1
"""Share of the capacity drawn in float that starts a new charge; LFP's voltage shows it late."""
COMPENSATED_C = (0.0, 50.0)
TEMPERATURE_STEP_C = 0.5
"""Following a probe's noise would shake the charge current."""


class ChargeStages:
    def __init__(self, config: Config) -> None:
        self._cells = config.pack.cells
        self._rebulk_as = REBULK_DEPTH * 3600 * config.pack.capacity_ah
        self._temperature_c = 25.0
        self.stage = "bulk"
        self._stage_s = self._tail_s = self._low_s = self._drawn_as = 0.0
        self._full = False
        self.reconfigure(config)

    def reconfigure(self, config: Config) -> None:
        self._charge = config.charge
        balances = config.balancing.enabled or KINDS[config.board.kind].bms
        self._balanced_v = 2 * config.balancing.delta_v if balances else math.inf

    @property
    def target_v(self) -> float:
        """Per cell."""
        charge = self._charge
        nominal_v = charge.float_v if self.stage == "float" else charge.absorption_v
        compensation_v = charge.compensation_v_per_c * (self._temperature_c - 25)
        return min(nominal_v + compensation_v, charge.top_cell_v)

    def step(self, readings: Readings, events: list[Event]) -> bool:
        """True in the step in which the pack proves to be full."""
        if abs(readings.hottest_c - self._temperature_c) > TEMPERATURE_STEP_C:
            self._temperature_c = min(max(readings.hottest_c, COMPENSATED_C[0]), COMPENSATED_C[1])
        mean_v = readings.pack_v / self._cells
        if math.isnan(mean_v) or math.isnan(readings.current_a):
            return False
        self._stage_s += readings.dt_s
        self._low_s = self._low_s + readings.dt_s if mean_v < self._charge.rebulk_v else 0.0
        if self.stage == "float":
            self._drawn_as = max(0.0, self._drawn_as - readings.current_a * readings.dt_s)
        if self.stage != "bulk" and (
            self._low_s > REBULK_DELAY_S or self._drawn_as > self._rebulk_as
        ):
            self._enter("bulk", "the pack has been drawn on", readings, events)
        return self.stage != "float" and self._charge_up(mean_v, readings, events)

    def _charge_up(self, mean_v: float, readings: Readings, events: list[Event]) -> bool:
        charge = self._charge
        at_voltage = (
            mean_v >= self.target_v - AT_VOLTAGE_V
            or readings.cell_max_v >= charge.top_cell_v - AT_VOLTAGE_V
        )
        if self.stage == "bulk":
            if at_voltage:
                self._enter("absorption", "at the charge voltage", readings, events)
            return False
        # A low current alone may be a cloud or our own limit; a high voltage alone, resistance.
        in_tail = at_voltage and abs(readings.current_a) <= charge.tail_current_a
        self._tail_s = self._tail_s + readings.dt_s if in_tail else 0.0
        newly_full = not self._full and self._tail_s > max(charge.tail_s, readings.dt_s)
        self._full |= newly_full
        if not (at_voltage or self._full):
            self._stage_s -= readings.dt_s  # a cloudy hour absorbs nothing
        if self._full and readings.highest_v - readings.lowest_v <= self._balanced_v:
            self._enter("float", "full", readings, events)
        elif self._stage_s > charge.absorption_s:
            self._enter("float", "absorption has had its time", readings, events)
        return newly_full

    def _enter(self, stage: str, why: str, readings: Readings, events: list[Event]) -> None:
        self.stage, self._full = stage, False
        self._stage_s = self._tail_s = self._low_s = self._drawn_as = 0.0
        events.append(Event(readings.time_s, "stage", stage, why))
