"""How well a cell predicts the voltage of a day that it was not fitted to."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from bms_daemon.cells.cell import Cell
from bms_daemon.estimators.soc.tuning import TUNING
from bms_daemon.offline.cell_model_fit import FIRST_DROP, curves_of
from bms_daemon.offline.cell_rows import CellTest, Rows, Shape

LEAD_IN_S = 12 * 3600.0
"""The hysteresis and the slow drop follow from what came before."""


def prediction_error_v(cell: Cell, test: CellTest, test_ah: float, day: NDArray[np.bool_]) -> float:
    """The mean error, from the current alone. `test_ah` is the capacity behind the test's SOC.

    The cell may choose what the SOC filter would find for it: the day's first SOC, the curve's
    level and a factor on the drop. So a fit wins by its shape, or not at all.
    """
    first_s, last_s = test.time_s[day][[0, -1]]
    near = (test.time_s >= first_s - LEAD_IN_S) & (test.time_s <= last_s)
    part = replace(test, left_out=~day).part(near)
    counted = (part.charge_ah - part.charge_ah[-1]) / cell.capacity_ah
    last = 1 - (1 - part.soc[-1]) * test_ah / cell.capacity_ah
    rows, dynamics = Rows(replace(part, soc=last + counted), cell.capacity_ah), cell.dynamics
    shape = Shape(*(getattr(dynamics, name) for name in Shape._fields))
    curves = curves_of(cell, TUNING.gap_at_rest if dynamics.typical else 1.0)
    soc = rows.soc

    def error_v(shift: float) -> float:
        rows.soc = soc + shift
        design = rows.design(shape)[np.flatnonzero(rows.used)]
        missed_v = rows.voltage_v[rows.used] - design @ curves
        free = np.column_stack(
            [np.ones(len(missed_v)), design[:, FIRST_DROP:] @ curves[FIRST_DROP:]]
        )
        return float(
            np.abs(missed_v - free @ np.linalg.lstsq(free, missed_v, rcond=None)[0]).mean()
        )

    rough = min(np.linspace(-0.24, 0.24, 25).tolist(), key=error_v)
    return min(map(error_v, (rough + np.linspace(-0.014, 0.014, 15)).tolist()))
