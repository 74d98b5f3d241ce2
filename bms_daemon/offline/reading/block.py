"""Some rows of a table, to be taken by columns."""

from collections.abc import Sequence
from functools import cached_property
from itertools import repeat, zip_longest

import numpy as np

from bms_daemon.offline.reading.numbers import LARGEST
from bms_daemon.offline.reading.spool import Floats


class Block:
    def __init__(self, lines: list[int], rows: Sequence[Sequence[str]]) -> None:
        self.lines, self._rows = lines, rows

    @cached_property
    def _columns(self) -> list[Sequence[str]]:
        return list(zip_longest(*self._rows, fillvalue=""))

    def texts(self, position: int) -> Sequence[str]:
        """Empty where a row ends before it."""
        return self._columns[position] if position < len(self._columns) else [""] * len(self.lines)

    def floats(self, positions: list[int]) -> Floats | None:
        """Those columns, if there is a quick way to them and each field is a plain number."""
        return None


class EvenBlock(Block):
    """Lines with no quotes and the same number of fields, as most of a long log has.

    numpy reads their numbers in half the time that it takes to make each field a string.
    """

    def __init__(self, lines: list[int], text_lines: list[str], separator: str) -> None:
        self.lines, self._text_lines, self._separator = lines, text_lines, separator
        self.width = text_lines[0].count(separator) + 1

    @staticmethod
    def fits(text_lines: list[str], separator: str) -> bool:
        counts = set(map(str.count, text_lines, repeat(separator)))
        return len(counts) == 1 and '"' not in "".join(text_lines)

    @cached_property
    def _columns(self) -> list[Sequence[str]]:
        text = "".join(self._text_lines).removesuffix("\n")
        fields = text.replace("\n", self._separator).split(self._separator)
        return [fields[n :: self.width] for n in range(self.width)]

    def texts(self, position: int) -> Sequence[str]:
        if position >= self.width:
            return [""] * len(self.lines)
        if position < min(3, self.width - 1):  # a time, most often, and the only text needed
            return [line.split(self._separator, 3)[position] for line in self._text_lines]
        return self._columns[position]

    def floats(self, positions: list[int]) -> Floats | None:
        try:
            values = np.loadtxt(
                self._text_lines,
                comments=None,
                delimiter=self._separator,
                usecols=positions,
                ndmin=2,
            )
        except ValueError:
            return None
        return None if (abs(values) > LARGEST).any() else values
