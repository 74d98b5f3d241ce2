"""The newest overview and config, for outputs that read it from their own threads."""

import json
import math
import time
from collections.abc import Callable

from bms_daemon.config.schema import Config
from bms_daemon.messages import Overview
from bms_daemon.outputs.document import Document, document

GRACE_S = 2.0
"""The loop reports a silent board itself, but only on its next tick."""


class Latest:
    def __init__(self, config: Config, wall: Callable[[], float] = time.time) -> None:
        self.config, self._wall = config, wall
        self._newest: tuple[Overview, float, float] | None = None
        self._made: tuple[Overview, Document] | None = None

    def __call__(self, overview: Overview) -> None:
        self._newest = overview, time.monotonic(), self._wall()

    @property
    def unix_s(self) -> float:
        """Of the newest overview; NaN before the first."""
        return self._newest[2] if self._newest else math.nan

    @property
    def numbers(self) -> tuple[int, ...]:
        """Of the strings; none before the first overview."""
        return self._newest[0].numbers if self._newest else ()

    def document(self) -> Document | None:
        """Made once for each overview that anyone asks about. None before the first."""
        if (newest := self._newest) is None:
            return None
        (overview, came_s, unix_s), made = newest, self._made
        if made is None or made[0] is not overview:
            self._made = made = overview, document(overview)
        age_s = time.monotonic() - came_s
        dated = made[1] | {"unix_s": round(unix_s, 3), "age_s": round(age_s, 3)}
        if age_s > self.config.board.timeout_s + GRACE_S:
            dated |= {"state": "stale", "summary": "The control loop has stopped reporting"}
        return dated


def as_json(value: object) -> bytes:
    return json.dumps(value, separators=(",", ":"), allow_nan=False).encode()
