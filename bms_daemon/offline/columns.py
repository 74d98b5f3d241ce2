"""Recognises a log's columns and their units, in our names and those of common cyclers."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from bms_daemon.errors import InputError
from bms_daemon.offline.table import words_in

_VOLTS = {"v": 1.0, "volt": 1.0, "volts": 1.0, "mv": 1e-3}
_UNITS = {
    "time": {
        "s": 1.0,
        "sec": 1.0,
        "second": 1.0,
        "seconds": 1.0,
        "ms": 1e-3,
        "min": 60.0,
        "h": 3600.0,
    },
    "current": {"a": 1.0, "ampere": 1.0, "amps": 1.0, "ma": 1e-3},
    "voltage": _VOLTS,
    "cell": _VOLTS,
    "temperature": {"c": 1.0, "degc": 1.0, "celsius": 1.0},
    "soc_ref": {"percent": 0.01},
    "state": {},
}
# For each quantity, names in order of preference: a bare "time" often restarts at every step.
_NAMES = {
    "time": (r"(test|cumulative|prog|total) ?time|test", "time", "milliseconds"),
    "current": ("current|amps|i",),
    "voltage": ("voltage|volts|ecell|ewe",),
    "cell": (r"cell ?(\d{1,4})",),
    "temperature": (r"(surface |aux )?temp(erature)? ?t?\d*", "ambient temperature"),
    "soc_ref": ("soc ref",),
    "state": ("state",),
}


class Column(NamedTuple):
    position: int
    scale: float
    name: str


def parse_mapping(options: Sequence[str]) -> dict[str, tuple[str, str]]:
    """From QUANTITY=HEADER[:UNIT] texts: for each header, its quantity and unit."""
    mapping = {}
    for option in options:
        found = re.fullmatch(
            r"(time|current|voltage|temperature|soc_ref|cell\d+)=(.+?)(?::(\w+))?", option
        )
        if not found:
            raise InputError(
                f"--column {option}: write QUANTITY=HEADER or QUANTITY=HEADER:UNIT, where QUANTITY"
                " is time, current, voltage, temperature, soc_ref, or cell1, cell2 and so on"
            )
        quantity, unit = found[1], (found[3] or "").lower()
        if unit and unit not in (units := _UNITS[quantity.rstrip("0123456789")]):
            raise InputError(f"--column {option}: the unit must be one of {', '.join(units)}")
        mapping[found[2].lower()] = quantity, unit
    return mapping


def recognise(
    names: Sequence[str], mapping: Mapping[str, tuple[str, str]]
) -> dict[str, list[Column]]:
    """The columns of each quantity, cells as cell1 and so on. A mapped column displaces others."""
    found: dict[str, list[tuple[int, Column]]] = {}
    for position, name in enumerate(names):
        if match := _mapped(name, mapping) or _known(name):
            quantity, rank, scale = match
            found.setdefault(quantity, []).append((rank, Column(position, scale, name)))
    return {
        quantity: [column for rank, column in ranked if rank == min(ranked)[0]]
        for quantity, ranked in found.items()
    }


def scale_of(quantity: str, unit: str, otherwise: float) -> float:
    return _UNITS[quantity].get(words_in(unit), otherwise)


def _mapped(name: str, mapping: Mapping[str, tuple[str, str]]) -> tuple[str, int, float] | None:
    if name.lower() not in mapping:
        return None
    quantity, unit = mapping[name.lower()]
    units = _UNITS[quantity.rstrip("0123456789")]
    return quantity, -1, units.get(unit or words_in(name).rpartition(" ")[2], 1.0)


def _known(name: str) -> tuple[str, int, float] | None:
    words = words_in(name)
    for quantity, patterns in _NAMES.items():
        stem, _, unit = words.rpartition(" ")
        if not stem or unit not in _UNITS[quantity]:
            stem = words
        for rank, pattern in enumerate(patterns):
            if match := re.fullmatch(pattern, stem):
                scale = 1e-3 if stem == "milliseconds" else _UNITS[quantity].get(unit, 1.0)
                return quantity + (str(int(match[1])) if quantity == "cell" else ""), rank, scale
    return None
