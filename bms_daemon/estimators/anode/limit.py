"""The largest charge current that a cell could take for the next few seconds."""

from bms_daemon.estimators.anode.deviation import sigma_v
from bms_daemon.estimators.anode.electrolyte import diffuse_salt
from bms_daemon.estimators.anode.lookup import open_circuit
from bms_daemon.estimators.anode.model import Cell, advance_electrode
from bms_daemon.estimators.anode.reaction import set_inflow
from bms_daemon.estimators.anode.records import (
    NEGATIVE,
    POSITIVE,
    SLICES,
    SURFACE,
    Records,
)
from bms_daemon.estimators.kernel import kernel

SIGMAS = 2.0
_CLOSE_V = 4e-4
_MAX_TRIALS = 20
_ALIKE = 0.005  # of the rate of reaction, or of the free sites; each is worth less than _CLOSE_V

Standing = tuple[float, float, float]


@kernel
def standing(cell: Cell, potential_v: float, sigma_v: float) -> Standing:
    """What gives a cell room: its potential, the speed of its negative, and free sites there."""
    room_v = potential_v - max(cell.design.margin_v, SIGMAS * sigma_v)
    return room_v, cell.negative.kinetics, 1 - cell.negative.lithium[SURFACE, 0]


@kernel
def is_no_worse(cell: Standing, other: Standing) -> bool:
    """If so, any current that suits the other suits this cell, and it needs no look-ahead."""
    return (
        cell[0] >= other[0] - _CLOSE_V
        and cell[1] >= other[1] * (1 - _ALIKE)
        and cell[2] >= other[2] * (1 - _ALIKE)
    )


@kernel
def headroom_v(cell: Cell, copies: Records, current_a_m2: float, horizon_s: float) -> float:
    """How far the potential would stay above its margin, after `horizon_s` at this current.

    The margin widens to two standard deviations. The positive matters only as a source of salt.
    """
    design, negative_material, positive_material = cell[:3]
    copies[NEGATIVE] = cell.negative
    negative, positive = copies[NEGATIVE], copies[POSITIVE]
    for k in range(SLICES):
        positive.salt[k] = cell.positive.salt[k]
        positive.reaction_a_m2[k] = -current_a_m2 * positive_material.share[k]
    set_inflow(negative_material, negative, current_a_m2)
    diffuse_salt(design, negative_material, positive_material, negative, positive, horizon_s)
    advance_electrode(design, negative_material, negative, horizon_s)
    margin_v = max(design.margin_v, SIGMAS * sigma_v(cell, negative))
    # The voltage has not yet shown how the cell takes a larger current, so it gets there in steps.
    rest_v = open_circuit(design, negative_material, cell.negative.lithium[SURFACE, 0])[0]
    fall_v = min(cell.negative.potential_v[0], rest_v) - negative.potential_v[0]
    margin_v += design.fall_error * max(fall_v, 0.0)
    return float(negative.potential_v[0] + cell.belief.unmodelled_v - margin_v)


@kernel
def allowed_a_m2(cell: Cell, copies: Records, ceiling_a_m2: float, horizon_s: float) -> float:
    """`ceiling_a_m2` if the cell has room for it; otherwise the current that uses all its room.

    The root stays bracketed (regula falsi, Illinois variant), and the safe end is returned.
    """
    # The last limit usually still fits, which one trial shows.
    last = min(cell.design.last_limit_a_m2, ceiling_a_m2)
    last_v = headroom_v(cell, copies, last, horizon_s)
    if last_v >= 0 and (last == ceiling_a_m2 or last_v <= _CLOSE_V):
        return float(last)
    if last_v >= 0:
        low, low_v = last, last_v
        high, high_v = ceiling_a_m2, headroom_v(cell, copies, ceiling_a_m2, horizon_s)
        if high_v >= 0:
            return ceiling_a_m2
    else:
        high, high_v = last, last_v
        low, low_v = 0.0, headroom_v(cell, copies, 0.0, horizon_s)
        if not low_v > _CLOSE_V:
            return 0.0

    aim_v = _CLOSE_V / 2
    over_v, under_v, last_side = low_v - aim_v, aim_v - high_v, 0
    for _ in range(_MAX_TRIALS):
        trial = low + (high - low) * over_v / (over_v + under_v)
        miss_v = headroom_v(cell, copies, trial, horizon_s) - aim_v
        if abs(miss_v) <= aim_v:
            return float(trial)
        if miss_v > 0:
            low, over_v = trial, miss_v
            under_v /= 2 if last_side > 0 else 1
        else:
            high, under_v = trial, -miss_v
            over_v /= 2 if last_side < 0 else 1
        last_side = 1 if miss_v > 0 else -1
    return float(low)
