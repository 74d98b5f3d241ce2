"""Steps the board through the frequencies, and keeps only readings taken at a steady current."""

import math

from bms_daemon.estimators.impedance.solve import Solver
from bms_daemon.health import Impedance
from bms_daemon.messages import LockIn
from bms_daemon.settings.impedance import Impedance as Sweeps
from bms_daemon.settings.sensors import LockIn as Rig

PATIENCE_S, PATIENCE_CYCLES = 30.0, 10.0
"""How long one frequency may take before it is passed over."""
FREQUENCY_TOLERANCE = 0.05
STEADY_S = 2.0
"""A load step rings in the amplifier and the output filters for about this long."""
DRIFT_STEPS = 4.0
"""Rct depends on the direct current, so a sweep starts again if that moves by this many steps."""
FEWEST_READINGS = 3


def patience_s(frequency_hz: float) -> float:
    return PATIENCE_S + PATIENCE_CYCLES / frequency_hz


def answers(reading: LockIn, frequency_hz: float) -> bool:
    """The link has dropped readings that were unsettled or clipped."""
    has_signal = reading.amplitude_v or (reading.real_v and reading.imaginary_v is not None)
    return bool(has_signal) and abs(reading.frequency_hz / frequency_hz - 1) <= FREQUENCY_TOLERANCE


class Sweeper:
    def __init__(self, settings: Sweeps, rig: Rig) -> None:
        self._settings, self._solver = settings, Solver(settings, rig)
        self._longest_s = 2 * sum(map(patience_s, settings.frequencies_hz))
        self._left_hz: list[float] = []
        self._readings: list[LockIn] = []
        self._missed: list[str] = []
        self._due_s = self._asked_s = self._began_s = self._stepped_s = -math.inf
        self._level_a = self._first_a = math.nan
        self.problem = ""
        """What the last sweep missed."""

    @property
    def excitation_hz(self) -> float:
        return self._left_hz[0] if self._left_hz else 0.0

    def step(
        self, time_s: float, reading: LockIn | None, current_a: float, permitted: bool
    ) -> Impedance | None:
        """Gives a result in the step that ends a sweep."""
        settings = self._settings
        if not (permitted and settings.enabled):
            self._left_hz = []
            return None
        if not abs(current_a - self._level_a) <= settings.load_step_a:
            self._level_a, self._stepped_s = current_a, time_s
        if not self._left_hz:
            if time_s >= self._due_s:
                self._began_s = time_s
                self._start(time_s)
            return None
        if time_s - self._began_s > self._longest_s:
            return self._finish(time_s, given_up="the current never held steady")
        if self._readings and abs(current_a - self._first_a) > DRIFT_STEPS * settings.load_step_a:
            self._start(time_s)
            return None
        return self._listen(time_s, reading)

    def _start(self, time_s: float) -> None:
        self._left_hz, self._asked_s = list(self._settings.frequencies_hz), time_s
        self._readings, self._missed = [], []

    def _listen(self, time_s: float, reading: LockIn | None) -> Impedance | None:
        frequency_hz = self._left_hz[0]
        heard = reading is not None and answers(reading, frequency_hz)
        if reading and heard and time_s - self._stepped_s >= STEADY_S + 1 / frequency_hz:
            if not self._readings:
                self._first_a = self._level_a
            self._readings.append(reading)
        elif time_s - self._asked_s > patience_s(frequency_hz):
            what = "steady current" if heard else "settled, unclipped reading"
            self._missed.append(f"no {what} at {frequency_hz:g} Hz")
        else:
            return None
        self._left_hz.pop(0)
        self._asked_s = time_s
        if len(self._readings) + len(self._left_hz) < FEWEST_READINGS:
            return self._finish(time_s, given_up=self._missed[0])
        return None if self._left_hz else self._finish(time_s)

    def _finish(self, time_s: float, given_up: str = "") -> Impedance | None:
        self._left_hz, self._due_s = [], time_s + self._settings.interval_s
        if given_up:
            self.problem = f"the last sweep was given up: {given_up}"
            return None
        self.problem = f"the last sweep had {self._missed[0]}" if self._missed else ""
        return self._solver.solve(time_s, self._readings)
