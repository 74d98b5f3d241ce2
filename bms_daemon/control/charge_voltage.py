"""The charge voltage limit (CVL): the stage's voltage, lowered where the current limit fails."""

import math
from dataclasses import dataclass

from bms_daemon.cells.resistance import when_cold_ohm
from bms_daemon.common.parts import Part
from bms_daemon.messages import Cause, Limit, Status
from bms_daemon.protection.readings import Readings
from bms_daemon.protection.rules import RULES
from bms_daemon.settings.control import Charge
from bms_daemon.settings.faults import Faults
from bms_daemon.settings.pack import Pack

FALL_V_PER_S, RISE_V_PER_S = 0.0002, 0.0005
"""Per cell. Some inverters dump the battery into the grid to follow a sudden fall."""
RUNAWAY_V = 0.01
SMOOTHING_S, TOLERATED, OBEY_S = 3.0, 1.25, 8.0
"""A current that stays this far above its limit for so long is not a late answer or ripple."""
SETTLING_S = 40.0
"""Of the search for the voltage that gives the allowed current. It must exceed a charger's lag."""
MOST_OFFSET_V = 0.1
"""Per cell: how far below the pack's voltage that search may go, for a voltmeter that reads low."""


@dataclass(eq=False)
class ChargeVoltage(Part):
    pack: Pack
    charge: Charge
    faults: Faults
    step_resistance_ohm: float
    hands_over: bool
    _staged: Limit | None = None
    _cap_v: float | None = None
    _excess_a: float = 0.0
    _ignored_s: float = 0.0
    _surges: int = 0

    def __post_init__(self) -> None:
        self.least_v = self.pack.cells * self.faults.cell_undervoltage.release_v
        """Below its release level, an empty pack could never recover."""

    @property
    def limit(self) -> Limit:
        staged = self._staged or Limit(self.pack.cells * self.charge.float_v, Cause.FLOAT)
        if self._cap_v is not None and self._cap_v < staged.value:
            runs_away = staged.cause is Cause.TOP_CELL
            return Limit(self._cap_v, staged.cause if runs_away else Cause.LIMIT_IGNORED)
        return staged

    def in_silence(self, last: Status | None) -> Limit:
        """Forbidden current would now go unseen, so after a trip no voltage may drive any."""
        limit = self.limit
        if last is None or last.pack_v is None or last.charge_limit_a.cause not in RULES:
            return limit
        if (most_v := max(last.pack_v, self.least_v)) < limit.value:
            return Limit(most_v, last.charge_limit_a.cause)
        return limit

    def follow(self, readings: Readings, stage: Cause, target_v: float) -> None:
        charge, cells = self.charge, self.pack.cells
        goal_v, cause = cells * target_v, stage
        before = self._staged or Limit(goal_v, stage)
        now_v, step_s = before.value, cells * readings.dt_s
        next_v = min(max(goal_v, now_v - FALL_V_PER_S * step_s), now_v + RISE_V_PER_S * step_s)
        # Some chargers leak current at a limit of 0 A, but all respect their voltage.
        excess_v = readings.cell_max_v - charge.top_cell_v
        if excess_v > RUNAWAY_V and readings.pack_v - excess_v < next_v:
            next_v = min(next_v, max(readings.pack_v - excess_v, cells * charge.rebulk_v))
            cause = Cause.TOP_CELL
        elif next_v < goal_v and before.cause is Cause.TOP_CELL:
            cause = Cause.TOP_CELL
            if not excess_v < -RUNAWAY_V:
                next_v = now_v
        if self._staged is None or (next_v, cause) != (now_v, before.cause):
            self._staged = Limit(next_v, cause)

    def enforce(
        self, readings: Readings, allowed_a: float, is_blocked: bool, ripples: bool
    ) -> None:
        """Hold a charger that heeds only the voltage to `allowed_a`. `is_blocked`: by a switch."""
        dt_s, pack_v, cells = readings.dt_s, readings.pack_v, self.pack.cells
        excess_a = readings.charge_a - allowed_a
        if math.isnan(excess_a + pack_v):
            return
        self._excess_a += (excess_a - self._excess_a) * dt_s / (dt_s + SMOOTHING_S)
        noise_a = self.faults.charge_through_open_relay.warn_a
        ignored = self._excess_a > (TOLERATED - 1 + ripples) * allowed_a + noise_a
        self._ignored_s = self._ignored_s + dt_s if ignored else 0.0
        # Past the trip level, there is no time to wait for a late answer.
        surges = not ripples and readings.charge_a > self.faults.charge_overcurrent.trip_a
        self._surges = self._surges + 1 if surges else 0
        lasting = (self._ignored_s > max(OBEY_S, dt_s) and excess_a > 0) or self._surges > 1
        if self._cap_v is None and not lasting:
            return
        ohm = cells * when_cold_ohm(self.step_resistance_ohm, readings.coldest_c)
        cap_v = math.inf
        if self._cap_v is not None:
            # Each rise ends in a burst of current, so at a limit of 0 A it is ten times slower.
            error_a = excess_a if allowed_a or excess_a > 0 else excess_a / 10
            cap_v = self._cap_v - error_a * ohm * dt_s / (dt_s + SETTLING_S)
            if self._surges == 1:  # the search went too far, by one of CAN's steps of 0.1 V
                cap_v = min(cap_v, pack_v - excess_a * ohm)
        if lasting:  # half the way, since an inverter may dump the pack to follow too low a limit
            cap_v = min(cap_v, pack_v - (excess_a if surges else self._excess_a) * ohm / 2)
        least_v = max(self.least_v, pack_v - cells * MOST_OFFSET_V)
        needless = self._staged is not None and cap_v >= self._staged.value
        # A string that is switched out must not hold the others down.
        over = (needless or (is_blocked and self.hands_over)) and not ignored
        self._cap_v = None if over else max(cap_v, least_v)
