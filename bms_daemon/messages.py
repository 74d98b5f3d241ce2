"""What goes into and comes out of the pack step.

Current is positive when charging and SOC is 0..1. A single unknown value is None; inside a tuple
of per-channel values it is NaN. An empty tuple means that there is no such channel.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from enum import IntFlag, StrEnum, auto
from typing import Literal

from bms_daemon.estimates import Estimates


class Relay(IntFlag):
    """Relays by role. The config says which of the board's four plays each.

    Where CHARGE or DISCHARGE has no switch of its own, it says that current may flow that way.
    """

    NONE = 0
    CHARGE = auto()
    DISCHARGE = auto()
    PRECHARGE = auto()
    BACKUP = auto()
    BACKUP_CHARGE = auto()
    MAIN = auto()


class BoardFault(IntFlag):
    """What a board has found by itself, in physical terms."""

    NONE = 0
    CHARGE_LIMIT = auto()
    DISCHARGE_LIMIT = auto()
    OPEN_WIRE = auto()
    LATCHED = auto()


@dataclass(slots=True, kw_only=True)
class LockIn:
    """One settled reading of the battery's response to the AC excitation."""

    frequency_hz: float
    amplitude_v: float | None
    """RMS voltage at the battery."""
    real_v: float | None = None
    imaginary_v: float | None = None
    """The multipliers' filtered outputs V_R and V_X, referred to the battery."""


@dataclass(slots=True, frozen=True, kw_only=True)
class OwnLimits:
    """What a BMS itself allows. None where it does not say."""

    charge_voltage_v: float | None = None
    charge_a: float | None = None
    discharge_a: float | None = None
    wants_charge: bool = False


@dataclass(slots=True, frozen=True)
class Gauge:
    """A BMS's own coulomb counting. Only commissioning looks at it."""

    rated_ah: float | None
    remaining_ah: float | None


@dataclass(slots=True, kw_only=True)
class Sample:
    """One set of measurements."""

    time_s: float
    """The board's own clock, unwrapped. It never runs backwards."""
    current_a: float | None
    charge_as: float | None = None
    """Charge since the previous sample, where the board counted it."""
    pack_v: float | None = None
    cells_v: tuple[float, ...] = ()
    groups_v: tuple[float, ...] = ()
    temperatures_c: tuple[float, ...] = ()
    load_v: float | None = None
    """Voltage on the load's side of the discharge relay."""
    backup_v: float | None = None
    ignition: bool = True
    """A board with no such input is powered by the ignition."""
    lock_in: LockIn | None = None
    gauge: Gauge | None = None
    driven: Relay | None = None
    """Relays whose coils the board is driving; None where there is no board, as in a log."""
    sensed: Relay = Relay.NONE
    """Relays that have a feedback contact."""
    closed: Relay = Relay.NONE
    """Relays whose feedback contact reads closed."""
    balancing: int = 0
    """Bit n is set if cell n + 1 was being bled."""
    board_faults: BoardFault = BoardFault.NONE
    board_fault_text: str = ""
    board_fault_is_of_voltage: bool = False
    """The board has acted on the pack's voltage alone, which is no reason to stop a backup."""
    alarms: tuple[str, ...] = ()
    """A BMS's own, other than those that `board_fault_text` gives."""
    own_limits: OwnLimits | None = None


@dataclass(slots=True, kw_only=True)
class Command:
    """What the board should do until the next command or its deadline. The default is all off."""

    relays: Relay = Relay.NONE
    balancing: int = 0
    charge_voltage_v: float = 0.0
    charge_limit_a: float = 0.0
    discharge_limit_a: float = 0.0
    excitation_hz: float = 0.0
    latched: Relay | None = None
    """What latched faults keep open, for a board that may later act alone. None is no news."""
    release: bool = False
    """A person has asked for the board's own latches to be released."""


class Cause(StrEnum):
    """What a limit is limited by, other than a fault. The first three are also the stages."""

    BULK = auto()
    ABSORPTION = auto()
    FLOAT = auto()
    MAXIMUM = auto()
    COLD = auto()
    HOT = auto()
    TOP_CELL = auto()
    BOTTOM_CELL = auto()
    ANODE_POTENTIAL = auto()
    ANODE_UNKNOWN = auto()
    SHARING = auto()
    NOT_MATCHED = auto()
    BACKUP = auto()
    ON_BACKUP = auto()
    ON_CAPACITOR = auto()
    CHANGING_OVER = auto()
    RECOVERING = auto()
    RELAY_OPEN = auto()
    LIMIT_IGNORED = auto()
    RIPPLE = auto()
    BODY_DIODE = auto()
    RIDE_THROUGH = auto()
    WAKING = auto()
    BMS_LIMIT = auto()
    SOC_CEILING = auto()
    SOC_FLOOR = auto()
    UNHEARD = auto()
    SPENT = auto()

    __repr__ = str.__repr__


@dataclass(slots=True, frozen=True)
class Limit:
    value: float
    cause: str
    """What it is limited by: a `Cause`, or a fault's name."""


@dataclass(slots=True, frozen=True)
class Fault:
    name: str
    """A member of a StrEnum, equal to its name in docs/troubleshooting.md."""
    level: Literal["warning", "tripped", "latched"]
    since_s: float
    cause: str
    """What was measured when it began. Later readings do not overwrite it."""
    cell: int | None = None
    """The cell at fault, counted from 1."""


@dataclass(slots=True, frozen=True)
class Event:
    time_s: float
    kind: Literal["warning", "trip", "release", "relay", "stage", "soc", "gap"]
    name: str
    text: str


@dataclass(slots=True, kw_only=True)
class Status:
    """Everything known about the pack after one step."""

    time_s: float
    current_a: float | None
    pack_v: float | None
    cells_v: tuple[float, ...]
    groups_v: tuple[float, ...]
    backup_v: float | None
    temperatures_c: tuple[float, ...]
    estimates: Estimates
    stage: str
    charge_voltage_v: Limit
    charge_limit_a: Limit
    discharge_limit_a: Limit
    relays: Relay
    balancing: int
    faults: tuple[Fault, ...]
    """Active faults, oldest first."""
    events: list[Event] = field(default_factory=list)
    """What changed in this step."""
    wants_charge: bool = False
    """The pack is empty, and asks for charge from any source."""
    alarms: tuple[str, ...] = ()
    """What its BMS is warning of now."""

    @property
    def stale(self) -> bool:
        return any(fault.name == "stale_data" for fault in self.faults)


@dataclass(slots=True, kw_only=True)
class Overview:
    """All strings together. A pack of one string has one too, so outputs know no special case."""

    strings: tuple[Status | None, ...]
    """None until a string has been heard from."""
    string: int
    """The index of the string whose step this follows."""
    status: Status
    """That string's status. Only its events are new."""
    current_a: float | None
    voltage_v: float | None
    soc: float | None
    """As shown to people and inverters."""
    charge_voltage_v: Limit
    charge_limit_a: Limit
    discharge_limit_a: Limit
    charged_wh: float = 0.0
    discharged_wh: float = 0.0
    """Lifetime totals."""
    warnings: tuple[str, ...] = ()
    """Troubles of the service, such as a full disk. None of them affects protection."""
    sample: Sample | None = None
    """The unscreened sample behind this step; None when stale."""
    capacity_ah: float | None = None
    """Of all strings, as rated."""
    names: tuple[str, ...] = ()
    """Of the strings, where the config has [strings] tables."""
    numbers: tuple[int, ...] = ()
    """Of the strings, from 1. A string keeps its number when others are added or removed."""
    tuning: tuple[str, ...] = ()
    """For each string, a line on how self-tuning stands."""

    def __post_init__(self) -> None:
        self.numbers = self.numbers or tuple(range(1, len(self.strings) + 1))

    def label(self, index: int) -> str:
        return self.names[index] if self.names else f"string {self.numbers[index]}"


Listener = Callable[[Overview], None]
"""It runs in the loop, after the commands have gone out, and must not block."""
