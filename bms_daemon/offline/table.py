"""Streams delimited text, however it was saved: any encoding, separator or title rows, or gzip."""

import csv
import gzip
import io
import math
import re
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path

from bms_daemon.common.textfile import encoding_of
from bms_daemon.errors import InputError

MAX_TITLE_ROWS = 500
MAX_LINE_CHARACTERS = 65_536
_SEPARATORS = ",;\t|"
_NO_VALUE = {"", "nan", "n/a", "na", "#n/a", "null", "-"}


def read_table(
    path: Path, is_header: Callable[[list[str]], bool], wanted: str
) -> Iterator[tuple[int, list[str]]]:
    """Line numbers and fields: the header first, then each row that is not blank."""
    try:
        lines = _lines(path)
        for number, line in zip(range(1, MAX_TITLE_ROWS + 1), lines, strict=False):
            for separator in _SEPARATORS:
                names = [name.strip() for name in next(csv.reader([line], delimiter=separator), [])]
                if is_header(names):
                    yield number, names
                    rows = csv.reader(
                        lines, delimiter=separator, skipinitialspace=separator != "\t"
                    )
                    yield from ((number + rows.line_num, r) for r in rows if "".join(r).strip())
                    return
    except (OSError, EOFError, zlib.error, csv.Error) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{path}: cannot read it: {cause}") from error
    raise InputError(f"{path}: found no header with {wanted}")


def _lines(path: Path) -> Iterator[str]:
    with path.open("rb") as raw:
        file = gzip.GzipFile(fileobj=raw) if raw.peek(2)[:2] == b"\x1f\x8b" else raw
        text = io.TextIOWrapper(file, encoding_of(file.peek(4)), errors="replace")
        while line := text.readline(MAX_LINE_CHARACTERS):
            if len(line) == MAX_LINE_CHARACTERS:
                raise InputError(f"{path}: a line is over {MAX_LINE_CHARACTERS} characters long")
            yield line.replace("\0", "").replace("\x1a", "")


def number_in(text: str) -> float:
    """NaN for an empty field. Takes a decimal comma, and h:m:s as seconds. Else a ValueError."""
    try:
        value = float(text)
    except ValueError:
        text = text.strip().replace("−", "-").replace(",", ".")
        if text.lower() in _NO_VALUE:
            return math.nan
        clock = re.fullmatch(r"(\d+):(\d\d):(\d\d(?:\.\d*)?)", text)
        value = (
            3600 * float(clock[1]) + 60 * int(clock[2]) + float(clock[3]) if clock else float(text)
        )
    if math.isinf(value):
        raise ValueError(text)
    return value


def words_in(name: str) -> str:
    """A column's name in lower case, with its punctuation as single spaces."""
    return " ".join(re.findall(r"[^\W_]+", name.lower().replace("%", " percent")))


def number_at(path: Path, line: int, row: list[str], position: int, name: str) -> float:
    """NaN for an empty or absent field."""
    try:
        return number_in(row[position]) if position < len(row) else math.nan
    except ValueError:
        text = f"{name} is {row[position]!r:.40}, which is not a number"
        raise InputError(f"{path}, line {line}: {text}") from None
