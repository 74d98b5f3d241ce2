"""A log with a column for each quantity, as cyclers, loggers and Victron's VRM write it."""

import re
from collections.abc import Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np

from bms_daemon.offline.reading.account import quoted
from bms_daemon.offline.reading.block import Block, EvenBlock
from bms_daemon.offline.reading.clock import Clock
from bms_daemon.offline.reading.log_columns import (
    UNITS,
    WEAK,
    ZONE,
    Channel,
    choose,
    direction_in,
    recognise,
)
from bms_daemon.offline.reading.names import ByHand, Column
from bms_daemon.offline.reading.numbers import TOTALS, is_number
from bms_daemon.offline.reading.options import LogOptions
from bms_daemon.offline.reading.spool import Floats, Spool
from bms_daemon.offline.reading.table import Line, Table, field
from bms_daemon.offline.reading.timeline import Timeline
from bms_daemon.offline.reading.units import SECONDS, unit_in, words_in

_TIMES = re.compile(r"(?:[ \t]*+\d.*+\n)++")
_DEVICE = re.compile(r".+\[\d+\]")


class Raw(NamedTuple):
    """Each row is a line, a time, the direction that a mode gives, and a value for each channel."""

    spool: Spool
    channels: list[Channel]
    modes: list[Column]
    timeline: Timeline
    holds: bool
    """An empty field means that the value has not changed."""


def read_wide(table: Table, by_hand: ByHand, options: LogOptions) -> Raw:
    holds = any(map(_DEVICE.fullmatch, table.above))
    if holds:
        table.names = _under_devices(table)
    by_hand.check(table, table.names)
    found = recognise(table.names, by_hand)
    channels = choose(table, table.names, found)
    units = table.take_units(lambda row: _is_units(row, channels, found))
    channels = _with_units(table, by_hand, channels, units)
    for quantity in found.keys() & {"time", "step_time"}:
        found[quantity] = [_time_with_unit(column, units[1]) for column in found[quantity]]
    records = _Records(table, found, channels, options)
    blocks = records.blocks()
    if not (first := next(blocks, None)):
        raise table.refusal("has no rows of data")
    head = records.head
    table.numbers.learn([row[c.position] for row in head] for _, c in channels)
    clock = Clock(table, found, head)
    if clock.elapsed and not (clock.is_clock or clock.elapsed.unit):
        by_hand.with_units(table, "time", clock.elapsed, SECONDS, units)  # refuses an unknown one
    sets = [_Set(table, clock, channels, found.get("mode", []), options)]
    sets += _further_sets(table, sets[0], found, head, options)
    spool = Spool()
    for rows in chain([first], blocks):
        parts = [each.read(rows) for each in sets]
        block = np.stack([block for block, _ in parts], axis=1)
        spool.append(block[np.stack([good for _, good in parts], axis=1)])
    timeline = Timeline(table, sets[0].clock, options)
    timeline.settle(spool)
    return Raw(spool, sets[0].channels, sets[0].telling_modes, timeline, holds)


def _under_devices(table: Table) -> list[str]:
    """VRM names each column's device in the row above, where merged cells leave gaps."""
    device = ""
    devices = [device := field(table.above, n) or device for n in range(len(table.names))]
    return [
        f"{device} {name}" if _DEVICE.fullmatch(device) and not ZONE.search(name) else name
        for device, name in zip(devices, table.names, strict=True)
    ]


def _is_units(row: list[str], channels: list[Channel], found: dict[str, list[Column]]) -> bool:
    """Units that are not known make such a row too, so that they are refused."""
    times = [field(row, column.position) for column in found.get("time", [])]
    texts = [field(row, column.position) for _, column in channels]
    if any(re.fullmatch(r"[-+]?[\d.,]+", text) for text in texts):
        return False
    if any(text[:1].isdigit() for text in times or row[:1]):
        return False
    if texts == [column.name for _, column in channels]:
        return False
    known = any(unit_in(text, c.units) for text, c in zip(texts, channels, strict=True))
    return known or all(0 < len(text) < 8 and words_in(text) for text in texts[:2])


def _with_units(table: Table, by_hand: ByHand, channels: list[Channel], row: Line) -> list[Channel]:
    kept = []
    for channel in channels:
        quantity, column = channel
        text = field(row[1], column.position)
        if quantity == "temperature" and not unit_in(text, UNITS[quantity]):
            # Digatron puts a channel's name there. A weak name was of something else.
            kept += [] if column.rank == WEAK and text else [channel]
        else:
            kept.append(
                Channel(quantity, by_hand.with_units(table, quantity, column, channel.units, row))
            )
    return kept


def _time_with_unit(column: Column, row: list[str]) -> Column:
    return column._replace(unit=column.unit or unit_in(field(row, column.position), SECONDS))


class _Records:
    """The rows that hold measurements, each as long as the header and with a mode behind it."""

    def __init__(
        self,
        table: Table,
        found: dict[str, list[Column]],
        channels: list[Channel],
        options: LogOptions,
    ) -> None:
        self._table, self._skip = table, options.skip_bad_rows
        self.head: list[list[str]] = []
        """Those of the first block."""
        self._values = [column.position for _, column in channels]
        times = found.get("time") or found.get("step_time") or found.get("date")
        self._time = times[0].position if times else 0
        needed = (column.position for quantity, column in channels if quantity != "soc_ref")
        self._needed = 1 + max(self._time, *needed)
        # Neware indents the records, and sums up each cycle and step further to the left.
        indent = next(n for n, name in enumerate(table.names) if name)
        steps = rf"^\W{{0,{3 * indent}}}(step|工步).*[,;\t].*[,;\t]"
        nested = indent > 1 and re.search(steps, table.titles, re.IGNORECASE | re.MULTILINE)
        self._indent = indent if nested else 0

    def blocks(self) -> Iterator[Block]:
        for lines, rows in self._table.blocks(self._rows()):
            self.head = self.head or rows
            yield Block(lines, rows)
            while not self._indent and (even := self._table.even_block(self._are_records)):
                yield even

    def _are_records(self, block: EvenBlock) -> bool:
        fits = self._needed <= block.width <= len(self._table.names)
        return fits and bool(_TIMES.fullmatch("\n".join([*block.texts(self._time), ""])))

    def _rows(self) -> Iterator[Line]:
        table, width, time, indent = self._table, len(self._table.names), self._time, self._indent
        mode = ""
        cut: Line | None = None
        for line, row in table.rows:
            if indent and "".join(row[:indent]).strip():
                table.account.drop("that sum up a cycle or step", line)
                mode = next(filter(direction_in, row), "")
                continue
            if not (len(row) == width and row[time][:1].isdigit()):
                if why := self._no_record(row):
                    table.account.drop(why, line)
                    continue
                if "".join(row[width:]).strip():
                    self._misshapen(line, row)
                    continue
            if cut:
                self._misshapen(*cut)
            cut = (line, row) if len(row) < self._needed else None
            if not cut:
                if len(row) != width:
                    row = (row + [""] * width)[:width]
                row.append(mode)
                yield line, row
        if cut:  # the logger was stopped in mid-line
            table.account.drop("cut short", cut[0])

    def _no_record(self, row: list[str]) -> str | None:
        time, names = field(row, self._time), self._table.names
        if [field(row, n) for n in self._values] == [names[n] for n in self._values]:
            return "of names"
        if row[0].lstrip().startswith(("#", "//")) and not row[0].lstrip("# ")[:1].isdigit():
            return "of text"
        if TOTALS.fullmatch(field(row, 0)):
            return "of totals"
        if any(map(str.isalpha, time)) and not any(map(str.isdigit, time)):
            return "of text"
        if any(is_number(field(row, n)) for n in self._values):
            return None
        words = re.search(r"[^\W\d]{4}", "".join(row))
        return (
            "of text"
            if not time or (words and not time[0].isdigit() and not any(row[2:]))
            else None
        )

    def _misshapen(self, line: int, row: list[str]) -> None:
        if not self._skip:
            raise self._table.refusal(
                f"{len(row)} fields under {len(self._table.names)} names;"
                " --skip-bad-rows drops such rows",
                line,
            )
        self._table.account.drop("with too few or too many fields", line)


class _Set:
    """The columns of one set of readings. Some loggers put two sets in a row."""

    def __init__(
        self,
        table: Table,
        clock: Clock,
        channels: list[Channel],
        modes: list[Column],
        options: LogOptions,
    ) -> None:
        self._table, self.clock, self.channels = table, clock, channels
        self._modes = [*modes, Column(len(table.names), "the row of each step")]
        self._skip = options.skip_bad_rows
        self.telling_modes: list[Column] = []

    def read(self, rows: Block) -> tuple[Floats, np.ndarray]:
        """The rows as numbers, and which of them are good."""
        directions = np.zeros(len(rows.lines))
        for column in self._modes:
            if any(map(direction_in, set(texts := rows.texts(column.position)))):
                directions = np.where(directions, directions, list(map(direction_in, texts)))
                self.telling_modes = self.telling_modes or [column]
        good, columns = np.ones(len(rows.lines), bool), [column for _, column in self.channels]
        plain = (
            rows.floats([c.position for c in columns]) if self._table.numbers.has_points else None
        )
        if plain is None:
            values = self._values(rows, good)
        else:
            values = [
                c.unit.convert(v) if c.unit else v for c, v in zip(columns, plain.T, strict=True)
            ]
        return np.column_stack([rows.lines, self.clock.read(rows), directions, *values]), good

    def _values(self, rows: Block, good: np.ndarray) -> list[Floats]:
        table, values, faults = self._table, [], dict[int, str]()
        table.numbers.learn(rows.texts(column.position) for _, column in self.channels)
        for index, channel in enumerate(self.channels):
            quantity, column = channel
            parsed = table.numbers.read(rows.texts(column.position), column.unit, channel.units)
            values.append(parsed.values)
            if parsed.unit and not column.unit:
                self.channels[index] = Channel(quantity, column._replace(unit=parsed.unit))
            if column.rank != WEAK or quantity in ("current", "voltage"):
                faults |= {row: f"{quoted(column.name)} {why}" for row, why in parsed.bad.items()}
        if faults:
            line, fault = rows.lines[min(faults)], faults[min(faults)]
            if not self._skip:
                raise table.refusal(
                    fault + "; --skip-bad-rows drops such rows" * ("--" not in fault), line
                )
            table.account.drop("with a value that is no number", line, len(faults))
            good[list(faults)] = False
        return values


def _further_sets(
    table: Table,
    first: _Set,
    found: dict[str, list[Column]],
    head: list[list[str]],
    options: LogOptions,
) -> list[_Set]:
    """Where the names of the time and the current come again, with other times under them."""

    def twins(quantity: str, column: Column) -> list[Column]:
        later = (c for c in found.get(quantity, []) if c.position > column.position)
        return [column, *(c for c in later if c.name == column.name)]

    times, currents = twins("time", first.clock.columns[0]), twins(*first.channels[0])
    count = min(len(times), len(currents))
    if count == 1 or all(row[times[0].position] == row[times[1].position] for row in head):
        for quantity, column in first.channels:
            if quantity in ("current", "voltage") and len(same := twins(quantity, column)) > 1:
                table.account.doubt(
                    f"of the {len(same)} columns named {quoted(column.name)} the first is used;"
                    f" --column {quantity}=#{same[1].position + 1} uses the next"
                )
        return []
    table.account.doubt(f"each row is read as {count} sets of readings, one after another")
    first.clock = Clock(table, {"time": times[:1]}, head)
    sets = []
    for n in range(1, count):
        channels = [Channel(q, twins(q, column)[: n + 1][-1]) for q, column in first.channels]
        clock = Clock(table, {"time": [times[n]]}, head)
        sets.append(_Set(table, clock, channels, found.get("mode", []), options))
    return sets
