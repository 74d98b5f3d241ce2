"""One serial line: the boards on it, an adapter that may echo, and talkers that misbehave."""

import random
from collections.abc import Sequence
from typing import NamedTuple, Protocol

from bms_daemon.emulator.scenario import Step


class Sent(NamedTuple):
    data: bytes
    intact: bool
    """Whether a host will answer it."""


class Drop(Protocol):
    """One board's place on a line."""

    @property
    def conditions(self) -> Step: ...

    def receive(self, data: bytes) -> bytes: ...

    def let_go(self) -> None:
        """The host has stopped waiting for a reply that lockstep held back."""


class Bus:
    def __init__(self, drops: Sequence[Drop], echo: bool, seed: int) -> None:
        self._drops, self._echo, self._random = drops, echo, random.Random(seed)
        self._late = b""
        self._said = [b""] * len(drops)

    def receive(self, data: bytes) -> bytes:
        """A late reply arrives behind the next request, where it could pass for that one's."""
        if not data:
            return b""
        heard, self._late = data * self._echo + self._late, b""
        for index, drop in enumerate(self._drops):
            drop.let_go()
            reply, now = drop.receive(data), drop.conditions
            if now.babbling:
                heard += self._babble(index)
            elif now.late_replies:
                self._late += reply
            else:
                heard += reply
                self._said[index] = reply or self._said[index]
        return heard

    def carry(self, reports: Sequence[Sent]) -> Sent:
        """What its boards send unasked in one step."""
        if len(reports) == 1 and not self._drops[0].conditions.babbling:
            return reports[0]
        data = b"".join(
            self._babble(index) if drop.conditions.babbling else report.data
            for index, (drop, report) in enumerate(zip(self._drops, reports, strict=True))
        )
        return Sent(data, any(report.intact for report in reports))

    def _babble(self, index: int) -> bytes:
        """Noise, and the stump of what it last said."""
        said, chance = self._said[index], self._random
        return chance.randbytes(chance.randrange(60)) + said[: chance.randrange(len(said) // 2 + 1)]
