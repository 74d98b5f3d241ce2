"""Electrode parameters for a pack known only by its chemistry: one published cell of each kind.

lfp: About:Energy's 2 Ah 18650 (2022; github.com/FaradayInstitution/BPX, MIT). It is built for
    power, so its anode is slowed: diffusion by half, and the reaction from not at all at 0 °C to
    1.4 times at 25 °C. Otherwise an aged cell of another make would plate.
nmc, nca: the LG M50 (Chen et al. 2020, J. Electrochem. Soc. 167 080534). It is built for energy,
    so most cells can take more current than it can.
lnmo: a 1 Ah pouch (Schmitt et al., doi:10.5281/zenodo.18256663, CC BY 4.0).
The electrolyte is that of Nyman et al. 2008 (doi:10.1016/j.electacta.2008.04.023).

An activation energy that a source lacks is assumed, from About:Energy's cells.
"""

from dataclasses import replace

from bms_daemon.cells.electrochemistry import (
    Electrochemistry,
    Electrode,
    Electrolyte,
    Phases,
    Pores,
    Transport,
    Trust,
)
from bms_daemon.cells.expression import Formula, Table, constant
from bms_daemon.errors import InputError

_ELECTROLYTE = Electrolyte(
    salt_mol_m3=1000,
    transference=0.2594,
    conductivity_s_m=Formula("0.1297 * (x/1e3)**3 - 2.51 * (x/1e3)**1.5 + 3.329 * (x/1e3)"),
    conductivity_j_mol=17_100,
    diffusivity_m2_s=Formula("8.794e-11 * (x/1e3)**2 - 3.972e-10 * (x/1e3) + 4.862e-10"),
    diffusivity_j_mol=17_100,
)

# fmt: off
# Schmitt et al.'s curves, rounded and thinned to within about 3 mV on the plateaus.
_GRAPHITE_V = Table((
    (0.0, 1.5), (0.009, 0.81), (0.016, 0.595), (0.029, 0.427), (0.051, 0.279), (0.064, 0.235),
    (0.079, 0.225), (0.122, 0.218), (0.19, 0.173), (0.247, 0.153), (0.302, 0.14), (0.513, 0.13),
    (0.575, 0.105), (0.642, 0.097), (0.918, 0.091), (0.96, 0.081), (0.984, 0.059), (1.0, 0.017),
))
_SPINEL_V = Table((
    (0.14, 4.876), (0.146, 4.827), (0.162, 4.786), (0.195, 4.761), (0.239, 4.75), (0.364, 4.742),
    (0.436, 4.733), (0.473, 4.723), (0.526, 4.699), (0.648, 4.687), (0.734, 4.665), (0.79, 4.623),
    (0.819, 4.559), (0.83, 4.47), (0.836, 4.326), (0.848, 4.262), (0.906, 4.097), (0.985, 3.92),
    (1.0, 3.0),
), extrapolate=True)
# fmt: on

_LFP = Electrochemistry(
    title="generic LFP",
    trust=Trust.GENERIC,
    area_m2=0.0896,
    lower_v=2.0,
    upper_v=3.65,
    negative=Electrode(
        thickness_m=44.4e-6,
        particle_radius_m=4.8e-6,
        surface_m2_m3=473_004,
        sites_mol_m3=31_400,
        min_stoichiometry=0.0016,
        max_stoichiometry=0.8226,
        ocp_v=Formula(
            "52.9210878 * exp(-172.699386 * x) - 1179.63399"
            " + 1209.56356 * tanh(67.2033948 * (x + 0.0244746396))"
            " - 0.0452430314 * tanh(14.7542326 * (x - 0.162746053))"
            " - 20.18558 * tanh(24.6666302 * (x - 1.12986136))"
            " - 0.0201708039 * tanh(11.9900231 * (x - 0.54977344))"
            " - 49.9616805 * tanh(61.1370883 * (x + 0.00469382558))"
        ),
        diffusivity_m2_s=constant(4.8e-15),
        diffusivity_j_mol=30_000,
        reaction_mol_m2_s=4.9e-6,
        reaction_j_mol=45_000,
    ),
    positive=Electrode(
        thickness_m=64.3e-6,
        particle_radius_m=0.5e-6,
        surface_m2_m3=4_418_460,
        sites_mol_m3=21_200,
        min_stoichiometry=0.0875,
        max_stoichiometry=0.9504,
        ocp_v=Formula(
            "3.41285712 - 0.0149721852 * x + 3.54866018e14 * exp(-395.729493 * x)"
            " - 1.45998465 * exp(-110.108622 * (1 - x))"
        ),
        diffusivity_m2_s=constant(6.873e-17),
        diffusivity_j_mol=80_000,
        reaction_mol_m2_s=9.736e-7,
        reaction_j_mol=35_000,
    ),
    transport=Transport(
        electrolyte=_ELECTROLYTE,
        negative=Pores(porosity=0.207, efficiency=0.094),
        separator=Pores(porosity=0.47, efficiency=0.322),
        positive=Pores(porosity=0.204, efficiency=0.092),
        separator_m=20e-6,
        negative_s_m=7.46,
        positive_s_m=0.8,
    ),
)

_NMC = Electrochemistry(
    title="generic NMC",
    trust=Trust.GENERIC,
    area_m2=0.1027,
    lower_v=2.5,
    upper_v=4.2,
    negative=Electrode(
        thickness_m=85.2e-6,
        particle_radius_m=5.86e-6,
        surface_m2_m3=383_959,
        sites_mol_m3=33_133,
        min_stoichiometry=0.0263,
        max_stoichiometry=0.9106,
        ocp_v=Formula(
            "1.9793 * exp(-39.3631 * x) + 0.2482 - 0.0909 * tanh(29.8538 * (x - 0.1234))"
            " - 0.04478 * tanh(14.9159 * (x - 0.2769)) - 0.0205 * tanh(30.4444 * (x - 0.6103))"
        ),
        diffusivity_m2_s=constant(3.3e-14),
        diffusivity_j_mol=30_000,
        reaction_mol_m2_s=7.037e-6,
        reaction_j_mol=35_000,
    ),
    positive=Electrode(
        thickness_m=75.6e-6,
        particle_radius_m=5.22e-6,
        surface_m2_m3=382_184,
        sites_mol_m3=63_104,
        min_stoichiometry=0.2638,
        max_stoichiometry=0.854,
        ocp_v=Formula(
            "4.4875 - 0.809 * x - 0.0428 * tanh(18.5138 * (x - 0.5542))"
            " - 17.7326 * tanh(15.789 * (x - 0.3117)) + 17.5842 * tanh(15.9308 * (x - 0.312))"
        ),
        diffusivity_m2_s=constant(4e-15),
        diffusivity_j_mol=15_000,
        reaction_mol_m2_s=7.073e-5,
        reaction_j_mol=17_800,
    ),
    transport=Transport(
        electrolyte=_ELECTROLYTE,
        negative=Pores(porosity=0.25, efficiency=0.125),
        separator=Pores(porosity=0.47, efficiency=0.322),
        positive=Pores(porosity=0.335, efficiency=0.194),
        separator_m=12e-6,
        negative_s_m=215,
        positive_s_m=0.18,
    ),
)

_LNMO = Electrochemistry(
    title="generic LNMO",
    trust=Trust.GENERIC,
    area_m2=0.05,
    lower_v=3.5,
    upper_v=4.87,
    negative=Electrode(
        thickness_m=56.5e-6,
        particle_radius_m=16.3e-6,
        # Smooth spheres. The source's area is 47 times this, which would hide all overpotential.
        surface_m2_m3=103_400,
        sites_mol_m3=31_360,
        min_stoichiometry=0.0137,
        max_stoichiometry=0.7859,
        ocp_v=_GRAPHITE_V,
        diffusivity_m2_s=Table(
            ((0.0, 19e-14), (0.2, 7e-14), (0.4, 3e-14), (0.6, 1.8e-14), (0.8, 1.8e-14))
        ),
        diffusivity_j_mol=13_820,
        reaction_mol_m2_s=8.7e-5,
        reaction_j_mol=55_000,
    ),
    positive=Electrode(
        thickness_m=76.5e-6,
        particle_radius_m=8.94e-6,
        surface_m2_m3=187_900,
        sites_mol_m3=23_761,
        min_stoichiometry=0.1282,
        max_stoichiometry=0.8842,
        ocp_v=_SPINEL_V,
        diffusivity_m2_s=constant(2.82e-14),
        diffusivity_j_mol=5_630,
        reaction_mol_m2_s=1.03e-5,
        reaction_j_mol=40_460,
        # No measured phase parameters are published. The diffusivities keep the proportions of
        # the source's curve by stoichiometry; the thresholds and the rate are assumed.
        phases=Phases(
            diffusivities_m2_s=(9.2e-14, 2.9e-14, 2.7e-14),
            filling_thresholds=(0.37, 0.65),
            emptying_thresholds=(0.33, 0.61),
            rate_per_s=0.05,
        ),
    ),
    transport=Transport(
        electrolyte=replace(_ELECTROLYTE, salt_mol_m3=1200, transference=0.226),
        negative=Pores(porosity=0.401, efficiency=0.212),
        separator=Pores(porosity=0.48, efficiency=0.303),
        positive=Pores(porosity=0.327, efficiency=0.11),
        separator_m=25e-6,
        negative_s_m=20.7,
        positive_s_m=5.2,
    ),
)

_CELLS = {"lfp": _LFP, "nmc": _NMC, "nca": replace(_NMC, title="generic NCA"), "lnmo": _LNMO}


def generic_electrochemistry(chemistry: str) -> Electrochemistry:
    if chemistry not in _CELLS:
        raise InputError(f"no electrode parameters for {chemistry!r}, only for {', '.join(_CELLS)}")
    return _CELLS[chemistry]
