"""One round of reads after another: which request is next, and what the answers add up to."""

from collections import Counter
from collections.abc import Sequence

from bms_daemon.devices.bms.dialect import Dialect, Report

RARE_ROUNDS, TRIES = 60, 3


class Rounds:
    def __init__(self, dialect: Dialect) -> None:
        self._dialect = dialect
        self.report = Report()
        self._read = self._whole = 0
        self._earlier_c: list[float] = []
        self._answers: dict[bytes, Report] = {}
        self._next_round: dict[bytes, int] = {}
        self._misses: Counter[bytes] = Counter()

    @property
    def request(self) -> bytes:
        """The next, or the awaited, of the round's reads."""
        return self._dialect.reads[self._read]

    @property
    def under_way(self) -> bool:
        return self._read > 0

    def restart(self) -> None:
        self._read, self.report = 0, {"earlier_c": self._earlier_c}

    def outdate(self) -> None:
        """What is read rarely may have changed."""
        self._next_round.clear()

    def take(self, frames: Sequence[bytes]) -> bool:
        """True if they answer the request. The round is whole once it is no longer under way."""
        request, dialect = self.request, self._dialect
        if (part := dialect.decode(request, frames, self.report)) is None:
            return False
        self._answers[request] = part
        if request in dialect.rare:
            self._next_round[request] = self._whole + RARE_ROUNDS
        while part is not None:
            notes = self.report.get("notes", {}) | part.get("notes", {})
            self.report = self.report | part | {"notes": notes}
            self._read = (self._read + 1) % len(dialect.reads)
            part = self._without_asking() if self._read else None
        if not self._read:
            self._whole, self._earlier_c = self._whole + 1, self.report["temperatures_c"]
        return True

    def do_without(self) -> bool:
        """The request has failed. True if the round can be made again without it.

        An optional read that has once been answered is needed: its loss must not lift a limit.
        """
        request, dialect = self.request, self._dialect
        needed = request in self._answers and request not in dialect.rare
        if needed or request not in dialect.optional:
            return False
        self._misses[request] += 1
        wait = 1 if self._misses[request] < TRIES else RARE_ROUNDS
        self._next_round[request] = self._whole + wait
        return True

    def _without_asking(self) -> Report | None:
        if self._whole < self._next_round.get(self.request, 0):
            return self._answers.get(self.request, {})
        return self._dialect.decode(self.request, [], self.report)
