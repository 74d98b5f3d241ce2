"""A log with one value to a row, as Home Assistant and InfluxDB export it."""

import heapq
import math
from collections import defaultdict
from collections.abc import Iterator
from itertools import chain, islice

import numpy as np

from bms_daemon.offline.reading.account import quoted
from bms_daemon.offline.reading.block import Block
from bms_daemon.offline.reading.clock import Clock
from bms_daemon.offline.reading.course import VALUES
from bms_daemon.offline.reading.log_columns import Channel, choose, direction_in, recognise
from bms_daemon.offline.reading.names import ByHand, match_name
from bms_daemon.offline.reading.options import LogOptions
from bms_daemon.offline.reading.spool import Floats, Spool
from bms_daemon.offline.reading.table import Line, Table, field
from bms_daemon.offline.reading.timeline import Timeline
from bms_daemon.offline.reading.units import unit_in
from bms_daemon.offline.reading.wide import Raw

MOST_ENTITIES = 500
TOGETHER_S = 0.25
"""The entities of one device are written a moment apart."""
_NAME = "entityid|entity", "field|sensor|metric|topic|series|signal|parameter|variable|tag|name"
_VALUE, _UNIT = ("state|value|reading",), ("units?|unitofmeasurement",)


def _position(names: list[str], patterns: tuple[str, ...]) -> int | None:
    found = [(m[0], n) for n, name in enumerate(names) if (m := match_name(name, patterns, {}))]
    return min(found)[1] if found else None


def has_entities(names: list[str]) -> bool:
    return len(names) < 30 and None not in (_position(names, _VALUE), _position(names, _NAME))


def read_entities(table: Table, by_hand: ByHand, options: LogOptions) -> Raw:
    entities = _Entities(table, by_hand, options)
    names = list(entities.spools)
    by_hand.check(table, names + table.names)
    found = recognise(names, by_hand)
    channels = [
        Channel(quantity, column._replace(unit=entities.channels[column.name].column.unit))
        for quantity, column in choose(table, names, found)
    ]
    modes = [column for column in found.get("mode", []) if column.name in entities.telling][:1]
    for _, column in channels:
        entities.judge(column.name)
    spools = [entities.spools[c.name] for c in [*(column for _, column in channels), *modes]]
    timeline = Timeline(table, entities.clock, options)
    for spool in sorted(spools, key=len, reverse=True):  # the longest shows the order of dates
        timeline.settle(spool)
    merged, rows = Spool(), _merged(table, channels, spools)
    while block := list(islice(rows, 2000)):
        merged.append(np.array(block))
    table.account.add("time", "each entity's state holds until its next")
    return Raw(merged, channels, modes, timeline, holds=True)


class _Entities:
    """Sorts the rows by entity. Only those with a known name keep their values."""

    def __init__(self, table: Table, by_hand: ByHand, options: LogOptions) -> None:
        self._table, self._by_hand, self._skip = table, by_hand, options.skip_bad_rows
        self._name, self._value = (_position(table.names, p) or 0 for p in (_NAME, _VALUE))
        self._unit = _position(table.names, _UNIT)
        self.spools: dict[str, Spool] = {}
        self.channels: dict[str, Channel] = {}
        self.telling: set[str] = set()
        """The entities that said whether the battery charges."""
        self._faults: dict[str, tuple[int, str]] = {}
        self._gaps: dict[str, tuple[int, int]] = {}
        blocks = table.blocks(self._records())
        if not (first := next(blocks, None)):
            raise table.refusal("has no rows of data")
        self.clock = Clock(table, recognise(table.names, by_hand), first[1])
        for lines, rows in chain([first], blocks):
            self._add(lines, rows)

    def judge(self, name: str) -> None:
        """Only the faults of an entity that is used count."""
        if name in self._faults and not self._skip:
            line, why = self._faults[name]
            raise self._table.refusal(
                f"{quoted(name)} {why}; --skip-bad-rows drops such rows", line
            )
        if name in self._gaps:
            self._table.account.drop("with no value, where the one before holds", *self._gaps[name])

    def _records(self) -> Iterator[Line]:
        for line, row in self._table.rows:
            if field(row, self._name) == self._table.names[self._name]:
                self._table.account.drop("of names", line)
            elif sum(map(bool, row)) < 2 or len(row) < min(len(self._table.names), 3):
                self._table.account.drop("of text, or cut short", line)
            else:
                yield line, row

    def _add(self, lines: list[int], rows: list[list[str]]) -> None:
        stamps = np.column_stack([lines, self.clock.read(Block(lines, rows))])
        by_name = defaultdict(list)
        for index, row in enumerate(rows):
            by_name[field(row, self._name)].append(index)
        self._table.numbers.learn([[field(row, self._value) for row in rows]])
        for name, own in by_name.items():
            if name not in self.spools:
                self._meet(name, rows[own[0]])
            if name in self.channels:
                texts = [field(rows[index], self._value) for index in own]
                values = self._values(name, [lines[index] for index in own], texts)
                self.spools[name].append(np.column_stack([stamps[own], values])[~np.isnan(values)])

    def _meet(self, name: str, row: list[str]) -> None:
        if len(self.spools) == MOST_ENTITIES:
            raise self._table.refusal(f"over the limit of {MOST_ENTITIES} entities; export fewer")
        self.spools[name] = Spool()
        for quantity, (column, *_) in recognise([name], self._by_hand).items():
            if quantity not in ("time", "step_time", "date"):
                channel = Channel(quantity, column)
                stated = "" if self._unit is None else field(row, self._unit)
                unit = column.unit or unit_in(stated, channel.units)
                self.channels[name] = Channel(quantity, column._replace(unit=unit))

    def _values(self, name: str, lines: list[int], texts: list[str]) -> Floats:
        channel = self.channels[name]
        if channel.quantity == "mode":
            directions = np.array(list(map(direction_in, texts)))
            self.telling |= {name} if directions.any() else set()
            return directions
        values, bad, _ = self._table.numbers.read(texts, channel.column.unit, channel.units)
        if bad:
            self._faults.setdefault(name, (lines[min(bad)], bad[min(bad)]))
        if (empty := np.isnan(values)).any():
            line, count = self._gaps.get(name, (lines[empty.argmax()], 0))
            self._gaps[name] = line, count + int(empty.sum())
        return values


def _merged(table: Table, channels: list[Channel], spools: list[Spool]) -> Iterator[list[float]]:
    """A row describes the interval before its time, so it has the states that held until then."""

    def changes(index: int, spool: Spool) -> Iterator[tuple[float, float, int, float]]:
        place = VALUES + index if index < len(channels) else VALUES - 1
        for block in spool:
            for start in range(0, len(block), 100):
                for line, time_s, value in block[start : start + 100].tolist():
                    yield time_s, line, place, value

    state = [0.0, -math.inf, 0.0] + [math.nan] * len(channels)
    optional = "temperature", "soc_ref"
    awaited = {
        VALUES + n for n, c in enumerate(channels) if c.quantity not in optional and len(spools[n])
    }
    started = False
    for time_s, line, place, value in heapq.merge(*map(changes, range(len(spools)), spools)):
        if time_s > state[1] + TOGETHER_S:
            if not awaited and math.isfinite(state[1]):
                if not started:
                    started = True
                    yield list(state)
                yield [state[0], time_s, *state[2:]]
            elif math.isfinite(state[1]):
                table.account.drop("before every entity has a state", state[0])
            state[:2] = line, time_s
        state[place] = value
        awaited.discard(place)
    if math.isfinite(state[1]):
        yield state
