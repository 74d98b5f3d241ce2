"""A ceiling and a floor for the SOC, and the full charge that lifts the ceiling now and then."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from bms_daemon.common.parts import Part
from bms_daemon.common.state import numbers
from bms_daemon.estimates import Estimates
from bms_daemon.messages import Cause, Event
from bms_daemon.protection.readings import Readings
from bms_daemon.settings.control import Charge, Discharge

DAY_S = 86_400
BAND = 0.02
"""How far the SOC must come back before current may flow again."""
TRUSTED_SIGMA = 0.05
"""Any more uncertainty lowers the floor by as much, so that a guess does not cut the load."""


class Gauge(NamedTuple):
    """Of the whole bank, since strings in parallel fill and empty together."""

    soc: float | None
    sigma: float | None
    needs_full_charge: bool


@dataclass(eq=False)
class SocWindow(Part):
    charge: Charge
    discharge: Discharge
    _since_full_s: float = 0.0
    _was_floating: bool = False
    _announced: bool = False
    _at_ceiling: bool = False
    _at_floor: bool = False

    @property
    def needs_full_charge(self) -> bool:
        every_s = self.charge.full_every_days * DAY_S
        return self.charge.max_soc < 1 and 0 < every_s <= self._since_full_s

    @property
    def charge_cap(self) -> tuple[float, str]:
        return 0.0 if self._at_ceiling else math.inf, Cause.SOC_CEILING

    @property
    def discharge_cap(self) -> tuple[float, str]:
        return 0.0 if self._at_floor else math.inf, Cause.SOC_FLOOR

    def step(
        self, readings: Readings, stage: Cause, own: Estimates, bank: Gauge | None
    ) -> list[Event]:
        """A charge is over when float begins, since the cells have then had time to balance."""
        floating = stage is Cause.FLOAT
        ended, self._was_floating = floating and not self._was_floating, floating
        self._since_full_s = 0.0 if ended else self._since_full_s + readings.dt_s
        due, max_soc, min_soc = self.needs_full_charge, self.charge.max_soc, self.discharge.min_soc
        soc, sigma, filling = bank or (own.shown_soc, own.soc_sigma, due)
        if soc is None:
            self._at_ceiling = self._at_floor = False
        else:
            high = soc >= max_soc - BAND * self._at_ceiling
            low = soc + max((sigma or 0.0) - TRUSTED_SIGMA, 0) <= min_soc + BAND * self._at_floor
            self._at_ceiling = high and max_soc < 1 and not filling
            self._at_floor = low and min_soc > 0
        is_news, self._announced = due and not self._announced, due
        text = f"is due after {self._since_full_s / DAY_S:.0f} days" if is_news else ""
        return [Event(readings.time_s, "soc", "full_charge", text)] if is_news else []

    def state(self) -> list[float]:
        return [self._since_full_s]

    def restore(self, saved: list[float], downtime_s: float) -> None:
        self._since_full_s = float(numbers(saved, 1, least=0)[0]) + downtime_s
