"""A log as the few rows that a simulation needs: close after a step, and far apart when steady."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from bms_daemon.cells.cell import Cell
from bms_daemon.estimators.anode.simulation import Drive
from bms_daemon.estimators.kernel import Floats
from bms_daemon.offline.cell_rows import CellTest

MOST_ROWS, MOST_HOURS, MOST_CAPACITIES = 4000, 480.0, 48.0
"""Of all logs together. Each gets an equal share of the last two, or a quarter at most."""
RESTING_C = 0.01
CHARGING_C = 0.15
"""A slower charge shows nothing of the anode's rates."""
_Rows = NDArray[np.intp]
_STEP_C = 0.08
_ROW_SOC, _SHORTEST_ROW_S, _LONGEST_ROW_S = 0.01, 5.0, 600.0
_STEEP_V = 2.0  # per unit of SOC
_HYSTERESIS_SOC = 0.05


@dataclass(frozen=True, kw_only=True)
class Run:
    name: str
    time_s: Floats
    drive: Drive
    voltage_v: Floats
    soc: Floats
    branch: Floats
    """Hysteresis: −1 after a discharge and 1 after a charge. The model's curve lies midway."""
    weight: Floats


def runs_of(tests: Sequence[CellTest], cell: Cell) -> list[Run]:
    share, coarseness = 1 / max(len(tests), 4), 1.0
    while True:
        ends = [_row_ends(test, cell.capacity_ah, share, coarseness) for test in tests]
        if sum(map(len, ends)) <= MOST_ROWS + 2 * len(tests):
            return [_run(test, rows, cell) for test, rows in zip(tests, ends, strict=True)]
        coarseness *= 1.3


def _row_ends(test: CellTest, capacity_ah: float, share: float, coarseness: float) -> _Rows:
    time_s, rate_c = test.time_s - test.time_s[0], test.current_a / capacity_ah
    dt_s = np.diff(time_s, prepend=0)
    passed = np.cumsum(np.abs(rate_c) * dt_s) / 3600
    kept = (time_s <= share * MOST_HOURS * 3600) & (passed <= share * MOST_CAPACITIES)
    stepped = np.abs(np.diff(rate_c, prepend=rate_c[0])) > _STEP_C * coarseness
    since_s = time_s - np.maximum.accumulate(np.where(stepped, time_s, 0))
    steady_s = 3600 * _ROW_SOC / np.maximum(np.abs(rate_c), 1e-6)
    row_s = np.minimum(0.4 * since_s, steady_s).clip(_SHORTEST_ROW_S, _LONGEST_ROW_S)
    ends = np.diff(np.cumsum(dt_s / row_s / coarseness).astype(int), prepend=-1) > 0
    ends[:-1] |= stepped[1:]
    return np.flatnonzero(ends & kept)


def _run(test: CellTest, rows: _Rows, cell: Cell) -> Run:
    time_s, end_c = test.time_s[rows], test.current_a[rows] / cell.capacity_ah
    dt_s = np.diff(time_s, prepend=time_s[0])
    moved = np.diff(test.charge_ah[rows], prepend=0) / cell.capacity_ah
    mean_c = np.divide(3600 * moved, dt_s, out=end_c.copy(), where=dt_s > 0)
    soc = test.soc[0] + np.cumsum(moved)
    branch, state = np.empty(len(rows)), 1.0 if soc[0] > 0.8 else -1.0 if soc[0] < 0.2 else 0.0
    for row, step in enumerate(moved):
        state += (np.sign(step) - state) * -np.expm1(-abs(step) / _HYSTERESIS_SOC)
        branch[row] = state

    # The fit is for charging. Where the curve is steep, or the current has just changed, a small
    # error of SOC or of timing outweighs what the row says about the electrodes.
    slope_v = np.interp(soc, cell.soc, np.gradient(cell.charge_ocv_v, cell.soc))
    weight = np.where(mean_c < -RESTING_C, 0.6, 1.0) / np.hypot(1, slope_v / _STEEP_V)
    weight /= np.hypot(1, (end_c - mean_c) / _STEP_C)
    # The end of a discharge, above all in the cold, is one that this model does not describe.
    weight *= np.where(branch < 0, np.interp(soc, (0.1, 0.25), (0.1, 1)), 1)
    return Run(
        name=test.name,
        time_s=time_s,
        drive=Drive(dt_s, mean_c, end_c, test.temperature_c[rows]),
        voltage_v=test.voltage_v[rows],
        soc=soc,
        branch=branch,
        weight=weight,
    )
