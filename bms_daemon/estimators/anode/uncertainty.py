"""How far parameters may be from the real cell, by where they come from."""

import math
from typing import NamedTuple

from bms_daemon.cells.electrochemistry import Trust


class Uncertainty(NamedTuple):
    offset_sigma_v: float
    """Of the open-circuit voltage."""
    highest_offset_v: float
    """How much of a high voltage that error may explain."""
    resistance_sigma: float
    """Relative, of all overvoltage outside the negative's reaction."""
    surface_sigma: float
    """Relative, of the positive's surface stoichiometry less its mean."""
    knee_reach_soc: float
    """How much sooner than expected the positive may turn steep."""
    model_sigma_v: float
    """Of the anode potential, when all else is known."""
    hidden_sigma_v: float
    """Of the ageing that an error in the voltage under load can hide."""
    crowding: float
    """The share by which the anode's surface may run further ahead of its particle's mean."""
    crowding_per_slowdown: float
    """How that share grows with the logarithm of the slowdown that has been found."""
    extra_margin_v: float


# Published graphite curves are taken in discharge. In charge an LG M50's lies up to 13 mV lower.
_BRANCH_SIGMA_V = 0.0065
MOST_CROWDING = 0.5

UNCERTAINTY = {
    Trust.GENERIC: Uncertainty(
        offset_sigma_v=0.030,
        highest_offset_v=math.inf,
        resistance_sigma=0.5,
        surface_sigma=0.5,
        knee_reach_soc=0.10,
        model_sigma_v=math.hypot(0.008, _BRANCH_SIGMA_V),
        hidden_sigma_v=0.018,
        crowding=MOST_CROWDING,
        crowding_per_slowdown=0.0,
        extra_margin_v=0.010,
    ),
    # A measured LG M50 charges 23 to 40 mV below its published file.
    Trust.PUBLISHED: Uncertainty(
        offset_sigma_v=0.025,
        highest_offset_v=0.004,
        resistance_sigma=0.01,
        surface_sigma=0.02,
        knee_reach_soc=0.02,
        model_sigma_v=math.hypot(0.002, _BRANCH_SIGMA_V),
        hidden_sigma_v=0.0145,
        crowding=MOST_CROWDING,
        crowding_per_slowdown=0.0,
        extra_margin_v=0.0,
    ),
    Trust.FITTED: Uncertainty(
        offset_sigma_v=0.005,
        highest_offset_v=0.020,
        resistance_sigma=0.03,
        surface_sigma=0.05,
        knee_reach_soc=0.03,
        model_sigma_v=math.hypot(0.002, _BRANCH_SIGMA_V),
        hidden_sigma_v=0.0,
        crowding=0.0,
        crowding_per_slowdown=1.0,  # the worst sets are crowded already
        extra_margin_v=0.005,
    ),
    Trust.CHECKED: Uncertainty(
        offset_sigma_v=0.002,
        highest_offset_v=0.006,
        resistance_sigma=0.01,
        surface_sigma=0.02,
        knee_reach_soc=0.02,
        model_sigma_v=0.002,
        hidden_sigma_v=0.0,
        crowding=0.0,
        crowding_per_slowdown=2.0,
        extra_margin_v=0.0,
    ),
}
