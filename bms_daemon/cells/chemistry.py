"""A chemistry is one file in chemistries/. Other code asks for its traits, never for its name."""

import tomllib
from pathlib import Path
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict

Levels = tuple[float, float, float]
"""Warn, trip, release."""


class _Table(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)


class Typical(_Table):
    """The cell that stands in for one that has no file."""

    capacity_ah: float
    full_v: float
    resistance_ohm_ah: float
    electrodes: str | None = None
    """Which of the cells in generic.py the anode observer starts from."""
    soc: tuple[float, ...]
    charge_v: tuple[float, ...] = ()
    discharge_v: tuple[float, ...] = ()
    rest_v: tuple[float, ...] = ()
    branch_gap_v: float = 0.0
    """These two take the place of the branches where only one curve is known."""

    @property
    def top_slope_v(self) -> float:
        """Per unit of SOC, at the end of a charge."""
        *_, before_v, last_v = self.charge_v or self.rest_v
        return (last_v - before_v) / (self.soc[-1] - self.soc[-2])


class Bpx(_Table):
    middle_v: tuple[float, float]
    """A BPX file is of this chemistry if its voltage at half charge lies here."""
    branch_gap_v: float


class Capacitor(_Table):
    window_v: tuple[float, float]
    time_constant_s: float
    """R × C of a typical cell."""

    @property
    def span_v(self) -> float:
        return self.window_v[1] - self.window_v[0]


class Emulated(_Table):
    soc: tuple[float, ...] = ()
    ocv_v: tuple[float, ...] = ()
    """Runs on past empty and full, where a failed protection would take the cell."""
    hysteresis_v: float = 0.0
    series_ohm_ah: float = 0.0
    diffusion_ohm_ah: float = 0.0
    gassing: bool = False
    channels: tuple[str, ...] = ("cells", "groups", "pack", "load", "feedback")
    """What its usual board measures."""
    start_soc: float = 0.5
    morning_c: float = 12.0
    """The ordinary day starts where the chemistry has something to show."""


class Chemistry(_Table):
    """Voltages are per cell, and keys that end in _c are C-rates unless they are temperatures."""

    name: str

    # Traits
    store: Literal["battery", "capacitor"] = "battery"
    """Selects the estimators."""
    balances: Literal["per_cell", "all_at_once"] = "per_cell"
    plates: bool = False
    """Lithium plates if it is charged too fast or too cold."""
    needs_every_cell: bool = False
    needs_groups: bool = False
    """It is safe without cell voltages, as long as its groups of cells are compared."""
    recovers_slowly: bool = False
    """It gives less at a high rate, and holds a surface charge for hours."""
    has_acid: bool = False
    """Its rest voltage shows the acid's specific gravity."""
    block_cell_v: float | None = None
    """Its cells are measured in blocks; a block's voltage over this gives their number."""
    family: str | None = None
    """Chemistries of one family may use each other's cell files."""
    backup: str | None = None
    """The chemistry of a store that may back it up."""

    # The bounds that no config may pass
    plausible_v: tuple[float, float]
    """Outside this a reading means a broken sensor or a ruined cell."""
    safe_v: tuple[float, float]
    safe_charge_c: float = 6.0
    safe_discharge_c: float = 50.0
    safe_charge_from_c: float = 0.0
    safe_charge_to_c: float = 60.0
    safe_discharge_to_c: float = 70.0

    # The defaults of a config
    overvoltage_v: Levels
    undervoltage_v: Levels
    hard_margin_v: tuple[float, float]
    """How far below and above the trips the board's own limits lie."""
    absorption_v: float
    float_v: float
    rebulk_v: float
    top_cell_margin_v: float
    bottom_cell_v: float
    balancing: bool = True
    balance_from_v: float
    bleed_ohm: float = 33.0
    sweeps: bool = False
    charge_c: float = 0.5
    discharge_c: float = 1.0
    tail_c: float = 0.05
    tail_s: float = 120.0
    recovery_s: float = 30.0
    leak_c: float = 0.02
    """A current through an open switch that is more than a sensor's offset."""
    absorption_s: float = 7200.0
    compensation_v_per_c: float = 0.0
    charge_cold_c: Levels = (3.0, 0.0, 3.0)
    charge_hot_c: Levels = (45.0, 50.0, 43.0)
    discharge_cold_c: Levels = (-15.0, -20.0, -15.0)
    discharge_hot_c: Levels = (55.0, 60.0, 50.0)
    rest_s: float = 900.0

    # A battery has a typical cell, and a capacitor its window.
    typical: Typical | None = None
    capacitor: Capacitor | None = None
    bpx: Bpx | None = None
    storage: dict[str, Any] | None = None
    """As [ageing.storage] in a config."""
    emulator: Emulated

    def takes_cells_of(self, other: "Chemistry") -> bool:
        return (self.family or self.name) == (other.family or other.name)


def load_chemistry(path: Path) -> Chemistry:
    return Chemistry(name=path.stem, **tomllib.loads(path.read_text(encoding="utf-8")))


_FILES = sorted(Path(__file__).with_name("chemistries").glob("*.toml"))
CHEMISTRIES = {path.stem: load_chemistry(path) for path in _FILES}


def names_of(trait: str) -> list[str]:
    """The chemistries that have a trait, for messages."""
    return [name for name, chemistry in CHEMISTRIES.items() if getattr(chemistry, trait)]
