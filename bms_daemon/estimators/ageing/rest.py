"""Watches for a clean rest after a charge, and measures each cell's slope in it."""

import math
from typing import NamedTuple

import numpy as np

from bms_daemon.estimators.ageing.slope import STRAIGHT, LogLine
from bms_daemon.estimators.kernel import Floats
from bms_daemon.protection.readings import Readings
from bms_daemon.settings.ageing import Ageing
from bms_daemon.settings.control import Charge
from bms_daemon.settings.pack import Pack

NEAR_TOP_V, TAPERED_TAILS = 0.05, 2.0
"""The charge must end this near the charge voltage, at no more than this many tail currents."""
LEAST_CHARGE = 0.05
"""Of the capacity. A short top-up leaves less to relax."""
FIRM_RESTS, FADE_S = 1.5, 60.0
"""A current that takes longer to fade from this many rest currents has not been cut off."""
STEADY_C = 2.0
LONGEST_STEP = 0.1
"""Of the whole rest: a longer gap in the data may hide a load."""


class Rest(NamedTuple):
    slopes_v_per_decade: list[float]
    start_v: list[float]
    temperature_c: float
    charge_rate_c: float


class RestWatcher:
    def __init__(self, pack: Pack, ageing: Ageing, charge: Charge) -> None:
        self._settings, self._rest_a = ageing.relaxation, ageing.rest_current_a
        self._capacity_ah = pack.capacity_ah
        self._tapered_a = max(TAPERED_TAILS * charge.tail_current_a, 2 * self._rest_a)
        self._charged_as = self._squares = self._faint_s = 0.0
        self._topped = False
        self._rested_s = self._rest_as = self._temperature_c = 0.0
        self._line: LogLine | None = None

    def step(
        self, readings: Readings, dt_s: float, cells_v: Floats, celsius: float, charge_v: float
    ) -> Rest | None:
        """`charge_v` is a cell's charge voltage. Gives a rest in the step that completes it."""
        current_a = readings.current_a
        if current_a > self._rest_a:
            if self._rested_s > self._settings.from_s:
                self._forget()
            self._charged_as += current_a * dt_s
            self._squares += current_a**2 * dt_s
            self._faint_s = 0.0 if current_a >= FIRM_RESTS * self._rest_a else self._faint_s + dt_s
            self._topped = (
                current_a <= self._tapered_a
                and self._faint_s <= FADE_S
                and readings.highest_v >= charge_v - NEAR_TOP_V
                and self._charged_as >= LEAST_CHARGE * 3600 * self._capacity_ah
            )
            self._rested_s = self._rest_as = 0.0
        elif not current_a >= -self._rest_a:
            self._forget()
        elif self._topped:
            return self._rest(current_a, dt_s, cells_v, celsius)
        return None

    def spoil(self) -> None:
        """Something has drawn on single cells. While the charge goes on, that does no harm."""
        if self._rested_s:
            self._forget()

    def _rest(self, current_a: float, dt_s: float, cells_v: Floats, celsius: float) -> Rest | None:
        settings = self._settings
        if not self._rested_s:
            self._temperature_c = celsius
        self._rested_s += dt_s
        self._rest_as += current_a * dt_s
        steady = abs(celsius - self._temperature_c) <= STEADY_C
        if not steady or dt_s > LONGEST_STEP * settings.to_s:
            self._forget()
        if self._rested_s < settings.from_s:
            return None
        line = self._line = self._line or LogLine(cells_v)
        line.add(self._rested_s, dt_s or 1e-9, cells_v)
        if self._rested_s < settings.to_s:
            return None
        slopes, straightness = line.solve()
        clean = (
            np.isfinite(slopes).all()
            and abs(self._rest_as) <= self._rest_a / 2 * self._rested_s
            and np.median(np.where(slopes > 0, straightness, 0)) >= STRAIGHT
        )
        # Weighted by charge, so that the long tail does not hide the rate of the bulk.
        rate_c = self._squares / self._charged_as / self._capacity_ah
        self._forget()
        if not (clean and math.isfinite(rate_c)):
            return None
        return Rest(slopes.tolist(), line.start_v.tolist(), celsius, rate_c)

    def _forget(self) -> None:
        self._topped, self._line = False, None
        self._charged_as = self._squares = self._rested_s = self._rest_as = 0.0
