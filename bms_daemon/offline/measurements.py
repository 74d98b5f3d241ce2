"""Reads a table of ageing measurements into arrays, with each value checked."""

import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bms_daemon.offline.reading.account import counted, quoted
from bms_daemon.offline.reading.names import ByHand, Column, lacking, match_name
from bms_daemon.offline.reading.numbers import TOTALS, is_number
from bms_daemon.offline.reading.options import AS_IT_IS, TableOptions
from bms_daemon.offline.reading.spool import Floats
from bms_daemon.offline.reading.table import Line, Table, field, open_table
from bms_daemon.offline.reading.units import CELSIUS, SHARE, Unit, Units, spelt, words_in

__all__ = ["AS_IT_IS", "Quantity", "TableOptions", "read_measurements"]

MOST_VALUES = 3_000_000


class Quantity(NamedTuple):
    name: str
    least: float
    most: float
    units: Units
    pattern: str = ""


_DAYS = spelt(
    (Unit("days"), "d day days"),
    (Unit("h", 1 / 24), "h hours"),
    (Unit("weeks", 7), "week weeks"),
    (Unit("months", 365.25 / 12), "month months"),
    (Unit("years", 365.25), "year years"),
)
_AMPERE_HOURS = spelt((Unit("Ah"), "ah"), (Unit("mAh", 1e-3), "mah"))
_SPAN = "(storage|elapsed|test)?(time|age|duration)"
_QUANTITIES = (
    Quantity("days", 0, 36_525, _DAYS, rf"(storage)?days?|weeks?|months?|years?|hours|{_SPAN}"),
    Quantity("temperature_c", -60, 100, CELSIUS, "(storage)?temp(erature)?|t"),
    Quantity("soc", 0, 1, SHARE, "(storage)?soc|stateofcharge"),
    Quantity("relative_capacity", 0, 1.2, SHARE, "relativecapacity|soh|(capacity)?retention"),
    Quantity("capacity_loss", -0.2, 1, SHARE, "capacity(loss|fade)"),
    Quantity("capacity_ah", 1e-6, 1e5, _AMPERE_HOURS, "(discharge)?capacity"),
    Quantity("cycle", 0, 1e7, {}, "cycle(number|index)?"),
    Quantity("charge_rate_c", 0.001, 100, spelt((Unit("C"), "c")), "chargerate"),
)


def read_measurements(
    path: Path,
    required: tuple[str, ...],
    optional: tuple[str, ...] = (),
    other: Callable[[str], Quantity | None] = lambda words: None,
    options: TableOptions = AS_IT_IS,
) -> dict[str, Floats]:
    """Columns by name, and each row's `line`. A `cell` column becomes numbers from 0."""
    wanted = {q.name: q for q in _QUANTITIES if q.name in required + optional}
    by_hand = ByHand(options.columns, {name: q.units for name, q in wanted.items()} | {"cell": {}})
    quantities = dict(wanted)

    def recognise(names: list[str]) -> dict[str, Column]:
        found: dict[str, list[Column]] = {}
        for position, name in enumerate(names):
            if extra := other(" ".join(words_in(name[:200]))):
                quantities[extra.name] = extra
                found.setdefault(extra.name, []).append(Column(position, name))
            for key, unit in _meanings(name, wanted):
                found.setdefault(key, []).append(Column(position, name, unit))
        return {key: columns[0] for key, columns in by_hand.over(found, names).items()}

    def grade(names: list[str]) -> float:
        return len(recognise(names).keys() & required) / len(required)

    with open_table(path, grade, options) as table:
        by_hand.check(table, table.names)
        columns = recognise(table.names)
        if missing := [name for name in required if name not in columns]:
            raise lacking(table, table.names, missing, "")
        label = columns.pop("cell", None)
        units = table.take_units(lambda row: not any(map(is_number, row)))
        if sum(bool(text.strip()) for text in units[1]) > 1:
            for key, column in columns.items():
                columns[key] = by_hand.with_units(table, key, column, quantities[key].units, units)
        values = _values(table, columns, quantities, label)
    for key, column in columns.items():
        if key in wanted:
            sizes = f"{values[key].min():.6g} to {values[key].max():.6g}"
            table.account.add(key, f"{column.described(wanted[key].units)}: {sizes}")
    if extras := [quoted(column.name) for key, column in columns.items() if key not in wanted]:
        table.account.add("others", f"{len(extras)} from {extras[0]} to {extras[-1]}")
    if label:
        table.account.add("cell", f"{quoted(label.name)}: {values['cell'].max() + 1:.0f} of them")
    options.tell(table.account.text(path, counted(len(values["line"]), "row")))
    return values


def _meanings(name: str, wanted: dict[str, Quantity]) -> Iterator[tuple[str, Unit | None]]:
    if match_name(name, ["(cell|battery|sample)(id|name|no|number)?"], {}):
        yield "cell", None
    for key, quantity in wanted.items():
        if match := match_name(name, [quantity.pattern], quantity.units):
            unit = match[1] or (_DAYS.get(words_in(name)[-1]) if key == "days" else None)
            # A bare "time" or "T" could be in any unit, or be anything.
            if unit or not match_name(name, [f"{_SPAN}|t"], {}):
                yield key, unit


def _values(
    table: Table, columns: dict[str, Column], quantities: dict[str, Quantity], label: Column | None
) -> dict[str, Floats]:
    blocks: dict[str, list[Floats]] = {
        key: [] for key in (*columns, "line", *["cell"] * bool(label))
    }
    labels: dict[str, int] = {}
    count, cell = 0, ""
    for lines, rows in table.blocks(_records(table, columns)):
        texts = {key: [field(row, c.position) for row in rows] for key, c in columns.items()}
        table.numbers.learn(texts.values())
        for key, column in columns.items():
            quantity = quantities[key]
            values, bad, unit = table.numbers.read(
                texts[key], column.unit, quantity.units, typed=True
            )
            columns[key] = column._replace(unit=column.unit or unit)
            if len(
                wrong := np.flatnonzero(~((quantity.least <= values) & (values <= quantity.most)))
            ):
                row = int(wrong[0])
                fault = bad.get(row) or _fault(values[row], quantity, column)
                raise table.refusal(f"{column.name:.70} {fault}", lines[row])
            blocks[key].append(values)
        blocks["line"].append(np.array(lines, float))
        if label:  # merged cells name only their first row
            cells = [cell := " ".join(field(row, label.position).split()) or cell for row in rows]
            blocks["cell"].append(
                np.array([labels.setdefault(c, len(labels)) for c in cells], float)
            )
        if (count := count + len(rows)) * len(columns) > MOST_VALUES:
            raise table.refusal(f"over the limit of {MOST_VALUES // len(columns)} rows")
    if not count:
        raise table.refusal("it has a header but no rows")
    return {key: np.concatenate(parts) for key, parts in blocks.items()}


def _records(table: Table, columns: dict[str, Column]) -> Iterator[Line]:
    for line, row in table.rows:
        if not any(is_number(field(row, column.position)) for column in columns.values()):
            table.account.drop("of text", line)
        elif TOTALS.fullmatch(field(row, 0)) and not all(
            is_number(field(row, c.position)) for c in columns.values()
        ):
            table.account.drop("of totals", line)
        elif "".join(row[len(table.names) :]).strip():
            raise table.refusal(f"{len(row)} fields under {len(table.names)} names", line)
        else:
            yield line, row


def _fault(value: float, quantity: Quantity, column: Column) -> str:
    if math.isnan(value):
        return "is missing"
    unit = "percent" if quantity.units is SHARE else "UNIT"
    hint = f"; for another unit give {column.option(quantity.name, unit)}" * (not column.unit)
    return f"is {value:g}, not within {quantity.least:g} to {quantity.most:g}{hint}"
