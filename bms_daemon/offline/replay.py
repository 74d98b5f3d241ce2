"""A log through the pack step."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from statistics import median

from bms_daemon.config.schema import Config
from bms_daemon.messages import Fault, Status
from bms_daemon.offline.logs import LogOptions, fitted_log
from bms_daemon.pack import Pack

COLUMNS = (
    "time_s,current_a,voltage_v,soc,soc_sigma,anode_v,anode_sigma_v,charge_voltage_v,"
    "charge_limit_a,charge_limited_by,discharge_limit_a,discharge_limited_by,stage,"
    "lowest_cell,highest_cell,faults"
)
STANDS_OUT_V = 0.1
_ALL_KNOWN = ",".join(["%.6g"] * 8)


def replay(
    path: Path,
    config: Config,
    options: LogOptions,
    initial_soc: float | None,
    initial_soc_sigma: float,
) -> Iterator[tuple[Status, float]]:
    """Commands cannot act on a log, so estimation goes on where protection would have tripped."""
    config, rows = fitted_log(path, config, options)
    pack = Pack(config, initial_soc=initial_soc, initial_soc_sigma=initial_soc_sigma)
    return ((pack.step(sample)[1], soc_ref) for sample, soc_ref in rows)


def csv_row(status: Status) -> str:
    estimates, charge, discharge = status.estimates, status.charge_limit_a, status.discharge_limit_a
    numbers = (
        status.current_a,
        status.pack_v,
        estimates.soc,
        estimates.soc_sigma,
        estimates.anode_v,
        estimates.anode_sigma_v,
        status.charge_voltage_v.value,
        charge.value,
    )
    lowest, highest = _extreme_cells(status) or ("", "")
    faults = " ".join([fault.name for fault in status.faults if fault.level != "warning"])
    if None in numbers:
        shown = ",".join(["" if number is None else f"{number:.6g}" for number in numbers])
    else:
        shown = _ALL_KNOWN % numbers
    return (
        f"{status.time_s!r},{shown},"
        f"{charge.cause},{discharge.value:.6g},{discharge.cause},{status.stage},"
        f"{lowest},{highest},{faults}"
    )


def _extreme_cells(status: Status) -> tuple[int, int] | None:
    cells_v = status.cells_v
    if len(cells_v) < 2 or math.isnan(sum(cells_v)):
        return None
    return cells_v.index(min(cells_v)) + 1, cells_v.index(max(cells_v)) + 1


@dataclass
class Summary:
    """What a user wants to know of a replay, in memory that does not grow with the log."""

    rows: int = 0
    first: Status | None = None
    last: Status | None = None
    first_faults: dict[tuple[str, bool], Fault] = field(default_factory=dict)
    counts: Counter[tuple[str, bool]] = field(default_factory=Counter)
    stray: tuple[float, int, float] = (0.0, 0, 0.0)
    """The furthest that a cell got from the median: volts, cell and time."""
    compared: int = 0
    squared_error: float = 0.0

    def add(self, status: Status, soc_ref: float) -> None:
        if status.estimates.soc is not None and not math.isnan(soc_ref):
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
        if len(status.cells_v) > 2 and (extremes := _extreme_cells(status)):
            median_v = median(status.cells_v)
            for cell in extremes:
                if abs(off_v := status.cells_v[cell - 1] - median_v) > abs(self.stray[0]):
                    self.stray = off_v, cell, status.time_s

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
            yield f"cell {cell} stands out: {abs(off_v):.3f} V {side} the median at {time_s:g} s"
        for (name, tripped), fault in self.first_faults.items():
            verb = "tripped" if tripped else "warned"
            count = self.counts[name, tripped]
            yield f"{name} {verb} {count}×, first at {fault.since_s:g} s: {fault.cause}"
        if not self.first_faults:
            yield "no warning and no trip"


def _soc(status: Status) -> str:
    soc, sigma = status.estimates.soc, status.estimates.soc_sigma
    return "unknown" if soc is None or sigma is None else f"{100 * soc:.1f} ± {100 * sigma:.1f} %"
