"""A cell as a BPX document of version 1, which `bpx.py` and PyBaMM both read."""

from typing import Any

from bms_daemon.cells.bpx import BEST_FIT_KEY, CONTACT_KEY
from bms_daemon.cells.electrochemistry import Electrochemistry, Electrode, Pores, Trust
from bms_daemon.cells.expression import Curve, Formula, Table

Document = dict[str, Any]


def bpx_document(model: Electrochemistry) -> Document:
    anode, cathode = _electrode(model.negative), _electrode(model.positive)
    start = {"Initial state-of-charge": 1.0, "Initial temperature [K]": model.reference_k}
    own = {CONTACT_KEY: model.contact_ohm_m2 / model.area_m2}
    if model.trust is Trust.FITTED:
        own[BEST_FIT_KEY] = 1.0
    # PyBaMM insists on a size, for its thermal models. This is a cube of bare electrodes.
    volume_m3 = model.area_m2 * (model.negative.thickness_m + model.positive.thickness_m)
    parameters = {
        "Cell": {
            "Electrode area [m2]": model.area_m2,
            "Number of electrode pairs connected in parallel to make a cell": 1,
            "Lower voltage cut-off [V]": model.lower_v,
            "Upper voltage cut-off [V]": model.upper_v,
            "Nominal cell capacity [A.h]": model.capacity_ah,
            "Reference temperature [K]": model.reference_k,
            "Volume [m3]": volume_m3,
            "External surface area [m2]": 6 * volume_m3 ** (2 / 3),
        },
        "Negative electrode": anode,
        "Positive electrode": cathode,
        "User-defined": own,
    }
    if transport := model.transport:
        salt = transport.electrolyte
        anode |= _pores(transport.negative) | {"Conductivity [S.m-1]": transport.negative_s_m}
        cathode |= _pores(transport.positive) | {"Conductivity [S.m-1]": transport.positive_s_m}
        start["Initial electrolyte concentration [mol.m-3]"] = salt.salt_mol_m3
        parameters["Separator"] = {"Thickness [m]": transport.separator_m}
        parameters["Separator"] |= _pores(transport.separator)
        parameters["Electrolyte"] = {
            "Cation transference number": salt.transference,
            "Conductivity [S.m-1]": _curve(salt.conductivity_s_m),
            "Conductivity activation energy [J.mol-1]": salt.conductivity_j_mol,
            "Diffusivity [m2.s-1]": _curve(salt.diffusivity_m2_s),
            "Diffusivity activation energy [J.mol-1]": salt.diffusivity_j_mol,
        }
    return {
        "Header": {"BPX": "1.0.0", "Title": model.title, "Model": "DFN" if transport else "SPM"},
        "Parameterisation": parameters,
        "State": {
            "Initial conditions": start,
            "Thermal environment": {"Ambient temperature [K]": model.reference_k},
        },
    }


def _electrode(electrode: Electrode) -> Document:
    return {
        "Thickness [m]": electrode.thickness_m,
        "Particle radius [m]": electrode.particle_radius_m,
        "Surface area per unit volume [m-1]": electrode.surface_m2_m3,
        "Maximum concentration [mol.m-3]": electrode.sites_mol_m3,
        "Minimum stoichiometry": electrode.min_stoichiometry,
        "Maximum stoichiometry": electrode.max_stoichiometry,
        "OCP [V]": _curve(electrode.ocp_v),
        "Entropic change coefficient [V.K-1]": _curve(electrode.entropic_v_k),
        "Diffusivity [m2.s-1]": _curve(electrode.diffusivity_m2_s),
        "Diffusivity activation energy [J.mol-1]": electrode.diffusivity_j_mol,
        "Reaction rate constant [mol.m-2.s-1]": electrode.reaction_mol_m2_s,
        "Reaction rate constant activation energy [J.mol-1]": electrode.reaction_j_mol,
    }


def _pores(pores: Pores) -> Document:
    return {"Porosity": pores.porosity, "Transport efficiency": pores.efficiency}


def _curve(curve: Curve) -> object:
    if isinstance(curve, Formula):
        return curve.text
    assert isinstance(curve, Table)
    x, y = zip(*curve.points, strict=True)
    return y[0] if len(y) == 1 else {"x": list(x), "y": list(y)}
