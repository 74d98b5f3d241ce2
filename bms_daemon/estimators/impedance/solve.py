"""From a sweep's readings to its result: calibration, then a fit or the closed form."""

import cmath
import contextlib
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bms_daemon.estimators.impedance import indicators
from bms_daemon.estimators.impedance.fit import (
    FEWEST_FREQUENCIES,
    NoCircuitError,
    doubts_about,
    fit_circuit,
)
from bms_daemon.estimators.impedance.published import (
    NO_CIRCUIT,
    impedance_from_lock_in,
    randles_from_magnitudes,
)
from bms_daemon.health import Impedance
from bms_daemon.messages import LockIn
from bms_daemon.settings.impedance import Impedance as Sweeps
from bms_daemon.settings.sensors import LockIn as Rig


class Solver:
    def __init__(self, settings: Sweeps, rig: Rig) -> None:
        self._settings, self._rig = settings, rig
        rows = sorted(settings.calibration, key=lambda row: row.frequency_hz)
        self._amplitude = [(row.frequency_hz, math.log(row.amplitude_gain)) for row in rows]
        phased = [row for row in rows if row.lock_in_gain or row.phase_deg]
        phases = np.unwrap(np.radians([row.phase_deg for row in phased]))
        self._lock_in = [
            (row.frequency_hz, complex(math.log(row.lock_in_gain or 1), phase))
            for row, phase in zip(phased, phases, strict=True)
        ]

    def warm_up(self) -> None:
        """Compile what `solve` will need for the config's frequencies."""
        randles_from_magnitudes(np.arange(1.0, 4.0), np.ones(3))
        impedance_from_lock_in(1.0, 1.0, 1.0, 1.0)
        if len(self._settings.frequencies_hz) >= FEWEST_FREQUENCIES:
            frequency_hz = np.geomspace(0.1, 10, 9)
            z_ohm = np.array([1 + 1 / complex(1, hz) for hz in frequency_hz])
            with contextlib.suppress(NoCircuitError):
                fit_circuit(frequency_hz, z_ohm, self._settings.circuit)

    def solve(self, time_s: float, readings: Sequence[LockIn]) -> Impedance:
        rig, spectrum_ohm, magnitudes_ohm = self._rig, {}, {}
        for r in sorted(readings, key=lambda reading: reading.frequency_hz):
            hz = r.frequency_hz
            if r.real_v is not None and r.imaginary_v is not None:
                z = impedance_from_lock_in(r.real_v, r.imaginary_v, rig.current_a, rig.square_wave)
                spectrum_ohm[hz] = z * _factor(self._lock_in, hz)
                magnitudes_ohm[hz] = abs(spectrum_ohm[hz])
            if r.amplitude_v:
                magnitudes_ohm[hz] = (
                    r.amplitude_v / rig.current_a * _factor(self._amplitude, hz).real
                )
        spectrum, magnitudes = tuple(spectrum_ohm.items()), tuple(magnitudes_ohm.items())
        result = Impedance(
            time_s, None, None, None, spectrum, phase_deg=indicators.phase_deg(spectrum)
        )
        if len(spectrum) >= FEWEST_FREQUENCIES:
            result = self._fitted(result)
        else:
            result = _from_amplitudes(result, magnitudes)
        glitched = result.circuit and result.circuit.outliers_hz
        if glitched or len(magnitudes) < len(self._settings.frequencies_hz):
            return result  # its spread would not compare with other sweeps'
        least_ohm = min(magnitudes_ohm.values())
        return replace(result, spread_ohm=indicators.spread_ohm(magnitudes), least_ohm=least_ohm)

    def _fitted(self, result: Impedance) -> Impedance:
        frequency_hz, z_ohm = map(np.array, zip(*result.spectrum_ohm, strict=True))
        try:
            circuit = fit_circuit(frequency_hz, z_ohm, self._settings.circuit)
        except NoCircuitError as error:
            return replace(result, problem=str(error))
        return replace(
            result,
            circuit=circuit,
            rs_ohm=circuit.sure("rs_ohm"),
            rct_ohm=circuit.sure("rct_ohm"),
            cd_f=circuit.sure("cd_f"),
            peak_hz=circuit.sure("peak_hz"),
            problem="; ".join(doubts_about(circuit)),
        )


def _from_amplitudes(result: Impedance, magnitudes: Sequence[tuple[float, float]]) -> Impedance:
    three = magnitudes[0], magnitudes[len(magnitudes) // 2], magnitudes[-1]
    rs_ohm, rct_ohm, cd_f = randles_from_magnitudes(*map(np.array, zip(*three, strict=True)))
    if math.isnan(rs_ohm):
        return replace(result, problem=NO_CIRCUIT)
    peak_hz = 1 / (math.tau * rct_ohm * cd_f)
    return replace(result, rs_ohm=rs_ohm, rct_ohm=rct_ohm, cd_f=cd_f, peak_hz=peak_hz)


def _factor(logarithms: Sequence[tuple[float, complex]], frequency_hz: float) -> complex:
    """Interpolated over log frequency, and held beyond the ends."""
    if not logarithms:
        return 1.0
    known_hz, values = zip(*logarithms, strict=True)
    return cmath.exp(np.interp(math.log(frequency_hz), np.log(known_hz), values))
