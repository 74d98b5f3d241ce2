"""A string with an empty cell leaves the load to the others, which its limit would hold back."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from bms_daemon.bank.member import Member, is_charged
from bms_daemon.common.parts import Part
from bms_daemon.messages import Cause, Limit, Relay

IN_USE_SHARE, GAIN = 0.8, 1.5
"""The load must take this much of the bank's DCL, and the others alone allow this many times it."""
PATIENCE_S, LEAST_REST_S = 2.0, 600.0


@dataclass(eq=False)
class Relief(Part):
    """Only the string's discharge switch opens, so that it can still be charged."""

    spent_s: dict[int, float] = field(default_factory=dict)
    """For how long each of the strings that are out has been."""
    _short_s: float = 0.0

    def step(
        self,
        members: Sequence[Member],
        together: Callable[[dict[int, Limit]], Limit],
        load_a: float,
        dt_s: float,
    ) -> None:
        """Once a round. `together` gives the DCL of any strings from their own."""
        limits = {
            n: m.status.discharge_limit_a
            for n, m in enumerate(members)
            if m.status and m.is_alive and Relay.DISCHARGE in m.conducts and n not in self.spent_s
        }
        self.spent_s = {
            n: out_s + dt_s
            for n, out_s in self.spent_s.items()
            if limits
            and not (out_s > LEAST_REST_S and is_charged(members[n].spec, members[n].status))
        }
        low = [n for n, own in limits.items() if own.cause is Cause.BOTTOM_CELL]
        low = [n for n in low if members[n].spec.relays.can_stop(Relay.DISCHARGE)]
        short_s, self._short_s = self._short_s + dt_s, 0.0
        if not low or len(limits) < 2:
            return
        weakest, all_a = min(low, key=lambda n: limits[n].value), together(limits).value
        others = {n: own for n, own in limits.items() if n != weakest}
        # Strings that run out together are left alone.
        is_alone = all(is_charged(members[n].spec, members[n].status) for n in others)
        if is_alone and load_a >= IN_USE_SHARE * all_a and together(others).value > GAIN * all_a:
            self._short_s = short_s
            if short_s > max(PATIENCE_S, dt_s):
                self.spent_s[weakest] = 0.0
