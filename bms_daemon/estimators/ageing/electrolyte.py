"""What a lead-acid cell's voltage says of its acid: E ≈ 0.85 V + specific gravity."""

from bms_daemon.common.state import State
from bms_daemon.protection.readings import Readings
from bms_daemon.settings.ageing import Ageing
from bms_daemon.settings.control import Charge
from bms_daemon.settings.pack import Pack
from bms_daemon.settings.soc import Soc

GRAVITY_OFFSET_V, OVER_DISCHARGED_V, RECOVERED_V = 0.85, 1.95, 1.97
LIGHT_C, LIGHT_S = 0.05, 600.0
"""After this long at no more than this rate, the voltage is near enough to OCV to judge."""
BELOW_FLOAT_V = 0.03
"""A voltage nearer to float than this may be the charger's."""


class Electrolyte:
    def __init__(self, pack: Pack, ageing: Ageing, charge: Charge, soc: Soc) -> None:
        self._cells, self._float_v = pack.cells, charge.float_v - BELOW_FLOAT_V
        self._rest_a, self._rest_s = ageing.rest_current_a, soc.rest_s
        self._light_a = max(LIGHT_C * pack.capacity_ah, self._rest_a)
        self._rested_s = self._light_s = self._mean_a = 0.0
        self.specific_gravity: float | None = None
        self.over_discharged = False

    def step(self, readings: Readings, compensation_v: float, full: bool) -> None:
        cell_v, current_a, dt_s = readings.pack_v / self._cells, readings.current_a, readings.dt_s
        light = abs(current_a) <= self._light_a
        self._light_s = self._light_s + dt_s if light else 0.0
        if light:  # on a small block, a Hall sensor's noise is larger than the rest current
            self._mean_a += (current_a - self._mean_a) * min(dt_s / 60, 1.0)
        resting = light and abs(self._mean_a) <= self._rest_a
        floating = cell_v >= self._float_v + compensation_v
        self._rested_s = self._rested_s + dt_s if resting and not floating else 0.0
        if self._rested_s >= self._rest_s and cell_v > 0:
            self.specific_gravity = cell_v - GRAVITY_OFFSET_V
        if self._light_s >= LIGHT_S and cell_v < OVER_DISCHARGED_V:
            self.over_discharged = True
        elif full or (self._light_s >= LIGHT_S and cell_v > RECOVERED_V):
            self.over_discharged = False

    def state(self) -> State:
        return {"specific_gravity": self.specific_gravity, "over_discharged": self.over_discharged}

    def restore(self, state: State) -> None:
        gravity = state["specific_gravity"]
        self.specific_gravity = None if gravity is None else float(gravity)
        self.over_discharged = bool(state["over_discharged"])
