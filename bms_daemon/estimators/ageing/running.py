"""The storage law's integral over the pack's own life."""

import math

import numpy as np

from bms_daemon.common.state import State
from bms_daemon.estimators.ageing import storage
from bms_daemon.settings.ageing import StorageLaw

DAY_S = 86_400.0


class StorageLoss:
    def __init__(self, law: StorageLaw, initial_loss: float) -> None:
        """`initial_loss` says how far along the law's curve the pack starts."""
        self.law, self._initial_loss = law, initial_loss
        self.loss = 0.0
        """Since the daemon first ran."""
        self._untested_days = [0.0, 0.0]
        self._condition: list[float] = []
        """The last known temperature and SOC. They stand in while either is unknown."""
        self._owed_s = 0.0

    @property
    def known(self) -> bool:
        return bool(self._condition)

    def advance(self, dt_s: float, temperature_c: float, soc: float) -> None:
        if math.isfinite(temperature_c + soc):
            self._condition = [temperature_c, soc]
        self._owed_s += dt_s
        if not self._condition:
            return
        days, self._owed_s = self._owed_s / DAY_S, 0.0
        condition = np.array(self._condition[:1]), np.array(self._condition[1:])
        k, z = storage.rates(self.law, *condition)
        total = storage.integrate(self._initial_loss + self.loss, k, z, np.array([days]))
        self.loss = max(float(total[0]) - self._initial_loss, 0.0)
        for index, outside in enumerate(storage.untested(self.law, *condition)):
            self._untested_days[index] += days * float(outside[0])

    def notes(self) -> list[str]:
        rounded = (math.ceil(10 * days) / 10 for days in self._untested_days)
        return list(storage.untested_notes(self.law, *rounded))

    def state(self) -> State:
        return {
            "loss": self.loss,
            "untested_days": list(self._untested_days),
            "condition": list(self._condition),
            "owed_s": self._owed_s,
        }

    def restore(self, state: State, downtime_s: float) -> None:
        """The pack aged while the daemon was down, at the last condition for all that is known."""
        self.loss, self._owed_s = float(state["loss"]), float(state["owed_s"])
        self._untested_days = [float(days) for days in state["untested_days"]]
        self._condition = [float(value) for value in state["condition"]]
        self.advance(downtime_s, math.nan, math.nan)
