"""The last minutes' samples, in which `bmsd doctor` looks for a wrong sign or an ignored limit."""

import time
from collections import deque
from typing import NamedTuple

from bms_daemon.messages import Overview, Sample
from bms_daemon.outputs.document import Document, plain

POINTS = 600


class Point(NamedTuple):
    """In a document, each is a list, and an unknown value is None."""

    time_s: float
    current_a: float | None
    voltage_v: float | None
    remaining_ah: float | None
    bank_a: float | None = None
    charge_limit_a: float | None = None
    discharge_limit_a: float | None = None
    """These three are of all strings together."""


class Trail:
    """A listener. `document` may be called from another thread."""

    def __init__(self) -> None:
        self._started_s = time.monotonic()
        self._points: dict[int, deque[Point]] = {}
        self._last: dict[int, Sample] = {}

    def __call__(self, overview: Overview) -> None:
        if sample := overview.sample:
            limits_a = overview.charge_limit_a.value, overview.discharge_limit_a.value
            self.add(overview.string, sample, overview.current_a, *limits_a)

    def add(self, string: int, sample: Sample, *of_bank: float | None) -> None:
        if string not in self._points:
            self._points[string] = deque(maxlen=POINTS)
        voltage_v = sum(sample.cells_v) or sample.pack_v  # cells are read in finer steps
        left_ah = sample.gauge.remaining_ah if sample.gauge else None
        point = Point(sample.time_s, sample.current_a, voltage_v, left_ah, *of_bank)
        self._points[string].append(point)
        self._last[string] = sample

    def document(self) -> Document:
        trails = {
            str(string): {"last": plain(sample), "points": plain(list(self._points[string]))}
            for string, sample in self._last.copy().items()
        }
        return {"watched_s": time.monotonic() - self._started_s, "trails": trails}
