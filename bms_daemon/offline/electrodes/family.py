"""The parameters that a fit may vary, and the cell that they describe.

A member of the family is one vector: the rates, which take a simulation to differentiate; then
the cathode's curve, as its first value and each rise; then that curve's change with temperature.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bms_daemon.cells.cell import Cell
from bms_daemon.cells.electrochemistry import Electrochemistry, Pores, Transport, Trust
from bms_daemon.cells.expression import Curve, Table
from bms_daemon.estimators.kernel import Floats
from bms_daemon.offline.cell_rows import hats

# fmt: off
# By SOC. A particle's surface runs ahead of the cell, so the knots go beyond empty and full.
CURVE_KNOTS = np.r_[
    -0.2, -0.08, -0.03, -0.01, 0, 0.01, 0.02, 0.035, 0.05, 0.075:0.95:36j,
    0.965, 0.975, 0.985, 0.99, 0.995, 1, 1.005, 1.015, 1.04, 1.2,
]
# fmt: on
THERMAL_KNOTS = np.array([0, 0.15, 0.35, 0.6, 1])
_ANODE_X = np.unique(np.r_[0:0.04:17j, 0.04:0.2:33j, 0.2:1:81j].round(5))
_RATE_X = np.linspace(0, 1, 21)
_LEAST_SLOPE_V = 0.002
_CURVE_SIGMA_V, _BEND_SIGMA_V, _THERMAL_SIGMA_V_K = 0.1, 0.4, 3e-4
_DIFFUSION_S = 5000.0  # R²/D of graphite; published cells have 600 to 23,000 s
_OWN_FILE = 0.5  # a file for this make is nearer to the cell than a generic one


class Rates(NamedTuple):
    """Departures from the starting cell. The defaults are their standard deviations.

    A rate's is the logarithm of a factor, and an energy's is in J/mol.
    """

    anode_empty: float = 0.02
    anode_full: float = 0.06
    anode_first_step: float = 0.04
    """How far the steps of graphite's curve move, in stoichiometry."""
    anode_last_step: float = 0.06
    anode_reaction: float = 1.5
    anode_reaction_energy: float = 15e3
    anode_diffusion: float = 1.5
    anode_diffusion_empty: float = 1.2
    anode_diffusion_low: float = 1.0
    anode_diffusion_full: float = 0.7
    anode_diffusion_energy: float = 15e3
    anode_pores: float = 0.5
    cathode_empty: float = 0.08
    cathode_reaction: float = 2.0
    cathode_reaction_energy: float = 20e3
    cathode_diffusion: float = 2.0
    cathode_diffusion_empty: float = 1.5
    cathode_diffusion_low: float = 1.0
    cathode_diffusion_high: float = 1.0
    cathode_diffusion_full: float = 1.5
    cathode_diffusion_energy: float = 25e3
    cathode_pores: float = 0.6
    cathode_conduction: float = 2.0
    thickness: float = 0.4
    separator: float = 0.6
    salt_diffusion: float = 0.6
    transference: float = 0.1
    electrolyte_energy: float = 8e3
    contact_ohm_ah: float = 0.03


RATES = len(Rates._fields)
CURVE = slice(RATES, RATES + len(CURVE_KNOTS))
THERMAL = slice(CURVE.stop, CURVE.stop + len(THERMAL_KNOTS))
_SUMS = np.tril(np.ones((len(CURVE_KNOTS),) * 2))


class Family:
    def __init__(self, base: Electrochemistry, transport: Transport, cell: Cell) -> None:
        self._base, self._transport, self._capacity_ah = base, transport, cell.capacity_ah
        self.sigma = np.array(Rates()) * (1.0 if base.trust is Trust.GENERIC else _OWN_FILE)
        rest_v = np.add(cell.charge_ocv_v, cell.discharge_ocv_v) / 2
        inside = CURVE_KNOTS.clip(0, 1)
        cathode_v = np.interp(inside, cell.soc, rest_v)
        cathode_v += base.negative.ocp_v(base.stoichiometries(inside)[0])
        cathode_v = np.minimum.accumulate(cathode_v[::-1])[::-1]
        top_slope_v = np.diff(np.interp([0.99, 1], CURVE_KNOTS, cathode_v))[0] / 0.01
        beyond = CURVE_KNOTS - inside
        cathode_v += np.minimum(np.where(beyond > 0, max(top_slope_v, 1.0), 1.0) * beyond, 1.0)
        self.lowest, self.highest = self._bounds()
        start = np.r_[_usual(base), np.diff(cathode_v, prepend=0), 0 * THERMAL_KNOTS]
        self.start: Floats = start.clip(self.lowest, self.highest)
        self.prior, self.prior_goal = self._prior(cathode_v)

    def _bounds(self) -> tuple[Floats, Floats]:
        anode, cathode, salt = self._base.negative, self._base.positive, self._transport.electrolyte
        wide = Rates(*3.5 * self.sigma)
        lowest = Rates(*-np.array(wide))._replace(
            anode_empty=2e-4 - anode.min_stoichiometry,
            anode_reaction_energy=min(20e3 - anode.reaction_j_mol, 0),
            anode_diffusion_empty=0.0,
            anode_diffusion_low=0.0,
            anode_diffusion_energy=-anode.diffusivity_j_mol,
            cathode_empty=-0.2,
            cathode_reaction_energy=-cathode.reaction_j_mol,
            cathode_diffusion_energy=-cathode.diffusivity_j_mol,
            transference=-salt.transference,
            electrolyte_energy=-min(salt.conductivity_j_mol, salt.diffusivity_j_mol),
            contact_ohm_ah=0.0,
        )
        highest = wide._replace(
            anode_full=max(0.98 - anode.max_stoichiometry, 0),
            anode_first_step=0.08,
            anode_last_step=0.15,
            cathode_empty=max(0.995 - cathode.max_stoichiometry, 0),
            transference=max(0.6 - salt.transference, 0),
            contact_ohm_ah=1.0,
        )
        rises_v = _LEAST_SLOPE_V * np.diff(CURVE_KNOTS)
        return (
            np.r_[lowest, 0, rises_v, 0 * THERMAL_KNOTS - 2e-3],
            np.r_[highest, 6, 0 * rises_v + 1, 0 * THERMAL_KNOTS + 2e-3],
        )

    def _prior(self, cathode_v: Floats) -> tuple[Floats, Floats]:
        """A matrix and a goal: a member's distance from what is usual, in standard deviations."""
        usual, unit = self.start[:RATES] / self.sigma, np.eye(THERMAL.stop)
        slopes = unit[CURVE][1:] / np.diff(CURVE_KNOTS)[:, None]
        # A smooth cathode leaves the steps in the cell's curve to graphite, which places them.
        steepness_v = slopes @ self.start
        bend_sigma_v = _BEND_SIGMA_V + np.maximum(steepness_v[1:], steepness_v[:-1])
        matrix = np.vstack(
            [
                _SUMS @ unit[CURVE] / _CURVE_SIGMA_V,
                np.diff(slopes, axis=0) / bend_sigma_v[:, None],
                unit[:RATES] / self.sigma[:, None],
                unit[THERMAL] / _THERMAL_SIGMA_V_K,
            ]
        )
        return matrix, np.r_[cathode_v / _CURVE_SIGMA_V, 0 * bend_sigma_v, usual, 0 * THERMAL_KNOTS]

    def curve_effects(self, model: Electrochemistry, surface: Floats, celsius: Floats) -> Floats:
        """The rise of the voltage for a unit of each parameter after the rates."""
        empty, full = model.positive.max_stoichiometry, model.positive.min_stoichiometry
        soc = (empty - surface) / (empty - full)
        warming_k = celsius + 273.15 - model.reference_k
        thermal = hats(soc, THERMAL_KNOTS).toarray() * warming_k[:, None]
        return np.hstack([hats(soc, CURVE_KNOTS) @ _SUMS, thermal])

    def model(self, member: Floats) -> Electrochemistry:
        rates, base = Rates(*member[:RATES].tolist()), self._base
        capacity_as_m2 = base.capacity_as_m2 * math.exp(rates.thickness)
        anode, cathode = base.negative, base.positive

        steps = 0, rates.anode_first_step, rates.anode_last_step, 0
        warped = _ANODE_X - np.interp(_ANODE_X, (0, 0.25, 0.6, 1), steps)
        low = rates.anode_diffusion_low + rates.anode_diffusion_empty / 2
        shape = rates.anode_diffusion_empty, low, 0, rates.anode_diffusion_full
        faster = rates.anode_diffusion + np.interp(_RATE_X, (0, 0.3, 0.6, 1), shape)
        anode = replace(
            anode,
            min_stoichiometry=anode.min_stoichiometry + rates.anode_empty,
            max_stoichiometry=anode.max_stoichiometry + rates.anode_full,
            ocp_v=_table(_ANODE_X, anode.ocp_v(warped.clip(1e-4, 1 - 1e-4)), extrapolate=True),
            reaction_mol_m2_s=anode.reaction_mol_m2_s * math.exp(rates.anode_reaction),
            reaction_j_mol=anode.reaction_j_mol + rates.anode_reaction_energy,
            diffusivity_m2_s=_bent(anode.diffusivity_m2_s, faster),
            diffusivity_j_mol=anode.diffusivity_j_mol + rates.anode_diffusion_energy,
        )

        empty, full = cathode.max_stoichiometry + rates.cathode_empty, cathode.min_stoichiometry
        at_soc = (empty - _RATE_X) / (empty - full)
        thermal_v_k = np.interp(at_soc, THERMAL_KNOTS, member[THERMAL])
        ends = rates.cathode_diffusion_empty, 0, rates.cathode_diffusion_full
        between = 0, rates.cathode_diffusion_low, 0, rates.cathode_diffusion_high, 0
        faster = rates.cathode_diffusion + np.interp(at_soc, (0, 0.5, 1), ends)
        faster += np.interp(at_soc, (0, 0.25, 0.5, 0.75, 1), between)
        knots = empty - CURVE_KNOTS * (empty - full)
        cathode = replace(
            cathode,
            max_stoichiometry=empty,
            ocp_v=_table(knots[::-1], np.cumsum(member[CURVE])[::-1], extrapolate=True),
            entropic_v_k=_table(_RATE_X, cathode.entropic_v_k(_RATE_X) + thermal_v_k),
            reaction_mol_m2_s=cathode.reaction_mol_m2_s * math.exp(rates.cathode_reaction),
            reaction_j_mol=cathode.reaction_j_mol + rates.cathode_reaction_energy,
            diffusivity_m2_s=_bent(cathode.diffusivity_m2_s, faster),
            diffusivity_j_mol=cathode.diffusivity_j_mol + rates.cathode_diffusion_energy,
            phases=None,
        )
        anode, cathode = (
            replace(each, thickness_m=each.thickness_m * capacity_as_m2 / each.window_as_m2)
            for each in (anode, cathode)
        )
        return replace(
            base,
            area_m2=3600 * self._capacity_ah / capacity_as_m2,
            negative=anode,
            positive=cathode,
            transport=self._varied_transport(rates),
            contact_ohm_m2=base.contact_ohm_m2 + rates.contact_ohm_ah * 3600 / capacity_as_m2,
            trust=Trust.FITTED,
        )

    def _varied_transport(self, rates: Rates) -> Transport:
        transport, salt = self._transport, self._transport.electrolyte
        salt_mol_m3 = np.linspace(0.02, 4, 41) * salt.salt_mol_m3
        diffusivity_m2_s = salt.diffusivity_m2_s(salt_mol_m3) * math.exp(rates.salt_diffusion)
        return replace(
            transport,
            electrolyte=replace(
                salt,
                transference=salt.transference + rates.transference,
                conductivity_j_mol=salt.conductivity_j_mol + rates.electrolyte_energy,
                diffusivity_m2_s=_table(salt_mol_m3, diffusivity_m2_s.clip(2e-14, 5e-8)),
                diffusivity_j_mol=salt.diffusivity_j_mol + rates.electrolyte_energy,
            ),
            negative=_opened(transport.negative, rates.anode_pores),
            positive=_opened(transport.positive, rates.cathode_pores),
            separator_m=transport.separator_m * math.exp(rates.separator),
            positive_s_m=max(transport.positive_s_m * math.exp(rates.cathode_conduction), 2e-4),
        )


def _usual(base: Electrochemistry) -> Rates:
    """Graphite is slowest when well filled, and gentle tests hardly show it until it saturates."""
    none, anode = Rates(*np.zeros(RATES)), base.negative
    if base.trust is not Trust.GENERIC:
        return none
    own_s = anode.particle_radius_m**2 / anode.diffusivity_m2_s(np.array([0.6]))[0]
    return none._replace(anode_diffusion=math.log(own_s / _DIFFUSION_S), anode_diffusion_empty=2.0)


def _table(x: Floats, y: Floats, extrapolate: bool = False) -> Table:
    good = np.isfinite(y)
    return Table(tuple(zip(x[good].tolist(), y[good].tolist(), strict=True)), extrapolate)


def _bent(diffusivity_m2_s: Curve, faster: Floats) -> Table:
    return _table(_RATE_X, (diffusivity_m2_s(_RATE_X) * np.exp(faster)).clip(2e-22, 5e-9))


def _opened(pores: Pores, change: float) -> Pores:
    return replace(pores, efficiency=min(max(pores.efficiency * math.exp(change), 2e-3), 1.0))
