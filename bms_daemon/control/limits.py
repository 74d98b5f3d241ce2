"""The limits sent to charger and load. Each is the least of several, and names which."""

import math
from bisect import bisect

from bms_daemon.config.chemistry import CAPACITOR_WINDOW_V, CHEMISTRIES
from bms_daemon.config.schema import Charge, Config, Discharge
from bms_daemon.control.headroom import Headroom
from bms_daemon.control.recovering import Recovering
from bms_daemon.messages import Limit
from bms_daemon.readings import Readings

FALLBACK_FROM_C, FALLBACK_RATE_C = (5.0, 10.0, 20.0), (0.05, 0.1, 0.2, 0.5)
"""The charge rate by temperature while the negative potential is unknown."""
VOLTAGE_FALL_V_PER_S, VOLTAGE_RISE_V_PER_S = 0.0002, 0.0005
"""Per cell. Some inverters dump the battery into the grid to follow a sudden fall."""
RUNAWAY_V = 0.01
NEAR_TOP_V, SETTLING_S = 0.01, 60.0
"""So near the top, each millivolt of noise or rebound is worth amps, and is followed slowly."""
RUN_ON_S = 10.0
"""A capacitor's voltage runs on while a limit is sent and obeyed, and the current tapers."""


class Limits:
    def __init__(self, config: Config, resistance_ohm: float) -> None:
        """`resistance_ohm` is one cell's, to a step of some seconds at 25 °C."""
        self._cells = config.pack.cells
        empty_v, full_v = CAPACITOR_WINDOW_V
        v_per_as = (full_v - empty_v) / (3600 * config.pack.capacity_ah)
        run_on_ohm = RUN_ON_S * v_per_as * (config.pack.chemistry == "lic")
        self._top, self._bottom = (
            Headroom(resistance_ohm, max(config.pack.capacity_ah, way.max_current_a), run_on_ohm)
            for way in (config.charge, config.discharge)
        )
        self._charge, self._discharge = (
            Recovering(way.max_current_a, way.recovery_s)
            for way in (config.charge, config.discharge)
        )
        # A string that joins others, or takes over from a backup, must bring its limit with it.
        self._hands_over = len(config.pack.strings) > 1 or bool(config.relays.backup)
        self.charge_voltage_v = Limit(self._cells * config.charge.float_v, "float")
        self._voltage_started = False
        self._top_a = math.inf
        self._discharge_target = -math.inf, ""
        self.reconfigure(config)

    def reconfigure(self, config: Config) -> None:
        self._config = config
        self._guards_plating = config.anode.enabled and CHEMISTRIES[config.pack.chemistry].lithium
        for limit, way in ((self._charge, config.charge), (self._discharge, config.discharge)):
            limit.reconfigure(way.max_current_a, way.recovery_s)

    @property
    def charge_a(self) -> Limit:
        return self._charge.limit

    @property
    def discharge_a(self) -> Limit:
        return self._discharge.limit

    def stop_charge(self, cause: str) -> None:
        self._charge.stop(cause, self._hands_over)

    def stop_discharge(self, cause: str) -> None:
        self._discharge.stop(cause, self._hands_over)

    def lose_contact(self, cause: str) -> None:
        self.stop_charge(cause)
        self._discharge.stop(cause, resume_at_once=True)  # the board may be holding it

    def limit_charge(self, readings: Readings, anode_limit_a: float | None) -> None:
        charge, faults = self._config.charge, self._config.faults
        room_v = charge.top_cell_v - readings.highest_v
        top_a = self._top.allowed_a(readings.charge_a, room_v, readings.coldest_c)
        if math.isnan(top_a):
            return  # hold through a bad reading; a lasting one trips
        if room_v < NEAR_TOP_V and top_a > self._top_a:
            top_a = self._top_a - (top_a - self._top_a) * math.expm1(-readings.dt_s / SETTLING_S)
        self._top_a = max(top_a, 0.0)
        cold_c = readings.coldest_c - faults.charge_undertemperature.trip_c
        hot_c = faults.charge_overtemperature.trip_c - readings.hottest_c
        candidates = [*_derated(charge, cold_c, hot_c), (top_a, "top_cell")]
        if anode_limit_a is not None:
            candidates.append((anode_limit_a, "anode_potential"))
        elif self._guards_plating:
            coldest_c = 25.0 if math.isnan(readings.coldest_c) else readings.coldest_c
            rate_c = FALLBACK_RATE_C[bisect(FALLBACK_FROM_C, coldest_c)]
            candidates.append((rate_c * self._config.pack.capacity_ah, "anode_unknown"))
        self._charge.follow(*_least(candidates), readings.dt_s)

    def limit_discharge(self, readings: Readings) -> None:
        discharge, faults = self._config.discharge, self._config.faults
        room_v = readings.lowest_v - discharge.bottom_cell_v
        bottom_a = self._bottom.allowed_a(readings.discharge_a, room_v, readings.coldest_c)
        if math.isnan(bottom_a):
            return
        cold_c = readings.coldest_c - faults.discharge_undertemperature.trip_c
        hot_c = faults.discharge_overtemperature.trip_c - readings.hottest_c
        candidates = [*_derated(discharge, cold_c, hot_c), (bottom_a, "bottom_cell")]
        # It takes two samples to lower it, so that one wrong reading does not drop the load.
        before, self._discharge_target = self._discharge_target, _least(candidates)
        self._discharge.follow(*max(before, self._discharge_target), readings.dt_s)

    def limit_voltage(self, readings: Readings, stage: str, target_v: float) -> None:
        charge, cells = self._config.charge, self._cells
        now_v, goal_v, cause = self.charge_voltage_v.value, cells * target_v, stage
        if not self._voltage_started:
            now_v, self._voltage_started = goal_v, True
        step_s = cells * readings.dt_s
        next_v = max(goal_v, now_v - VOLTAGE_FALL_V_PER_S * step_s)
        next_v = min(next_v, now_v + VOLTAGE_RISE_V_PER_S * step_s)
        # Some chargers leak current at a limit of 0 A, but all respect their voltage.
        excess_v = readings.cell_max_v - charge.top_cell_v
        if excess_v > RUNAWAY_V and readings.pack_v - excess_v < next_v:
            next_v = min(next_v, max(readings.pack_v - excess_v, cells * charge.rebulk_v))
            cause = "top_cell"
        elif next_v < goal_v and self.charge_voltage_v.cause == "top_cell":
            cause = "top_cell"
            if not excess_v < -RUNAWAY_V:
                next_v = now_v
        self.charge_voltage_v = Limit(next_v, cause)


def _derated(settings: Charge | Discharge, cold_c: float, hot_c: float) -> list[tuple[float, str]]:
    """The maximum, and its ramps over the degrees left to each trip."""
    per_c = settings.max_current_a / settings.derate_span_c
    return [(settings.max_current_a, "maximum"), (per_c * cold_c, "cold"), (per_c * hot_c, "hot")]


def _least(candidates: list[tuple[float, str]]) -> tuple[float, str]:
    """The first candidate wins a tie, and a NaN after it never wins."""
    least = candidates[0]
    for candidate in candidates:
        if candidate[0] < least[0]:
            least = candidate
    return least
