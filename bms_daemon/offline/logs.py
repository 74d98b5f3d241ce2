"""Reads a log of measurements, one row at a time. docs/tuning.md lists the formats."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Literal, NamedTuple

from bms_daemon.config.schema import Config
from bms_daemon.errors import InputError
from bms_daemon.messages import Sample
from bms_daemon.offline.columns import Column, parse_mapping, recognise, scale_of
from bms_daemon.offline.table import number_in, read_table, words_in
from bms_daemon.settings.sensors import Temperature

LATEST_S = 1e15
_WANTED = "time, current and voltage; name yours with --column, such as --column current=Strom:mA"


@dataclass(frozen=True)
class LogOptions:
    columns: Sequence[str] = ()
    positive: Literal["charge", "discharge"] | None = None
    """What a positive current does. Unless it is given, the voltage's response is checked."""
    skip_backward_time: bool = False


class Row(NamedTuple):
    sample: Sample
    soc_ref: float


class _Reading(NamedTuple):
    """The columns of one set of readings. Some loggers put two sets in a row."""

    time: Column
    current: Column
    voltage: Column | None
    cells: list[Column]
    probes: list[Column]
    soc_ref: Column | None
    state: Column | None


def read_log(path: Path, options: LogOptions) -> Iterator[Row]:
    """At least one row. A row's current belongs to the interval that ends at its time."""
    mapping = parse_mapping(options.columns)

    def is_header(names: list[str]) -> bool:
        found = recognise(names, mapping)
        return "time" in found and "current" in found and ("voltage" in found or "cell1" in found)

    table = read_table(path, is_header, _WANTED)
    _, names = next(table)
    if missing := set(mapping) - {name.lower() for name in names}:
        raise InputError(f"{path}: has no column {min(missing)!r}, only {', '.join(names):.200}")
    check, last_s = _SignCheck(path), -math.inf
    for line, row in _rows(path, table, names, _readings(path, recognise(names, mapping))):
        sample = row.sample
        if abs(sample.time_s) > LATEST_S:
            raise InputError(f"{path}, line {line}: time is beyond ±{LATEST_S:g} s")
        if not sample.time_s >= last_s:
            if options.skip_backward_time:
                continue
            cause = f"runs back from {last_s:g} to {sample.time_s:g} s"
            cause = "is empty" if math.isnan(sample.time_s) else cause
            raise InputError(
                f"{path}, line {line}: time {cause}; --skip-backward-time drops such rows"
            )
        last_s = sample.time_s
        if options.positive is None:
            check.add(line, sample)
        elif options.positive == "discharge" and sample.current_a:
            sample.current_a = -sample.current_a
        yield row
    if last_s == -math.inf:
        raise InputError(f"{path}: has no rows of data")
    check.judge()


def fitted_log(path: Path, config: Config, options: LogOptions) -> tuple[Config, Iterator[Row]]:
    """The log's rows, and the config less the probes that the log does not have."""
    rows = read_log(path, options)
    first, cells = next(rows), config.pack.cells
    if (columns := len(first.sample.cells_v)) not in (0, cells):
        raise InputError(f"{path} has {columns} cell columns, but pack.cells is {cells}")
    if not first.sample.temperatures_c:
        sensors = config.sensors.model_copy(update={"temperature": Temperature(kind="none")})
        config = config.model_copy(update={"sensors": sensors})
    return config, chain([first], rows)


def _readings(path: Path, found: dict[str, list[Column]]) -> list[_Reading]:
    cells = [f"cell{n}" for n in range(1, 1 + sum(key.startswith("cell") for key in found))]
    if "cell0" in found:
        raise InputError(f"{path}: its cells count from 0; use --column cell1=HEADER and so on")
    if absent := [name for name in cells if name not in found]:
        raise InputError(f"{path}: has columns for later cells, but none for {absent[0]}")
    sets = min(len(found["time"]), len(found["current"]))

    def pick(quantity: str, n: int) -> Column:
        return found[quantity][min(n, len(found[quantity]) - 1)]

    return [
        _Reading(
            pick("time", n),
            pick("current", n),
            pick("voltage", n) if "voltage" in found else None,
            [pick(name, n) for name in cells],
            found.get("temperature", []),
            pick("soc_ref", n) if "soc_ref" in found else None,
            pick("state", n) if "state" in found else None,
        )
        for n in range(sets)
    ]


def _rows(
    path: Path, table: Iterator[tuple[int, list[str]]], names: list[str], readings: list[_Reading]
) -> Iterator[tuple[int, Row]]:
    used = (c for r in readings for c in (r.time, r.current, r.voltage, *r.cells, *r.probes) if c)
    needed, first = 1 + max(column.position for column in used), True
    for line, fields in table:
        if len(fields) < needed and next(table, None) is None:
            return  # the logger was stopped in mid-line
        if len(fields) < needed or "".join(fields[len(names) :]).strip():
            raise InputError(f"{path}, line {line}: {len(fields)} fields under {len(names)} names")
        try:
            if first and _is_units(fields, readings[0]):
                readings = [_with_units(reading, fields) for reading in readings]
                continue
            if first:  # a column that starts empty is a probe that was not fitted
                fitted = [c for c in readings[0].probes if not math.isnan(_value(fields, c))]
                readings, first = [reading._replace(probes=fitted) for reading in readings], False
            for reading in readings:
                yield line, _row(fields, reading)
        except _NotANumberError as error:
            raise InputError(f"{path}, line {line}: {error}") from error


def _is_units(fields: list[str], reading: _Reading) -> bool:
    """A unit of current that is not known, such as µA, must be refused and not read as A."""
    unit = words_in(fields[reading.current.position])
    return unit in ("a", "ma") or not (unit or re.search(r"\d", "".join(fields)))


def _with_units(reading: _Reading, units: list[str]) -> _Reading:
    """Some exports give the units in a row of their own."""

    def scaled(quantity: str, column: Column) -> Column:
        return column._replace(scale=scale_of(quantity, units[column.position], column.scale))

    return reading._replace(
        time=scaled("time", reading.time),
        current=scaled("current", reading.current),
        voltage=reading.voltage and scaled("voltage", reading.voltage),
        cells=[scaled("cell", column) for column in reading.cells],
    )


class _NotANumberError(Exception):
    pass


def _value(fields: list[str], column: Column) -> float:
    text = fields[column.position] if column.position < len(fields) else ""
    try:
        value = number_in(text)
        return value if column.scale == 1 or ":" in text else round(value * column.scale, 12)
    except ValueError:
        raise _NotANumberError(f"{column.name} is {text[:40]!r}, which is not a number") from None


def _row(fields: list[str], reading: _Reading) -> Row:
    current_a = _value(fields, reading.current)
    # Maccor may give the current's size alone, and its direction as a letter.
    if reading.state and fields[reading.state.position :][:1] == ["D"]:
        current_a = -abs(current_a)
    sample = Sample(
        time_s=_value(fields, reading.time),
        current_a=None if math.isnan(current_a) else current_a,
        pack_v=_value(fields, reading.voltage) if reading.voltage else None,
        cells_v=tuple([_value(fields, column) for column in reading.cells]),
        temperatures_c=tuple([_value(fields, column) for column in reading.probes]),
    )
    return Row(sample, _value(fields, reading.soc_ref) if reading.soc_ref else math.nan)


class _SignCheck:
    """A step up in charging current raises the voltage. If it falls instead, the sign is wrong."""

    ENOUGH_STEPS, TELLING_V, TELLING_SHARE = 30, 0.002, 0.2

    def __init__(self, path: Path) -> None:
        self._path = path
        self._current_a = self._voltage_v = math.nan
        self._largest_a = self._with_a = self._against_a = 0.0
        self._steps, self._clearest = 0, (0.0, 0)

    def add(self, line: int, sample: Sample) -> None:
        current_a = math.nan if sample.current_a is None else sample.current_a
        voltage_v = sum(sample.cells_v) if sample.pack_v is None else sample.pack_v
        step_a, step_v = current_a - self._current_a, voltage_v - self._voltage_v
        self._current_a, self._voltage_v = current_a, voltage_v
        self._largest_a = max(self._largest_a, abs(current_a))
        if not (
            abs(step_a) > self.TELLING_SHARE * self._largest_a and abs(step_v) > self.TELLING_V
        ):
            return
        if step_a * step_v > 0:
            self._with_a += abs(step_a)
        else:
            self._against_a += abs(step_a)
            self._clearest = max(self._clearest, (abs(step_a), line))
        self._steps += 1
        if self._steps % self.ENOUGH_STEPS == 0:
            self.judge()

    def judge(self) -> None:
        if self._against_a > 6 * self._with_a:
            raise InputError(
                f"{self._path}, line {self._clearest[1]}: the voltage falls when the current rises,"
                " so a positive current seems to discharge; give --positive discharge"
            )
