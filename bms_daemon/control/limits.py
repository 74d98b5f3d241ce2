"""The current limits sent to charger and load. Each is the least of several, and names which."""

import math
from bisect import bisect
from dataclasses import dataclass, field
from typing import NamedTuple, Self

from bms_daemon.cells.resistance import when_cold_ohm
from bms_daemon.common.parts import Part
from bms_daemon.control.headroom import Approach, Headroom, Knee
from bms_daemon.control.recovering import Recovering
from bms_daemon.messages import Cause, Limit
from bms_daemon.protection.readings import Readings
from bms_daemon.settings.anode import Anode
from bms_daemon.settings.control import Charge, Discharge
from bms_daemon.settings.faults import Faults
from bms_daemon.settings.pack import Pack

FALLBACK_FROM_C, FALLBACK_RATE_C = (5.0, 10.0, 20.0), (0.05, 0.1, 0.2, 0.5)
"""The charge rate by temperature while the negative potential is unknown."""
RIPPLE_FROM, RIPPLE_GAIN = 0.92, 4.0
"""From this share of the trip level in RMS, a limit falls by 4 % for each 1 % more."""
NEAR_TOP_V, SETTLING_S = 0.01, 60.0
"""So near the top, each millivolt of noise or rebound is worth amps, and is followed slowly."""
KNEE_S = 150.0
"""For a charger of unknown speed, a cell past its knee is kept this far from the top."""
RUN_ON_S = 10.0
"""A capacitor's voltage, or a nearly full cell's, runs on until a limit is sent and obeyed."""


class Allowed(NamedTuple):
    charge_voltage_v: Limit
    charge_a: Limit
    discharge_a: Limit


class Stress(NamedTuple):
    """What protection has found of one direction's current."""

    heat_share: float = 0.0
    """Its RMS over the trip level, where it ripples."""
    diode_a: float = math.inf
    caps: tuple[tuple[float, str], ...] = ()
    """Further limits, each with its cause."""


_NONE = Stress()


@dataclass(eq=False)
class Limits(Part):
    pack: Pack
    charge: Charge
    discharge: Discharge
    faults: Faults
    anode: Anode
    step_resistance_ohm: float
    hands_over: bool
    """A string that joins others, or takes over from a backup, must bring its limit with it."""
    _top_a: float = math.inf
    _approach: Approach = field(default_factory=Approach)
    _discharge_target: tuple[float, str] = (-math.inf, "")

    def __post_init__(self) -> None:
        pack, ways = self.pack, (self.charge, self.discharge)
        capacitor = pack.traits.capacitor
        run_on_ohm = RUN_ON_S * (capacitor.span_v / (3600 * pack.capacity_ah)) if capacitor else 0.0
        self._top, self._bottom = (
            Headroom(self.step_resistance_ohm, max(pack.capacity_ah, way.max_current_a), run_on_ohm)
            for way in ways
        )
        self._charge, self._discharge = (Recovering(w.max_current_a, w.recovery_s) for w in ways)
        self._is_capacitor = capacitor is not None
        typical, trip_v = pack.traits.typical, self.faults.cell_overvoltage.trip_v
        as_per_v = 3600 * pack.capacity_ah / typical.top_slope_v if typical else math.inf
        to_v = (self.charge.top_cell_v + trip_v) / 2
        self._knee = Knee(self.charge.float_v, to_v, as_per_v / KNEE_S)
        self._guards_plating = self.anode.enabled and pack.traits.plates

    def carry_on(self, old: Self) -> None:
        super().carry_on(old)
        self._top.carry_on(old._top)
        self._knee.carry_on(old._knee)
        self._bottom.carry_on(old._bottom)
        self._charge.carry_on(old._charge)
        self._discharge.carry_on(old._discharge)

    @property
    def charge_a(self) -> Limit:
        return self._charge.limit

    @property
    def discharge_a(self) -> Limit:
        return self._discharge.limit

    def stop_charge(self, cause: str) -> None:
        self._charge.stop(cause, self.hands_over)

    def stop_discharge(self, cause: str) -> None:
        self._discharge.stop(cause, self.hands_over)

    def lose_contact(self, cause: str) -> None:
        self.stop_charge(cause)
        self._discharge.stop(cause, resume_at_once=True)  # the board may be holding it

    def limit_charge(
        self, readings: Readings, anode_limit_a: float | None, stress: Stress = _NONE
    ) -> None:
        charge, faults = self.charge, self.faults
        room_v = charge.top_cell_v - readings.highest_v
        climb_ohm = self._approach.climb_ohm(RUN_ON_S)
        top_a = self._top.allowed_a(readings.charge_a, room_v, readings.coldest_c, climb_ohm)
        if math.isnan(top_a):
            return  # hold through a bad reading; a lasting one trips
        if not self._is_capacitor:
            cell_v = readings.highest_v
            to_trip_v = faults.cell_overvoltage.trip_v - cell_v
            slow_a = self._approach.allowed_a(readings.charge_a, cell_v, to_trip_v, readings.dt_s)
            if cell_v > charge.float_v:
                ohm = when_cold_ohm(self.step_resistance_ohm, readings.coldest_c)
                rest_v = cell_v - max(readings.charge_a, 0.0) * ohm
                knee_a = self._knee.allowed_a(readings.charge_a, rest_v, readings.dt_s)
                top_a = min(top_a, slow_a, knee_a)
        if room_v < NEAR_TOP_V and top_a > self._top_a:
            top_a = self._top_a - (top_a - self._top_a) * math.expm1(-readings.dt_s / SETTLING_S)
        self._top_a = max(top_a, 0.0)
        cold_c = readings.coldest_c - faults.charge_undertemperature.trip_c
        hot_c = faults.charge_overtemperature.trip_c - readings.hottest_c
        candidates = [*_derated(charge, cold_c, hot_c, stress), (top_a, Cause.TOP_CELL)]
        if anode_limit_a is not None:
            candidates.append((anode_limit_a, Cause.ANODE_POTENTIAL))
        elif self._guards_plating:
            candidates.append(cautious_charge(self.pack, readings.coldest_c))
        self._charge.follow(*_least(candidates), readings.dt_s)

    def limit_discharge(self, readings: Readings, stress: Stress = _NONE) -> None:
        discharge, faults = self.discharge, self.faults
        room_v = readings.lowest_v - discharge.bottom_cell_v
        bottom_a = self._bottom.allowed_a(readings.discharge_a, room_v, readings.coldest_c)
        if math.isnan(bottom_a):
            return
        cold_c = readings.coldest_c - faults.discharge_undertemperature.trip_c
        hot_c = faults.discharge_overtemperature.trip_c - readings.hottest_c
        candidates = [*_derated(discharge, cold_c, hot_c, stress), (bottom_a, Cause.BOTTOM_CELL)]
        # It takes two samples to lower it, so that one wrong reading does not drop the load.
        before, self._discharge_target = self._discharge_target, _least(candidates)
        self._discharge.follow(*max(before, self._discharge_target), readings.dt_s)


def cautious_charge(pack: Pack, coldest_c: float) -> tuple[float, str]:
    """The CCL while the anode potential is unknown."""
    rate_c = FALLBACK_RATE_C[bisect(FALLBACK_FROM_C, 25.0 if math.isnan(coldest_c) else coldest_c)]
    return rate_c * pack.capacity_ah, Cause.ANODE_UNKNOWN


def _derated(
    settings: Charge | Discharge, cold_c: float, hot_c: float, stress: Stress
) -> list[tuple[float, str]]:
    """The maximum, and its ramps towards each trip."""
    most_a = settings.max_current_a
    per_c = most_a / settings.derate_span_c
    return [
        (most_a, Cause.MAXIMUM),
        (per_c * cold_c, Cause.COLD),
        (per_c * hot_c, Cause.HOT),
        (most_a * (1 - RIPPLE_GAIN * (stress.heat_share - RIPPLE_FROM)), Cause.RIPPLE),
        (stress.diode_a, Cause.BODY_DIODE),
        *stress.caps,
    ]


def _least(candidates: list[tuple[float, str]]) -> tuple[float, str]:
    """The first candidate wins a tie, and a NaN after it never wins."""
    least = candidates[0]
    for candidate in candidates:
        if candidate[0] < least[0]:
            least = candidate
    return least
