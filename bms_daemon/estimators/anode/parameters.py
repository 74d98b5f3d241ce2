"""From a cell's description to the meshes and tables that the kernels read."""

import numpy as np

from bms_daemon.cells.electrochemistry import (
    FARADAY_C_MOL,
    Electrochemistry,
    Electrode,
    Electrolyte,
    Pores,
    Transport,
)
from bms_daemon.cells.expression import Curve, constant
from bms_daemon.estimators.anode.records import (
    DESIGN,
    MATERIAL,
    MAX_SALT,
    MIXED,
    OCP_POINTS,
    ONE_PHASE,
    PER_PHASE,
    RATE_POINTS,
    SHELLS,
    SLICES,
    Record,
    Records,
)
from bms_daemon.estimators.anode.uncertainty import UNCERTAINTY
from bms_daemon.estimators.kernel import Floats
from bms_daemon.settings.anode import Anode

_FALL_ERROR = 1.0  # so a rise of the current takes half of the room, and the next frame shows how
_STEEPEST_OCP_V = 500.0
_SLICE_GROWTH = 1.35
_SHELL_GROWTH = 1.4
_VARIANTS = {"off": ONE_PHASE, "mixed": MIXED, "per-phase": PER_PHASE}

# With nothing to hold back salt or current, all slices act as one: the single-particle model.
_OPEN = Pores(porosity=1.0, efficiency=1.0)
_LOSSLESS = Transport(
    electrolyte=Electrolyte(
        salt_mol_m3=1000,
        transference=1.0,
        conductivity_s_m=constant(1e6),
        diffusivity_m2_s=constant(1e-9),
    ),
    negative=_OPEN,
    separator=_OPEN,
    positive=_OPEN,
    separator_m=1e-5,
    negative_s_m=1e6,
    positive_s_m=1e6,
)


def discretise(
    model: Electrochemistry, settings: Anode, capacity_ah: float, max_charge_a: float
) -> tuple[Records, Records]:
    """One DESIGN, and the MATERIAL of the negative and of the positive."""
    transport = (settings.method == "porous" and model.transport) or _LOSSLESS

    designs = np.zeros(1, DESIGN)
    design = designs.view(np.recarray)[0]
    design.area_m2 = capacity_ah * 3600 / model.capacity_as_m2
    design.capacity_as_m2 = model.capacity_as_m2
    design.reference_k = model.reference_k
    design.plain = transport is _LOSSLESS
    design.fall_error = _FALL_ERROR
    design.contact_ohm_m2 = model.contact_ohm_m2
    for name, value in UNCERTAINTY[model.trust]._asdict().items():
        design[name] = value
    set_limit(designs, settings, max_charge_a)
    _set_electrolyte(design, transport)

    materials = np.zeros(2, MATERIAL)
    for material, electrode, (empty, full), pores, solid_s_m in zip(
        materials.view(np.recarray),
        (model.negative, model.positive),
        model.stoichiometries(np.array([0.0, 1.0])),
        (transport.negative, transport.positive),
        (transport.negative_s_m, transport.positive_s_m),
        strict=True,
    ):
        material.empty, material.swing = empty, full - empty
        _set_slices(material, electrode, pores, solid_s_m)
        material.pores_m[0] += transport.separator.porosity * transport.separator_m / 2
        _set_particle(material, electrode)
        _set_phases(material, electrode, _VARIANTS[settings.phases])
    return designs, materials


def set_limit(designs: Records, settings: Anode, max_charge_a: float) -> None:
    """These may change while the model runs."""
    designs["margin_v"] = settings.margin_v + designs["extra_margin_v"]
    designs["look_ahead_s"] = settings.look_ahead_s
    designs["max_a_m2"] = max_charge_a / designs["area_m2"]


def _set_electrolyte(design: Record, transport: Transport) -> None:
    electrolyte = transport.electrolyte
    salt_mol_m3 = np.linspace(0, MAX_SALT, RATE_POINTS) * electrolyte.salt_mol_m3
    design.separator_path_m = transport.separator_m / transport.separator.efficiency
    design.transference = electrolyte.transference
    design.salt_as_m3 = FARADAY_C_MOL * electrolyte.salt_mol_m3
    design.resistivity_ohm_m = 1 / _sampled(electrolyte.conductivity_s_m, salt_mol_m3, least=1e-3)
    design.conductivity_j_mol = electrolyte.conductivity_j_mol
    design.diffusivity_m2_s = _sampled(electrolyte.diffusivity_m2_s, salt_mol_m3, least=1e-14)
    design.diffusivity_j_mol = electrolyte.diffusivity_j_mol


def _set_slices(material: Record, electrode: Electrode, pores: Pores, solid_s_m: float) -> None:
    depth, bounds = _graded(SLICES, _SLICE_GROWTH)
    material.share = np.diff(bounds)
    material.share_beyond = 1 - bounds[1:-1]
    widths_m = material.share * electrode.thickness_m
    gaps_m = np.diff(depth) * electrode.thickness_m
    material.sites_as_m2 = material.share * electrode.sites_as_m2
    material.exchange_a_m2 = (
        FARADAY_C_MOL * electrode.reaction_mol_m2_s * electrode.surface_m2_m3 * widths_m
    )
    material.reaction_j_mol = electrode.reaction_j_mol
    material.solid_ohm_m2 = gaps_m / solid_s_m
    material.path_m = gaps_m / pores.efficiency
    material.pores_m = widths_m * pores.porosity


def _set_particle(material: Record, electrode: Electrode) -> None:
    radius, bounds = _graded(SHELLS, 1 / _SHELL_GROWTH)
    material.shell_volume = np.diff(bounds**3)
    material.shell_coupling_m2 = (
        3 * bounds[1:-1] ** 2 / np.diff(radius) / electrode.particle_radius_m**2
    )
    stoichiometry = np.linspace(0, 1, RATE_POINTS)
    material.diffusivity_m2_s = _sampled(electrode.diffusivity_m2_s, stoichiometry, least=1e-22)
    material.diffusivity_varies = np.ptp(material.diffusivity_m2_s) > 0
    material.diffusivity_j_mol = electrode.diffusivity_j_mol
    material.ocp_v = _tamed_ocp_v(electrode)
    material.entropic_v_k = _sampled(electrode.entropic_v_k, np.linspace(0, 1, OCP_POINTS))
    material.entropic_v_k = material.entropic_v_k.clip(-0.01, 0.01)


def _set_phases(material: Record, electrode: Electrode, variant: int) -> None:
    if phases := electrode.phases:
        material.variant = variant
        material.phase_diffusivity_m2_s = phases.diffusivities_m2_s
        material.filling_threshold = phases.filling_thresholds
        material.emptying_threshold = phases.emptying_thresholds
        material.transition_per_s = phases.rate_per_s


def _graded(points: int, growth: float) -> tuple[Floats, Floats]:
    """Points from 0 to 1 whose spacing grows geometrically, and the bounds of their volumes."""
    positions = np.concatenate([[0.0], np.cumsum(growth ** np.arange(points - 1))])
    positions /= positions[-1]
    return positions, np.concatenate([[0.0], (positions[1:] + positions[:-1]) / 2, [1.0]])


def _sampled(curve: Curve, x: Floats, least: float = -np.inf) -> Floats:
    """A fit can be undefined outside the range it was made for: hold its last good value there."""
    y = curve(x)
    good = np.isfinite(y) & (y >= least)
    return np.asarray(np.interp(x, x[good], y[good]))


def _tamed_ocp_v(electrode: Electrode) -> Floats:
    """Outside the cell's window, fits reach 1e14 V or turn round. Keep them falling, and finite."""
    x = np.linspace(0, 1, OCP_POINTS)
    ocp_v = _sampled(electrode.ocp_v, x).clip(-100, 100)
    inside = (x[1:] > electrode.min_stoichiometry) & (x[:-1] < electrode.max_stoichiometry)
    steps_v = np.diff(ocp_v).clip(-_STEEPEST_OCP_V * x[1], np.where(inside, np.inf, 0.0))
    tamed_v = np.concatenate([[0.0], np.cumsum(steps_v)])
    middle = np.searchsorted(x, (electrode.min_stoichiometry + electrode.max_stoichiometry) / 2)
    return np.asarray(tamed_v - tamed_v[middle] + ocp_v[middle])
