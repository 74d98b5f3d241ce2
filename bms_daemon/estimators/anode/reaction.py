"""How an electrode's current divides among its slices.

Slice k takes the current j_k, at the potential (solid against electrolyte) of Butler and Volmer:

    φ_k = U(x_k) − (2RT/F) asinh(j_k / 2 j0_k)        j0 = F k a Δz √(c x (1 − x))

Of the electrode's current I, the part i_k that passes beyond slice k flows in the pores, and the
rest in the solid. The two paths must arrive at the same potential:

    φ_(k+1) − φ_k = i_k R_pore − (I − i_k) R_solid − (2RT/F) (1 − t⁺) Δc / c

Newton's method works on the i_k. So the j_k always sum to I, and lithium is conserved even by an
iteration that has not converged.
"""

import math

from bms_daemon.estimators.anode.electrolyte import LEAST_SALT, ionic_path
from bms_daemon.estimators.anode.lookup import open_circuit
from bms_daemon.estimators.anode.records import SLICES, SURFACE, Record
from bms_daemon.estimators.kernel import kernel

_LEAST_OCCUPANCY = 1e-4  # x (1 − x), so that a full or empty surface can still react
_LINEAR_V = 0.002  # a Newton step this small leaves an error of some tens of µV
_MAX_TRIALS = 60
_SERIES_REACH = 0.02  # within it the series is right to 1e-9


@kernel
def set_inflow(material: Record, electrode: Record, inflow_a_m2: float) -> float:
    """Spread a change in the electrode's current evenly, as a first guess.

    `inflow_a_m2` is positive when lithium enters. Returns the largest change of potential.
    """
    if inflow_a_m2 == electrode.inflow_a_m2:
        return 0.0
    electrode.shift_a_m2[0] = inflow_a_m2 - electrode.inflow_a_m2
    for k in range(SLICES - 1):
        electrode.shift_a_m2[k + 1] = electrode.shift_a_m2[0] * material.share_beyond[k]
    electrode.inflow_a_m2 = inflow_a_m2
    largest_v = _move(electrode, 1.0)
    electrode.shift_a_m2[0] = 0.0
    return largest_v


@kernel
def react(design: Record, material: Record, electrode: Record) -> None:
    """Find `reaction_a_m2` and `potential_v`, and bring the particles' surface up to date."""
    for k in range(SLICES - 1):
        electrode.pore_ohm_m2[k], electrode.salt_v[k] = ionic_path(
            design, electrode.salt[k], electrode.salt[k + 1], material.path_m[k]
        )
    least_error, stride = math.inf, 0.0
    for _ in range(_MAX_TRIALS):
        _set_potentials(design, material, electrode)
        error = _imbalance(material, electrode)
        if error >= least_error:
            # asinh flattens and U has knees, so a full step can overshoot: take half of it back.
            stride /= 2
            _move(electrode, -stride)
            continue
        least_error, stride = error, 1.0
        _set_newton_step(material, electrode)
        if _move(electrode, stride) < _LINEAR_V:
            break
    for k in range(SLICES):
        electrode.lithium[SURFACE, k] += electrode.surface_m2_a[k] * electrode.reaction_a_m2[k]
        electrode.surface_m2_a[k] = 0.0


@kernel
def _set_potentials(design: Record, material: Record, electrode: Record) -> None:
    """φ_k, and its slope −dφ_k/dj_k, which is kept positive so that Newton's matrix is too."""
    speed = 2 * material.reaction_factor * electrode.kinetics
    for k in range(SLICES):
        j, rise = electrode.reaction_a_m2[k], electrode.surface_m2_a[k]
        x = electrode.lithium[SURFACE, k] + rise * j
        ocp_v, ocp_slope_v = open_circuit(design, material, x)
        occupancy = max(x * (1 - x), _LEAST_OCCUPANCY)
        salt = max(electrode.salt[k], LEAST_SALT)
        exchange = speed * material.exchange_a_m2[k] * math.sqrt(salt * occupancy)
        crowding = j * rise * (x - 0.5) if occupancy > _LEAST_OCCUPANCY else 0.0
        root = math.sqrt(j * j + exchange * exchange)
        asinh = math.copysign(_log_ratio(electrode, k, abs(j) + root, exchange), j)
        electrode.exchange_a_m2[k] = exchange / 2
        electrode.potential_v[k] = ocp_v - design.thermal_v * asinh
        reaction_ohm_m2 = design.thermal_v * (occupancy + max(crowding, 0.0)) / (occupancy * root)
        electrode.slope_ohm_m2[k] = reaction_ohm_m2 + max(-ocp_slope_v, 0.0) * rise


@kernel
def _log_ratio(electrode: Record, k: int, above: float, below: float) -> float:
    """ln(above / below). It moves little between steps, and a series is cheaper than libm."""
    near = electrode.known_ratio[k] * below
    z = (above - near) / (above + near)
    if abs(z) < _SERIES_REACH:
        return float(electrode.known_log[k] + z * (2 + z * z * (2 / 3)))
    electrode.known_ratio[k] = above / below
    electrode.known_log[k] = math.log(above / below)
    return float(electrode.known_log[k])


@kernel
def _imbalance(material: Record, electrode: Record) -> float:
    """Set how far each pair of slices is from balance, and return the sum of squares."""
    in_pores_a_m2, squares = electrode.inflow_a_m2, 0.0
    for k in range(SLICES - 1):
        in_pores_a_m2 -= electrode.reaction_a_m2[k]
        electrode.imbalance_v[k] = (
            electrode.potential_v[k + 1]
            - electrode.potential_v[k]
            - in_pores_a_m2 * electrode.pore_ohm_m2[k]
            + (electrode.inflow_a_m2 - in_pores_a_m2) * material.solid_ohm_m2[k]
            + electrode.salt_v[k]
        )
        squares += electrode.imbalance_v[k] ** 2
    return squares


@kernel
def _set_newton_step(material: Record, electrode: Record) -> None:
    """Solve the tridiagonal system. `shift_a_m2[k]` is the change in the current into slice k."""
    slope, shift = electrode.slope_ohm_m2, electrode.shift_a_m2
    ratio = 0.0
    for k in range(SLICES - 1):
        loop_ohm_m2 = electrode.pore_ohm_m2[k] + material.solid_ohm_m2[k] + slope[k + 1]
        inverse = 1 / (loop_ohm_m2 + slope[k] * (1 - ratio))
        shift[k + 1] = (electrode.imbalance_v[k] + slope[k] * shift[k]) * inverse
        ratio = electrode.pivot[k] = slope[k + 1] * inverse
    for k in range(SLICES - 2, 0, -1):
        shift[k] += electrode.pivot[k - 1] * shift[k + 1]


@kernel
def _move(electrode: Record, stride: float) -> float:
    """Go `stride` times the Newton step, and return the largest change of potential."""
    largest_v = 0.0
    for k in range(SLICES):
        change_a_m2 = stride * (electrode.shift_a_m2[k] - electrode.shift_a_m2[k + 1])
        change_v = electrode.slope_ohm_m2[k] * change_a_m2
        electrode.reaction_a_m2[k] += change_a_m2
        electrode.potential_v[k] -= change_v
        largest_v = max(largest_v, abs(change_v))
    return largest_v


@kernel
def collector_v(material: Record, electrode: Record) -> float:
    """The current collector against the electrolyte at the separator."""
    potential_v: float = electrode.potential_v[0]
    in_solid_a_m2 = 0.0
    for k in range(SLICES - 1):
        in_solid_a_m2 += electrode.reaction_a_m2[k]
        potential_v -= in_solid_a_m2 * material.solid_ohm_m2[k]
    return potential_v
