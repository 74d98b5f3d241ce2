"""Rs, Rct and Cd from three amplitudes, and Z from a lock-in (Kaji, Ono, Watanabe and Sakata)."""

import math

import numpy as np

from bms_daemon.config.schema import Config
from bms_daemon.estimators.impedance.published import (
    impedance_from_lock_in,
    randles_from_magnitudes,
)
from bms_daemon.health import Impedance
from bms_daemon.messages import LockIn

PATIENCE_S = 30.0
"""How long a board may take to settle at one frequency before the sweep is given up."""
FREQUENCY_TOLERANCE = 0.05


class Sweeper:
    """Steps the board through the frequencies."""

    def __init__(self, config: Config) -> None:
        self._settings, self._rig = config.impedance, config.sensors.lock_in
        self._readings: list[LockIn] = []
        self._due_s = self._asked_s = -math.inf
        self.excitation_hz = 0.0
        self.result: Impedance | None = None

    def step(self, time_s: float, reading: LockIn | None, permitted: bool) -> None:
        settings = self._settings
        if not (permitted and settings.enabled):
            self._stop()
        elif not self.excitation_hz:
            if time_s >= self._due_s:
                self._ask(time_s)
        elif (
            reading
            and reading.amplitude_v
            and abs(reading.frequency_hz / self.excitation_hz - 1) <= FREQUENCY_TOLERANCE
        ):
            self._readings.append(reading)
            if len(self._readings) < len(settings.frequencies_hz):
                self._ask(time_s)
                return
            self.result = self._solve(time_s)
            self._stop(until_s=time_s + settings.interval_s)
        elif time_s - self._asked_s > PATIENCE_S:
            self._stop(until_s=time_s + settings.interval_s)

    def _ask(self, time_s: float) -> None:
        self.excitation_hz = self._settings.frequencies_hz[len(self._readings)]
        self._asked_s = time_s

    def _stop(self, until_s: float = -math.inf) -> None:
        self.excitation_hz, self._readings = 0.0, []
        self._due_s = max(self._due_s, until_s)

    def _solve(self, time_s: float) -> Impedance:
        rig, readings = self._rig, self._readings
        circuit = randles_from_magnitudes(
            np.array([reading.frequency_hz for reading in readings]),
            np.array([reading.amplitude_v for reading in readings]) / rig.current_a,
        )
        rs_ohm, rct_ohm, cd_f = (None if math.isnan(value) else value for value in circuit)
        spectrum_ohm = tuple(
            (
                r.frequency_hz,
                impedance_from_lock_in(r.real_v, r.imaginary_v, rig.current_a, rig.square_wave),
            )
            for r in readings
            if r.real_v is not None and r.imaginary_v is not None
        )
        return Impedance(time_s, rs_ohm, rct_ohm, cd_f, spectrum_ohm)
