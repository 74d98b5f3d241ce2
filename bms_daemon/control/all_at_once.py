"""Balancing for capacitor modules: one switch puts a resistor across every cell."""

from dataclasses import dataclass

from bms_daemon.common.parts import Part
from bms_daemon.estimates import Estimates
from bms_daemon.protection.readings import Readings
from bms_daemon.settings.control import Balancing
from bms_daemon.settings.pack import CELLS_PER_GROUP, Pack

HYSTERESIS_V = 0.05


@dataclass(eq=False)
class AllAtOnceBalancer(Part):
    """Higher cells drain faster, so differences decay with the time constant R × C.

    A difference inside a group cannot be seen, so it runs whenever there is charge to spare.
    """

    pack: Pack
    balancing: Balancing
    cells: int = 0

    def __post_init__(self) -> None:
        cells, branches = self.pack.cells, self.pack.parallel
        self._every_cell = (1 << cells) - 1
        firsts = range(0, cells, CELLS_PER_GROUP)
        self._group_sizes = [min(CELLS_PER_GROUP, cells - first) for first in firsts] * branches

    def step(self, readings: Readings, _bleeding: bool, permitted: bool, _: Estimates) -> None:
        settings = self.balancing
        wanted = (
            permitted
            and settings.enabled
            and self._lowest_cell_v(readings) >= settings.from_v + HYSTERESIS_V * (not self.cells)
            and not (readings.coldest_c < settings.min_c or readings.hottest_c > settings.max_c)
        )
        self.cells = self._every_cell * wanted

    def _lowest_cell_v(self, readings: Readings) -> float:
        if readings.cells_v:
            return readings.lowest_v
        # The worst case: all of a group's shortfall from the mean lies in one of its cells.
        mean_v = readings.lowest_v
        groups = zip(readings.groups_v, self._group_sizes, strict=False)
        return min((group_v - (size - 1) * mean_v for group_v, size in groups), default=mean_v)
