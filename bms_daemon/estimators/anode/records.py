"""The observer's data, as records of fixed size: numba passes one as a bare pointer.

Each electrode is cut into slices, from the separator (0) to the current collector. Each slice
holds one particle, cut into shells from the centre (0) to the surface. Values sit on the
boundaries and not between them, so the two that matter most, at the separator and at the
particle's surface, need no extrapolation. Currents are per area of electrode.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from bms_daemon.estimators.anode.uncertainty import Uncertainty

Record = Any
"""One element of an array of a type below. Kernels read its fields as attributes."""
Records = NDArray[Any]

SLICES = 6
SHELLS = 10
SURFACE = SHELLS - 1
PHASES = 3
NEGATIVE, POSITIVE = 0, 1
OCP_POINTS = 2049
RATE_POINTS = 257
MAX_SALT = 4.0
"""Salt is counted in multiples of its concentration at rest, and tabulated up to this."""

ONE_PHASE, MIXED, PER_PHASE = 0, 1, 2
SLOWDOWN, SOC_GAP, OFFSET, RESISTANCE = range(4)
ERRORS = 4


def _record(**shapes: int | tuple[int, ...]) -> np.dtype[np.void]:
    return np.dtype([(name, np.float64, shape) for name, shape in shapes.items()], align=True)


_ONE = ()

# What is known of one electrode. All cells share it.
MATERIAL = _record(
    empty=_ONE,  # stoichiometry at SOC 0
    swing=_ONE,  # its change from SOC 0 to 1
    share=SLICES,  # of the electrode's thickness
    share_beyond=SLICES - 1,
    sites_as_m2=SLICES,
    exchange_a_m2=SLICES,  # F k a Δx
    solid_ohm_m2=SLICES - 1,  # from each slice to the next
    path_m=SLICES - 1,  # the same distance through the pores, over their efficiency
    pores_m=SLICES,  # electrolyte volume per area; slice 0 has half of the separator's too
    shell_volume=SHELLS,  # share of the particle
    shell_coupling_m2=SHELLS - 1,  # 3 r² / (R³ Δr) to the next shell, per m²
    ocp_v=OCP_POINTS,
    entropic_v_k=OCP_POINTS,
    diffusivity_m2_s=RATE_POINTS,
    diffusivity_varies=_ONE,
    diffusivity_j_mol=_ONE,
    reaction_j_mol=_ONE,
    variant=_ONE,  # ONE_PHASE, MIXED or PER_PHASE
    phase_diffusivity_m2_s=PHASES,
    filling_threshold=PHASES - 1,
    emptying_threshold=PHASES - 1,
    transition_per_s=_ONE,
    # At the present temperature:
    diffusivity_factor=_ONE,
    reaction_factor=_ONE,
    # The particles' matrix where D is constant, as last factorised:
    spread_m2=_ONE,  # D Δt
    own_share=SHELLS,
    inner_share=SHELLS,
    coupling=SHELLS,
    surface_m2_as=SLICES,
)

# What is known of the cell as a whole, and the settings.
DESIGN = _record(
    area_m2=_ONE,
    capacity_as_m2=_ONE,
    reference_k=_ONE,
    separator_path_m=_ONE,
    transference=_ONE,
    salt_as_m3=_ONE,  # F c at rest
    resistivity_ohm_m=RATE_POINTS,
    conductivity_j_mol=_ONE,
    diffusivity_m2_s=RATE_POINTS,
    diffusivity_j_mol=_ONE,
    contact_ohm_m2=_ONE,
    plain=_ONE,
    margin_v=_ONE,
    look_ahead_s=_ONE,
    fall_error=_ONE,  # the share by which a forecast fall of the potential may be too small
    max_a_m2=_ONE,
    **dict.fromkeys(Uncertainty._fields, _ONE),
    # Where the next search for the limit starts:
    last_limit_a_m2=_ONE,
    last_worst_cell=_ONE,
    # At the present temperature:
    warming_k=_ONE,
    thermal_v=_ONE,  # 2RT/F
    resistivity_factor=_ONE,
    diffusivity_factor=_ONE,
)

# The state of one electrode of one cell.
ELECTRODE = _record(
    lithium=(SHELLS, SLICES),  # stoichiometry
    salt=SLICES,
    inflow_a_m2=_ONE,  # lithium going into the electrode
    reaction_a_m2=SLICES,  # and into each slice's particles
    potential_v=SLICES,  # solid against electrolyte, which is against Li/Li+
    kinetics=_ONE,  # exchange current over that of the parameters
    # Working values:
    coupling=(SHELLS, SLICES),
    surface_m2_a=SLICES,  # rise of the surface stoichiometry over this step, per reaction current
    salt_coupling=SLICES,
    pore_ohm_m2=SLICES - 1,
    salt_v=SLICES - 1,
    exchange_a_m2=SLICES,
    slope_ohm_m2=SLICES,
    known_ratio=SLICES,  # a recent argument of the logarithm, and its value
    known_log=SLICES,
    imbalance_v=SLICES - 1,
    pivot=SLICES - 1,
    shift_a_m2=SLICES + 1,
)

# The three phases in one cell's positive particles.
SPINEL = _record(
    fraction=(PHASES, SHELLS, SLICES),
    lithium=(PHASES, SHELLS, SLICES),
    coupling=(PHASES, SHELLS, SLICES),
    surface_m2_a=(PHASES, SLICES),
)

# What has been learned about one cell.
BELIEF = _record(
    started=_ONE,
    soc=_ONE,  # of the model
    charged_soc=_ONE,  # since the last rest or discharge
    voltage_v=_ONE,  # of the model
    error=ERRORS,
    covariance=(ERRORS, ERRORS),
    unmodelled_v=_ONE,  # the reported potential less the model's, for the look-ahead
    # Working values:
    effect_v=ERRORS,
    spread=ERRORS,
)
