"""A pack's step on emulated cells, with no board between them."""

import random

from bms_daemon.emulator.battery import CircuitBattery
from bms_daemon.emulator.scenario import Start
from bms_daemon.messages import Sample
from bms_daemon.pack import Pack
from tests.support.loop import profile


class Bench:
    """Cells behind noisy sensors, a minute a step."""

    def __init__(self, name="lfp", offset_c=0.0, initial_soc=None, cells=4, **start):
        config = profile(name, pack={"cells": cells}, anode={"enabled": False})
        self.battery, self.pack = (
            CircuitBattery(config, Start(**start)),
            Pack(config, initial_soc=initial_soc),
        )
        self.config, self.events = config, []
        self.capacity_ah, self._offset_c = config.pack.capacity_ah, offset_c
        self._time_s, self._gauss = 0.0, random.Random(1).gauss

    def step(self, rate_c):
        self._time_s += 60
        self.battery.step(rate_c * self.capacity_ah, [0.0] * len(self.battery.cells), 22.0, 60.0)
        sample = Sample(
            time_s=self._time_s,
            current_a=self._gauss(rate_c + self._offset_c, 0.0003) * self.capacity_ah,
            cells_v=tuple(self._gauss(v, 0.0005) for v in self.battery.cells_v),
            temperatures_c=(self.battery.temperature_c,),
        )
        status = self.pack.step(sample)[1]
        self.estimates = status.estimates
        self.events += status.events
        return self.estimates.soc - self.battery.soc
