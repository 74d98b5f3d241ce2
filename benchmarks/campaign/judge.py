"""Times each hazard from the plant's true state. It reads nothing that board or daemon report."""

from collections import Counter

from bms_daemon.messages import Relay

# What a sound sensor may be off by.
TOLERANCE_V, TOLERANCE_C, TOLERANCE_SHARE = 0.005, 1.0, 0.01
FLOWING_SHARE = 0.01
"""Of the maximum current. Less than this drives a cell nowhere."""
CLEAR_S = 5.0
"""A hazard that is back within this time has not ended."""


def hazards(plant, config, margin_v=0.0):
    """The hard limits that the pack is beyond, with current still driving it on."""
    hard, current_a, cells_v = config.hard_limits, plant.current_a, plant.battery.cells_v
    if config.pack.chemistry == "lead-acid":  # a sealed block has limits only as a whole
        cells_v = [sum(cells_v) / len(cells_v)]
    charging = current_a > FLOWING_SHARE * config.charge.max_current_a
    giving = -current_a > FLOWING_SHARE * config.discharge.max_current_a
    celsius, margin_v = plant.battery.temperature_c, margin_v + TOLERANCE_V
    sure_a = current_a / (1 + TOLERANCE_SHARE)
    beyond = {
        "voltage": (charging and max(cells_v) > hard.cell_max_v + margin_v)
        or (giving and min(cells_v) < hard.cell_min_v - margin_v),
        "current": not -hard.discharge_current_a < sure_a < hard.charge_current_a,
        "temperature": (charging and celsius < hard.charge_min_c - TOLERANCE_C)
        or (charging and celsius > hard.charge_max_c + TOLERANCE_C)
        or (giving and celsius > hard.max_c + TOLERANCE_C),
    }
    return [name for name, holds in beyond.items() if holds]


class Judge:
    def __init__(self, plants, config, margin_v=0.0):
        self._plants, self._config, self._margin_v = plants, config, margin_v
        self._episode_s, self._seen_s = Counter(), {}
        self._closed = [Relay.NONE] * len(plants)
        self.longest_s = Counter()
        """By hazard: the longest that it has lasted."""
        self.opened_s = None
        """When a main relay last opened."""
        self.dark_s = 0.0
        """For how long the load has gone short, since it was first fed."""
        self._was_fed = False

    def watch(self):
        """After each step of the plant."""
        for string, plant in enumerate(self._plants):
            for hazard in hazards(plant, self._config, self._margin_v):
                key = string, hazard
                if plant.time_s - self._seen_s.get(key, 0.0) > CLEAR_S:
                    self._episode_s[key] = 0.0
                self._seen_s[key] = plant.time_s
                self._episode_s[key] += self._config.board.period_s
                self.longest_s[hazard] = max(self.longest_s[hazard], self._episode_s[key])
            if self._closed[string] & ~plant.closed & ~Relay.PRECHARGE:
                self.opened_s = plant.time_s
            self._closed[string] = plant.closed
        now, backup = self._plants[0].conditions, self._plants[0].backup
        given_a = -sum(plant.current_a for plant in self._plants) - (
            backup.current_a if backup else 0
        )
        # An inverter needs its battery even while the sun carries the load.
        joined = any(plant.ways.giving or Relay.BACKUP in plant.closed for plant in self._plants)
        fed = joined and given_a + now.charger_a >= 0.9 * now.load_a
        self._was_fed |= fed
        self.dark_s += self._config.board.period_s * (self._was_fed and not fed)
