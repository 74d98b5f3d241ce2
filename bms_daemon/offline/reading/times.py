"""Dates, clocks and durations in text."""

import contextlib
import math
import re
from collections.abc import Sequence
from datetime import date, datetime
from functools import lru_cache

import numpy as np

from bms_daemon.offline.reading.options import DateOrder
from bms_daemon.offline.reading.spool import Floats
from bms_daemon.offline.reading.units import SECONDS

DAY_S = 86_400
ORDERS: tuple[DateOrder, ...] = "dmy", "mdy", "ymd"
SERIAL_1970 = 25_569
"""A spreadsheet's number for the first day of 1970."""
_NO_DAY = (math.nan,) * len(ORDERS)
_ZONES_H = {
    **dict.fromkeys(("z", "utc", "gmt", "wet"), 0),
    **dict.fromkeys(("cet", "mez", "bst", "west"), 1),
    **dict.fromkeys(("cest", "mesz", "eet"), 2),
    "eest": 3,
    "aest": 10,
    "aedt": 11,
    "nzst": 12,
    "nzdt": 13,
    "edt": -4,
    "est": -5,
    "cdt": -5,
    "cst": -6,
    "mdt": -6,
    "mst": -7,
    "pdt": -7,
    "pst": -8,
}
_CLOCK = re.compile(
    r"(?<![\d:])(\d\d?):(\d\d?)(?::(\d\d?)(?:[.,:](\d+))?)?(?![\d:])\s*(?:([ap])\.?\s?m\b\.?)?"
    rf"\s*({'|'.join(_ZONES_H)})?(?![a-z])(?:([-+])(\d\d?):?(\d\d)?(?![-/.\d]))?(?:\s*[(\[].*[)\]])?"
)
_DOTTED_CLOCK = re.compile(r"(?<=\d[ _t])(\d\d?)[.-](\d\d)[.-](\d\d)(?=(?:[.,]\d+)?z?$)")
_COMPACT = re.compile(r"^(\d{8})[ _t-]?(\d\d)(\d\d)(\d\d)(?!\d)")
_ISO = re.compile(r"(?:\d{4}-\d\d-\d\d[ T]\d\d:\d\d:\d\d(?:\.\d{1,6})?\n)++")
_DURATION = re.compile(
    r"(?:(\d{1,5})(?:\s*d(?:ays?)?,?\s*|[-. ]|:(?=\d+:\d+:\d\d?(?!\d))))?"
    r"(\d{1,7}):([0-5]?\d)(?::([0-6]?\d))?(?:[.,](\d+)|:(\d{3}))?\s*(?:([ap])\.?\s?m\.?)?"
)
_PART = re.compile(r"(\d{1,12}(?:[.,]\d+)?)\s*([a-z]+)[\s,:]*")


class Stamps:
    """Reads dates with clocks as seconds since 1970, once for each order of day and month."""

    def __init__(self) -> None:
        self.zoned = self.local = False
        """Whether any had a time zone, and whether any had none."""

    def read(self, texts: Sequence[str]) -> Floats:
        joined = "\n".join([*texts, ""])
        plain = joined.replace("Z\n", "\n")
        zoned = len(joined) - len(plain)
        if zoned in (0, len(texts)) and plain.count("\n") == len(texts) and _ISO.fullmatch(plain):
            with contextlib.suppress(ValueError):
                micros = np.array(plain.splitlines(), "datetime64[us]").astype(np.int64)
                self.zoned, self.local = self.zoned or zoned > 0, self.local or not zoned
                return np.repeat(micros[:, None] / 1e6, len(ORDERS), axis=1)
        table = np.array([self._parts(text) for text in texts])
        return np.asarray(DAY_S * table[:, 1:] + table[:, :1])

    def _parts(self, text: str) -> tuple[float, ...]:
        """The seconds into the day, then the days."""
        text = text.strip().strip("'").lower()[:100]
        if ":" not in text:
            text = _COMPACT.sub(r"\1 \2:\3:\4", _DOTTED_CLOCK.sub(r"\1:\2:\3", text))
        if not (clock := _CLOCK.search(text)):
            return 0.0, *days_in(text)
        hour, minute, second, fraction, half, zone, sign, zone_h, zone_min = clock.groups()
        if int(hour) > (12 if half else 24) or int(minute) > 59 or int(second or 0) > 60:
            return 0.0, *_NO_DAY
        seconds = 3600 * _hour(int(hour), half) + 60 * int(minute)
        seconds += -3600 * _ZONES_H[zone] if zone else 0
        if sign:
            seconds -= int(f"{sign}1") * (3600 * int(zone_h) + 60 * int(zone_min or 0))
        days = days_in(text[: clock.start()] + " " + text[clock.end() :])
        if days is not _NO_DAY:
            self.zoned |= bool(zone or sign)
            self.local |= not (zone or sign)
        return seconds + float(f"{second or 0}.{fraction or 0}"), *days


def _hour(hour: int, half: str | None) -> int:
    return hour % 12 + 12 * (half == "p") if half else hour


@lru_cache(maxsize=1024)
def days_in(text: str) -> tuple[float, ...]:
    """Days since 1970 in each of ORDERS, or NaN where that order gives no date."""
    text = re.sub(r"(?<=\d)t\s*$|\bat\b|\buhr\b", "", text).strip(" ,_-@:")
    text = re.sub(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*[.,]?\s*", "", text)
    if re.fullmatch(r"[3-6]\d{4}", text):
        return (float(int(text) - SERIAL_1970),) * len(ORDERS)
    parts = re.fullmatch(r"(\d{4})(\d\d)(\d\d)", text) or re.fullmatch(
        r"(\d{1,4})[-/.年] ?(\d\d?)[-/.月] ?(\d{1,4})[.日]?", text
    )
    if not parts:
        return _with_month_name(text)
    one, two, three = parts.groups()
    readings = [(three, two, one), (three, one, two), (one, two, three)]
    days = tuple(_day(*r) for r in ([readings[2]] * 3 if len(one) == 4 else readings))
    return _NO_DAY if all(map(math.isnan, days)) else days


def _day(year: str, month: str, day: str) -> float:
    if len(year) not in (2, 4):
        return math.nan
    try:
        found = date(int(year) + 2000 * (len(year) == 2), int(month), int(day))
    except ValueError:
        return math.nan
    return (found - date(1970, 1, 1)).days


def _with_month_name(text: str) -> tuple[float, ...]:
    if not (re.search(r"[a-z]{3}", text) and re.search(r"\d", text)):
        return _NO_DAY
    from dateutil import parser  # it is slow to import, and few logs need it

    try:
        # What the text leaves out comes from the default, so two defaults show it.
        first, second = (
            parser.parse(text, default=default, dayfirst=True, ignoretz=True)
            for default in (datetime(2000, 1, 1), datetime(2000, 3, 3))
        )
    except (ValueError, ArithmeticError):
        return _NO_DAY
    days = float((first - datetime(1970, 1, 1)).days)
    return (days,) * len(ORDERS) if first == second else _NO_DAY


def seconds_in(text: str, first_s: float = 3600) -> float:
    """A clock or a duration, or else NaN. A clock of two parts starts with units of `first_s`."""
    text = text.strip().strip("'").lower()[:60]
    if not (clock := _DURATION.fullmatch(text)):
        text = re.sub(r"^pt?|(?<=d)t", "", text)
        parts = _PART.findall(text)
        if not parts or _PART.sub("", text) or any(unit not in SECONDS for _, unit in parts):
            return math.nan
        return sum(SECONDS[unit].convert(float(n.replace(",", "."))) for n, unit in parts)
    days, hour, minute, second, fraction, millis, half = clock.groups()
    if second is None and not (half or days) and (fraction or first_s < 3600):
        hour, minute, second = "0", hour, minute
    whole_s = DAY_S * int(days or 0) + 3600 * _hour(int(hour), half) + 60 * int(minute)
    return whole_s + float(f"{second or 0}.{fraction or millis or 0}")
