"""How current divides among strings in parallel, learnt from how they answer steps in it."""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field

from bms_daemon.common.parts import Part

UNEQUAL, LEARNT_MARGIN = 1.25, 1.2
"""How much more than its expected share a string may take, before and after a step was seen."""
STEP_C, STEADY_SHARE = 0.05, 0.1
"""The least step that teaches, and how far a steady round may move, as a share of that."""
STEP_ROUNDS = 6
"""Over a longer time the strings' charge moves current too, and not only their resistance."""

Currents = Sequence[float | None]
"""Of each string; None where it is not known to be on the bus."""


@dataclass(eq=False)
class Division(Part):
    capacities_ah: Sequence[float]
    rounds: deque[Currents] = field(default_factory=lambda: deque(maxlen=3))
    """The last few. Strings are read in turn, so one with a step in it shows no real moment."""
    _weights: dict[int, float] = field(default_factory=dict)
    """In ampere-hours of a string with usual resistance."""
    _steady: dict[int, float] = field(default_factory=dict)
    _steady_age: int = 0

    def note(self, currents_a: Currents, teaching: Sequence[int]) -> None:
        """Once a round. The `teaching` strings conduct both ways."""
        before = self.rounds[-1] if self.rounds else [None] * len(currents_a)
        self.rounds.append(currents_a)
        self._steady_age += 1
        now = {n: current_a for n in teaching if (current_a := currents_a[n]) is not None}
        least_a = STEP_C * sum(self.capacities_ah[n] for n in now)
        moved_a = sum(least_a if (was := before[n]) is None else abs(now[n] - was) for n in now)
        if len(now) < 2 or moved_a > STEADY_SHARE * max(least_a, abs(sum(now.values())) / 4):
            return
        step_a = sum(now.values()) - sum(self._steady.values())
        is_step = abs(step_a) >= least_a and self._steady_age <= STEP_ROUNDS
        if is_step and now.keys() == self._steady.keys():
            self._learn({n: (now[n] - self._steady[n]) / step_a for n in now})
        self._steady, self._steady_age = now, 0

    def shares(self, strings: Sequence[int]) -> list[float]:
        """The most that each of these takes of a rise in their current."""
        capacities_ah = [self.capacities_ah[n] for n in strings]
        total_ah, total = sum(capacities_ah), sum(map(self._weight, strings))
        if not all(n in self._weights for n in strings):
            # Where cables and FETs make most of the resistance, a small pack takes as much as any.
            return [min(UNEQUAL * max(ah / total_ah, 1 / len(strings)), 1) for ah in capacities_ah]
        # One that took nothing had its breaker open, and may be back at any time.
        return [
            min(max(LEARNT_MARGIN * self._weight(n) / total, ah / total_ah / 2), 1)
            for n, ah in zip(strings, capacities_ah, strict=True)
        ]

    def _weight(self, string: int) -> float:
        return self._weights.get(string, self.capacities_ah[string])

    def _learn(self, shares: dict[int, float]) -> None:
        if min(shares.values()) < -STEADY_SHARE:
            return
        total = sum(map(self._weight, shares))
        for n, share in shares.items():
            seen = max(share * total, self.capacities_ah[n] / 100)
            self._weights[n] = (self._weights.get(n, seen) + seen) / 2
