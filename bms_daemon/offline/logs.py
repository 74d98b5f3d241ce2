"""Reads a log of measurements. docs/logs.md lists the formats.

The whole file is read and checked before the first row is handed over, so that the account of it
and any refusal come before the work. Its numbers wait in a temporary file.
"""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bms_daemon.config.schema import Config
from bms_daemon.errors import InputError
from bms_daemon.messages import Sample
from bms_daemon.offline.reading.account import counted, duration, labelled
from bms_daemon.offline.reading.channels import Signal, finish
from bms_daemon.offline.reading.course import CURRENT, TIME, course_of
from bms_daemon.offline.reading.entities import has_entities, read_entities
from bms_daemon.offline.reading.log_columns import UNITS, missing_from, recognise
from bms_daemon.offline.reading.names import ByHand
from bms_daemon.offline.reading.numbers import is_number
from bms_daemon.offline.reading.options import LogOptions
from bms_daemon.offline.reading.table import Table, field, open_table
from bms_daemon.offline.reading.wide import Raw, read_wide
from bms_daemon.settings.sensors import Temperature

__all__ = ["Log", "LogOptions", "Row", "fitted_log", "open_log", "read_log"]

IMPLAUSIBLE_C_RATE, IMPLAUSIBLE_CAPACITIES = 50, 3


class Row(NamedTuple):
    sample: Sample
    soc_ref: float


class Log:
    """At least one row. A row's current belongs to the interval that ends at its time."""

    def __init__(self, table: Table, raw: Raw, signals: list[Signal]) -> None:
        self.path, self._spool, self._signals = table.path, raw.spool, signals
        self.when = raw.timeline.when
        """Gives a time of the log as a date, where it has dates."""
        self.cells, self.temperatures = (len(self._places(k)) for k in ("cells", "temperature"))
        self.start_s = float(next(iter(raw.spool))[0, TIME])
        self._largest_a, self._swing_ah, end_s = self._totals()
        course = course_of(raw.spool)
        if not self.temperatures:
            table.account.add("temperature", "none, so nothing guards it; 25 °C is assumed")
        if course.gap_s > max(20 * course.step_s, 3600) and not raw.holds:
            table.account.doubt(
                f"a gap of {duration(course.gap_s)} ends at {table.place(course.gap_line)},"
                " whose current counts for all of it"
            )
        if (repeats := len(self) - 1 - course.forward) > max(len(self) / 2, 1):
            table.account.doubt(f"{repeats} rows have the time of the row before")
        span = f"{self.when(self.start_s)} to {self.when(end_s)}, {duration(end_s - self.start_s)}"
        pace = f", mostly {duration(course.step_s)} apart" if course.forward > 1 else ""
        self.account = table.account.text(self.path, f"{counted(len(self), 'row')}, {span}{pace}")
        """What was read, in a few lines."""

    def __len__(self) -> int:
        return len(self._spool)

    def rows(self, equal_cells: int = 0) -> Iterator[Row]:
        """With `equal_cells`, that many cells share the voltage of the pack."""
        pack, cells, probes, ref = map(self._places, ("voltage", "cells", "temperature", "soc_ref"))
        for block in self._spool:
            count = len(block)
            cells_v = block[:, cells]
            if equal_cells:
                cells_v = np.repeat(block[:, pack] / equal_cells, equal_cells, axis=1)
            for time_s, current_a, pack_v, each_v, each_c, soc_ref in zip(
                block[:, TIME].tolist(),
                block[:, CURRENT].tolist(),
                block[:, pack[0]].tolist() if pack else [None] * count,
                zip(*cells_v.T.tolist(), strict=True) if cells_v.size else [()] * count,
                zip(*block[:, probes].T.tolist(), strict=True) if probes else [()] * count,
                block[:, ref[0]].tolist() if ref else [math.nan] * count,
                strict=True,
            ):
                sample = Sample(
                    time_s=time_s,
                    current_a=None if math.isnan(current_a) else current_a,
                    pack_v=pack_v,
                    cells_v=each_v,
                    temperatures_c=each_c,
                )
                yield Row(sample, soc_ref)

    def fitted(self, config: Config) -> tuple[Config, Iterator[Row]]:
        """The config less the sensors that the log does not have, and the rows for that pack."""
        if self.cells not in (0, config.pack.cells):
            raise InputError(
                f"{self.path} has {self.cells} cell columns, but pack.cells is {config.pack.cells}"
            )
        if not self.temperatures:
            sensors = config.sensors.model_copy(update={"temperature": Temperature(kind="none")})
            config = config.model_copy(update={"sensors": sensors})
        return config, self.rows(self.equal_cells(config))

    def equal_cells(self, config: Config) -> int:
        """How many cells the pack's voltage must stand for, since protection would miss them."""
        pack = config.pack
        needed = pack.traits.needs_every_cell or pack.traits.needs_groups
        return pack.cells if needed and pack.cells > 1 and not self.cells else 0

    def misfits(self, config: Config) -> Iterator[str]:
        """More lines of the account: what does not go with this pack."""
        pack = config.pack
        if self.equal_cells(config):
            text = f"none, so each of the {pack.cells} is taken as the mean; a weak one cannot show"
            yield labelled("cells", text)
        typical_v = self._signals[0].typical
        cell_v = typical_v / (pack.cells if self._places("voltage") else 1)
        lowest_v, highest_v = pack.traits.plausible_v
        if not lowest_v < cell_v < highest_v:
            text = f"{cell_v:.3g} V a cell is implausible for {pack.chemistry}"
            yield labelled("check", f"{text}; is pack.cells = {pack.cells} right, and the unit?")
        capacity_ah = pack.capacity_ah
        if self._swing_ah > IMPLAUSIBLE_CAPACITIES * capacity_ah:
            text = f"the charge moves by {self._swing_ah:.4g} Ah, in a pack of {capacity_ah:.4g} Ah"
        elif self._largest_a > IMPLAUSIBLE_C_RATE * capacity_ah and not pack.traits.capacitor:
            text = f"{self._largest_a:.4g} A is implausible for a pack of {capacity_ah:.4g} Ah"
        else:
            return
        yield labelled("check", f"{text}; are pack.capacity_ah, the units and the sign right?")

    def _places(self, kind: str) -> list[int]:
        return [CURRENT + 1 + n for n, signal in enumerate(self._signals) if signal.kind == kind]

    def _totals(self) -> tuple[float, float, float]:
        """The largest current, the range of the counted charge, and the last time."""
        largest_a = least_as = most_as = charge_as = 0.0
        last_s = self.start_s
        for block in self._spool:
            currents_a = np.nan_to_num(block[:, CURRENT])
            path_as = charge_as + np.cumsum(currents_a * np.diff(block[:, TIME], prepend=last_s))
            least_as, most_as = min(least_as, path_as.min()), max(most_as, path_as.max())
            largest_a = max(largest_a, abs(currents_a).max())
            charge_as, last_s = path_as[-1], float(block[-1, TIME])
        return largest_a, (most_as - least_as) / 3600, last_s


def open_log(path: Path, options: LogOptions) -> Log:
    """Reads and checks all of it, and tells `options.tell` what was read."""
    by_hand = ByHand(options.columns, UNITS)
    # A log whose columns are given by their places need have no header.
    places = [by_hand.place_of("current"), by_hand.place_of("time")]
    places.append(by_hand.place_of("cell1" if by_hand.place_of("voltage") is None else "voltage"))
    by_place = None not in places

    def grade(names: list[str]) -> float:
        if by_place:
            fields = [field(names, place or 0) for place in places]
            return float(is_number(fields[0]) and is_number(fields[2]) and bool(fields[1]))
        missing = missing_from(recognise(names, by_hand))
        return 1.0 if "time" not in missing and has_entities(names) else 1 - len(missing) / 3

    with open_table(path, grade, options) as table:
        if by_place:
            named = len(table.above) == len(table.names) and all(table.above)
            numbers = [f"#{n + 1}" for n in range(len(table.names))]
            table.use_header_as_row(table.above if named else numbers)
        by_entity = has_entities(table.names) and missing_from(recognise(table.names, by_hand))
        raw = (read_entities if by_entity else read_wide)(table, by_hand, options)
    if not len(raw.spool):
        raise table.refusal("has no rows of data")
    raw.timeline.start_at_zero(raw.spool)
    log = Log(table, raw, finish(table, raw, options))
    options.tell(log.account)
    return log


def read_log(path: Path, options: LogOptions) -> Iterator[Row]:
    yield from open_log(path, options).rows()


def fitted_log(path: Path, config: Config, options: LogOptions) -> tuple[Config, Iterator[Row]]:
    """The log's rows, and the config less the sensors that the log does not have."""
    log = open_log(path, options)
    for line in log.misfits(config):
        options.tell(line)
    return log.fitted(config)
