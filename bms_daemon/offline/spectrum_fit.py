"""Fits spectra from a file, and words the results."""

import contextlib
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from bms_daemon.estimators.impedance import indicators
from bms_daemon.estimators.impedance.fit import NoCircuitError, doubts_about, fit_circuit
from bms_daemon.estimators.impedance.published import NO_CIRCUIT, randles_from_magnitudes
from bms_daemon.health import Circuit
from bms_daemon.offline.spectra import Spectrum

Kind = Literal["randles", "cpe"]
LABELS = {
    "rs_ohm": ("Rs", "Ω"),
    "rct_ohm": ("Rct", "Ω"),
    "inductance_h": ("L", "H"),
    "cd_f": ("Cd", "F"),
    "cpe_q": ("Q", "S·s^n"),
    "cpe_n": ("n", ""),
    "peak_hz": ("Peak", "Hz"),
    "phase_deg": ("Phase near 1 kHz", "°"),
    "spread_ohm": ("Spread", "Ω"),
}
_PREFIXES = dict(zip(range(-4, 4), ("p", "n", "µ", "m", "", "k", "M", "G"), strict=True))


@dataclass
class Result:
    spectrum: Spectrum
    kind: Kind
    circuit: Circuit | None = None
    problem: str = ""
    warnings: list[str] = field(default_factory=list)

    def as_json(self) -> dict[str, Any]:
        spectrum, circuit = self.spectrum, self.circuit
        layer = ("cd_f",) if self.kind == "randles" else ("cpe_q", "cpe_n")
        keys = "rs_ohm", "rct_ohm", "inductance_h", *layer, "peak_hz", "residual"
        errors, outliers_hz = (circuit.errors, circuit.outliers_hz) if circuit else ({}, ())
        points = [p for p in spectrum.points if p[0] not in outliers_hz and p[1].real > 0]
        return {
            "spectrum": spectrum.name,
            "soc": spectrum.soc,
            "temperature_c": spectrum.temperature_c,
            "circuit": self.kind,
            **{key: getattr(circuit, key, None) for key in keys},
            "phase_deg": indicators.phase_deg(points) if spectrum.has_phase else None,
            "spread_ohm": indicators.spread_ohm([(f, abs(z)) for f, z in points])
            if points
            else None,
            "errors": {(layer[0] if key == "cpe_q" else key): e for key, e in errors.items()},
            "outliers_hz": list(outliers_hz),
            "problem": self.problem or None,
            "warnings": self.warnings,
        }

    def figures(self) -> dict[str, str]:
        """Each value as text, by its label."""
        values = self.as_json()
        return {
            label: _with_unit(values[key], values["errors"].get(key), unit)
            for key, (label, unit) in LABELS.items()
            if key in values
        } | {"Residual": f"{self.circuit.residual:.2%}" if self.circuit else "unknown"}

    def lines(self) -> Iterator[str]:
        if self.problem:
            yield f"No solution: {self.problem}"
        else:
            yield from (f"{label:<18}{text}" for label, text in self.figures().items())
        yield from (f"Warning: {warning}" for warning in self.warnings)


def fit_spectrum(spectrum: Spectrum, kind: Kind) -> Result:
    result = Result(spectrum, kind)
    frequency_hz = np.array([f for f, _ in spectrum.points], float)
    z_ohm = np.array([z for _, z in spectrum.points], complex)
    try:
        result.circuit = fit_circuit(frequency_hz, z_ohm, kind)
        result.warnings = doubts_about(result.circuit)
    except NoCircuitError as error:
        result.problem = str(error)
    residual = result.circuit.residual if result.circuit else math.inf
    with contextlib.suppress(NoCircuitError):
        if fit_circuit(frequency_hz, z_ohm.conj(), kind).residual < 0.7 * residual:
            result.circuit, result.warnings = None, []
            result.problem = "the imaginary part has the opposite sign; put - before its name"
    return result


def solve_amplitudes(spectrum: Spectrum, wanted_hz: Sequence[float]) -> Result:
    """The closed form, on the points nearest to three frequencies."""
    points = spectrum.points
    chosen = dict(min(points, key=lambda p: abs(math.log(p[0] / f))) for f in wanted_hz if points)
    if len(chosen) < 3:
        return Result(spectrum, "randles", problem="it has no three such frequencies")
    rs_ohm, rct_ohm, cd_f = randles_from_magnitudes(
        np.array(list(chosen)), np.abs(list(chosen.values()))
    )
    used = f"from |Z| at {', '.join(f'{f:g}' for f in chosen)} Hz alone, with L taken as 0"
    if math.isnan(rs_ohm):
        return Result(spectrum, "randles", problem=NO_CIRCUIT, warnings=[used])
    frequency_hz, z_ohm = np.array([f for f, _ in points]), np.array([z for _, z in points])
    fitted = rs_ohm + rct_ohm / (1 + 1j * math.tau * frequency_hz * rct_ohm * cd_f)
    misses = ((fitted if spectrum.has_phase else abs(fitted)) - z_ohm)[z_ohm != 0]
    circuit = Circuit(
        kind="randles",
        inductance_h=0.0,
        rs_ohm=rs_ohm,
        rct_ohm=rct_ohm,
        cpe_q=cd_f,
        cpe_n=1.0,
        residual=float(np.sqrt(np.mean(abs(misses / z_ohm[z_ohm != 0]) ** 2))),
    )
    return Result(spectrum, "randles", circuit, warnings=[used])


def _with_unit(value: float | None, error: float | None, unit: str) -> str:
    if value is None:
        return "unknown"
    power = math.floor(math.log10(value) / 3) if value > 0 and unit in ("Ω", "H", "F", "Hz") else 0
    power = power if power in _PREFIXES else 0
    margin = f" ± {float(f'{error / 1000**power:.2g}'):g}" if error else ""
    return f"{value / 1000**power:.4g}{margin} {_PREFIXES[power]}{unit}".rstrip()
