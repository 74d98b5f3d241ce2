"""The listener that turns overviews into rows, and decides when they are written."""

import math
import time
from collections import defaultdict, deque
from collections.abc import Callable
from dataclasses import dataclass, field

from bms_daemon.messages import Overview, Status
from bms_daemon.outputs.history.rows import STRINGS, Row, raw_row, row_of
from bms_daemon.outputs.history.store import SKEW_S, TRIP_AFTER_S, TRIP_BEFORE_S, EventRow
from bms_daemon.outputs.history.writer import Writer

Clock = Callable[[], float]


@dataclass(slots=True)
class _String:
    offset_s: float = -math.inf
    """From its board's clock to the history's."""
    silent: bool = True
    raw_until_s: float = -math.inf
    recent: deque[tuple[float, Row]] = field(default_factory=deque)
    """Raw rows, in case of a trip."""


class Recorder:
    """The history's time is the boards', which never steps. Wall time only labels the rows."""

    def __init__(
        self,
        writer: Writer,
        batch_s: float,
        wall: Clock = time.time,
        steady: Clock = time.monotonic,
    ) -> None:
        self._writer, self._batch_s, self._wall, self._steady = writer, batch_s, wall, steady
        self._strings: defaultdict[int, _String] = defaultdict(_String)
        self._time_s, self._heard_s = 0.0, steady()
        """The newest row's time, and the host's when it came."""
        self._saved_s = 0.0
        self._hurried_s = -math.inf

    def __call__(self, overview: Overview) -> None:
        status, string = overview.status, self._strings[overview.string]
        time_s = self._place(string, status)
        row_id = round(time_s * 1000) * STRINGS + overview.numbers[overview.string] - 1
        unix_ms = int(self._wall() * 1000)
        if not status.stale:
            self._writer.add("samples", row := row_of(row_id, unix_ms, status))
            string.recent.append((time_s, raw_row(row, overview.sample)))
            while string.recent[0][0] < time_s - TRIP_BEFORE_S:
                string.recent.popleft()
        tripped = False
        for event in status.events:
            self._writer.add(
                "events", EventRow(None, row_id, unix_ms, event.kind, event.name, event.text)
            )
            tripped |= event.kind == "trip"
        if tripped:
            string.raw_until_s = time_s + TRIP_AFTER_S
        while string.recent and time_s <= string.raw_until_s:
            self._writer.add("trip_samples", string.recent.popleft()[1])
        # A trip may take the Pi's own supply with it. A storm of them must not wear the card.
        hurry = tripped and time_s - self._hurried_s >= self._batch_s
        if hurry:
            self._hurried_s = time_s
        if hurry or time_s - self._saved_s >= self._batch_s:
            self._saved_s = time_s
            self._writer.save_soon()

    def _place(self, string: _String, status: Status) -> float:
        now_s = self._time_s + self._steady() - self._heard_s
        if status.stale:
            string.silent = True
            return now_s
        # A board that was away may have been reset, and one of several may run slow.
        time_s = status.time_s + string.offset_s
        if (string.silent and time_s < now_s) or time_s < self._time_s - SKEW_S:
            string.offset_s, time_s = now_s - status.time_s, now_s
        string.silent = False
        if time_s >= self._time_s:
            self._time_s, self._heard_s = time_s, self._steady()
        return time_s
