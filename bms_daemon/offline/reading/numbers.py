"""Numbers as people write them: either decimal mark, thousands set apart, a unit behind."""

import contextlib
import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from bms_daemon.offline.reading.account import Account, quoted
from bms_daemon.offline.reading.spool import Floats
from bms_daemon.offline.reading.units import Unit, Units, unit_in

NO_VALUE = {"", "nan", "n/a", "na", "#n/a", "null", "none", "-", "--", "unavailable", "unknown"}
LARGEST = 1e100
TOTALS = re.compile(r"(total|sum|average|mean|min(imum)?|max(imum)?|summe|mittelwert)s?:?", re.I)
"""The start of a row that a spreadsheet's user adds below the data."""
_OTHER = {".": ",", ",": "."}
_NUMBER = re.compile(r"([-+]?[\d.,]*\d[.,]?(?:[eE][-+]?\d+)?)\s*+(\D*)")
_SPACED = re.compile(r"(?<=\d)[\s'\u2019](?=\d{3}(?!\d))")
# A number that can only have this decimal mark: 0,125 and 3,25, but not 3,250.
_SHOWS = {
    mark: re.compile(
        rf"^[ \t]*+[-+−]?+(?![1-9]\d{{0,2}}[{mark}]\d{{3}}(?![\deE]))"
        rf"[\d{other} ]*+[{mark}]\d[^.,:\n]*+$",
        re.MULTILINE,
    )
    for mark, other in _OTHER.items()
}
_WHOLE = re.compile(r"^[1-9]\d*$", re.MULTILINE)
_PADDED = re.compile(r"^[1-9]\d{0,2}([.,])\d\d0$", re.MULTILINE)
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:[{other}]\d\d)*(?:[{other}]\d{{3}})+(?:[{mark}]\d*)?")
    for mark, other in _OTHER.items()
}


class Parsed(NamedTuple):
    values: Floats
    """NaN where a field is empty or bad."""
    bad: dict[int, str]
    """What is wrong with each field that is no number."""
    unit: Unit | None = None
    """One that the values carry themselves."""


def is_number(text: str) -> bool:
    parts = _NUMBER.fullmatch(_plain(text))
    return bool(parts and len(parts[2]) <= 4)


def _plain(text: str) -> str:
    text = unicodedata.normalize("NFKC", text)
    return _SPACED.sub("", text.strip().strip("='\"").replace("−", "-").replace("\u2013", "-"))


def _marks(text: str) -> set[str]:
    return {mark for mark, shows in _SHOWS.items() if mark in text and shows.search(text)}


class Numbers:
    """1,100 is told from 1.1 by the other numbers of its column, or else of its file."""

    def __init__(self, decimal: str | None, separator: str, account: Account) -> None:
        self._given = {"point": ".", "comma": ",", None: None}[decimal]
        self._usual, self._account = "," if separator == ";" else None, account
        self._shown: set[str] = set()

    @property
    def has_points(self) -> bool:
        """Whether Python's own reading of a number is right for this file."""
        return self._given == "." or (not self._given and self._shown == {"."})

    def learn(self, columns: Iterable[Sequence[str]]) -> None:
        if not self._shown:
            self._shown = set().union(*(_marks("\n".join(texts)) for texts in columns))

    def read(
        self, texts: Sequence[str], unit: Unit | None, units: Units, typed: bool = False
    ) -> Parsed:
        """A column, converted from `unit` or from that of `units` which a value carries.

        A table that was `typed` may use one mark both ways.
        """
        joined = "\n".join(texts)
        own = _marks(joined)
        shown = own or self._shown
        mark = self._given or (min(shown) if len(shown) == 1 else None if shown else self._usual)
        if mark == "," and "," not in joined and self._shown != {","} and not self._given:
            mark = "."
        if (
            typed
            and not (own or self._given)
            and _WHOLE.search(joined)
            and (odd := _PADDED.search(joined))
        ):
            # Among 120 and 300, a decimal would be written 1,1 and not 1,100.
            if odd[1] == mark == ",":
                mark = None
            elif odd[1] == (mark or "."):
                self._account.doubt(
                    f"{odd[0]} is taken as a decimal; --decimal comma makes it thousands"
                )
        if "_" not in joined and _OTHER[mark or "."] not in joined:
            with contextlib.suppress(ValueError):
                plain = joined.replace(",", ".").split("\n") if mark == "," else texts
                values = np.fromiter(map(float, plain), float, len(texts))
                if len(plain) == len(texts) and not (abs(values) > LARGEST).any():
                    return Parsed(unit.convert(values) if unit else values, {})
        return self._one_by_one(texts, mark, unit, units)

    def _one_by_one(
        self, texts: Sequence[str], mark: str | None, unit: Unit | None, units: Units
    ) -> Parsed:
        known: dict[str, float] = {}
        wrong, carried = {}, None
        for text in dict.fromkeys(texts):
            known[text] = math.nan
            if (plain := _plain(text)).lower() in NO_VALUE:
                continue
            parts = _NUMBER.fullmatch(plain) if len(plain) < 400 else None
            own = unit_in(parts[2], units) if parts and parts[2] else None
            try:
                if not parts or (parts[2] and not own):
                    raise ValueError
                value = self._value(parts[1], mark)
            except _AmbiguousError:
                wrong[text] = "whose comma may set thousands apart; give --decimal comma or point"
            except ValueError:
                wrong[text] = "which is not a number"
            else:
                if abs(value) > LARGEST:
                    wrong[text] = "which is too large"
                else:
                    carried = carried or own
                    known[text] = (own or unit or Unit("")).convert(value)
        bad = {n: f"is {quoted(t.strip())}, {wrong[t]}" for n, t in enumerate(texts) if t in wrong}
        return Parsed(np.array([known[text] for text in texts]), bad, carried)

    def _value(self, text: str, mark: str | None) -> float:
        if text.count(".") + text.count(",") > 1:  # it shows its own mark
            last = max(".,", key=text.rfind)
            mark = last if text.count(last) == 1 else _OTHER[last]
        if not _GROUPED[mark or "."].fullmatch(text):
            return float(text.replace(",", "."))
        if mark is None:
            raise _AmbiguousError
        name = "comma" if mark == "." else "point"
        self._account.add("numbers", f"a {name} sets thousands apart (--decimal says otherwise)")
        return float(text.replace(_OTHER[mark], "").replace(",", "."))


class _AmbiguousError(ValueError):
    pass
