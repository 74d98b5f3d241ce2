"""Reads impedance spectra: plain tables, and the exports of analysers. docs/logs.md lists them."""

import dataclasses
import math
import re
from collections.abc import Iterator
from itertools import groupby, pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bms_daemon.offline.reading.account import quoted
from bms_daemon.offline.reading.names import ByHand, Column, lacking
from bms_daemon.offline.reading.numbers import NO_VALUE, is_number
from bms_daemon.offline.reading.options import AS_IT_IS, TableOptions
from bms_daemon.offline.reading.spectrum_columns import UNITS, missing_from, recognise
from bms_daemon.offline.reading.spool import Floats
from bms_daemon.offline.reading.table import Line, Table, field, open_table
from bms_daemon.offline.reading.units import words_in

MOST_POINTS, MOST_SPECTRA = 2000, 5000
FREQUENCY_HZ, SIZE_OHM = (1e-6, 1e9), (1e-12, 1e12)
_BARE_NAMES = ["frequency", "real", "imaginary"]
_WHOLE = re.compile(r"^\d[.,]\d+E\+0+\d$")
_IMPEDANCE = "real", "imaginary", "magnitude", "phase"
_SAME = 0.001
"""Frequencies whose logarithms are this close are one."""


@dataclasses.dataclass
class Spectrum:
    name: str
    soc: float | None
    temperature_c: float | None
    has_phase: bool
    """Without it, each Z is its magnitude."""
    points: list[tuple[float, complex]] = dataclasses.field(default_factory=list)


class _Point(NamedTuple):
    frequency_hz: float
    z_ohm: complex
    soc: float
    temperature_c: float


def read_spectra(path: Path, options: TableOptions = AS_IT_IS) -> list[Spectrum]:
    """A spectrum is one sweep under one name, in one block of rows and one set of columns."""
    by_hand = ByHand(options.columns, UNITS)

    def grade(names: list[str]) -> float:
        if len(names) >= 3 and all(map(is_number, names)):
            return 0.9 if len(names) == 3 or not missing_from(recognise(names, by_hand)) else 0.0
        missing = missing_from(recognise(names, by_hand))
        return 1 - len(missing) / 3 if missing or not any(map(is_number, names[:3])) else 0.0

    with open_table(path, grade, options) as table:
        reader = _Reader(table, by_hand)
        groups = reader.groups()
    spectra: list[Spectrum] = []
    for (label, *_), points in sorted(groups.items(), key=lambda item: item[0][1:3]):
        for sweep in _sweeps(points):
            soc, celsius = (None if math.isnan(value) else value for value in sweep[0][2:])
            spectra.append(Spectrum(label, soc, celsius, reader.has_phase, [p[:2] for p in sweep]))
    if not spectra:
        raise table.refusal("it has a header but no readings")
    sizes = [len(spectrum.points) for spectrum in spectra]
    if len(spectra) > MOST_SPECTRA or max(sizes) > MOST_POINTS:
        raise reader.too_large()
    _name(spectra)
    frequencies_hz = [point[0] for spectrum in spectra for point in spectrum.points]
    title = "1 spectrum" if len(spectra) == 1 else f"{len(spectra)} spectra"
    size = " to ".join(dict.fromkeys([str(min(sizes)), str(max(sizes))]))
    band = f"{min(frequencies_hz):.4g} to {max(frequencies_hz):.6g} Hz"
    options.tell(table.account.text(path, f"{title} of {size} points, {band}"))
    return spectra


def _name(spectra: list[Spectrum]) -> None:
    """Those without a name are numbered, and so are sweeps that share one."""
    alike: dict[str, list[Spectrum]] = {}
    for spectrum in spectra:
        alike.setdefault(spectrum.name, []).append(spectrum)
    for name, own in alike.items():
        for number, spectrum in enumerate(own, start=1):
            if not name or len(own) > 1:
                spectrum.name = f"{name}.{number}" if name else str(number)


def _sweeps(points: list[_Point]) -> list[list[_Point]]:
    """A new sweep goes over frequencies that the last has covered, in either direction."""
    by_condition: dict[str, list[_Point]] = {}
    for point in points:
        by_condition.setdefault(str(point[2:]), []).append(point)
    tables = {tuple(p.frequency_hz for p in own) for own in by_condition.values()}
    if len(by_condition) > 1 and len(tables) == 1 and len(min(tables)) > 2:
        return [sweep for own in by_condition.values() for sweep in _sweeps(own)]
    logs = [math.log(point.frequency_hz) for point in points]
    starts, direction = [0], 0.0
    for row, (before, now) in enumerate(pairwise(logs), start=1):
        if abs(now - before) > _SAME:
            turns = direction * (now - before) < 0
            direction = 0.0 if turns else now - before
            # A sweep that turns back starts with a second reading of the last frequency.
            repeated = turns and row - starts[-1] > 3 and abs(before - logs[row - 2]) <= _SAME
            starts += [row - (repeated and abs(now - logs[starts[-1]]) > _SAME)] * turns
    in_order = len(points) >= 3.5 * len(starts)
    cuts = [0]
    for start, end in pairwise([*starts[1:], len(points)]):
        last, run = logs[max(cuts[-1], start - MOST_POINTS) : start], logs[start:end]
        shared = min(max(last), max(run)) - max(min(last), min(run))
        again = in_order and len(run) > 2 and shared > 0.5 * (max(last) - min(last))
        if len(last) > 2 and (again or abs(run[0] - last[0]) <= _SAME):
            cuts.append(start)
    return [points[start:end] for start, end in pairwise([*cuts, len(points)])]


class _Reader:
    def __init__(self, table: Table, by_hand: ByHand) -> None:
        self._table, self._by_hand = table, by_hand
        if table.names and all(map(is_number, table.names)):
            count = len(table.names)
            table.use_header_as_row(_BARE_NAMES if count == 3 else [""] * count)
            if not by_hand.named:
                table.account.doubt(
                    "it has no header, so its columns are taken to be in this order;"
                    " --column frequency=#3 and the like give another"
                )
        by_hand.check(table, table.names)
        if missing := missing_from(found := recognise(table.names, by_hand)):
            raise lacking(table, table.names, missing, "")
        self.has_phase = "real" in found or "phase" in found
        self._sets = self._columns(found, table.take_units(self._is_units))
        self._block = 0

    def too_large(self) -> Exception:
        return self._table.refusal(f"the limit is {MOST_SPECTRA} spectra of {MOST_POINTS} points")

    def groups(self) -> dict[tuple[str, int, int], list[_Point]]:
        """By name, block of rows, and set of columns."""
        groups: dict[tuple[str, int, int], list[_Point]] = {}
        count = 0
        for block, records in groupby(self._records(), lambda _: self._block):
            for lines, rows in self._table.blocks(records):
                for number, columns in enumerate(self._sets):
                    for label, point in self._points(columns, lines, rows):
                        groups.setdefault((label, block, number), []).append(point)
                count += len(rows) * len(self._sets)
                if len(groups) > MOST_SPECTRA or count > MOST_SPECTRA * MOST_POINTS:
                    raise self.too_large()
        return groups

    @staticmethod
    def _is_units(row: list[str]) -> bool:
        return not any(map(is_number, row)) and bool(re.search(r"hz|ohm|Ω|eis", str(row), re.I))

    def _columns(self, found: dict[str, list[Column]], units: Line) -> list[dict[str, Column]]:
        """One set for each sweep that stands beside another."""
        table, sets = self._table, []
        # Digatron's row of units says only "[EIS]", and its impedances are in mΩ.
        digatron = "".join(words_in(found["frequency"][0].name)) == "actfreq"
        for number in range(min(len(found[q]) for q in _IMPEDANCE if q in found)):
            columns = {q: own[min(number, len(own) - 1)] for q, own in found.items()}
            for quantity, column in columns.items():
                if digatron and quantity in _IMPEDANCE[:3] and not column.unit:
                    columns[quantity] = column._replace(unit=UNITS[quantity]["mohm"])
                elif not digatron:
                    known = UNITS[quantity]
                    columns[quantity] = self._by_hand.with_units(
                        table, quantity, column, known, units
                    )
            sets.append(columns)
        for quantity, column in sorted(sets[0].items(), key=lambda item: item[1].position):
            negated = ", negated" * bool(column.device)
            table.account.add(quantity, column.described(UNITS[quantity]) + negated)
        if len(sets) > 1:
            table.account.add("spectrum", f"{len(sets)} sets of columns, side by side")
        return sets

    def _records(self) -> Iterator[Line]:
        """The rows of numbers. A header that comes again starts another block."""
        table, inside = self._table, True
        used = [c for s in self._sets for q, c in s.items() if q in ("frequency", *_IMPEDANCE)]
        for line, row in table.rows:
            row = row[0].split() if len(row) == 1 and is_number(row[0].split()[0]) else row
            texts = [field(row, column.position) for column in used]
            if texts == [column.name for column in used] or row == table.names:
                self._block, inside = self._block + 1, True
            elif row[1:2] == ["TABLE"] or row[0].startswith(("EXPERIMENTABORTED", "</")):
                inside = False  # Gamry's and VersaStudio's other sections
            elif inside and self._is_record(row, texts):
                if "".join(row[len(table.names) :]).strip() and table.names == _BARE_NAMES:
                    raise table.refusal(f"{len(row)} fields, where the first row has 3", line)
                yield line, row
            elif inside:
                table.account.drop("of text", line)

    def _is_record(self, row: list[str], texts: list[str]) -> bool:
        frequency = field(row, self._sets[0]["frequency"].position)
        numbers = sum(map(is_number, texts))
        if frequency.lower() in NO_VALUE:
            return numbers > 0
        return is_number(frequency) or numbers >= max(len(texts) - 1, 2)

    def _points(
        self, columns: dict[str, Column], lines: list[int], rows: list[list[str]]
    ) -> Iterator[tuple[str, _Point]]:
        table = self._table
        texts = {q: [field(row, c.position) for row in rows] for q, c in columns.items()}
        labels = [re.sub(_WHOLE, _whole, text) for text in texts.pop("spectrum", [""] * len(rows))]
        table.numbers.learn(texts.values())
        values: dict[str, Floats] = {}
        for quantity, own in texts.items():
            column = columns[quantity]
            found, bad, _ = table.numbers.read(own, column.unit, UNITS[quantity])
            if bad:
                raise table.refusal(f"{column.name:.70} {bad[min(bad)]}", lines[min(bad)])
            values[quantity] = -found if column.device else found
        if "real" in values:
            z_ohm = values["real"] + 1j * values["imaginary"]
        else:
            z_ohm = values["magnitude"] * np.exp(1j * np.radians(values.get("phase", 0.0)))
        soc, celsius = (values.get(q, np.full(len(rows), math.nan)) for q in ("soc", "temperature"))
        if (soc > 1.5).any() and not columns["soc"].unit:
            table.account.doubt(
                f"{quoted(columns['soc'].name)} is over 1, so it is taken as percent"
            )
            columns["soc"], soc = columns["soc"]._replace(unit=UNITS["soc"]["percent"]), soc / 100
        parts = (part.tolist() for part in (values["frequency"], z_ohm, soc, celsius))
        for line, label, point in zip(lines, labels, map(_Point, *parts), strict=True):
            size_ohm = math.hypot(point.z_ohm.real, point.z_ohm.imag)
            if point.frequency_hz == 0:
                table.account.drop("at 0 Hz", line)
            elif not (len(self._sets) > 1 and math.isnan(size_ohm)):  # below a shorter sweep
                _check(table, line, "the frequency", point.frequency_hz, FREQUENCY_HZ)
                _check(table, line, "|Z|", size_ohm or SIZE_OHM[0], SIZE_OHM)
                yield label, point


def _whole(number: re.Match[str]) -> str:
    """BioLogic writes cycle 12 as 1.200000E+001."""
    return f"{float(number[0].replace(',', '.')):g}"


def _check(table: Table, line: int, what: str, value: float, limits: tuple[float, float]) -> None:
    if not limits[0] <= value <= limits[1]:
        fault = (
            "is missing" if math.isnan(value) else f"is not within {limits[0]:g} to {limits[1]:g}"
        )
        raise table.refusal(f"{what} {fault}", line)
