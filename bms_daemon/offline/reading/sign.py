"""What the voltage says about the sign of a log's current."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from bms_daemon.offline.reading.course import CURRENT, LINE
from bms_daemon.offline.reading.options import LogOptions
from bms_daemon.offline.reading.spool import Floats, Spool
from bms_daemon.offline.reading.table import Table

STEP_SHARE, NEXT_TO_NOTHING = 0.2, 0.02
"""Of the log's largest current."""
LEAST_RESPONSE, GLITCH = 0.0006, 0.3
"""Of the voltage: 2 mV of a lithium cell's, and more than any current moves it."""
NOISES = 5
"""A response is this many times the mean change between other rows: four standard deviations."""
LAGS, LAG_WEIGHTS = (0, -1, 1), (1.25, 1, 1)
"""Some loggers read the voltage a row before or after the current. The strongest answer counts."""
TELLING_SHARE, FEW_STEPS, SHORTEST_RUN = 0.3, 10, 3
STEADY, DRIFT, FAR_DRIFT = 0.35, 0.03, 0.1
"""Where the current changes by less than STEADY, a drift of the voltage shows its direction."""
_RIGHT_SIGN = {
    "charge": "a positive current charges, as the voltage confirms",
    "unknown": "a positive current is taken to charge; the voltage cannot show it (--positive)",
}
_WRONG_SIGN = {
    "discharge": "the voltage falls when the current rises or flows, so the sign seems reversed"
    " and a positive current seems to discharge; give --positive discharge (or charge)",
    "both": "the current has no sign, yet the voltage shows both charge and discharge. Name a"
    " column that says which with --column mode=HEADER, or give --positive both to take the sign"
    " from the voltage, or --positive charge or discharge if it is all one way",
}


def settle_sign(
    table: Table,
    spool: Spool,
    voltages: list[int],
    range_a: tuple[float, float],
    source: str,
    options: LogOptions,
) -> None:
    """Makes a positive current charge, or refuses the log if that needs the user's word.

    `voltages` are the columns that add up to the pack's. `source` is what gave the current its
    sign, if anything has.
    """
    largest_a = max(-range_a[0], range_a[1])
    unsigned = -range_a[0] <= NEXT_TO_NOTHING * largest_a

    def rows() -> Iterator[Floats]:
        return (np.c_[b[:, [LINE, CURRENT]], b[:, voltages].sum(axis=1)] for b in spool)

    if not source and options.positive == "both":
        if not unsigned:
            raise table.refusal("its current has a sign already, so --positive both does not apply")
        _give_signs(spool, *_directions_by_voltage(rows(), largest_a))
        source = "from the voltage's rise or fall after each rest, as --positive says"
    elif not source and options.positive:
        if options.positive == "discharge":
            _give_signs(spool, np.zeros(1), -np.ones(1), keep=True)
        source = f"a positive current {options.positive}s, as --positive says"
    evidence = _Evidence(largest_a)
    for block in rows():
        evidence.add(block)
    shown = evidence.verdict(unsigned)
    if source and shown in ("discharge", "both"):
        table.account.doubt(f"the voltage disagrees with the sign at {table.place(evidence.line)}")
    elif shown in _WRONG_SIGN:
        raise table.refusal(_WRONG_SIGN[shown], evidence.line)
    table.account.add("sign", source or _RIGHT_SIGN[shown])


def _give_signs(spool: Spool, starts: Floats, signs: Floats, keep: bool = False) -> None:
    """From each row in `starts` on. With `keep`, the current's own sign is multiplied."""
    count = 0

    def signed(block: Floats) -> Floats:
        nonlocal count
        runs = np.searchsorted(starts, count + np.arange(len(block)), "right") - 1
        block[:, CURRENT] = (
            signs[runs] * (block[:, CURRENT] if keep else abs(block[:, CURRENT])) + 0.0
        )
        count += len(block)
        return block

    spool.edit(signed)


def _directions_by_voltage(rows: Iterable[Floats], largest_a: float) -> tuple[Floats, Floats]:
    """For a current with no sign: the row at which each run starts, and whether it charges.

    A run lasts from one rest to the next, and charges if it leaves the voltage above that of the
    rest before it. Each row is a line, a current and a voltage.
    """
    starts, rises_v = [0], [0.0]
    last, count = np.empty((0, 3)), 0
    for block in rows:
        known = np.isfinite(block).all(axis=1)
        numbered = np.c_[count + np.arange(len(block)), block[:, 1:]][known]
        both, count = np.vstack([last, numbered]), count + len(block)
        last, flowing = both[-1:], abs(both[:, 1]) > NEXT_TO_NOTHING * largest_a
        begins = flowing[1:] & ~flowing[:-1]
        sums_v = np.bincount(np.cumsum(begins), np.diff(both[:, 2]) * flowing[1:], minlength=1)
        starts += both[1:][begins, 0].tolist()
        rises_v[-1:] = [rises_v[-1] + sums_v[0], *sums_v[1:]]
    return np.array(starts), np.where(np.array(rises_v) < 0, -1.0, 1.0)


@dataclass
class _Votes:
    """For a positive current charging, and against."""

    agree: int = 0
    disagree: int = 0
    clearest: tuple[float, float] = (0.0, 0.0)
    """The strongest disagreement, and its line."""

    def add(self, agreements: Floats, lines: Floats) -> None:
        self.agree += int((agreements > 0).sum())
        self.disagree += int((agreements < 0).sum())
        if len(agreements):
            self.clearest = max(self.clearest, (-agreements.min(), lines[agreements.argmin()]))


class _Evidence:
    """Charging raises the voltage: at once at a step in the current, and slowly during a run."""

    def __init__(self, largest_a: float) -> None:
        self._largest_a = largest_a
        self._last = self._start = np.empty((0, 3))
        self._all_steps, self._moments = 0, np.zeros(len(LAGS))
        self._steps, self._runs, self._far_runs = [_Votes() for _ in LAGS], _Votes(), _Votes()
        self.line = 0.0
        """After the verdict: where the voltage disagrees most clearly."""

    def add(self, block: Floats) -> None:
        """Each row is a line, a current and a voltage."""
        rows = np.vstack([self._last, block[np.isfinite(block).all(axis=1) & (block[:, 2] > 0)]])
        if not len(rows):
            return
        self._last, (lines, currents_a, voltages_v) = rows[-1:], rows.T
        steps_a = np.diff(currents_a)
        changes = np.diff(voltages_v) / np.maximum(voltages_v[1:], voltages_v[:-1])
        step, sound = abs(steps_a) > STEP_SHARE * self._largest_a, abs(changes) < GLITCH
        self._all_steps += int((step & sound).sum())
        padded = np.pad(changes * sound, 1)
        for n, lag in enumerate(LAGS):
            responses = padded[1 + lag :][: len(changes)]
            self._moments[n] += abs(steps_a[step]) @ abs(responses[step])
            slope = steps_a @ responses / (steps_a @ steps_a or 1)
            unexplained = abs(responses - slope * steps_a)[~step]
            least = max(LEAST_RESPONSE, NOISES * unexplained.mean() if len(unexplained) else 0)
            telling = step & (abs(responses) > least)
            self._steps[n].add((np.sign(steps_a) * responses)[telling], lines[1:][telling])

        flowing = abs(currents_a) > NEXT_TO_NOTHING * self._largest_a
        ends = np.flatnonzero(step | ~sound | (flowing[1:] != flowing[:-1]))
        starts = np.vstack([self._start if len(self._start) else rows[:1], rows[ends + 1]])
        self._start = starts[-1:]
        self._add_runs(starts[:-1], rows[ends])

    def verdict(self, unsigned: bool) -> str:
        """After the last block: charge, discharge, both, or unknown."""
        self._add_runs(self._start, self._last)
        steps = self._steps[int((self._moments * LAG_WEIGHTS).argmax())]
        far = self._far_runs
        # Among many steps a few stand out by chance, so a fair share of them must.
        by_steps = steps.agree + steps.disagree >= max(TELLING_SHARE * self._all_steps, 1)
        if not by_steps and self._all_steps > FEW_STEPS:
            return "unknown"
        votes = steps if by_steps else self._runs
        agree, disagree = votes.agree, votes.disagree
        self.line = votes.clearest[1] or far.clearest[1]
        contradicted = far.disagree if agree > disagree else far.agree
        if unsigned and (contradicted or min(agree, disagree) >= 0.2 * max(agree + disagree, 1)):
            return "both"
        if disagree > 6 * agree:
            return "discharge"
        return "charge" if agree > 3 * disagree else "unknown"

    def _add_runs(self, starts: Floats, ends: Floats) -> None:
        sizes_a = np.maximum(abs(starts[:, 1]), abs(ends[:, 1]))
        steady = abs(ends[:, 1] - starts[:, 1]) < STEADY * sizes_a
        steady &= sizes_a > NEXT_TO_NOTHING * self._largest_a
        steady &= abs(ends[:, 0] - starts[:, 0]) >= SHORTEST_RUN
        rises = (ends[:, 2] - starts[:, 2]) / np.maximum(ends[:, 2], starts[:, 2])
        for votes, least in ((self._runs, DRIFT), (self._far_runs, FAR_DRIFT)):
            telling = steady & (abs(rises) > least)
            votes.add((np.sign(ends[:, 1]) * rises)[telling], ends[telling, 0])
