"""Reads impedance spectra: plain tables, and Gamry, BioLogic, ZPlot and Autolab exports."""

import cmath
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import chain
from pathlib import Path
from typing import NamedTuple

from bms_daemon.errors import InputError
from bms_daemon.offline.table import number_at, number_in, read_table, words_in

MOST_POINTS, MOST_SPECTRA = 2000, 5000
FREQUENCY_HZ, SIZE_OHM = (1e-6, 1e9), (1e-12, 1e12)
_OHMS = {"ohm": 1.0, "ohms": 1.0, "ω": 1.0, "mohm": 1e-3, "mω": 1e-3, "kohm": 1e3, "kω": 1e3}
_QUANTITIES = {
    "frequency": ("f|freq|frequency", {"hz": 1.0, "khz": 1e3}),
    "real": ("z ?re(al)?|re(al)?( ?z| part)?|z prime( a)?", _OHMS),
    "imaginary": ("z ?im(ag|g)?|im(ag|aginary)?( ?z| part)?|z prime prime( b)?", _OHMS),
    "magnitude": ("z|z ?(mod|mag|abs)|magnitude|modulus", _OHMS),
    "phase": ("(z ?)?(phase|phz)( z)?", {"deg": 1.0, "rad": 180 / math.pi}),
    "name": ("spectrum( id)?|sweep|cycle number", {}),
    "soc": ("soc", {"percent": 0.01}),
    "temperature": ("temperature", {"c": 1.0, "degc": 1.0}),
}
_BARE_NAMES = ["frequency_hz", "z_real_ohm", "z_imag_ohm"]
_WANTED = "frequency_hz, z_real_ohm and z_imag_ohm, or a magnitude and a phase"


@dataclass
class Spectrum:
    name: str
    soc: float | None
    temperature_c: float | None
    has_phase: bool
    """Without it, each Z is its magnitude."""
    points: list[tuple[float, complex]] = field(default_factory=list)


class _Column(NamedTuple):
    position: int
    scale: float
    name: str


def read_spectra(path: Path) -> list[Spectrum]:
    """A new spectrum starts with a new name or, without names, where the sweep starts again."""
    spectra: dict[str, Spectrum] = {}
    name = "1"
    for label, values in _rows(path):
        frequency_hz, points = values["frequency"], spectra[name].points if spectra else []
        if label is not None:
            name = label
        elif len(points) > 2 and _is_restart(points, frequency_hz):
            name = str(len(spectra) + 1)
        has_phase = "real" in values or "phase" in values
        if name not in spectra:
            soc, celsius = (values.get(key, math.nan) for key in ("soc", "temperature"))
            spectra[name] = Spectrum(name, _known(soc), _known(celsius), has_phase)
        spectra[name].points.append((frequency_hz, _impedance_ohm(values)))
        if len(spectra[name].points) > MOST_POINTS or len(spectra) > MOST_SPECTRA:
            raise InputError(f"{path}: the limit is {MOST_SPECTRA} spectra of {MOST_POINTS} points")
    if not spectra:
        raise InputError(f"{path}: it has a header but no readings")
    return list(spectra.values())


def _known(value: float) -> float | None:
    return None if math.isnan(value) else value


def _is_restart(points: list[tuple[float, complex]], frequency_hz: float) -> bool:
    return abs(frequency_hz / points[0][0] - 1) < 0.001 < abs(frequency_hz / points[-1][0] - 1)


def _impedance_ohm(values: dict[str, float]) -> complex:
    if "real" in values:
        return complex(values["real"], values["imaginary"])
    return cmath.rect(values["magnitude"], math.radians(values.get("phase", 0.0)))


def _rows(path: Path) -> Iterator[tuple[str | None, dict[str, float]]]:
    rows = read_table(path, lambda names: _is_bare(names) or bool(_columns(names)), _WANTED)
    first = next(rows)
    if _is_bare(first[1]):
        rows, first = chain([first], rows), (0, _BARE_NAMES)
    columns = _columns(first[1])
    label = columns.pop("name", None)
    for index, (line, row) in enumerate(rows):
        row = row[0].split() if len(row) == 1 else row
        if row[1:2] == ["TABLE"] or row[0] == "EXPERIMENTABORTED":  # Gamry's next section
            return
        if index == 0 and not re.search(r"\d", "".join(row)):  # units, or ZPlot's "End Comments"
            columns = _with_units(columns, row)
            continue
        values = {
            key: number_at(path, line, row, column.position, column.name) * column.scale
            for key, column in columns.items()
        }
        if huge := [columns[key].name for key, value in values.items() if abs(value) > 1e100]:
            raise InputError(f"{path}, line {line}: {huge[0]} is too large")
        z_ohm = _impedance_ohm(values)
        if values["frequency"] == 0 and not z_ohm:  # BioLogic's rows between sweeps
            continue
        size_ohm = math.hypot(z_ohm.real, z_ohm.imag)  # abs() of a complex NaN can raise
        for what, value, (least, most) in (
            ("the frequency", values["frequency"], FREQUENCY_HZ),
            ("|Z|", size_ohm or SIZE_OHM[0], SIZE_OHM),
        ):
            if not least <= value <= most:
                fault = (
                    "is missing" if math.isnan(value) else f"is not within {least:g} to {most:g}"
                )
                raise InputError(f"{path}, line {line}: {what} {fault}")
        name = "".join(row[label.position : label.position + 1]).strip() if label else None
        yield name and re.sub(r"^(\d)[.,]0+E\+0+$", r"\1", name), values


def _is_bare(fields: list[str]) -> bool:
    fields = fields[0].split() if len(fields) == 1 else fields
    try:
        return len(fields) == 3 and all(math.isfinite(number_in(text)) for text in fields)
    except ValueError:
        return False


def _columns(names: list[str]) -> dict[str, _Column]:
    """Empty unless the names give a frequency and an impedance."""
    if len(names) == 1:  # set apart by spaces, whatever the rows use
        if re.search(r"[;|\t]", names[0]):
            return {}
        names = re.split(r"\s+(?![(\[])", names[0].lstrip("# "))
    columns: dict[str, _Column] = {}
    for position, name in enumerate(names):
        words = words_in(re.sub("['′’]", " prime ", re.sub('["″]', "''", name)))  # noqa: RUF001
        sign = -1 if name.lstrip("# ").startswith(("-", "−")) else 1
        for quantity, (pattern, units) in _QUANTITIES.items():
            stem, _, unit = words.rpartition(" ")
            if re.fullmatch(pattern, stem if stem and unit in units else words):
                columns.setdefault(quantity, _Column(position, sign * units.get(unit, 1.0), name))
    parts = {"real", "imaginary"}
    if "frequency" not in columns or not (parts <= columns.keys() or "magnitude" in columns):
        return {}
    unused = {"magnitude", "phase"} if parts <= columns.keys() else parts
    return {key: column for key, column in columns.items() if key not in unused}


def _with_units(columns: dict[str, _Column], row: list[str]) -> dict[str, _Column]:
    scaled = {}
    for key, column in columns.items():
        unit = words_in("".join(row[column.position : column.position + 1]))
        scale = _QUANTITIES[key][1].get(unit, column.scale)
        scaled[key] = column._replace(scale=math.copysign(scale, column.scale))
    return scaled
