"""Several talkers on one line, of which only one may have a request out."""

from collections.abc import Sequence
from typing import Protocol


class Talker(Protocol):
    @property
    def holds_line(self) -> bool:
        """It is in the middle of its turn."""

    @property
    def due_s(self) -> float:
        """When it next wants a turn."""

    @property
    def free_s(self) -> float:
        """When the line has rested enough after its turn."""

    @property
    def wake_s(self) -> float: ...

    def tick(self, now_s: float) -> None: ...


class Turns:
    """The talker that has waited longest is next. Only the holder hears what arrives."""

    def __init__(self, paced: bool) -> None:
        """Without `paced`, one turn follows another at once, as an emulator in lockstep needs."""
        self.holder, self._paced = 0, paced
        self._started = False

    def wake_s(self, talkers: Sequence[Talker]) -> float:
        holder = talkers[self.holder]
        if holder.holds_line or not self._paced:
            return holder.wake_s
        following = talkers[self._next(talkers)]
        return max(holder.free_s, following.due_s, following.wake_s)

    def tick(self, talkers: Sequence[Talker], now_s: float) -> None:
        if now_s < self.wake_s(talkers):
            return
        if not talkers[self.holder].holds_line:
            self.holder, self._started = self._next(talkers), True
        talkers[self.holder].tick(now_s)

    def _next(self, talkers: Sequence[Talker]) -> int:
        first, count = self.holder + self._started, len(talkers)
        in_order = [(first + step) % count for step in range(count)]
        return min(in_order, key=lambda index: talkers[index].due_s)
