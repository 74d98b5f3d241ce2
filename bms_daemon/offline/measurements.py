"""Reads a table of ageing measurements into arrays, with each value checked."""

import math
from array import array
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bms_daemon.errors import InputError
from bms_daemon.estimators.kernel import Floats
from bms_daemon.offline.table import number_at, read_table, words_in

MOST_VALUES = 3_000_000


class Quantity(NamedTuple):
    name: str
    least: float
    most: float
    scale: float = 1.0


_CELSIUS = Quantity("temperature_c", -60, 100)
_QUANTITIES = {
    **dict.fromkeys(("days", "day", "time days"), Quantity("days", 0, 36_525)),
    **dict.fromkeys(("temperature c", "temperature degc", "temperature"), _CELSIUS),
    "soc": Quantity("soc", 0, 1),
    "soc percent": Quantity("soc", 0, 100, 0.01),
    "relative capacity": Quantity("relative_capacity", 0, 1.2),
    "capacity loss": Quantity("capacity_loss", -0.2, 1),
    "capacity ah": Quantity("capacity_ah", 1e-6, 1e5),
    "cycle": Quantity("cycle", 0, 1e7),
    "charge rate c": Quantity("charge_rate_c", 0.001, 100),
}


def read_measurements(
    path: Path,
    required: tuple[str, ...],
    optional: tuple[str, ...] = (),
    other: Callable[[str], Quantity | None] = lambda words: None,
) -> dict[str, Floats]:
    """Columns by name, and each row's `line`. A `cell` column becomes numbers from 0."""

    def recognise(names: list[str]) -> dict[str, tuple[int, Quantity]]:
        found: dict[str, tuple[int, Quantity]] = {}
        for position, words in enumerate(map(words_in, names)):
            known = _QUANTITIES.get(words)
            if quantity := known if known and known.name in required + optional else other(words):
                found.setdefault(quantity.name, (position, quantity))
        return found

    rows = read_table(path, lambda n: recognise(n).keys() >= set(required), ", ".join(required))
    names = next(rows)[1]
    columns, words = recognise(names), [words_in(name) for name in names]
    cell = next((i for i, name in enumerate(words) if name in ("cell", "cell id")), None)
    values = {name: array("d") for name in (*columns, "line", *["cell"] * (cell is not None))}
    labels: dict[str, int] = {}
    for index, (line, row) in enumerate(rows):
        if index == 0 and not any(map(str.isdigit, "".join(row))):  # a row of units
            continue
        for name, (position, quantity) in columns.items():
            value = number_at(path, line, row, position, names[position])
            if not quantity.least <= value <= quantity.most:
                raise InputError(f"{path}, line {line}: {_fault(names[position], value, quantity)}")
            values[name].append(value * quantity.scale)
        values["line"].append(line)
        if cell is not None:
            label = "".join(row[cell : cell + 1]).strip()
            values["cell"].append(labels.setdefault(label, len(labels)))
        if len(values["line"]) * len(columns) > MOST_VALUES:
            raise InputError(f"{path}: over the limit of {MOST_VALUES // len(columns)} rows")
    if not values["line"]:
        raise InputError(f"{path}: it has a header but no rows")
    return {name: np.array(column) for name, column in values.items()}


def _fault(name: str, value: float, quantity: Quantity) -> str:
    if math.isnan(value):
        return f"{name} is missing"
    hint = "; name the column soc_percent for per cent" * (quantity == _QUANTITIES["soc"])
    return f"{name} is {value:g}, not within {quantity.least:g} to {quantity.most:g}{hint}"
