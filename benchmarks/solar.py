"""A house on solar power, a minute a step, on emulated cells that are not the preset's."""

import math
import random
import time
from pathlib import Path

from bms_daemon.emulator.battery import CircuitBattery
from bms_daemon.emulator.scenario import Start
from bms_daemon.messages import Sample
from bms_daemon.outputs.history.rows import CELLS, PROBES, STRINGS, Row
from bms_daemon.outputs.history.store import FILE_NAME, Store
from bms_daemon.settings.outputs import History

STEP_S, DAY_S = 60, 86_400
WINTER_TOP, WINTER_FLOOR = 0.85, 0.2


class House:
    """Sunny days end in a full charge. Three dark ones, from the third day, go down to `floor`."""

    def __init__(self, config, floor=0.05, offset_c=0.0, **start):
        self.battery, self._config = CircuitBattery(config, Start(**start)), config
        self._floor, self._offset_c, self._random = floor, offset_c, random.Random(3)
        self._time_s, self._rate_c, self._sun_c, self._held = 0, 0.0, 0.0, 0

    def days(self, count, winter=False):
        """The samples. In winter the pack is never full."""
        gauss, capacity_ah = self._random.gauss, self._config.pack.capacity_ah
        for _ in range(round(count * DAY_S / STEP_S)):
            self._rate_c = self._wanted_c(winter)
            ambient_c = (12 if winter else 24) + 3 * math.sin(2 * math.pi * self._time_s / DAY_S)
            idle = [0.0] * len(self.battery.cells)
            self.battery.step(self._rate_c * capacity_ah, idle, ambient_c, STEP_S)
            self._time_s += STEP_S
            yield Sample(
                time_s=float(self._time_s),
                current_a=gauss(self._rate_c + self._offset_c, 0.0003) * capacity_ah,
                cells_v=tuple(gauss(cell_v, 0.0005) for cell_v in self.battery.cells_v),
                temperatures_c=(self.battery.temperature_c,),
            )

    def _wanted_c(self, winter):
        day, second = divmod(self._time_s, DAY_S)
        if second == 0:
            self._sun_c = self._random.uniform(*((0.04, 0.16) if winter else (0.1, 0.3)))
            self._sun_c *= 0.1 if 2 <= day < 5 else 1
        load_c = 0.025 + 0.06 * (18 < second / 3600 < 21) + 0.15 * (self._random.random() < 0.02)
        rate_c = self._sun_c * max(-math.cos(2 * math.pi * second / DAY_S), 0) - load_c
        soc, charge = self.battery.soc, self._config.charge
        self._held *= soc > 0.9
        if rate_c < 0:
            return rate_c * (soc > (WINTER_FLOOR if winter else self._floor))
        if winter:
            return rate_c * (soc < WINTER_TOP)
        highest_v = max(self.battery.cells_v)
        self._held += highest_v > charge.absorption_v - 0.015
        target_v = charge.float_v if self._held > 10 else charge.absorption_v
        return max(min(rate_c, self._rate_c + 2 * (target_v - highest_v)), 0.0)


def write_history(directory, samples, string=0, first_s=None):
    """As the daemon would have left it, with the last sample just now unless `first_s` is given."""
    Path(directory).mkdir(exist_ok=True)
    first_s = round(time.time() - samples[-1].time_s) if first_s is None else first_s
    store, blank = Store(Path(directory, FILE_NAME), History()), dict.fromkeys(Row._fields)
    for sample in samples:
        time_ms = round(1000 * (first_s + sample.time_s))
        known = {
            "id": time_ms * STRINGS + string,
            "unix_ms": time_ms,
            "current_ua": round(1e6 * sample.current_a),
            "pack_mv": round(1e3 * sum(sample.cells_v)),
            "probe_min_mc": round(1e3 * min(sample.temperatures_c)),
            "cells": CELLS.pack(sample.cells_v),
            "groups": b"",
            "probes": PROBES.pack(sample.temperatures_c),
        }
        store.add("minutes", Row(**blank | known))
    store.db.commit()
    store.db.close()
    return first_s
