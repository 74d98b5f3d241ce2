"""What the impedance and ageing estimators report. Unknown is None, or NaN inside a tuple."""

import math
from dataclasses import dataclass, field
from typing import Literal


@dataclass(slots=True, frozen=True, kw_only=True)
class Circuit:
    """Z = jωL + Rs + 1 / (1/Rct + Q (jω)^n), fitted to a spectrum. With n = 1, Q is Cd in F."""

    kind: Literal["randles", "cpe"]
    inductance_h: float
    rs_ohm: float
    rct_ohm: float | None
    """None if the arc does not close: the best fit has no path beside Q."""
    cpe_q: float
    cpe_n: float
    residual: float
    """RMS of |fitted − measured| / |measured|, without the outliers."""
    errors: dict[str, float] = field(default_factory=dict)
    """Standard errors by field name. A value that is fixed, or at its bound, has none."""
    outliers_hz: tuple[float, ...] = ()

    @property
    def peak_hz(self) -> float | None:
        """Where the arc is highest."""
        if self.rct_ohm is None:
            return None
        return math.pow(self.rct_ohm * self.cpe_q, -1 / self.cpe_n) / math.tau

    @property
    def cd_f(self) -> float | None:
        """For a constant-phase element, the capacitor that puts the peak at the same frequency."""
        if self.cpe_n == 1:
            return self.cpe_q
        peak_hz = self.peak_hz
        return 1 / (math.tau * peak_hz * self.rct_ohm) if peak_hz and self.rct_ohm else None

    def sure(self, name: str) -> float | None:
        """A field or property, if all that it rests on lies two standard errors above 0."""
        arc = ("rct_ohm", "cpe_q")
        parts = {"peak_hz": arc, "cd_f": arc[1:] if self.cpe_n == 1 else arc}.get(name, (name,))
        known = all((getattr(self, part) or 0) > 2 * self.errors.get(part, 0) for part in parts)
        return float(getattr(self, name)) if known else None

    def impedance_ohm(self, frequency_hz: float) -> complex:
        s = 1j * math.tau * frequency_hz
        arc_ohm: complex = 1 / (1 / (self.rct_ohm or math.inf) + self.cpe_q * s**self.cpe_n)
        return s * self.inductance_h + self.rs_ohm + arc_ohm


@dataclass(slots=True, frozen=True)
class Impedance:
    """The last sweep. The circuit values are None where it had no physical solution."""

    time_s: float
    rs_ohm: float | None
    rct_ohm: float | None
    cd_f: float | None
    """These three are `circuit`'s if the sweep allowed a fit, else from three amplitudes."""
    spectrum_ohm: tuple[tuple[float, complex], ...]
    """(frequency in Hz, Z) wherever the board gave lock-in outputs."""
    circuit: Circuit | None = None
    problem: str = ""
    """Why a circuit value is missing, or should be doubted."""
    peak_hz: float | None = None
    phase_deg: float | None = None
    """At the lock-in's frequency nearest to 1 kHz; negative when capacitive."""
    spread_ohm: float | None = None
    """|Z| at the lowest frequency less the least |Z| of the sweep."""
    spread_growth: float | None = None
    """Over the battery's own when new, at a like SOC and temperature: 0.2 is 20 % wider."""
    soc: float | None = None
    temperature_c: float | None = None
    """Both at the time of the sweep."""
    least_ohm: float | None = None
    """The least |Z|. Like the spread, it is None if the sweep missed a frequency."""


@dataclass(slots=True, frozen=True)
class Source:
    """One method's figure for the capacity that is left."""

    name: Literal["counted", "relaxation", "storage"]
    soh: float
    sigma: float


@dataclass(slots=True, frozen=True)
class OddCell:
    cell: int
    """Counted from 1."""
    quantity: Literal["capacity", "resistance", "self_discharge"]
    text: str


@dataclass(slots=True, frozen=True, kw_only=True)
class Health:
    soh: float | None = None
    """The weakest cell's capacity over the rated one: 1 when new."""
    soh_sigma: float | None = None
    sources: tuple[Source, ...] = ()
    """What `soh` rests on."""
    resistance_growth: float | None = None
    """Over the battery's own when new: 0.2 is 20 % more."""
    storage_loss: float | None = None
    """Share of the capacity that time alone has taken since the daemon first ran."""
    slope_v_per_decade: float | None = None
    """The median cell's fall in voltage per tenfold time, in the last clean rest after a charge."""
    cells_slope_v_per_decade: tuple[float, ...] = ()
    specific_gravity: float | None = None
    """Lead-acid: from the last rest voltage."""
    over_discharged: bool = False
    """Lead-acid: below 1.95 V a cell at rest or light load."""
    odd_cells: tuple[OddCell, ...] = ()
    notes: tuple[str, ...] = ()
    """Sentences on where a method is outside its range."""
