"""Units, as headers spell them."""

import re
import unicodedata
from collections.abc import Mapping
from functools import lru_cache
from typing import NamedTuple, TypeVar

from bms_daemon.offline.reading.spool import Floats

_Values = TypeVar("_Values", float, Floats)


class Unit(NamedTuple):
    symbol: str
    scale: float = 1.0
    zero: float = 0.0

    def convert(self, values: _Values) -> _Values:
        # 3250 / 1000 is 3.25, which 3250 × 0.001 need not be.
        shifted = values - self.zero
        return shifted / round(1 / self.scale, 6) if self.scale < 1 else shifted * self.scale


Units = Mapping[str, Unit]


def spelt(*rows: tuple[Unit, str]) -> dict[str, Unit]:
    """The first is the unit of the result."""
    return {word: unit for unit, words in rows for word in words.split()}


SECONDS = spelt(
    (Unit("s"), "s sec secs second seconds"),
    (Unit("ms", 1e-3), "ms msec millis millisecond milliseconds"),
    (Unit("us", 1e-6), "us micros microseconds"),
    (Unit("ns", 1e-9), "ns"),
    (Unit("min", 60), "min mins minute minutes m"),
    (Unit("h", 3600), "h hr hrs hour hours"),
    (Unit("days", 86_400), "d day days"),
)
AMPERES = spelt(
    (Unit("A"), "a amp amps ampere amperes adc"),
    (Unit("mA", 1e-3), "ma milliamps milliampere"),
    (Unit("uA", 1e-6), "ua microamps"),
    (Unit("kA", 1e3), "ka"),
)
VOLTS = spelt((Unit("V"), "v volt volts vdc"), (Unit("mV", 1e-3), "mv millivolt millivolts"))
CELSIUS = spelt(
    (Unit("°C"), "c degc oc celsius degreec degreesc degreecelsius degreescelsius deg"),
    (Unit("°F", 1 / 1.8, 32), "f degf fahrenheit degreef degreesf degreesfahrenheit"),
    (Unit("K", 1, 273.15), "k kelvin degk"),
)
SHARE = spelt((Unit("0..1"), "fraction"), (Unit("percent", 0.01), "percent pct"))

# A ° or µ that went through the wrong code page is some other sign by now, or several.
_SPOILT = r"(?<![^\s(\[/_,])(?:[^\x00-\x7f]|\?){1,3}"
_DEGREES, _MICRO = re.compile(_SPOILT + r"(?=[CFcf]\b)"), re.compile(_SPOILT + r"(?=[AVavs]\b)")


@lru_cache(maxsize=4096)
def words_in(name: str) -> tuple[str, ...]:
    """In lower case, without punctuation."""
    name = _MICRO.sub("u", _DEGREES.sub("", name.replace("°", " ").replace("º", " ")))
    name = re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])", " ", unicodedata.normalize("NFKC", name))
    return tuple(re.findall(r"[^\W_]+", name.lower().replace("%", " percent").replace("μ", "u")))


def unit_in(text: str, units: Units) -> Unit | None:
    """It may have a factor, as in 0.1 V or 10mA."""
    factor = re.fullmatch(r"[(\[]?\s*[x×*]?(\d{1,6}(?:[.,]\d{1,6})?)\s*(\D+)", text.strip())
    name = factor[2] if factor else text
    unit = units.get(name.strip("()[] ")) or units.get("".join(words_in(name)))
    if not (unit and factor):
        return unit
    times = float(factor[1].replace(",", "."))
    if not times:
        return None
    return Unit(f"{times:g}{unit.symbol}", unit.scale * times, unit.zero / times)


def symbols(units: Units) -> str:
    return ", ".join(dict.fromkeys(unit.symbol for unit in units.values()))
