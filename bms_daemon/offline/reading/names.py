"""Columns: the parts of a name, and those that the user names by hand."""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from bms_daemon.errors import InputError
from bms_daemon.offline.reading.account import quoted
from bms_daemon.offline.reading.table import Line, Table, field
from bms_daemon.offline.reading.units import Unit, Units, symbols, unit_in, words_in

BY_HAND = -1
"""The rank of a column that the user named."""
_LONGEST_NAME = 150
_BRACKETED = re.compile(r"(.*?)\s*(?:[(\[]([^()\[\]]*)[)\]]|/([^/]*))")


class Column(NamedTuple):
    position: int
    name: str
    unit: Unit | None = None
    """None unless the file or the user states it."""
    rank: int = 0
    """The lower, the surer."""
    device: tuple[str, ...] = ()
    """The words before the quantity's own name."""

    def described(self, units: Units) -> str:
        if self.unit or not units:
            return quoted(self.name) + (f" in {self.unit.symbol}" if self.unit else "")
        return f"{quoted(self.name)} taken as {next(iter(units.values())).symbol}"

    def option(self, quantity: str, unit: str = "") -> str:
        """The option that would name this column."""
        plain = self.name.isprintable() and 0 < len(self.name) <= 70 and "'" not in self.name
        text = f"{quantity}={self.name if plain else f'#{self.position + 1}'}{unit and ':'}{unit}"
        return "--column " + (text if re.fullmatch(r"[\w=:.#-]+", text) else f"'{text}'")


def readings_of(name: str, units: Units) -> Iterator[tuple[tuple[str, ...], Unit | None]]:
    """The ways to take a name as some words and a unit, the likeliest first."""
    if len(name) > _LONGEST_NAME:
        return
    # As in Arbin's "Temperature (C)_1".
    name = re.sub(r"([(\[][^()\[\]]*[)\]])[_ ](\d+)$", r" \2 \1", name)
    if (parts := _BRACKETED.fullmatch(name)) and parts[1]:
        text = parts[2] or parts[3] or ""
        if unit := unit_in(text, units):
            yield words_in(parts[1]), unit
            return
        if parts[2] and re.match(r"\s*[\d.]+\s*[^\d\s.]", text):  # an unknown unit with a factor
            return
    words = words_in(name)
    for count in (2, 1):
        if len(words) > count and (unit := units.get("".join(words[-count:]))):
            yield words[: -count - (words[-count - 1] == "in")], unit
    yield words, None
    for count in (2, 1):  # as in currentmA
        if words and len(words[-1]) > count + 3 and (unit := units.get(words[-1][-count:])):
            yield (*words[:-1], words[-1][:-count]), unit


def match_name(name: str, patterns: Sequence[str], units: Units) -> tuple[int, Unit | None] | None:
    """The first pattern that is the whole name, spaces aside, and the unit after it."""
    for words, unit in readings_of(name, units):
        for rank, pattern in enumerate(patterns):
            if re.fullmatch(pattern, "".join(words)):
                return rank, unit
    return None


class ByHand:
    """The --column options. A header is its text, its place as #3, or `none`."""

    def __init__(self, options: Sequence[str], units: Mapping[str, Units]) -> None:
        """`units` has each quantity; one that is numbered ends in N."""
        self._units, self.named = units, [self._parse(option, units) for option in options]

    @staticmethod
    def _parse(option: str, known: Mapping[str, Units]) -> tuple[str, str, Unit | None]:
        found = re.fullmatch(r"(\w{1,30})=(.+?)(?::([\w°%.]+))?", option)
        quantity = found[1].lower() if found else ""
        units = known.get(quantity, known.get(re.sub(r"\d{1,4}$", "N", quantity)))
        if not found or units is None:
            raise InputError(
                f"--column {option}: write QUANTITY=HEADER or QUANTITY=HEADER:UNIT, where QUANTITY"
                f" is one of {', '.join(known)}"
            )
        unit = unit_in(found[3], units) if found[3] else None
        if found[3] and not unit:
            raise InputError(f"--column {option}: the unit must be one of {symbols(units)}")
        return quantity, found[2].strip(), unit

    def place_of(self, quantity: str) -> int | None:
        """Where it was given by its place."""
        places = (re.fullmatch(r"#([1-9]\d{0,4})", h) for q, h, _ in self.named if q == quantity)
        return next((int(place[1]) - 1 for place in places if place), None)

    def over(self, found: dict[str, list[Column]], names: Sequence[str]) -> dict[str, list[Column]]:
        """`found`, with the user's columns in the place of any that they displace."""
        named: dict[str, list[Column]] = {}
        for quantity, header, unit in self.named:
            units = self._units.get(quantity) or self._units.get(re.sub(r"\d+$", "N", quantity), {})
            columns = named.setdefault(quantity, [])
            for position in _positions(header, names):
                stated = next(readings_of(names[position], units), ((), None))[1]
                columns.append(Column(position, names[position], unit or stated, BY_HAND))
        taken = {column.position for columns in named.values() for column in columns}
        rest = {q: [c for c in columns if c.position not in taken] for q, columns in found.items()}
        return {quantity: columns for quantity, columns in (rest | named).items() if columns}

    def check(self, table: Table, names: Sequence[str]) -> None:
        for _, header, _ in self.named:
            if header.lower() != "none" and not _positions(header, names):
                raise table.refusal(f"has no column {header!r}, only {listed(names)}")

    def with_units(
        self, table: Table, quantity: str, column: Column, units: Units, row: Line
    ) -> Column:
        """With its unit from a row of units. An unknown one must not pass for the usual one."""
        text = field(row[1], column.position)
        given = any(unit for name, _, unit in self.named if name == quantity)
        if given or not units or not words_in(text):
            return column
        if not (unit := unit_in(text, units)):
            raise table.refusal(
                f"the unit {quoted(text)} of {quoted(column.name)} is none of {symbols(units)};"
                f" give it with {column.option(quantity, 'UNIT')}",
                row[0],
            )
        return column._replace(unit=unit)


def _positions(header: str, names: Sequence[str]) -> list[int]:
    wanted = header.lower().split()
    same = [n for n, name in enumerate(names) if name.lower().split() == wanted]
    return same or [n for n in range(len(names)) if header == f"#{n + 1}"]


def listed(names: Sequence[str], most: int = 20) -> str:
    shown = [quoted(name) for name in names if name]
    return ", ".join(shown[:most]) + (f" and {len(shown) - most} more" * (len(shown) > most))


def lacking(table: Table, names: Sequence[str], missing: Sequence[str], unit: str) -> InputError:
    """The refusal of a table in which some quantities were not found."""
    seen = f" among {listed(names)}" if any(names) else ""
    place = f", or by its place with --column {missing[0]}=#2" * (names == table.names)
    return table.refusal(
        f"found no header with all that is needed: no {' and no '.join(missing)}{seen}."
        f" Name a column with --column {missing[0]}=HEADER{unit and ':'}{unit}{place}"
    )
