"""Recognises the columns of an impedance spectrum, in the names that analysers give them."""

import math
import re
from functools import lru_cache

from bms_daemon.offline.reading.names import ByHand, Column, match_name
from bms_daemon.offline.reading.units import CELSIUS, SHARE, Unit, Units, spelt

_OHMS = spelt(
    (Unit("ohm"), "ohm ohms ω o"),
    (Unit("mohm", 1e-3), "mohm mohms mω milliohm milliohms mo m"),
    (Unit("uohm", 1e-6), "uohm uohms uω microohm"),
    (Unit("kohm", 1e3), "kohm kohms kω k"),
)
_HERTZ = spelt(
    (Unit("Hz"), "hz"),
    (Unit("kHz", 1e3), "khz"),
    (Unit("mHz", 1e-3), "mhz"),
    (Unit("MHz", 1e6), "MHz"),
)
_DEGREES = spelt((Unit("deg"), "deg degree degrees"), (Unit("rad", 180 / math.pi), "rad radians"))
UNITS: dict[str, Units] = {
    "frequency": _HERTZ,
    "real": _OHMS,
    "imaginary": _OHMS,
    "minus_imaginary": _OHMS,
    "magnitude": _OHMS,
    "phase": _DEGREES,
    "minus_phase": _DEGREES,
    "spectrum": {},
    "soc": SHARE,
    "temperature": CELSIUS,
}
# In order of preference. A number at the end is a channel's, or a copy's.
_NAMES = {
    "frequency": (r"(act|actual|eis)?(f|freq|frequency|frequenz)\d?", "hz"),
    "real": (
        r"(eis)?(zre(al)?|re(al)?(z|part|impedance)?|impedancereal|zprimea?|zr)\d?",
        "r|rs|resistance|z1",
    ),
    "imaginary": (
        r"(eis)?(zim(ag|g|aginary)?|im(ag|g|aginary)?(z|part|impedance)?|impedanceimag(inary)?"
        r"|zprimeprimeb?|zi)\d?",
        "x|xs|reactance|z2",
    ),
    "magnitude": (r"z|z(mod|mag|abs)\d?|(mod|mag|abs)z|magnitude|modulus|impedance|betrag",),
    "phase": (r"z?(phase|phz)(angle|shift|ofz|z)?\d?", "theta|phi|angle|argz|θ|φ"),
    "spectrum": ("spectrum(id)?|sweep(id|number|no)?", "cycle(number)?|segment"),
    "soc": ("soc",),
    "temperature": ("temp(erature)?",),
}
_MINUS = re.compile(r"(?:[-−\u2013]|(?:neg(?:ative)?|minus)(?![a-z])[._ ]*)\s*", re.I)


def recognise(names: list[str], by_hand: ByHand) -> dict[str, list[Column]]:
    """The best columns of each quantity. A negated one has "minus" for its device."""
    found: dict[str, list[Column]] = {}
    for position, name in enumerate(names):
        if meaning := _meaning(name):
            found.setdefault(meaning[0], []).append(meaning[1]._replace(position=position))
    found = by_hand.over(found, names)
    for quantity in ("imaginary", "phase"):
        found[quantity] = found.get(quantity, []) + [
            column._replace(device=("minus",)) for column in found.pop(f"minus_{quantity}", [])
        ]
    best = {q: min(column.rank for column in columns) for q, columns in found.items() if columns}
    found = {q: [c for c in found[q] if c.rank == rank] for q, rank in best.items()}
    parts, polar = {"real", "imaginary"}, {"magnitude", "phase"}
    by_parts = parts <= found.keys() and not (
        polar <= found.keys() and best["magnitude"] < min(best["real"], best["imaginary"], 0)
    )
    unused = polar if by_parts else parts if "magnitude" in found else set()
    return {quantity: columns for quantity, columns in found.items() if quantity not in unused}


def missing_from(found: dict[str, list[Column]]) -> list[str]:
    needed = ["frequency"] if "magnitude" in found else ["frequency", "real", "imaginary"]
    return [quantity for quantity in needed if quantity not in found]


@lru_cache(maxsize=1024)
def _meaning(name: str) -> tuple[str, Column] | None:
    bare = name[:200].lstrip("# ").removeprefix("Definition=")
    minus = _MINUS.match(bare)
    bare = re.sub('["″”]', "''", bare[minus.end() :] if minus else bare)
    bare = re.sub("['′’]", " prime ", bare).strip()  # noqa: RUF001
    for quantity, patterns in _NAMES.items():
        if match := match_name(bare, patterns, UNITS[quantity]):
            rank, unit = match
            if bare.endswith("MHz") or "MHz)" in bare or "MHz]" in bare:
                unit = _HERTZ["MHz"]
            negated = minus and quantity in ("imaginary", "phase")
            return f"minus_{quantity}" if negated else quantity, Column(0, name, unit, rank)
    if (match := match_name(bare, ["t"], CELSIUS)) and match[1]:
        return "temperature", Column(0, name, match[1], 1)
    return None
