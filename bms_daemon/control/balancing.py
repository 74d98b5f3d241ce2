"""Bleeds the high cells: by voltage near the top of charge, and by charge where that is known."""

from dataclasses import dataclass

from bms_daemon.common.parts import Part
from bms_daemon.estimates import Estimates
from bms_daemon.protection.readings import Readings
from bms_daemon.settings.control import Balancing
from bms_daemon.settings.pack import Pack

# Beyond these rates, differences in resistance would pass for differences in charge.
MOST_CHARGE_C, MOST_DISCHARGE_C = 0.2, 0.02
BY_CHARGE_FROM_SOC = 0.5


@dataclass(eq=False)
class Balancer(Part):
    """Chooses cells only from readings taken with no bleed current in the sense wires."""

    pack: Pack
    balancing: Balancing
    cells: int = 0
    """Bit n bleeds cell n + 1."""
    _phase_s: float = 0.0
    _chosen: int = 0

    def __post_init__(self) -> None:
        capacity_ah = self.pack.capacity_ah
        self._current_range_a = -MOST_DISCHARGE_C * capacity_ah, MOST_CHARGE_C * capacity_ah

    def step(
        self, readings: Readings, still_bleeding: bool, permitted: bool, estimates: Estimates
    ) -> None:
        settings = self.balancing
        self._phase_s += readings.dt_s
        if not (permitted and self._conditions_hold(readings)):
            self._chosen = 0
            self._pause()
        elif self.cells:
            if self._phase_s >= settings.on_s:
                self._pause()
        elif still_bleeding:
            self._pause()
        elif self._phase_s >= settings.pause_s:
            self.cells = self._chosen = self._choose(readings) or self._choose_by_charge(estimates)
            if self.cells:
                self._phase_s = 0.0

    def _pause(self) -> None:
        self.cells, self._phase_s = 0, 0.0

    def _conditions_hold(self, readings: Readings) -> bool:
        settings, (least_a, most_a) = self.balancing, self._current_range_a
        return (
            settings.enabled
            and least_a <= readings.current_a <= most_a
            and not (readings.coldest_c < settings.min_c or readings.hottest_c > settings.max_c)
        )

    def _choose(self, readings: Readings) -> int:
        settings = self.balancing
        if not readings.cell_max_v >= settings.from_v:
            return 0
        high = []
        for index, voltage_v in enumerate(readings.cells_v):
            # A cell already being bled goes on to half the threshold, so that it does not dither.
            delta_v = settings.delta_v / (2 if self._chosen >> index & 1 else 1)
            if voltage_v >= max(settings.from_v, readings.cell_min_v + delta_v):
                high.append((voltage_v, index))
        return sum(1 << index for _, index in sorted(high, reverse=True)[: settings.max_cells])

    def _choose_by_charge(self, estimates: Estimates) -> int:
        if not any(estimates.cells_excess_ah):
            return 0
        socs = estimates.cells_soc
        excesses = [(ah, index) for index, ah in enumerate(estimates.cells_excess_ah) if ah > 0]
        ahead = [
            index
            for _, index in sorted(excesses, reverse=True)
            if socs and socs[index] > BY_CHARGE_FROM_SOC
        ]
        return sum(1 << index for index in ahead[: self.balancing.max_cells])
