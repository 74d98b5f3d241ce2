"""What the estimators and limits need to know about one kind of cell."""

import math
from dataclasses import dataclass
from statistics import median

from bms_daemon.cells.chemistry import CHEMISTRIES, Chemistry
from bms_daemon.cells.electrochemistry import Electrochemistry

TIME_CONSTANTS_S = (10.0, 100.0, 1000.0)
STEP_S = 10.0
_SAME_RATING = 0.005
SHIFT_KNOTS = (0.0, 0.1, 0.3, 0.5, 0.7, 0.88, 0.97)
"""Full is full on every make, so the curve does not shift at 1."""


@dataclass(frozen=True, kw_only=True)
class Dynamics:
    """How the voltage leaves the rest curve; docs/soc.md has the equation."""

    soc: tuple[float, ...]
    resistance_ohm_ah: tuple[tuple[float, ...], ...]
    """At each `soc` and 25 °C: the series part, then one row for each time constant."""
    activation_k: tuple[float, ...]
    """For each row: R = R25 × exp(activation × (1/T − 1/298.15 K))."""
    diffusion_h: tuple[float, ...]
    """For each row: how far the particles' surface runs ahead in SOC, per C of that current."""
    diffusion_activation_k: float
    entropic_v_per_c: tuple[float, ...]
    hysteresis_span: float
    """The SOC that must pass for the voltage to cross from one branch to the other."""
    hysteresis_activation_k: float
    temperature_c: tuple[float, ...]
    error_v: tuple[float, ...]
    """The model's RMS error at each temperature. A fit's first and last lie beyond its logs."""
    error_factor: tuple[float, ...]
    """Multiplies that error at each `soc`."""
    typical: bool
    """It describes a cell like the user's rather than theirs, so it is trusted less."""


@dataclass(frozen=True, kw_only=True)
class Uncertainty:
    """How far the user's cell may lie from this description, as standard deviations."""

    capacity: float
    resistance: float
    hysteresis: float
    """These three are shares of the stated values."""
    level_v: float
    """Of the whole rest curve."""
    shift: tuple[float, ...]
    """Of the SOC at which each of `SHIFT_KNOTS` on the rest curve is reached."""
    seen: tuple[float, float] = (0.0, 1.0)
    """The range of SOC in which the curve was measured."""
    ends: tuple[float, float] = (0.0, 0.0)
    """Of how far beyond that range empty and full lie, in SOC."""


@dataclass(frozen=True, kw_only=True)
class Cell:
    """Nothing here but `capacity_ah` depends on the cell's size, so it scales to any capacity."""

    chemistry: str
    capacity_ah: float
    soc: tuple[float, ...]
    charge_ocv_v: tuple[float, ...]
    discharge_ocv_v: tuple[float, ...]
    """The two rest-voltage branches at each `soc`. Both rise."""
    full_v: float
    """A cell that stays above this at a tail current is full."""
    resistance_ohm_ah: float
    """Resistance to a step of some seconds at 25 °C, times capacity."""
    dynamics: Dynamics
    electrodes: tuple[Electrochemistry, ...] = ()
    """Parameter sets that may each be the cell. The likeliest comes first."""
    measured: bool = False
    """Its capacity was measured on this make, even if its dynamics are typical ones."""
    uncertainty: Uncertainty | None = None
    """From its fit. Without one, the SOC filter assumes what is usual for its kind."""
    rating_ah: tuple[float, float] | None = None
    """What the cell that was fitted was rated at, and what it held."""

    @property
    def expected_ah(self) -> float:
        """What the cell holds: the fitted capacity, where the config gives so many ratings."""
        if self.rating_ah:
            rated_ah, held_ah = self.rating_ah
            parallel = max(round(self.capacity_ah / rated_ah), 1)
            if abs(self.capacity_ah / rated_ah - parallel) < _SAME_RATING:
                return parallel * held_ah
        return self.capacity_ah

    @property
    def traits(self) -> Chemistry:
        return CHEMISTRIES[self.chemistry]

    @property
    def limiting_resistance_ohm(self) -> float:
        """What the current limits allow for: the fitted one if it is above the typical one."""
        shares = (1.0, *(-math.expm1(-STEP_S / tau_s) for tau_s in TIME_CONSTANTS_S))
        rows = zip(shares, self.dynamics.resistance_ohm_ah, strict=True)
        fitted_ohm_ah = sum(share * median(row) for share, row in rows)
        return max(self.resistance_ohm_ah, fitted_ohm_ah) / self.capacity_ah
