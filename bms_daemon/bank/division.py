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
ROUGH_READINGS, ROUGH_PEAK, MEAN_READINGS, LEAST_ROUGH_C = 8, 8.0, 30, 0.1

Currents = Sequence[float | None]
"""Of each string; None where it is not known to be on the bus."""


class Smoothed:
    """A string's current without its ripple, of which each BMS catches another point.

    Only a reading that turns back counts as ripple, so a step or a ramp is followed at once.
    """

    def __init__(self) -> None:
        self.now_a: float | None = None
        self.before_a = 0.0
        self._mean_a = self._read_a = self._jump_a = self._rough = 0.0

    def take(self, read_a: float | None, capacity_ah: float) -> None:
        self.before_a = self.now_a or 0.0
        if read_a is None:
            self.now_a = None
            return
        jump_a, last_a = read_a - self._read_a, self._jump_a
        turned_a = min(abs(jump_a), abs(last_a)) if jump_a * last_a < 0 else 0.0
        # As a share of the current, so that a light load shows what a heavy one will do.
        scale_a = abs(read_a) + abs(self._read_a) + LEAST_ROUGH_C * capacity_ah
        self._rough += (turned_a / scale_a - self._rough) / ROUGH_READINGS
        ripple_a = ROUGH_PEAK * self._rough * max(abs(read_a), abs(self._mean_a))
        mean_a = self._mean_a + (read_a - self._mean_a) / MEAN_READINGS
        # It takes two readings to pull the mean along, so that a spike leaves little behind.
        low_a, high_a = sorted((read_a, self._read_a))
        self._mean_a = min(max(mean_a, low_a - ripple_a), high_a + ripple_a)
        self._read_a, self._jump_a = read_a, jump_a or last_a
        self.now_a = min(max(mean_a, read_a - ripple_a), read_a + ripple_a)

    @property
    def ripples(self) -> bool:
        return ROUGH_PEAK * self._rough > 2 * STEADY_SHARE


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
