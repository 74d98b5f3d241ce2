"""Finds the table in a file: its sheet, its header below any title rows, and its separator."""

import contextlib
import csv
import re
import zlib
from collections import deque
from collections.abc import Callable, Iterator
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple

from bms_daemon.errors import InputError
from bms_daemon.offline.reading.account import Account
from bms_daemon.offline.reading.block import EvenBlock
from bms_daemon.offline.reading.numbers import Numbers
from bms_daemon.offline.reading.options import TableOptions
from bms_daemon.offline.reading.source import Sheet, open_sheets

MAX_TITLE_ROWS = 500
BLOCK_FIELDS = 40_000
_SEPARATORS, _SPACES = "\t;|,", " "
_SHEET = 10**7
"""A row of a later sheet is numbered from a multiple of this."""

Line = tuple[int, list[str]]
Grade = Callable[[list[str]], float]
"""How much of a wanted header some fields are, from 0 to 1."""


class _Header(NamedTuple):
    grade: float
    sheet: Sheet
    head: list[str]
    titles: int
    separator: str
    names: list[str]


class Table:
    """The best header that was found, which need not be a whole one, and the rows below it."""

    def __init__(self, path: Path, headers: list[_Header], options: TableOptions) -> None:
        first = headers[0]
        self.path, self.options, self._headers = path, options, headers
        self.names, self.line = first.names, first.titles + 1
        titles = (_split(line, first.separator) for line in first.head[: first.titles])
        self.above = next((row for row in reversed(list(titles)) if any(row)), [])
        """The nearest row above the header."""
        self.titles = "".join(first.head[: first.titles])
        self.sheets = [header.sheet.name for header in headers if header.sheet.name]
        self._block_rows = BLOCK_FIELDS // max(len(self.names), 10) + 20
        self._lines: Iterator[str] = iter(())
        self._put_back: deque[str] = deque()
        self._line, self._separator = 0, _SPACES
        self.rows = chain.from_iterable(map(self._rows, range(len(headers)), headers))
        """Those that are not blank."""
        self.account = Account(self.place)
        self.numbers = Numbers(options.decimal, first.separator, self.account)
        if self.sheets:
            self.account.add("sheet", ", ".join(map(repr, self.sheets)))

    def place(self, line: float) -> str:
        sheet, row = divmod(int(line), _SHEET)
        return f"sheet {self.sheets[sheet]!r}, row {row}" if self.sheets else f"line {line:.0f}"

    def refusal(self, text: str, line: float | None = None) -> InputError:
        return InputError(f"{self.path}{'' if line is None else ', ' + self.place(line)}: {text}")

    def take_units(self, is_units: Callable[[list[str]], bool]) -> Line:
        """The row of units below the header, or an empty row."""
        first = next(self.rows, None)
        if first and is_units(first[1]):
            return first
        self.rows = chain([first] if first else [], self.rows)
        return self.line, []

    def use_header_as_row(self, names: list[str]) -> None:
        self.rows, self.names = chain([(self.line, self.names)], self.rows), names

    def blocks(self, rows: Iterator[Line]) -> Iterator[tuple[list[int], list[list[str]]]]:
        """Line numbers and rows, as many at a time as is quick and takes little memory."""
        while block := list(islice(rows, self._block_rows)):
            self._show_progress()
            yield [line for line, _ in block], [row for _, row in block]

    def even_block(self, accept: Callable[[EvenBlock], bool]) -> EvenBlock | None:
        """The next lines, if they are even and `accept` takes them. If not, `rows` gives them."""
        if self._put_back or self._separator == _SPACES:
            return None
        lines = list(islice(self._lines, self._block_rows))
        if EvenBlock.fits(lines, self._separator):
            numbers = list(range(self._line + 1, self._line + 1 + len(lines)))
            if accept(block := EvenBlock(numbers, lines, self._separator)):
                self._line += len(lines)
                self._show_progress()
                return block
        self._put_back.extend(lines)
        return None

    def _show_progress(self) -> None:
        sheets = [header.sheet for header in self._headers]
        size = sum(sheet.size_bytes for sheet in sheets)
        self.options.progress(sum(sheet.position() for sheet in sheets) / (size or 1))

    def _rows(self, number: int, header: _Header) -> Iterator[Line]:
        below, separator = header.head[header.titles + 1 :], header.separator
        if separator == _SPACES:  # some analysers space their names, and separate their values
            first = next((line for line in below if re.match(r"\s*[-+]?\d", line)), "")
            fits = (s for s in _SEPARATORS if first.count(s) >= len(header.names) - 1 > 0)
            spaced = len(first.split()) == len(header.names)
            separator = _SPACES if spaced else next(fits, _SPACES)
        self._lines, self._separator = chain(below, header.sheet.lines), separator
        self._line = number * _SHEET + header.titles + 1
        lines = iter(self._next_line, "")
        if separator == _SPACES:
            yield from ((self._line, row) for row in map(str.split, lines) if row)
            return
        line = self._line + 1
        for row in csv.reader(lines, delimiter=separator, skipinitialspace=True):
            if line < self._line and "".join(row).count(separator) >= len(header.names) - 1:
                raise self.refusal("a quotation mark is not closed", line)
            if row and (row[0].strip() or "".join(row).strip()):
                yield line, row
            line = self._line + 1

    def _next_line(self) -> str:
        line = self._put_back.popleft() if self._put_back else next(self._lines, "")
        self._line += bool(line)
        return line


@contextlib.contextmanager
def open_table(path: Path, grade: Grade, options: TableOptions) -> Iterator[Table]:
    """Of several sheets, the largest with a header, and any others with the same header."""
    try:
        with open_sheets(path) as sheets:
            headers = [_header(sheet, grade) for sheet in _chosen(path, sheets, options.sheet)]
            best = max(headers, key=lambda header: (header.grade, header.sheet.size_bytes))
            if not any(line.strip() for header in headers for line in header.head):
                raise InputError(f"{path}: found no header, since the file is empty")
            table = Table(path, [h for h in headers if h.names == best.names], options)
            if others := [h.sheet.name for h in headers if h.grade == 1 and h.names != best.names]:
                table.account.doubt(f"sheet {others[0]!r} was not read; --sheet chooses it")
            yield table
    except (OSError, EOFError, zlib.error, csv.Error) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{path}: cannot read it: {cause}") from error


def _chosen(path: Path, sheets: list[Sheet], name: str | None) -> list[Sheet]:
    if not sheets:
        raise InputError(f"{path}: it has no sheet of cells")
    if name is None or not sheets[0].name:
        return sheets
    if chosen := [sheet for sheet in sheets if sheet.name.lower() == name.lower()]:
        return chosen
    raise InputError(f"{path}: has no sheet {name!r}, only {', '.join(s.name for s in sheets)}")


def _header(sheet: Sheet, grade: Grade) -> _Header:
    head = list(islice(sheet.lines, MAX_TITLE_ROWS))
    best = _Header(0.0, sheet, head, 0, ",", [])
    # Spaces come last, since they would also split a title that speaks of current and voltage.
    for separators in [","] if sheet.name else [_SEPARATORS, _SPACES]:
        for index, line in enumerate(head):
            for separator in separators:
                names = _split(line, separator) if separator in line else []
                if 2 * sum(name.endswith((",", ";")) for name in names) >= max(len(names), 1):
                    continue  # the tabs or spaces only pad another separator
                found = grade(names) if names else 0.0
                if separator == _SPACES and found < 0.9:
                    continue
                if found == 1 and not _heads_rows(head[index + 1 :], separator, len(names)):
                    found = 0.95
                # Where nothing is known, the first wide row is the one to show to the user.
                if (found, not found and len(names)) > (best.grade, len(best.names)):
                    best = _Header(found, sheet, head, index, separator, names)
                if found == 1:
                    return best
    return best


def _heads_rows(below: list[str], separator: str, width: int) -> bool:
    """A title may hold the right words too, but then another header comes before any number."""
    for line in islice((line for line in below if line.strip(f" \n{separator}")), 10):
        fields = _split(line, separator)
        if separator == _SPACES:
            fields = re.split(rf"[\s{_SEPARATORS}]+", line.strip())
            if len(fields) < width:
                continue
        if any(re.match(r"[-+]?\.?\d", text) for text in fields) and len(fields) > 1:
            return True
        if sum(map(bool, fields)) > width:
            return False
    return False


def _split(line: str, separator: str) -> list[str]:
    if separator == _SPACES:
        return re.split(r"(?<![/\s])\s++(?![(\[/])", line.strip().strip('"').lstrip("#% \t"))
    fields = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    return [field.strip() for field in fields]


def field(row: list[str], position: int) -> str:
    return row[position].strip() if position < len(row) else ""
