"""The columns of a log's spool, and how its times run."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bms_daemon.offline.reading.spool import Floats, Spool

LINE, TIME = 0, 1
MODE, VALUES = 2, 3
"""A raw row goes on with the direction that a mode gives, and a value for each channel."""
CURRENT = 2
"""A finished row goes on with the current, and then the other signals."""


class Course(NamedTuple):
    """How one column of times runs."""

    missing: int
    forward: int
    backward: int
    travel_s: float
    """The steps in its main direction, added up."""
    step_s: float
    """A typical one."""
    gap_s: float
    gap_line: float

    @property
    def disorder(self) -> int:
        return self.missing + min(self.forward, self.backward)


def course_of(spool: Spool, position: int = TIME) -> Course:
    missing = forward = backward = 0
    ahead_s = back_s = 0.0
    last, typical_s, gap = np.empty((0, 2)), [], (0.0, 0.0)
    for block in spool:
        known = block[np.isfinite(block[:, position])][:, [LINE, position]]
        missing += len(block) - len(known)
        known = np.vstack([last, known])
        last, steps_s = known[-1:], np.diff(known[:, 1])
        forward, backward = forward + (steps_s > 0).sum(), backward + (steps_s < 0).sum()
        ahead_s, back_s = ahead_s + steps_s.clip(0).sum(), back_s - steps_s.clip(None, 0).sum()
        if len(sizes_s := abs(steps_s[steps_s != 0])):
            typical_s.append(np.sort(sizes_s)[(len(sizes_s) - 1) // 2])
            gap = max(gap, (sizes_s.max(), known[1 + abs(steps_s).argmax(), 0]))
    travel_s = ahead_s if forward >= backward else back_s
    return Course(missing, forward, backward, travel_s, float(np.median(typical_s or [0])), *gap)


def shift_times(spool: Spool, shifts: Callable[[Floats], Floats]) -> None:
    """`shifts` gives, for each step between some times, what to add to all later times."""
    last_s, total_s = None, 0.0

    def mended(block: Floats) -> Floats:
        nonlocal last_s, total_s
        times_s = np.r_[block[0, TIME] - 1e-3 if last_s is None else last_s, block[:, TIME]]
        added_s = total_s + np.cumsum(shifts(times_s))
        last_s, total_s = times_s[-1], added_s[-1]
        block[:, TIME] += added_s
        return block

    spool.edit(mended)
