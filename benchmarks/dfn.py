"""PyBaMM's DFN model as the reference cell. Current is positive when charging."""

import os
import tempfile
import warnings
from pathlib import Path
from unittest import mock

import numpy as np

os.environ["PYBAMM_DISABLE_TELEMETRY"] = "true"

import pybamm

from bms_daemon.cells.electrochemistry import (
    FARADAY_C_MOL,
    GAS_J_MOL_K,
    Electrochemistry,
    Electrode,
    Electrolyte,
    Pores,
    Transport,
)
from bms_daemon.cells.expression import Table
from tests.support.anode import Log

DATA = Path(os.environ.get("BMSD_DATA", Path(__file__).parents[2] / "shared" / "data"))
BPX_FILES = {
    "LG M50": "cells/lg_m50_BPX.json",
    "NMC pouch": "cells/nmc_pouch_cell_BPX.json",
    "LFP 18650": "cells/lfp_18650_cell_BPX.json",
}
FINE_MESH = {"x_n": 30, "x_s": 10, "x_p": 30, "r_n": 30, "r_p": 30}
# Slow graphite needs many shells.
CHARGE_MESH = {"x_n": 15, "x_s": 5, "x_p": 10, "r_n": 50, "r_p": 15}
ANODE = "Negative electrode surface potential difference at separator interface [V]"
REFERENCE_K = 298.15

# Ways in which a cell can be worse than its parameters say: a parameter and its factor.
AGEING = {
    "negative 3x slower": ("Negative electrode exchange-current density [A.m-2]", 1 / 3),
    "positive 3x slower": ("Positive electrode exchange-current density [A.m-2]", 1 / 3),
    "negative diffusion halved": ("Negative particle diffusivity [m2.s-1]", 1 / 2),
    "electrolyte 30 % worse": ("Electrolyte conductivity [S.m-1]", 0.7),
    "10 % of negative lost": ("Negative electrode active material volume fraction", 0.9),
}


def from_bpx(path):
    """Read by PyBaMM's own parser, which leaves temporary files behind."""
    with (
        tempfile.TemporaryDirectory() as folder,
        mock.patch.object(tempfile, "tempdir", folder),
        warnings.catch_warnings(action="ignore"),
    ):
        return pybamm.ParameterValues.create_from_bpx(path)


def prepared(values, model, soc, temperature_c, ageing=None):
    """A copy of `values` at rest, with SOC as `model` counts it."""
    values = values.copy()
    for side, x in zip(("negative", "positive"), model.stoichiometries(soc), strict=True):
        sites_mol_m3 = values[f"Maximum concentration in {side} electrode [mol.m-3]"]
        values[f"Initial concentration in {side} electrode [mol.m-3]"] = x * sites_mol_m3
    values["Ambient temperature [K]"] = values["Initial temperature [K]"] = temperature_c + 273.15
    if ageing:
        name, factor = AGEING[ageing]
        new = values[name]
        values[name] = (lambda *args: factor * new(*args)) if callable(new) else factor * new
    return values


def simulation(values, mesh=FINE_MESH, **options):
    return pybamm.Simulation(
        pybamm.lithium_ion.DFN(), parameter_values=values, var_pts=mesh, **options
    )


class SteppedCell:
    """Takes one current at a time, as a battery on a charger does."""

    def __init__(self, values, mesh=FINE_MESH):
        values = values.copy()
        values["Current function [A]"] = "[input]"
        values["Upper voltage cut-off [V]"] += 0.3  # the BMS has to stop the charge, not PyBaMM
        solver = pybamm.IDAKLUSolver(output_variables=["Voltage [V]", ANODE])
        self._simulation = simulation(values, mesh, solver=solver)
        self.step(0.0, 1.0)

    def step(self, current_a, dt_s):
        inputs = {"Current function [A]": -current_a}
        solution = self._simulation.step(dt_s, inputs=inputs, save=False)
        self.voltage_v = float(solution["Voltage [V]"].entries[-1])
        self.anode_v = float(solution[ANODE].entries[-1])


def experiment(values, steps, period_s=1, mesh=FINE_MESH):
    run = simulation(values, mesh, experiment=pybamm.Experiment(steps, period=period_s))
    solution = run.solve(calc_esoh=False)
    return Log(
        solution.t,
        -solution["Current [A]"].entries,
        solution["Voltage [V]"].entries,
        solution["Volume-averaged cell temperature [C]"].entries,
        solution[ANODE].entries,
    )


def built_in(name):
    """One of PyBaMM's own parameter sets, and the same cell as a BPX file would describe it."""
    values = pybamm.ParameterValues(name)
    values["Thermodynamic factor"] = 1.0  # BPX has none
    x_empty, x_full, y_full, y_empty = pybamm.lithium_ion.get_min_max_stoichiometries(values)
    salt_mol_m3 = values["Initial concentration in electrolyte [mol.m-3]"]
    salts = np.linspace(0.02, 4, 100) * salt_mol_m3
    conductivity = _arrhenius(values, "Electrolyte conductivity [S.m-1]", salts)
    diffusivity = _arrhenius(values, "Electrolyte diffusivity [m2.s-1]", salts)
    return values, Electrochemistry(
        title=name,
        area_m2=values.evaluate(pybamm.LithiumIonParameters().A_cc),
        lower_v=values["Lower voltage cut-off [V]"],
        upper_v=values["Upper voltage cut-off [V]"],
        negative=_electrode(values, "Negative", x_empty, x_full),
        positive=_electrode(values, "Positive", y_full, y_empty),
        transport=Transport(
            electrolyte=Electrolyte(
                salt_mol_m3=salt_mol_m3,
                transference=values["Cation transference number"],
                conductivity_s_m=conductivity[0],
                conductivity_j_mol=conductivity[1],
                diffusivity_m2_s=diffusivity[0],
                diffusivity_j_mol=diffusivity[1],
            ),
            negative=_pores(values, "Negative electrode"),
            separator=_pores(values, "Separator"),
            positive=_pores(values, "Positive electrode"),
            separator_m=values["Separator thickness [m]"],
            negative_s_m=_solid_s_m(values, "Negative electrode"),
            positive_s_m=_solid_s_m(values, "Positive electrode"),
        ),
    )


def _at(values, name, *arguments):
    value = values[name]
    if callable(value):
        value = value(*map(pybamm.Scalar, arguments))
    return float(np.squeeze(values.evaluate(value * pybamm.Scalar(1))))


def _energy_j_mol(rate_at):
    cold_k = REFERENCE_K - 15
    return (
        GAS_J_MOL_K
        * np.log(rate_at(REFERENCE_K) / rate_at(cold_k))
        / (1 / cold_k - 1 / REFERENCE_K)
    )


def _arrhenius(values, name, xs):
    table = Table(tuple((x, _at(values, name, x, REFERENCE_K)) for x in xs))
    return table, _energy_j_mol(lambda kelvin: _at(values, name, xs[len(xs) // 4], kelvin))


def _electrode(values, side, least, most):
    sites_mol_m3 = values[f"Maximum concentration in {side.lower()} electrode [mol.m-3]"]
    salt_mol_m3 = values["Initial concentration in electrolyte [mol.m-3]"]
    radius_m = values[f"{side} particle radius [m]"]
    xs = np.linspace(1e-3, 1 - 1e-3, 500)
    diffusivity = _arrhenius(values, f"{side} particle diffusivity [m2.s-1]", xs[::5])

    def curve(name):
        return Table(tuple((x, _at(values, f"{side} electrode {name}", x)) for x in xs))

    def reaction_mol_m2_s(kelvin):
        name = f"{side} electrode exchange-current density [A.m-2]"
        return (
            2
            * _at(values, name, salt_mol_m3, sites_mol_m3 / 2, sites_mol_m3, kelvin)
            / FARADAY_C_MOL
        )

    return Electrode(
        thickness_m=values[f"{side} electrode thickness [m]"],
        particle_radius_m=radius_m,
        surface_m2_m3=3 * values[f"{side} electrode active material volume fraction"] / radius_m,
        sites_mol_m3=sites_mol_m3,
        min_stoichiometry=float(least),
        max_stoichiometry=float(most),
        ocp_v=curve("OCP [V]"),
        entropic_v_k=curve("OCP entropic change [V.K-1]"),
        diffusivity_m2_s=diffusivity[0],
        diffusivity_j_mol=diffusivity[1],
        reaction_mol_m2_s=reaction_mol_m2_s(REFERENCE_K),
        reaction_j_mol=_energy_j_mol(reaction_mol_m2_s),
    )


def _pores(values, layer):
    porosity = values[f"{layer} porosity"]
    efficiency = porosity ** values[f"{layer} Bruggeman coefficient (electrolyte)"]
    return Pores(porosity=porosity, efficiency=efficiency)


def _solid_s_m(values, layer):
    solid = (1 - values[f"{layer} porosity"]) ** values[
        f"{layer} Bruggeman coefficient (electrode)"
    ]
    return values[f"{layer} conductivity [S.m-1]"] * solid
