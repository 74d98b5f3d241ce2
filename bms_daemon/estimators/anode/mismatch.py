"""Whether the cell is plainly not the model.

The plain limits that then apply can plate a badly aged cell, so only evidence that ageing cannot
produce counts. Ageing takes capacity and adds resistance, and both make the voltage move further.
A voltage that moves much less than the model's, for the charge that has passed, is another cell's.
"""

import zlib

import numpy as np

from bms_daemon.cells.electrochemistry import Electrochemistry
from bms_daemon.common.state import State, numbers
from bms_daemon.estimators.kernel import Floats

_LARGEST_CAPACITY = 1.1  # of the configured one
_SLACK_SOC, _SLACK_V = 0.08, 0.030
_RESTING_C = 0.03  # a smaller current may be the sensor's offset
_WINDOW_S = 86_400.0  # a count older than this has drifted
_SETTLING_S = 600.0
_LEAST_SWING = 0.3
_FORGET_AFTER = 6.0  # capacities of charge, in and out
_SOC = np.linspace(0, 1, 101)


class _Swing:
    """How far the charge has moved one way from its last extreme, in capacities."""

    def __init__(self) -> None:
        self.moved = self.age_s = self.unopposed_s = 0.0

    def add(self, rate_c: float, dt_s: float) -> None:
        if rate_c < 0 or rate_c > _RESTING_C:
            self.moved += rate_c * dt_s / 3600
        self.age_s += dt_s
        self.unopposed_s = 0.0 if rate_c < -_RESTING_C else self.unopposed_s + dt_s
        if self.moved <= 0 or self.age_s > _WINDOW_S:
            self.moved = self.age_s = 0.0

    @property
    def least_soc(self) -> float:
        """The least change of SOC that the voltage must show by now; 0 if it need show none."""
        telling = self.moved > _LEAST_SWING and self.unopposed_s > _SETTLING_S
        return self.moved / _LARGEST_CAPACITY - _SLACK_SOC if telling else 0.0


class Mismatch:
    def __init__(self, model: Electrochemistry, capacity_ah: float) -> None:
        self._ocv_v = model.ocv_v(_SOC)
        self._model = zlib.crc32(np.append(self._ocv_v, capacity_ah).round(3).tobytes())
        self._lasts = 0.0
        self.lose_count()

    @property
    def found(self) -> bool:
        return self._lasts > 0

    def state(self) -> State:
        return {"model": self._model, "lasts": self._lasts}

    def restore(self, state: State) -> None:
        """What was found against another model or capacity says nothing about this one."""
        if state["model"] == self._model:
            self._lasts = min(float(numbers(state["lasts"], least=0)), _FORGET_AFTER)

    def lose_count(self) -> None:
        self._in, self._out = _Swing(), _Swing()
        self._contrary_s = 0.0

    def step(self, dt_s: float, mean_c: float, cells_v: Floats) -> None:
        self._in.add(mean_c, dt_s)
        self._out.add(-mean_c, dt_s)
        self._lasts = max(self._lasts - abs(mean_c) * dt_s / 3600, 0.0)
        self._contrary_s = self._contrary_s + dt_s if self._is_contrary(cells_v) else 0.0
        if self._contrary_s > _SETTLING_S:
            self._lasts = _FORGET_AFTER

    def _is_contrary(self, cells_v: Floats) -> bool:
        """Every cell must disagree: one alone is a bad reading, or an odd cell."""
        gained, lost = self._in.least_soc, self._out.least_soc
        if gained and cells_v.max() + _SLACK_V < np.interp(gained, _SOC, self._ocv_v):
            return True
        return bool(lost and cells_v.min() - _SLACK_V > np.interp(1 - lost, _SOC, self._ocv_v))
