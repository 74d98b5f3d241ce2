"""Which columns tell a log's time, and each row's readings of them.

A log may have both the time since its start and the date. Both are read, since each can make up
for the other: the date gives a missing unit, and goes on where a counter starts again.
"""

import math
import re
from collections import Counter
from typing import Literal

import numpy as np

from bms_daemon.offline.reading.account import quoted
from bms_daemon.offline.reading.block import Block
from bms_daemon.offline.reading.names import BY_HAND, Column, lacking
from bms_daemon.offline.reading.numbers import is_number
from bms_daemon.offline.reading.spool import Floats
from bms_daemon.offline.reading.table import Table, field
from bms_daemon.offline.reading.times import (
    DAY_S,
    ORDERS,
    SERIAL_1970,
    Stamps,
    days_in,
    seconds_in,
)
from bms_daemon.offline.reading.units import SECONDS, Unit, words_in

WIDTH = 1 + len(ORDERS)
EMPTY = "is empty"
_PARTS = "year", "month", "day", "hour", "min", "sec"
_EPOCH_S, _SERIAL_DAYS = (6e8, 4.2e9), (32_874, 65_000)
"""From about 1990 to late in this century."""
_MIDNIGHT = re.compile(r"[ T](00?:00(:00(\.0+)?)?|12:00(:00)? AM)$", re.I)
_STAMP_RANK = 3
_Kind = Literal["stamp", "date", "clock", "number", "none"]


class Clock:
    def __init__(self, table: Table, found: dict[str, list[Column]], head: list[list[str]]) -> None:
        self._table, self._head, self.stamps = table, head, Stamps()
        self.dated: list[Column] = []
        """One column, a date and a clock, or a column for each part."""
        self.counted: Unit | None = None
        """Where the date is a number: of days in a spreadsheet, or else since 1970."""
        self.elapsed: Column | None = None
        self.varies_with_order = False
        self.unread: dict[bool, tuple[int, str]] = {}
        """For the date (True) and the other time: the first line with none, and what is wrong."""
        times = [*found.get("time", []), *found.get("date", [])]
        steps = found.get("step_time", [])
        by_hand = [column for column in times + steps if column.rank == BY_HAND]
        if not (by_hand or any(self._kind(column) != "none" for column in times)):
            times = [Column(n, name) for n, name in enumerate(table.names)]
            times = [column for column in times if self._kind(column) in ("stamp", "date")]
        if steps and steps[0].rank == BY_HAND:
            times = []
        self._find_date(times, bool(by_hand))
        rest = [c for c in times if c not in self.dated and (len(self.dated) < 3 or c.rank < 2)]
        usable = [c for c in rest + steps if self._kind(c) in ("number", "clock")]
        self.per_step = bool(usable) and usable[0] in steps
        if usable and not (self.dated and (self.per_step or self.dated[-1].rank == BY_HAND)):
            self.elapsed = usable[0]
        if not (self.dated or self.elapsed):
            self._last_resort(times + steps)
        self.is_clock = bool(self.elapsed and self._kind(self.elapsed) == "clock")
        if self.elapsed and self.is_clock and not self.elapsed.unit:
            self._settle_two_parts(self.elapsed)

    @property
    def columns(self) -> list[Column]:
        return [self.elapsed, *self.dated] if self.elapsed else self.dated

    def read(self, rows: Block) -> Floats:
        """For each row: the time since the start, and the date in each of ORDERS. NaN if none."""
        lines = rows.lines
        block = np.full((len(lines), WIDTH), math.nan)
        if self.elapsed:
            texts = list(map(str.strip, rows.texts(self.elapsed.position)))
            block[:, 0], faults = self._elapsed_s(texts, self.elapsed.unit)
            self._note_unread(False, lines, texts, np.isnan(block[:, 0]), faults)
        if self.dated:
            texts = self._stamps(rows)
            if self.counted:
                seconds = self._table.numbers.read(texts, self.counted, {}).values
                serial = self.counted.scale == DAY_S
                block[:, 1:] = (seconds.round(3) - SERIAL_1970 * DAY_S if serial else seconds)[
                    :, None
                ]
            else:
                block[:, 1:] = self.stamps.read(texts)
                same = np.array_equal(block[:, 1], block[:, 3], equal_nan=True)
                self.varies_with_order |= not same
            self._note_unread(True, lines, texts, np.isnan(block[:, 1:]).all(axis=1), {})
        return block

    def _note_unread(
        self,
        dated: bool,
        lines: list[int],
        texts: list[str],
        bad: np.ndarray,
        faults: dict[int, str],
    ) -> None:
        if bad.any():
            row = int(bad.argmax())
            fault = f"is {quoted(texts[row])}, which cannot be read" if texts[row] else EMPTY
            self.unread.setdefault(dated, (lines[row], faults.get(row, fault)))

    def _elapsed_s(self, texts: list[str], unit: Unit | None) -> tuple[Floats, dict[int, str]]:
        first_s = unit.scale if unit else 3600
        if self.is_clock and math.isfinite(sum(found := [seconds_in(t, first_s) for t in texts])):
            return np.array(found), {}
        values, bad, _ = self._table.numbers.read(texts, unit, {})
        values[list(bad)] = [seconds_in(texts[row], first_s) for row in bad]
        return values, bad

    def _stamps(self, rows: Block) -> list[str]:
        parts = [list(map(str.strip, rows.texts(column.position))) for column in self.dated]
        if len(parts) == 1:
            return parts[0]
        if len(parts) > 2:
            return ["-".join(p[:3]) + " " + ":".join(p[3:]) for p in zip(*parts, strict=True)]
        return [
            f"{_MIDNIGHT.sub('', day)} {_as_clock(clock)}" if clock else ""
            for day, clock in zip(*parts, strict=True)
        ]

    def _texts(self, column: Column) -> list[str]:
        return [text for row in self._head if (text := field(row, column.position))]

    def _kind(self, column: Column) -> _Kind:
        texts = self._texts(column)
        kinds = Counter(map(_kind_of, texts[:: len(texts) // 9 + 1]))
        if kinds["stamp"] and kinds["date"]:  # a spreadsheet leaves out a clock of 00:00
            return "stamp"
        return next((kind for kind, _ in kinds.most_common() if kind != "none"), "none")

    def _find_date(self, times: list[Column], by_hand: bool) -> None:
        kinds = {column: self._kind(column) for column in times}
        words = ["".join(words_in(name)) for name in self._table.names]
        parts = [
            next((n for n, w in enumerate(words) if re.fullmatch(rf"{part}(ute|ond)?s?", w)), None)
            for part in _PARTS
        ]
        if None not in parts[:5] and not by_hand:
            self.dated = [Column(n, self._table.names[n]) for n in parts if n is not None]
            return
        days = [c for c in times if self._is_day(c, kinds[c])]
        clocks = [c for c in times if c.rank not in (0, 2) and self._is_time_of_day(c, kinds[c])]
        stamps = [c for c in times if kinds[c] == "stamp" and not (clocks and c in days)]
        if days and clocks and not stamps:
            self.dated = [days[0], clocks[0]]
        elif stamps:
            self.dated = stamps[:1]
        else:
            for column in (c for c in times if kinds[c] == "number" and c not in days):
                if unit := self._counted_in(column):
                    self.dated, self.counted = [column], unit
                    return

    def _is_day(self, column: Column, kind: _Kind) -> bool:
        texts = self._texts(column)
        if kind == "number" and re.match(r"dat", column.name, re.I):
            return all(text.isdigit() and math.isfinite(days_in(text)[0]) for text in texts[:50])
        return kind == "date" or (kind == "stamp" and all(map(_MIDNIGHT.search, texts)))

    def _is_time_of_day(self, column: Column, kind: _Kind) -> bool:
        texts = self._texts(column)[:50]
        if kind == "number":
            return not column.unit and all(re.fullmatch(r"0([.,]\d+)?", text) for text in texts)
        return kind == "clock" and ":" in texts[0] and seconds_in(texts[0]) <= DAY_S

    def _counted_in(self, column: Column) -> Unit | None:
        """The unit of a date that is a number; None if the numbers are no dates."""
        values = self._table.numbers.read(self._texts(column), None, {}).values
        if not len(values := values[np.isfinite(values)]):
            return None
        first = float(values[0])
        for unit in (
            [column.unit] if column.unit else map(SECONDS.__getitem__, ("s", "ms", "us", "ns"))
        ):
            if _EPOCH_S[0] < unit.convert(first) < _EPOCH_S[1] and unit.scale <= 1:
                return unit
        if not _SERIAL_DAYS[0] < first < _SERIAL_DAYS[1]:
            return None
        if column.unit:
            return column.unit if column.unit.scale == DAY_S else None
        # Seconds that count so finely would still be whole milliseconds.
        fine = abs(values - values.round(3)).max() > 1e-7 and np.ptp(values) < 0.26 * len(values)
        if column.rank and (
            fine or (column.rank == _STAMP_RANK and re.match("dat", column.name, re.I))
        ):
            return SECONDS["days"]
        self._table.account.doubt(
            f"if the time is a spreadsheet's day number, give {column.option('time', 'days')}"
        )
        return None

    def _last_resort(self, times: list[Column]) -> None:
        for column in times:
            texts = self._texts(column)
            if self._kind(column) == "date" and len(set(texts)) == len(texts):
                self.dated = [column]
                return
        if unknown := next((c for c in times if self._texts(c) and self._kind(c) == "none"), None):
            raise self._table.refusal(
                f"{quoted(unknown.name)} holds {quoted(self._texts(unknown)[0])}, which is no time"
                " that is known; name another column with --column time=HEADER"
            )
        raise lacking(self._table, self._table.names, ["time"], "s")

    def _settle_two_parts(self, column: Column) -> None:
        """18:05 is a time of day, but 00:05 may as well be five seconds."""
        texts = self._texts(column)
        if not re.fullmatch(r"\d+:\d\d", texts[0]):
            return
        leading = [int(found[1]) for text in texts if (found := re.match(r"(\d{1,9}):", text))]
        if leading and leading[0] > 0 and max(leading) < 24:
            self._table.account.doubt(
                f"{texts[0]} is taken as hours and minutes; for minutes and seconds,"
                f" give {column.option('time', 'min')}"
            )
        elif self.dated:
            self.elapsed = None
        else:
            raise self._table.refusal(
                f"a time of {quoted(texts[-1])} may be hours and minutes, or minutes and seconds;"
                f" give {column.option('time', 'h')} or {column.option('time', 'min')}"
            )


def _kind_of(text: str) -> _Kind:
    if math.isfinite(seconds_in(text)):
        return "clock"
    stamps = Stamps()
    dated = np.isfinite(stamps.read([text])).any()
    if dated and (stamps.local or stamps.zoned):
        return "stamp"
    if dated and not text.isdigit():
        return "date"
    return "number" if is_number(text) else "none"


def _as_clock(text: str) -> str:
    """A spreadsheet keeps a time of day as a share of the day."""
    if not re.fullmatch(r"0([.,]\d+)?", text):
        return text
    seconds = min(round(DAY_S * float(text.replace(",", ".")), 3), DAY_S - 0.001)
    return f"{seconds // 3600:.0f}:{seconds // 60 % 60:02.0f}:{seconds % 60:06.3f}"
