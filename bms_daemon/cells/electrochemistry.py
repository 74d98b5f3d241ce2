"""A lithium-ion cell as the porous-electrode model sees it. Definitions follow BPX.

Stoichiometry is the share of a material's lithium sites that are filled. Rates are given at the
reference temperature, each with an Arrhenius activation energy.
"""

from dataclasses import dataclass
from enum import StrEnum

from bms_daemon.cells.expression import Curve, Floats, constant

FARADAY_C_MOL = 96485.33212
GAS_J_MOL_K = 8.314462618

_ZERO = constant(0.0)


class Trust(StrEnum):
    """Where a cell's parameters come from, which decides how far they may be wrong."""

    GENERIC = "generic"
    """They are those of some cell of this chemistry, not of the one in the pack."""
    PUBLISHED = "published"
    """A BPX file for this make, taken as it came."""
    FITTED = "fitted"
    """One of several sets that all explain the cell's own logs."""
    CHECKED = "checked"
    """A BPX file whose rates the cell's own logs bear out."""


@dataclass(frozen=True, kw_only=True)
class Phases:
    """The three phases of a spinel, from lithium-poor to lithium-rich: Li0, Li1/2 and Li1."""

    diffusivities_m2_s: tuple[float, float, float]
    filling_thresholds: tuple[float, float]
    """Stoichiometries above which Li0 turns into Li1/2, and Li1/2 into Li1."""
    emptying_thresholds: tuple[float, float]
    """Stoichiometries below which they turn back."""
    rate_per_s: float
    """The rate coefficient of each transition, per unit of stoichiometry past its threshold."""


@dataclass(frozen=True, kw_only=True)
class Electrode:
    thickness_m: float
    particle_radius_m: float
    surface_m2_m3: float
    """Particle surface per volume of electrode."""
    sites_mol_m3: float
    """The lithium concentration in a full particle."""
    min_stoichiometry: float
    max_stoichiometry: float
    ocp_v: Curve
    """Open-circuit potential against Li/Li+, by stoichiometry."""
    entropic_v_k: Curve = _ZERO
    diffusivity_m2_s: Curve
    diffusivity_j_mol: float = 0.0
    reaction_mol_m2_s: float
    reaction_j_mol: float = 0.0
    phases: Phases | None = None

    @property
    def sites_as_m2(self) -> float:
        """The charge that would take the electrode from stoichiometry 0 to 1, per area."""
        active_share = self.surface_m2_m3 * self.particle_radius_m / 3
        return FARADAY_C_MOL * self.sites_mol_m3 * active_share * self.thickness_m

    @property
    def window_as_m2(self) -> float:
        return self.sites_as_m2 * (self.max_stoichiometry - self.min_stoichiometry)


@dataclass(frozen=True, kw_only=True)
class Pores:
    porosity: float
    efficiency: float
    """Transport through the layer over transport through free electrolyte."""


@dataclass(frozen=True, kw_only=True)
class Electrolyte:
    """Its curves are functions of the salt concentration in mol/m³."""

    salt_mol_m3: float
    transference: float
    conductivity_s_m: Curve
    conductivity_j_mol: float = 0.0
    diffusivity_m2_s: Curve
    diffusivity_j_mol: float = 0.0


@dataclass(frozen=True, kw_only=True)
class Transport:
    """What carries salt and current across the cell, which a single-particle model leaves out."""

    electrolyte: Electrolyte
    negative: Pores
    separator: Pores
    positive: Pores
    separator_m: float
    negative_s_m: float
    positive_s_m: float
    """Effective electronic conductivities."""


@dataclass(frozen=True, kw_only=True)
class Electrochemistry:
    title: str
    area_m2: float
    """Of all electrode pairs together."""
    lower_v: float
    upper_v: float
    reference_k: float = 298.15
    negative: Electrode
    positive: Electrode
    transport: Transport | None
    contact_ohm_m2: float = 0.0
    """Tabs, bus bars and whatever else lies in series with the electrodes."""
    trust: Trust = Trust.PUBLISHED

    @property
    def capacity_as_m2(self) -> float:
        """The two windows should agree. Where they do not, the smaller one ends the charge."""
        return min(self.negative.window_as_m2, self.positive.window_as_m2)

    @property
    def capacity_ah(self) -> float:
        return self.capacity_as_m2 * self.area_m2 / 3600

    def stoichiometries(self, soc: Floats) -> tuple[Floats, Floats]:
        """Of the negative and the positive, at rest."""
        moved_as_m2 = soc * self.capacity_as_m2
        return (
            self.negative.min_stoichiometry + moved_as_m2 / self.negative.sites_as_m2,
            self.positive.max_stoichiometry - moved_as_m2 / self.positive.sites_as_m2,
        )

    def ocv_v(self, soc: Floats) -> Floats:
        negative, positive = self.stoichiometries(soc)
        return self.positive.ocp_v(positive) - self.negative.ocp_v(negative)
