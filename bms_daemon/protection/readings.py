"""A sample after screening: what the rest of the step may believe."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from bms_daemon.messages import Relay
from bms_daemon.protection.rules import FaultName


class Finding(NamedTuple):
    text: str = ""
    cell: int | None = None
    value: float = 1.0
    """For a fault that has levels; NaN if it is unknown."""
    spares_backup: bool = False
    """Although its row does not say so."""


ONLY_WARNS = 0.5
"""A `value` with which a fault that has no levels warns and does not trip."""
Findings = dict[FaultName, Finding]
"""The faults whose condition holds now."""


@dataclass(slots=True)
class Readings:
    """NaN stands for whatever is absent or not believed, so every comparison with it is false."""

    time_s: float
    dt_s: float
    """Time that control may count as watched: a gap in the data is cut short."""
    current_a: float = math.nan
    pack_v: float = math.nan
    cells_v: tuple[float, ...] = ()
    groups_v: tuple[float, ...] = ()
    backup_v: float = math.nan
    highest_v: float = math.nan
    lowest_v: float = math.nan
    """Of the cells; on a board that does not measure them, both are the mean."""
    cell_max_v: float = math.nan
    cell_min_v: float = math.nan
    above_median_v: float = math.nan
    below_median_v: float = math.nan
    """Of the cells or, where only they are measured, of the groups."""
    mismatch_v: float = math.nan
    """The worst disagreement between cells, groups and total, per cell compared."""
    temperatures_c: tuple[float, ...] = ()
    hottest_c: float = math.nan
    coldest_c: float = math.nan
    charge_a: float = math.nan
    discharge_a: float = math.nan

    def flow_a(self, way: Relay) -> float:
        return self.charge_a if way is Relay.CHARGE else self.discharge_a

    def extreme(self, highest: bool) -> Finding:
        """The highest or lowest cell, or group where there are no cells."""
        voltages_v = self.cells_v or self.groups_v
        known_v = [v for v in voltages_v if not math.isnan(v)]
        number = voltages_v.index(max(known_v) if highest else min(known_v)) + 1
        return Finding(f"cell {number}", number) if self.cells_v else Finding(f"group {number}")
