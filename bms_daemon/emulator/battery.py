"""The emulated cells: equivalent circuits with curves of their own, not the daemon's."""

import math
import random
from bisect import bisect
from collections.abc import Sequence
from typing import Protocol

from bms_daemon.config.schema import Config
from bms_daemon.emulator.scenario import Start


class Battery(Protocol):
    """What the plant needs of a battery, so that any model can stand behind the link."""

    temperature_c: float

    @property
    def soc(self) -> float: ...

    @property
    def cells_v(self) -> Sequence[float]:
        """Terminal voltages at the end of the last step."""

    @property
    def resistance_ohm(self) -> float:
        """Of the whole string over one step. The charger regulates its voltage with it."""

    def step(
        self, current_a: float, bleed_a: Sequence[float], ambient_c: float, dt_s: float
    ) -> None:
        """Pass `current_a` through every cell, less that cell's bleed current."""

    def impedance_ohm(self, frequency_hz: float) -> complex: ...


_DIFFUSION_S_PER_OHM_AH = 600.0
_HYSTERESIS_SPAN = 0.03
_END, _RAMP = 0.03, 0.21
_HEAT_J_PER_K_AH, _COOLING_S = 30.0, 1500.0


class _Cell:
    __slots__ = ("capacity_ah", "diffusion_v", "hysteresis_v", "resistance_factor", "soc")

    def __init__(self, soc: float, capacity_ah: float, resistance_factor: float) -> None:
        self.soc, self.capacity_ah, self.resistance_factor = soc, capacity_ah, resistance_factor
        self.diffusion_v = self.hysteresis_v = 0.0


class CircuitBattery:
    """Each cell: OCV, hysteresis, a series resistance and one RC pair. One temperature for all."""

    def __init__(self, config: Config, start: Start) -> None:
        self._kind = config.pack.traits.emulator
        self._capacity_ah = config.pack.capacity_ah * start.make_capacity_factor
        # The ends stay where they are, since they are what empty and full mean.
        self._knots = [
            soc + start.make_shift * min(max(min(soc, 1 - soc) - _END, 0) / _RAMP, 1)
            for soc in self._kind.soc
        ]
        self._knots_v = [ocv_v + start.make_level_v for ocv_v in self._kind.ocv_v]
        scatter = random.Random(start.seed)
        self.cells = [
            _Cell(
                min(max(start.soc + start.soc_offset.get(n, 0) + scatter.gauss(0, 0.001), 0), 1),
                self._capacity_ah * start.capacity_factor.get(n, 1) * scatter.gauss(0.99, 0.005),
                start.resistance_factor.get(n, 1)
                * start.string_resistance_factor.get("1", 1)
                * scatter.gauss(1, 0.05),
            )
            for n in map(str, range(1, config.pack.cells + 1))
        ]
        self._resistance_factors = sum(cell.resistance_factor for cell in self.cells)
        self.temperature_c = 25.0
        self.cells_v: list[float] = []
        self.step(0.0, [0.0] * len(self.cells), 25.0, 0.0)

    @property
    def soc(self) -> float:
        """Charge that the string can give, over that plus the charge that it can take."""
        left_ah = min(cell.soc * cell.capacity_ah for cell in self.cells)
        room_ah = min((1 - cell.soc) * cell.capacity_ah for cell in self.cells)
        return min(max(left_ah / (left_ah + room_ah or 1), 0.0), 1.0)

    @property
    def resistance_ohm(self) -> float:
        return self._series_ohm() * self._resistance_factors

    def step(
        self, current_a: float, bleed_a: Sequence[float], ambient_c: float, dt_s: float
    ) -> None:
        kind, series_ohm = self._kind, self._series_ohm()
        knots, knots_v, last = self._knots, self._knots_v, len(kind.soc) - 1
        diffusion_ohm_ah = kind.diffusion_ohm_ah
        kept = math.exp(-dt_s / (_DIFFUSION_S_PER_OHM_AH * diffusion_ohm_ah))
        cells_v = []
        for cell, bled_a in zip(self.cells, bleed_a, strict=True):
            cell_a = current_a - bled_a
            moved = cell_a * dt_s / 3600 / cell.capacity_ah
            if kind.gassing:
                diffusion_ohm_ah, moved = _lead_acid(cell, moved, kind.diffusion_ohm_ah)
                kept = math.exp(-dt_s / (_DIFFUSION_S_PER_OHM_AH * diffusion_ohm_ah))
            soc = cell.soc = cell.soc + moved
            settled_v = cell_a * diffusion_ohm_ah / cell.capacity_ah
            cell.diffusion_v = settled_v + (cell.diffusion_v - settled_v) * kept
            pull = min(abs(moved) / _HYSTERESIS_SPAN, 1.0)
            cell.hysteresis_v += (
                math.copysign(kind.hysteresis_v, moved) - cell.hysteresis_v
            ) * pull
            k = bisect(knots, soc, 1, last)
            slope_v = (knots_v[k] - knots_v[k - 1]) / (knots[k] - knots[k - 1])
            ocv_v = knots_v[k] + slope_v * (soc - knots[k])
            drop_v = cell_a * series_ohm * cell.resistance_factor
            cells_v.append(ocv_v + cell.hysteresis_v + cell.diffusion_v + drop_v)
        self.cells_v = cells_v
        heat_w = current_a**2 * 1.5 * series_ohm
        warmed_c = ambient_c + heat_w * _COOLING_S / (_HEAT_J_PER_K_AH * self._capacity_ah)
        self.temperature_c += (warmed_c - self.temperature_c) * -math.expm1(-dt_s / _COOLING_S)

    def randles(self) -> tuple[float, float, float]:
        """Rs, Rct and Cd. As in Kaji et al., a falling SOC raises Rct and lowers Cd."""
        rs_ohm, empty = 0.7 * self.resistance_ohm, 1 - self.soc
        rct_ohm = 0.3 * self.resistance_ohm * (1 + empty)
        return rs_ohm, rct_ohm, 1 / (2 * math.pi * (1220 - 300 * empty) * rct_ohm)

    def impedance_ohm(self, frequency_hz: float) -> complex:
        rs_ohm, rct_ohm, cd_f = self.randles()
        return rs_ohm + rct_ohm / (1 + 2j * math.pi * frequency_hz * rct_ohm * cd_f)

    def _series_ohm(self) -> float:
        arrhenius = math.exp(2400 * (1 / (self.temperature_c + 273.15) - 1 / 298.15))
        return self._kind.series_ohm_ah / self._capacity_ah * arrhenius


def _lead_acid(cell: _Cell, moved: float, discharge_ohm_ah: float) -> tuple[float, float]:
    """Near full, charging meets a steeply rising resistance, and part of it only makes gas."""
    stored = min(moved * (1 - 0.1 * max(cell.soc, 0) ** 8), 1 - cell.soc) if moved > 0 else moved
    charged = cell.diffusion_v > 0
    return (0.3 / (1.005 - cell.soc) if charged else discharge_ohm_ah), stored
