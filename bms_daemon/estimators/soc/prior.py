"""What the filter believes of a cell before it has heard anything."""

import numpy as np

from bms_daemon.cells.cell import SHIFT_KNOTS, Cell, Uncertainty
from bms_daemon.estimators.kernel import Floats
from bms_daemon.estimators.soc.kalman import (
    ERROR,
    GAP,
    HYSTERESIS,
    LEVEL,
    OFFSET,
    RESISTANCE,
    SHIFT,
    SHRINK,
    SLOW,
    STATES,
)
from bms_daemon.estimators.soc.tuning import TUNING, Tuning

_KNOTS = np.array(SHIFT_KNOTS)


def uncertainty_of(cell: Cell, tuning: Tuning = TUNING) -> Uncertainty:
    """Its file's, or else what is usual for a preset or for a cell from a laboratory."""
    typical = cell.dynamics.typical
    if cell.uncertainty and not typical:
        return cell.uncertainty
    own_curve = cell.measured or not typical
    bow, ends = 4 * _KNOTS * (1 - _KNOTS), (tuning.make_shift_empty, tuning.make_shift_full)
    shift = np.hypot(tuning.make_shift * bow, np.interp(_KNOTS, (0, 1), ends))
    return Uncertainty(
        capacity=tuning.lab_capacity if own_curve else tuning.make_capacity,
        resistance=tuning.make_resistance if typical else tuning.lab_resistance,
        hysteresis=tuning.make_hysteresis if typical else tuning.lab_hysteresis,
        level_v=(tuning.own_level_v if own_curve else tuning.make_level_v)
        if typical
        else tuning.lab_level_v,
        shift=(tuning.lab_shift,) * len(_KNOTS) if own_curve else tuple(shift.tolist()),
    )


def prior_of(cell: Cell, offset_c: float, tuning: Tuning) -> tuple[Floats, Floats]:
    """The mean and covariance for each opinion. They say nothing of SOC."""
    stated = uncertainty_of(cell, tuning)
    mean, sigma = np.zeros(STATES), np.zeros(STATES)
    mean[[SHRINK, RESISTANCE, GAP]] = 1, 1, tuning.gap_at_rest if cell.dynamics.typical else 1
    mean[[SHRINK, RESISTANCE]] = cell.capacity_ah / cell.expected_ah
    sigma[[OFFSET, SHRINK, GAP, LEVEL]] = (
        offset_c,
        stated.capacity,
        stated.hysteresis,
        stated.level_v,
    )
    sigma[[RESISTANCE, SLOW]] = stated.resistance, tuning.slow_share * stated.resistance
    sigma[[HYSTERESIS, ERROR]], sigma[SHIFT:] = 1.0, stated.shift
    together = np.eye(STATES)
    apart = np.abs(_KNOTS[:, None] - _KNOTS) / tuning.shift_span
    together[SHIFT:, SHIFT:] = np.exp(-apart)
    sigmas = np.array([sigma, sigma])
    sigmas[1, LEVEL:] *= tuning.misfit_curve
    covariances = sigmas[:, :, None] * together * sigmas[:, None, :]
    # If an end lies further out, the capacity is larger, and the measured part keeps its charge.
    least, most = max(stated.seen[0], 1e-6), min(stated.seen[1], 1 - 1e-6)
    moving = np.interp(_KNOTS, (0, least), (1, 0)), np.interp(_KNOTS, (most, 1), (1, 0))
    for end, deeper in zip(stated.ends, moving, strict=True):
        change = np.zeros(STATES)
        change[SHRINK], change[SHIFT:] = -end, end * (1 - _KNOTS - deeper)
        covariances += np.outer(change, change)
    return np.array([mean, mean]), covariances
