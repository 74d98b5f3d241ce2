"""A log through the pack step."""

import math
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from operator import attrgetter

from bms_daemon.config.schema import Config
from bms_daemon.estimates import Estimates
from bms_daemon.messages import Fault, Status
from bms_daemon.offline.logs import Log
from bms_daemon.offline.reading.account import duration
from bms_daemon.pack import Pack

COLUMNS = (
    "time_s,current_a,voltage_v,soc,soc_sigma,anode_v,anode_sigma_v,charge_voltage_v,"
    "charge_limit_a,charge_limited_by,discharge_limit_a,discharge_limited_by,stage,"
    "lowest_cell,highest_cell,faults"
)
STANDS_OUT_V = 0.1
_ESTIMATED = attrgetter("soc", "soc_sigma", "anode_v", "anode_sigma_v")
_LIMITS_AND_STAGE = attrgetter("charge_voltage_v", "charge_limit_a", "discharge_limit_a", "stage")
_NO_CELLS = "", ""


def replay(
    log: Log, config: Config, initial_soc: float | None, initial_soc_sigma: float
) -> Iterator[tuple[Status, float]]:
    """Commands cannot act on a log, so estimation goes on where protection would have tripped."""
    config, rows = log.fitted(config)
    step = Pack(config, initial_soc=initial_soc, initial_soc_sigma=initial_soc_sigma).step
    return ((step(sample)[1], soc_ref) for sample, soc_ref in rows)


class Rows:
    """Each status as a row of CSV. Most share their estimates and limits with the one before."""

    def __init__(self) -> None:
        self._estimates: Estimates | None = None
        self._rest: tuple[object, ...] = ()
        self._middle = ""

    def text(self, status: Status, extremes: tuple[object, object]) -> str:
        estimates, rest = status.estimates, _LIMITS_AND_STAGE(status)
        if estimates is not self._estimates or rest != self._rest:
            self._estimates, self._rest = estimates, rest
            voltage, charge, discharge, stage = rest
            self._middle = (
                f"{_fields(_ESTIMATED(estimates))},{voltage.value:.6g},"
                f"{charge.value:.6g},{charge.cause!s},{discharge.value:.6g},{discharge.cause!s},"
                f"{stage!s}"
            )
        trips = [f.name for f in status.faults if f.level != "warning"] if status.faults else ()
        return (
            f"{status.time_s!r},{_fields((status.current_a, status.pack_v))},{self._middle},"
            f"{extremes[0]},{extremes[1]},{' '.join(trips)}"
        )


def _fields(numbers: tuple[float | None, ...]) -> str:
    if None in numbers:
        return ",".join(["" if number is None else f"{number:.6g}" for number in numbers])
    return ("%.6g," * len(numbers))[:-1] % numbers


@dataclass
class Summary:
    """What a user wants to know of a replay, in memory that does not grow with the log."""

    when: Callable[[float], str]
    has_cells: bool
    rows: int = 0
    first: Status | None = None
    last: Status | None = None
    extremes: tuple[object, object] = _NO_CELLS
    """The lowest and highest cell of the last row."""
    first_faults: dict[tuple[str, bool], Fault] = field(default_factory=dict)
    counts: Counter[tuple[str, bool]] = field(default_factory=Counter)
    stray: tuple[float, int, float] = (0.0, 0, 0.0)
    """The furthest that a cell got from the median: volts, cell and time."""
    compared: int = 0
    squared_error: float = 0.0

    def add(self, status: Status, soc_ref: float) -> None:
        if not math.isnan(soc_ref) and status.estimates.soc is not None:
            self.compared += 1
            self.squared_error += (status.estimates.soc - soc_ref) ** 2
        self.rows += 1
        self.first, self.last = self.first or status, status
        for event in status.events:
            if event.kind in ("warning", "trip"):
                key = event.name, event.kind == "trip"
                self.counts[key] += 1
                self.first_faults.setdefault(
                    key, next(f for f in status.faults if f.name == key[0])
                )
        if self.has_cells:
            self._add_cells(status.cells_v, status.time_s)

    def _add_cells(self, cells_v: tuple[float, ...], time_s: float) -> None:
        if (count := len(cells_v)) < 2 or math.isnan(sum(cells_v)):
            self.extremes = _NO_CELLS
            return
        ordered = sorted(cells_v)
        self.extremes = extremes = cells_v.index(ordered[0]) + 1, cells_v.index(ordered[-1]) + 1
        if count > 2 and ordered[-1] - ordered[0] >= STANDS_OUT_V:
            median_v = (ordered[count // 2] + ordered[(count - 1) // 2]) / 2
            for cell in extremes:
                if abs(off_v := cells_v[cell - 1] - median_v) > abs(self.stray[0]):
                    self.stray = off_v, cell, time_s

    def lines(self) -> Iterator[str]:
        if self.first and self.last:
            yield f"{self.rows} rows over {(self.last.time_s - self.first.time_s) / 3600:.2f} h"
            yield f"SOC went from {_soc(self.first)} to {_soc(self.last)}"
        if self.compared:
            error = math.sqrt(self.squared_error / self.compared)
            yield f"SOC was {100 * error:.2f} points RMS from soc_ref"
        off_v, cell, time_s = self.stray
        if abs(off_v) >= STANDS_OUT_V:
            side = "above" if off_v > 0 else "below"
            when = self.when(time_s)
            yield f"cell {cell} stands out: {abs(off_v):.3f} V {side} the median at {when}"
        for (name, tripped), fault in self.first_faults.items():
            verb = "tripped" if tripped else "warned"
            count = self.counts[name, tripped]
            yield f"{name} {verb} {count}×, first at {self.when(fault.since_s)}: {fault.cause}"
        if not self.first_faults:
            yield "no warning and no trip"


class Difference:
    """How the results of setting B differ from those of setting A."""

    LIMITS = ("CCL", "A"), ("DCL", "A"), ("CVL", "V")

    def __init__(self, a: Summary, b: Summary) -> None:
        self._a, self._b = a, b
        self._time_s: float | None = None
        self._soc = 0.0, 0.0
        """The widest difference, and its time."""
        self._spans_s = [[0.0, 0.0] for _ in self.LIMITS]
        self._widest = [[0.0, 0.0] for _ in self.LIMITS]
        """For each limit, where B's is the lower and where it is the higher."""

    def add(self, a: Status, b: Status) -> None:
        dt_s, self._time_s = 0.0 if self._time_s is None else a.time_s - self._time_s, a.time_s
        if a.estimates.soc is not None and b.estimates.soc is not None:
            apart = b.estimates.soc - a.estimates.soc
            self._soc = (apart, a.time_s) if abs(apart) > abs(self._soc[0]) else self._soc
        changes = (
            b.charge_limit_a.value - a.charge_limit_a.value,
            b.discharge_limit_a.value - a.discharge_limit_a.value,
            b.charge_voltage_v.value - a.charge_voltage_v.value,
        )
        for change, spans_s, widest in zip(changes, self._spans_s, self._widest, strict=True):
            if abs(change) > 1e-6:
                spans_s[change > 0] += dt_s
                widest[change > 0] = max(widest[change > 0], abs(change))

    def lines(self) -> list[str]:
        lines, (apart, time_s) = [], self._soc
        if abs(apart) >= 5e-5:
            side = "higher" if apart > 0 else "lower"
            points = f"{100 * abs(apart):.2f} percentage points"
            lines.append(f"SOC is up to {points} {side}, at {self._a.when(time_s)}")
        for (name, unit), spans_s, widest in zip(
            self.LIMITS, self._spans_s, self._widest, strict=True
        ):
            for side, span_s, size in zip(("lower", "higher"), spans_s, widest, strict=True):
                if size:
                    lines.append(
                        f"{name} is {side} for {duration(span_s)}, by up to {size:.4g} {unit}"
                    )
        for key in dict.fromkeys([*self._a.counts, *self._b.counts]):
            before, after = self._a.counts[key], self._b.counts[key]
            verb = "trips" if key[1] else "warns"
            if before != after:
                lines.append(f"{key[0]} {verb} {after}× instead of {before}×")
            elif later_s := self._b.first_faults[key].since_s - self._a.first_faults[key].since_s:
                side = "later" if later_s > 0 else "earlier"
                lines.append(f"{key[0]} first {verb} {duration(abs(later_s))} {side}")
        return lines or ["no difference in SOC, limits, warnings or trips on this log"]


def _soc(status: Status) -> str:
    soc, sigma = status.estimates.soc, status.estimates.soc_sigma
    return "unknown" if soc is None or sigma is None else f"{100 * soc:.1f} ± {100 * sigma:.1f} %"
