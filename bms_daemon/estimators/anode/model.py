"""One cell of the Doyle-Fuller-Newman model. Current is positive when charging."""

import math
from typing import NamedTuple

from bms_daemon.cells.electrochemistry import FARADAY_C_MOL, GAS_J_MOL_K
from bms_daemon.estimators.anode.electrolyte import diffuse_salt, ionic_path
from bms_daemon.estimators.anode.particle import sweep_electrode_in, sweep_electrode_out, sweep_in
from bms_daemon.estimators.anode.phases import (
    start_phases,
    sweep_phases_in,
    sweep_phases_out,
    transform,
)
from bms_daemon.estimators.anode.reaction import collector_v, react, set_inflow
from bms_daemon.estimators.anode.records import ONE_PHASE, PER_PHASE, SHELLS, SLICES, Record
from bms_daemon.estimators.kernel import kernel

# Salt and reaction take turns, which is stable only while a step is short.
MAX_STEP_S = 5.0
_STEADY_V = 0.001


class Cell(NamedTuple):
    """The records that make up one cell."""

    design: Record
    negative_material: Record
    positive_material: Record
    negative: Record
    positive: Record
    spinel: Record
    belief: Record


@kernel
def set_temperature(
    design: Record, negative_material: Record, positive_material: Record, temperature_c: float
) -> None:
    """Scale every rate by Arrhenius' law, exp(E/R (1/T_ref − 1/T))."""
    kelvin = temperature_c + 273.15
    mol_j = (1 / design.reference_k - 1 / kelvin) / GAS_J_MOL_K
    design.warming_k = kelvin - design.reference_k
    design.thermal_v = 2 * GAS_J_MOL_K * kelvin / FARADAY_C_MOL
    design.resistivity_factor = math.exp(-design.conductivity_j_mol * mol_j)
    design.diffusivity_factor = math.exp(design.diffusivity_j_mol * mol_j)
    for material in (negative_material, positive_material):
        material.diffusivity_factor = math.exp(material.diffusivity_j_mol * mol_j)
        material.reaction_factor = math.exp(material.reaction_j_mol * mol_j)


@kernel
def stoichiometry(material: Record, soc: float) -> float:
    return float(material.empty + material.swing * soc)


@kernel
def rest_at(cell: Cell, soc: float) -> None:
    _rest(cell.negative, stoichiometry(cell.negative_material, soc))
    _rest(cell.positive, stoichiometry(cell.positive_material, soc))
    start_phases(cell.positive_material, cell.spinel, stoichiometry(cell.positive_material, soc))
    cell.belief.soc = soc


@kernel
def _rest(electrode: Record, x: float) -> None:
    electrode.kinetics, electrode.inflow_a_m2 = 1.0, 0.0
    for k in range(SLICES):
        electrode.salt[k] = 1.0
        electrode.reaction_a_m2[k] = 0.0
        for i in range(SHELLS):
            electrode.lithium[i, k] = x


@kernel
def shift_soc(cell: Cell, change: float) -> None:
    """Move lithium from one electrode to the other, and leave the gradients as they are."""
    _add_lithium(cell.negative, cell.negative_material.swing * change)
    _add_lithium(cell.positive, cell.positive_material.swing * change)
    cell.belief.soc += change


@kernel
def _add_lithium(electrode: Record, change: float) -> None:
    # One flat loop, which the compiler vectorises.
    x = electrode.lithium.flat
    for n in range(SHELLS * SLICES):
        x[n] += change


@kernel
def advance_electrode(design: Record, material: Record, electrode: Record, dt_s: float) -> None:
    sweep_electrode_out(material, electrode, dt_s)
    react(design, material, electrode)
    sweep_electrode_in(material, electrode)


@kernel
def _advance_spinel(cell: Cell, dt_s: float) -> None:
    material, electrode = cell.positive_material, cell.positive
    transform(material, cell.spinel, electrode, dt_s)
    sweep_phases_out(material, cell.spinel, electrode, dt_s)
    react(cell.design, material, electrode)
    if material.variant == PER_PHASE:
        sweep_phases_in(cell.spinel, electrode)
    else:
        sweep_in(electrode.lithium, electrode.coupling)


@kernel
def advance(cell: Cell, current_a_m2: float, dt_s: float, max_step_s: float) -> None:
    design, negative_material, positive_material, negative, positive = cell[:5]
    steps = math.ceil(dt_s / max_step_s)
    set_inflow(negative_material, negative, current_a_m2)
    set_inflow(positive_material, positive, -current_a_m2)
    for _ in range(steps):
        step_s = dt_s / steps
        diffuse_salt(design, negative_material, positive_material, negative, positive, step_s)
        advance_electrode(design, negative_material, negative, step_s)
        if positive_material.variant == ONE_PHASE:
            advance_electrode(design, positive_material, positive, step_s)
        else:
            _advance_spinel(cell, step_s)
    cell.belief.soc += current_a_m2 * dt_s / design.capacity_as_m2


@kernel
def terminal_v(cell: Cell, current_a_m2: float, advanced: bool) -> float:
    """Settle both electrodes' potentials at this current, and return the cell's voltage.

    Just after `advance` at nearly the same current, following their slopes is enough.
    """
    design, negative_material, positive_material, negative, positive = cell[:5]
    moved_v = set_inflow(negative_material, negative, current_a_m2)
    moved_v += set_inflow(positive_material, positive, -current_a_m2)
    if moved_v > _STEADY_V or not advanced:
        react(design, negative_material, negative)
        react(design, positive_material, positive)
    separator_ohm_m2, salt_v = ionic_path(
        design, negative.salt[0], positive.salt[0], design.separator_path_m
    )
    between_v: float = current_a_m2 * (separator_ohm_m2 + design.contact_ohm_m2) + salt_v
    return (
        collector_v(positive_material, positive)
        + between_v
        - collector_v(negative_material, negative)
    )
