"""Notices a large current that the sensor misses, by the jump that it gives the voltage."""

import math
from dataclasses import dataclass

from bms_daemon.cells.resistance import MOST_GROWTH, when_cold_ohm
from bms_daemon.common.parts import Part
from bms_daemon.protection.readings import Finding, Findings, Readings
from bms_daemon.protection.rules import FaultName
from bms_daemon.settings.faults import Faults
from bms_daemon.settings.pack import Pack

LEAST_JUMP_V, TRIP_SHARE = 0.05, 0.5
"""A jump counts from what this share of the trip current would give a typical cell."""
MEMORY_S = 10.0
"""How long a measured current explains the voltage's rebound, and how long a jump is held."""
LONGEST_STEP_S = 2.5


@dataclass(eq=False)
class UnmeasuredCurrent(Part):
    """Only a reading of next to nothing is doubted. Ripple, lag or wear can explain any other."""

    pack: Pack
    faults: Faults
    resistance_ohm: float
    _last_v: float = math.nan
    _last_jump_v: float = math.nan
    _recent_a: float = 0.0
    _jump: tuple[float, float] | None = None
    """The voltage before it, and its time."""

    def __post_init__(self) -> None:
        self._is_off = self.faults.unmeasured_current.delay_s > MEMORY_S

    def forget(self) -> None:
        """After an outage, slow drift would look like a jump."""
        self._last_v, self._jump = math.nan, None

    def inspect(self, readings: Readings, charge_as: float | None) -> Findings:
        if self._is_off:
            self.forget()
            return {}
        # The median, which one wrong cell does not move.
        cell_v = readings.cell_max_v - readings.above_median_v
        cell_v = readings.pack_v / self.pack.cells if math.isnan(cell_v) else cell_v
        last_v, last_jump_v, jump_v = self._last_v, self._last_jump_v, cell_v - self._last_v
        self._last_v, self._last_jump_v = cell_v, jump_v
        faded_a = self._recent_a * math.exp(-readings.dt_s / MEMORY_S)
        mean_a = charge_as / readings.dt_s if charge_as and readings.dt_s else 0.0
        self._recent_a = max(faded_a, abs(readings.current_a), abs(mean_a))
        if self._jump is None:
            # The end of a glitch is a jump too, but follows one.
            if not abs(jump_v) > LEAST_JUMP_V > abs(last_jump_v):
                return {}
            empty = last_v < self.faults.cell_undervoltage.release_v  # its resistance soars
            if empty or readings.dt_s > LONGEST_STEP_S:
                return {}
            self._jump = last_v, readings.time_s
        before_v, since_s = self._jump
        if readings.time_s - since_s < MEMORY_S and self._unexplained(cell_v - before_v, readings):
            text = f"the cells moved by {cell_v - before_v:+.3f} V at {readings.current_a:.1f} A"
            return {FaultName.UNMEASURED_CURRENT: Finding(text)}
        if readings.time_s > since_s:  # a surge may take two samples to rise
            self._jump = None
        return {}

    def _unexplained(self, moved_v: float, readings: Readings) -> bool:
        faults, ohm = self.faults, when_cold_ohm(self.resistance_ohm, readings.coldest_c)
        trip_a = (faults.charge_overcurrent if moved_v > 0 else faults.discharge_overcurrent).trip_a
        explained_v = ohm * max(TRIP_SHARE * trip_a, MOST_GROWTH * self._recent_a)
        return abs(moved_v) > max(explained_v, LEAST_JUMP_V) and not math.isnan(readings.current_a)
