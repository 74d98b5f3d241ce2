"""Tells a cell whose charge is not what was counted from a model that does not fit the cell.

A wrong model is wrong for every cell of the string, and is as wrong each time at one SOC. So the
charge is at fault if a cell differs from the others, or from what it showed near this SOC before.
"""

import numpy as np

from bms_daemon.cells.cell import SHIFT_KNOTS
from bms_daemon.estimators.kernel import Floats, kernel
from bms_daemon.estimators.soc.circuit import parts_at
from bms_daemon.estimators.soc.kalman import ERROR, LEVEL, RESISTANCE, SHIFT, SOC, STATES, Window
from bms_daemon.estimators.soc.mixture import FITS, MISFITS, Beliefs, pull
from bms_daemon.estimators.soc.tuning import Tuning

SURPRISES, SINCE_FIT, FRESH, DRIFT = range(4)
"""For each cell: the case against its SOC, which is made at 1; the SOC counted since its voltage
last fitted at a low current; 1 until a given start is borne out; and its error over hours."""
_FITS_WITHIN = 0.5  # of the misfit that is a surprise


@kernel
def share_curve(beliefs: Beliefs, means: Floats, tuning: Tuning) -> None:
    """The cells are of one make. What one has put down to its curve, and most have not, is SOC."""
    cells = len(means)
    column = np.zeros(cells)
    for state in range(LEVEL, STATES):
        for n in range(cells):
            column[n] = means[n, state]
        usual = _middle(column)
        leeway = tuning.own_level_v if state == LEVEL else tuning.own_shift
        for n in range(cells):
            apart = usual - means[n, state]
            if abs(apart) > leeway:
                pull(beliefs, n, state, 0.5 * (apart - leeway if apart > 0 else apart + leeway))


@kernel
def _middle(values: Floats) -> float:
    """The median, by Wirth's selection, which reorders them. numpy's takes seconds to compile."""
    middle, first, last = len(values) // 2, 0, len(values) - 1
    while first < last:
        pivot, i, j = values[middle], first, last
        while i <= j:
            while values[i] < pivot:
                i += 1
            while pivot < values[j]:
                j -= 1
            if i <= j:
                values[i], values[j] = values[j], values[i]
                i, j = i + 1, j - 1
        first, last = i if j < middle else first, j if middle < i else last
    return float(values[middle])


@kernel
def _rest_v(curves: Floats, mean: Floats, soc: float, window: Window) -> float:
    """On the curve as it has been learnt, near enough."""
    nearest = 0
    for k in range(len(SHIFT_KNOTS)):
        if SHIFT_KNOTS[k] + mean[SHIFT + k] < soc + 0.05:
            nearest = k
    return parts_at(curves, soc - mean[SHIFT + nearest], 25.0, window.drives_c).rest_v


@kernel
def count_surprises(
    watched: Floats,
    misfits: Floats,
    means: Floats,
    curves: Floats,
    cells: Floats,
    window: Window,
    tuning: Tuning,
) -> bool:
    """True if some cell's voltage has now spoken against its SOC for long enough.

    `cells` has two rows: each cell's charge, and its voltage.
    """
    moved, cells_v = cells[0], cells[1]
    usual_v, usual_soc = _middle(np.copy(cells_v)), _middle(np.copy(means[:, SOC]))
    strained, charging, lost = 0, False, False
    for n in range(len(moved)):
        strained += misfits[n, FITS] > _FITS_WITHIN * tuning.lost_sigmas
    for drive_c in window.drives_c:
        charging |= drive_c > tuning.hard_charge_c
    for n in range(len(moved)):
        mean, own, soc = means[n], watched[n], means[n, SOC]
        own[SINCE_FIT] += moved[n]
        own[DRIFT] += min(window.duration_s / tuning.drift_s, 1.0) * (mean[ERROR] - own[DRIFT])
        drop_v = abs(parts_at(curves, soc, window.temperature_c, window.drives_c).drop_v)
        calm, fresh, reach = drop_v < tuning.calm_drop_v, own[FRESH] > 0, 2 * tuning.near_fit
        leeway_v = tuning.peer_v + 2 * drop_v * max(mean[RESISTANCE], 1.0)
        leeway_v += _rest_v(curves, mean, soc + reach, window)
        leeway_v -= _rest_v(curves, mean, soc - reach, window)
        is_alike = len(moved) > 2 and abs(soc - usual_soc) < tuning.near_fit
        against = is_alike and abs(cells_v[n] - usual_v) > leeway_v
        if misfits[n, FITS] > tuning.lost_sigmas:
            against |= calm and abs(own[SINCE_FIT]) < tuning.near_fit
            against |= (calm or fresh) and misfits[n, MISFITS] > tuning.lost_sigmas
            against |= 2 * strained < len(moved)
        if against and not charging:
            own[SURPRISES] += 1.001 / (tuning.doubted_windows if fresh else tuning.lost_windows)
            lost |= own[SURPRISES] > 1
        elif misfits[n, FITS] < _FITS_WITHIN * tuning.lost_sigmas:
            own[SURPRISES] = own[FRESH] = 0.0
            own[SINCE_FIT] *= not calm
    return lost
