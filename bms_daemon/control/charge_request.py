"""An empty pack asks for charge, since an inverter's own draw would go on to ruin it."""

from dataclasses import dataclass

from bms_daemon.common.parts import Part
from bms_daemon.protection.readings import Readings
from bms_daemon.settings.control import Charge, Discharge
from bms_daemon.settings.faults import Faults
from bms_daemon.settings.pack import Pack

EMPTY_S = 20.0
LIGHT_SHARE = 0.1
"""Of the maximum discharge current. Under more, the voltage may only be sagging."""
WANTED_SHARE = 0.05
"""Of the capacity. The voltage recovers at the first amps, so it cannot end the request."""


@dataclass(eq=False)
class ChargeRequest(Part):
    pack: Pack
    charge: Charge
    discharge: Discharge
    faults: Faults
    _empty_s: float = 0.0
    _wanted_as: float = 0.0

    @property
    def active(self) -> bool:
        return self._wanted_as > 0

    def step(self, readings: Readings) -> None:
        lowest_v, undervoltage = readings.lowest_v, self.faults.cell_undervoltage
        light = readings.discharge_a < LIGHT_SHARE * self.discharge.max_current_a
        empty = lowest_v < (self.discharge.bottom_cell_v if light else undervoltage.warn_v)
        self._empty_s = self._empty_s + readings.dt_s if empty else 0.0
        patience_s = undervoltage.delay_s / 2 if lowest_v < undervoltage.warn_v else EMPTY_S
        if self._empty_s > max(patience_s, readings.dt_s):
            self._wanted_as = WANTED_SHARE * 3600 * self.pack.capacity_ah
        elif self._wanted_as > 0:
            # A pack that holds this voltage without charge was not empty, and a reading was wrong.
            sound_v = (3 * undervoltage.release_v + self.charge.rebulk_v) / 4
            if readings.charge_a <= self.pack.leak_a and lowest_v > sound_v:
                self._wanted_as = 0.0
            elif readings.charge_a > 0:
                self._wanted_as -= readings.charge_a * readings.dt_s
