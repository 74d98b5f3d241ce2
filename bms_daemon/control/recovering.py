"""A current limit that falls at once and rises slowly."""

from dataclasses import dataclass
from typing import Self

from bms_daemon.common.parts import Part
from bms_daemon.messages import Cause, Limit

HOLD_S = 5.0
"""After a fall a limit waits this long, for the charger's answer to show."""
DEAD_BAND = 0.02
"""Share of its full scale that a limit must be able to gain before it rises; noise is less."""
_STOPPED = Limit(0.0, Cause.RELAY_OPEN)


@dataclass(eq=False)
class Recovering(Part):
    full_a: float
    recovery_s: float
    limit: Limit = _STOPPED
    _held_s: float = 0.0
    _started: bool = False
    _rising: bool = False

    def carry_on(self, old: Self) -> None:
        super().carry_on(old)
        if self.limit.value > self.full_a:
            self.limit = Limit(self.full_a, Cause.MAXIMUM)

    def stop(self, cause: str, resume_at_once: bool) -> None:
        self.limit, self._held_s = Limit(0.0, cause), 0.0
        self._started &= not resume_at_once

    def follow(self, target_a: float, cause: str, dt_s: float) -> None:
        now_a, target_a = self.limit.value, max(target_a, 0.0)
        # The first value is not ramped: a load taken over from the board must not see a dip.
        if target_a <= now_a or not self._started:
            if target_a < now_a:
                self._held_s, self._rising = 0.0, False
            if target_a != now_a or cause != self.limit.cause:
                self.limit = Limit(target_a, cause)
            self._started = True
            return
        self._held_s += dt_s
        far = target_a - now_a > DEAD_BAND * self.full_a
        worth_it = far or self._rising or target_a == self.full_a or target_a > 2 * now_a
        if self._held_s > HOLD_S and worth_it:
            next_a = min(target_a, now_a + self.full_a / self.recovery_s * dt_s)
            self._rising = next_a < target_a
            self.limit = Limit(next_a, Cause.RECOVERING if self._rising else cause)
        else:
            self.limit = Limit(now_a, Cause.RECOVERING if far else cause)
