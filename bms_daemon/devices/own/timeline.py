"""Orders a board's samples in time, and tells loss, repeats, wraps and resets apart."""

from collections import deque
from typing import NamedTuple

from bms_daemon.devices.own.wire import RawSample, signed_32
from bms_daemon.link.counters import LinkCounters

_LATE_MS = 60_000


class Placed(NamedTuple):
    time_s: float
    previous: RawSample | None
    """The sample before, if the board has run without a reset since."""


class Timeline:
    def __init__(self, counters: LinkCounters) -> None:
        self._counters = counters
        self._time_ms = 0
        self._last: RawSample | None = None
        self._recent: deque[RawSample] = deque(maxlen=3)

    def place(self, sample: RawSample) -> Placed | None:
        """Where the sample belongs, or None if it is not new."""
        last = self._last
        if last is None:
            elapsed_ms = 0
        elif self._is_repeat(sample, last):
            self._counters.repeated_frames += 1
            return None
        elif self._is_reset(sample, last):
            self._counters.board_resets += 1
            # How long it was down is unknown; its new uptime is the least that can have passed.
            elapsed_ms, last = max(sample.clock_ms, 1), None
        else:
            elapsed_ms = (sample.clock_ms - last.clock_ms) % 2**32
            self._counters.clock_wraps += sample.clock_ms < last.clock_ms
            self._counters.lost_frames += (sample.sequence - last.sequence - 1) % 2**16
        self._recent.append(sample)
        self._counters.frames += 1
        self._time_ms += elapsed_ms
        self._last = sample
        return Placed(self._time_ms / 1000, last)

    def _is_repeat(self, sample: RawSample, last: RawSample) -> bool:
        if sample.config_id == 0:  # after a reset the numbers recur, so compare all of it
            return sample in self._recent
        return (last.clock_ms - sample.clock_ms) % 2**32 <= _LATE_MS

    @staticmethod
    def _is_reset(sample: RawSample, last: RawSample) -> bool:
        went_back = signed_32(sample.clock_ms - last.clock_ms) <= 0
        return sample.config_id == 0 and (last.config_id != 0 or went_back)
