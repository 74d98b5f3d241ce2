"""What a row of the fault table can say."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, IntEnum, auto
from typing import Literal, Protocol

from bms_daemon.cells.chemistry import Chemistry, Levels
from bms_daemon.settings.faults import CurrentLevels, TemperatureLevels, Timing, VoltageLevels

CHARGE, DISCHARGE, BLEEDING = 1, 2, 4
"""What a fault can stop. Bleeding is balancing and excitation."""
EVERYTHING = CHARGE | DISCHARGE | BLEEDING
_TABLES: dict[str, type[Timing]] = {"v": VoltageLevels, "a": CurrentLevels, "c": TemperatureLevels}


class Condition(Enum):
    """What an inverter can be told of."""

    GENERAL = auto()
    HIGH_VOLTAGE = auto()
    LOW_VOLTAGE = auto()
    HOT = auto()
    COLD = auto()
    HOT_CHARGE = auto()
    COLD_CHARGE = auto()
    DISCHARGE_CURRENT = auto()
    CHARGE_CURRENT = auto()
    CONTACTOR = auto()
    INTERNAL = auto()
    IMBALANCE = auto()


class Urgency(IntEnum):
    """When a trip in one direction may open a switch that the other direction needs too."""

    AFTER_STEPS = auto()
    """Once the current and voltage limits have had their time, and current still flows."""
    IF_FLOWING = auto()
    """The limits fell long before the trip, so as soon as current flows or a voltage worsens."""
    AT_ONCE = auto()


class Basis(Protocol):
    """What a row's defaults may follow."""

    chemistry: Chemistry
    cells: int
    leak_a: float

    def number(self, key: str) -> float:
        """A key of the config, or of an earlier row's table."""


@dataclass(frozen=True)
class Measure:
    """A value that is held against a warning, a trip and a release level."""

    field: str | None
    """Of `Readings`. None if the fault's detector gives the value with its finding."""
    unit: Literal["v", "a", "c"]
    levels: Callable[[Basis], Levels]
    """The defaults."""
    text: str
    below: bool = False
    """It trips below its level, and not above."""
    culprit: Literal["highest", "lowest"] | None = None
    """The cell to blame."""
    scales: bool = False
    """Its other levels keep their ratio to a trip level that is set, and not their distance."""
    hard_limit: str | None = None
    """The key of the board's own limit behind it."""


@dataclass(frozen=True)
class Rule:
    """Without a `measure`, the fault's condition holds while its detector gives a finding."""

    stops: int = 0
    """With 0 it only warns."""
    measure: Measure | None = None
    alarm: Condition | None = None
    """What the inverter is warned of, and alarmed by at the trip. An alarm may stop it wholly."""
    warning: Condition | None = None
    """In place of `alarm`, where a CCL of 0 A deals with the fault."""
    spares_backup: bool = False
    """It concerns the pack's own voltage, so a backup may go on."""
    conducts: bool = False
    """It shows that the string is on the bus, whatever its switches say."""
    harm: int = 0
    """Current in this direction does harm, and must be stopped by any switch that can."""
    leak: int = 0
    """It is current in this direction through an open switch."""
    urgency: Urgency = Urgency.AT_ONCE
    delay_s: float | Callable[[Basis], float] = 2.0
    release_delay_s: float = 30.0
    latch_after: int = 0
    """These three are defaults."""
    fixed: bool = False
    """The config has no table for it, so it rises and clears at once."""

    @property
    def table(self) -> type[Timing] | None:
        if self.fixed or not self.stops:
            return None
        return _TABLES[self.measure.unit] if self.measure else Timing
