"""Makes one time that runs forward out of a log's readings of its clocks."""

import math
from datetime import UTC, date
from functools import partial

import numpy as np

from bms_daemon.errors import InputError
from bms_daemon.offline.reading.account import counted, quoted
from bms_daemon.offline.reading.clock import EMPTY, WIDTH, Clock
from bms_daemon.offline.reading.course import LINE, TIME, Course, course_of, shift_times
from bms_daemon.offline.reading.log_columns import ZONE
from bms_daemon.offline.reading.options import LogOptions
from bms_daemon.offline.reading.spool import Floats, Spool
from bms_daemon.offline.reading.table import Table
from bms_daemon.offline.reading.times import DAY_S, ORDERS
from bms_daemon.offline.reading.units import SECONDS
from bms_daemon.offline.reading.zones import (
    HOUR_S,
    moment_at,
    through_summer_time,
    to_utc,
    zone_named,
)

LATEST_S = 1e15
_DATES_S = -2e9, 2e11
"""From 1906 to the year 8307."""
_ORDER_NAMES = "day first", "month first", "year first"


class Timeline:
    def __init__(self, table: Table, clock: Clock, options: LogOptions) -> None:
        self._table, self._clock, self._options = table, clock, options
        self._say = partial(table.account.add, "time")
        named = (ZONE.search(column.name) for column in clock.dated)
        name = next((found[1] for found in named if found), None)
        self._zone = zone_named(options.time_zone or name or "")
        if options.time_zone and not self._zone:
            raise InputError(
                f"--time-zone {options.time_zone}: no such zone; write it as Europe/Berlin or UTC"
            )
        self._position: int | None = None
        self._scale, self._newest_first = 1.0, False
        self._origin_s: float | None = None
        """The date at a time of 0, in seconds since 1970; None for a log without dates."""
        self._shifts: dict[date, tuple[float, float]] = {}

    def settle(self, spool: Spool) -> None:
        """Its rows start with a line and the clock's readings, and then with a line and a time."""
        if self._position is None:
            self._position = self._choose(spool)
        position, dated = self._position, self._position > TIME

        def keep(block: Floats) -> Floats:
            block[:, TIME] = block[:, position] * self._scale
            return self._readable(np.delete(block, range(TIME + 1, TIME + WIDTH), axis=1), dated)

        spool.edit(keep)
        course = course_of(spool)
        # One step back is a fault, unless another entity of the same log was newest first too.
        if course.backward > max(not self._newest_first, 3 * course.forward):
            self._newest_first = True
            spool.reverse()
            self._say("the newest row comes first")
        if dated and self._is_local and self._zone:
            to_utc(spool, self._zone, course.step_s)
        elif dated and self._is_local:
            self._mend_summer_time(spool, course.step_s)
        elif self._clock.per_step and not dated:
            shift_times(spool, lambda times_s: np.where(np.diff(times_s) < 0, times_s[:-1], 0))
            self._say("it starts again at each step, and the steps are joined")
        elif self._clock.is_clock and not dated:
            shift_times(spool, lambda times_s: self._past_midnight(times_s, course.step_s))
        self._forward_only(spool)

    def start_at_zero(self, spool: Spool) -> None:
        """Dates become the time since the first row. Seconds since 1970 stay as they are."""
        if self._position == TIME:
            return
        first_s = next(iter(spool))[0, TIME]
        self._origin_s = 0.0 if self._clock.counted and not self._is_local else first_s

        def moved(block: Floats) -> Floats:
            block[:, TIME] = (block[:, TIME] - first_s).round(6)
            return block

        if self._origin_s:
            spool.edit(moved)

    def when(self, time_s: float) -> str:
        """A time of the log, as its user knows it."""
        if self._origin_s is None:
            return f"{time_s:.10g} s"
        time_s += self._origin_s
        time_s -= sum(shift_s for from_s, shift_s in self._shifts.values() if time_s >= from_s)
        moment = moment_at(round(time_s))
        if self._zone:
            return f"{moment.replace(tzinfo=UTC).astimezone(self._zone):%Y-%m-%d %H:%M:%S %Z}"
        return f"{moment}{'' if self._is_local else ' UTC'}"

    @property
    def _is_local(self) -> bool:
        unit = self._clock.counted
        return unit.scale == DAY_S if unit else not self._clock.stamps.zoned

    def _choose(self, spool: Spool) -> int:
        clock, column = self._clock, self._clock.elapsed
        dates = [course_of(spool, TIME + 1 + n) for n in range(len(ORDERS)) if clock.dated]
        if not column:
            return self._choose_order(dates)
        own, unit = course_of(spool), column.unit
        dated = min(dates, key=lambda course: (course.missing, course.travel_s), default=None)
        if dated and dated.forward + dated.backward:
            if own.disorder >= max(dated.disorder, 1) or not own.travel_s:
                self._table.account.doubt(
                    f"{quoted(column.name)} does not run on, so the date is used"
                )
                return self._choose_order(dates)
            ratio = dated.travel_s / own.travel_s
            if not (unit or clock.is_clock) and dated.travel_s >= 10:
                unit = next((u for u in SECONDS.values() if 0.5 < ratio / u.scale < 2), None)
                self._scale = unit.scale if unit else 1.0
            if abs(dated.travel_s - own.travel_s * self._scale) > max(0.05 * dated.travel_s, 120):
                if column.rank > 1:
                    self._scale = 1.0
                    return self._choose_order(dates)
                other = clock.dated[-1]
                self._table.account.doubt(
                    f"{quoted(other.name)} spans another time; {other.option('time')} uses it"
                )
        if clock.is_clock:
            self._say(f"{quoted(column.name)}, a clock or a duration")
        elif unit:
            how = "" if column.unit else f", as {quoted(clock.dated[-1].name)} shows"
            self._say(f"{quoted(column.name)} in {unit.symbol}{how}")
        else:
            option = column.option("time", "UNIT")
            self._say(f"{quoted(column.name)} taken as s; {option} gives another unit")
        return TIME

    def _choose_order(self, dates: list[Course]) -> int:
        clock, given = self._clock, self._options.date_order
        names = " and ".join(quoted(column.name) for column in clock.dated)
        if unit := clock.counted:
            kind = "a spreadsheet's days" if self._is_local else f"{unit.symbol} since 1970"
        elif clock.stamps.zoned and clock.stamps.local:
            raise self._table.refusal(f"some of {names} have a time zone and some have none")
        else:
            kind = "local dates" if self._is_local else "dates with a time zone"
        self._say(
            f"{names}, {kind}" + (f" in {self._zone}" if self._zone and self._is_local else "")
        )
        fewest = min(course.missing for course in dates)
        possible = [n for n, course in enumerate(dates) if course.missing == fewest]
        if given:
            possible = [ORDERS.index(given)]
        elif len(possible) > 1 and clock.varies_with_order:
            possible = self._likeliest(dates, possible)
        if clock.varies_with_order:
            self._say(_ORDER_NAMES[possible[0]])
        return TIME + 1 + possible[0]

    def _likeliest(self, dates: list[Course], possible: list[int]) -> list[int]:
        """Past midnight, one order goes on and the others leap by a month or a year."""
        options = " or ".join(ORDERS[n] for n in possible)
        if len({round(dates[n].travel_s) for n in possible}) == 1:
            self._table.account.doubt(
                "day and month cannot be told apart, which changes only the dates shown;"
                f" --date-order {options} says which"
            )
            return possible
        steady = [n for n in possible if dates[n].gap_s < DAY_S]
        if not steady:
            raise self._table.refusal(
                f"day and month cannot be told apart in its dates; give --date-order {options}"
            )
        self._table.account.doubt(
            "day and month are told apart only in that the other order leaps at midnight;"
            f" --date-order {options} says which"
        )
        return steady

    def _readable(self, block: Floats, dated: bool) -> Floats:
        times_s, (least_s, most_s) = block[:, TIME], _DATES_S if dated else (-LATEST_S, LATEST_S)
        good = (least_s <= times_s) & (times_s <= most_s)
        if good.all():
            return block
        line, time_s = block[good.argmin(), : TIME + 1]
        unread_line, cause = self._clock.unread.get(dated, (0, ""))
        if math.isfinite(time_s):
            cause = "is out of the range of dates" if dated else f"is beyond ±{LATEST_S:g} s"
        elif line != unread_line:
            cause = "is no date in the order of day and month in use (--date-order)"
        if not (
            self._options.skip_bad_rows or (self._options.skip_backward_time and cause == EMPTY)
        ):
            raise self._table.refusal(f"time {cause}; --skip-bad-rows drops such rows", line)
        self._table.account.drop("with no time", line, int((~good).sum()))
        return block[good]

    def _past_midnight(self, times_s: Floats, step_s: float) -> Floats:
        around_s = np.diff(times_s) + DAY_S
        wraps = (times_s[:-1] <= DAY_S) & (around_s >= 0) & (around_s <= max(3 * step_s, HOUR_S))
        if (wraps := wraps & (around_s < DAY_S / 2)).any():
            self._say("it passes midnight")
        return np.where(wraps, DAY_S, 0.0)

    def _mend_summer_time(self, spool: Spool, step_s: float) -> None:
        self._shifts |= through_summer_time(spool, step_s)
        for day, (_, shift_s) in self._shifts.items():
            self._table.account.doubt(
                f"summer time is taken to {'end' if shift_s > 0 else 'start'} on {day};"
                " --time-zone gives the zone, or UTC for a clock that has none"
            )

    def _forward_only(self, spool: Spool) -> None:
        latest_s, dropped = -math.inf, 0
        first: tuple[float, float, float] | None = None

        def ordered(block: Floats) -> Floats:
            nonlocal latest_s, dropped, first
            reached_s = np.maximum.accumulate(np.r_[latest_s, block[:, TIME]])
            latest_s, late = reached_s[-1], block[:, TIME] < reached_s[:-1]
            if late.any() and not first:
                row = late.argmax()
                first = block[row, LINE], reached_s[row], block[row, TIME]
            dropped += int(late.sum())
            return block[~late] if late.any() else block

        total = len(spool)
        spool.edit(ordered)
        if not first:
            return
        line, from_s, to_s = first
        if self._options.skip_backward_time:
            self._table.account.drop("whose time runs back", line, dropped)
            return
        if self._position == TIME and self._clock.elapsed:
            cause = f"from {from_s:g} to {to_s:g} s"
            other = (
                f"if it starts again at each step, give {self._clock.elapsed.option('step_time')}"
            )
        else:
            cause = f"by {from_s - to_s:g} s"
            other = "if the clock changed for summer time, give --time-zone"
        if len(self._table.sheets) > 1:
            other = "if its sheets are separate logs, choose one with --sheet"
        raise self._table.refusal(
            f"time runs back {cause}. --skip-backward-time would drop"
            f" {counted(dropped, 'row')} of {total}; {other}",
            line,
        )
