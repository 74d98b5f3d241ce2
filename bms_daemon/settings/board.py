"""The tables that say what a board is, what it switches and where it must act by itself."""

from dataclasses import dataclass
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from bms_daemon.common.tables import lower_case
from bms_daemon.messages import Relay
from bms_daemon.settings.lines import Lines
from bms_daemon.settings.pack import BoardId, Pack
from bms_daemon.settings.section import Positive, Section
from bms_daemon.settings.sensors import Sensors

RelayNumber = Annotated[int, Field(ge=0, le=4)]
PortName = Annotated[str, Field(pattern=r"^[^\x00]+$")]


class Board(Section):
    kind: str
    port: PortName | Annotated[list[PortName], Field(min_length=1)] = Field(
        description="The serial port, best by its /dev/serial/by-id name; or a list, in any order."
    )
    baud: int = Field(default=115_200, ge=1200, le=2_000_000, description="Bits per second.")
    address: int | None = Field(
        default=None, ge=0, le=255, description="On an RS-485 line. By default, the kind's first."
    )
    id: BoardId | None = Field(
        default=None,
        description="Drive only the board with this id. By default, the first one met.",
    )
    period_s: float = Field(default=1.0, ge=0.1, le=20, description="Time between samples.")
    timeout_s: float = Field(
        le=60, description="Each command's deadline, and the age at which data is stale."
    )
    on_silence: Literal["open", "hold"] = Field(
        default="open",
        description="What the discharge relay does when the daemon stops or falls silent.",
    )
    hold_s: int = Field(default=120, ge=1, le=65535, description="How long the ride-through lasts.")
    switch_fets: bool = Field(default=False, description="Trips switch the FETs of a BMS.")
    probes: list[Annotated[int, Field(ge=1, le=16)]] = Field(
        default=[], description="A BMS's temperature sensors to use, by number. By default, all."
    )
    lockstep: bool = Field(
        default=False, description="Take the time from `bmsd emulate`, which can then run fast."
    )

    @property
    def ports(self) -> list[str]:
        return self.port if isinstance(self.port, list) else [self.port]


class Shunt(Section):
    port: PortName = Field(description="Of a Victron SmartShunt or BMV, on VE.Direct.")
    reverse: bool = Field(default=False, description="Set it if charging shows as negative.")


class OneBoard(Section):
    cells: int | None = Field(
        default=None, ge=1, le=32, description="Its cells. By default, an equal share of the rest."
    )
    sensors: dict[str, Any] = Field(default={}, description="Its own changes to [sensors].")


class Relays(Section):
    wiring: Annotated[Literal["separate", "one-way", "main"], BeforeValidator(lower_case)] = Field(
        default="separate",
        description="A port each for charger and load; or one port, with two switches or one.",
    )
    main: RelayNumber = Field(default=0, description="main: the contactor's relay.")
    diode_a: Positive = Field(
        default=10.0, description="one-way: the most that a body diode may carry for long."
    )
    charge: RelayNumber = Field(
        default=1, description="The board's relay in the charge path; 0 for none."
    )
    discharge: RelayNumber = Field(
        default=2, description="The relay in the load's path; 0 for none."
    )
    precharge: RelayNumber = Field(
        default=3, description="The precharge resistor's relay; 0 for none."
    )
    backup: RelayNumber = Field(default=0, description="lic: from the backup to the load.")
    backup_charge: RelayNumber = Field(
        default=0, description="lic: from the charger to the backup."
    )

    @property
    def numbers(self) -> dict[Relay, int]:
        """Of the roles that have a relay."""
        numbers = {role: getattr(self, str(role.name).lower()) for role in Relay}
        return {role: number for role, number in numbers.items() if number}

    @property
    def held(self) -> Relay:
        """Through a silence. An open one-way charge switch would leave the load to its diode."""
        load = Relay.DISCHARGE | Relay.BACKUP | Relay.MAIN
        return load | Relay.CHARGE if self.wiring == "one-way" else load

    def can_stop(self, way: Relay) -> bool:
        """Whether any switch lies in the path of charge, or of discharge."""
        return way in self.numbers or bool(self.main)


class HardLimits(Section):
    cell_min_v: float = Field(description="Below this the board stops discharge and balancing.")
    cell_max_v: float = Field(description="Above this it stops charge.")
    pack_min_v: float = Field(description="Likewise for the whole pack.")
    pack_max_v: float = Field(description="Likewise for the whole pack.")
    charge_current_a: float = Field(description="Above this it stops charge.")
    discharge_current_a: float = Field(description="Above this it stops discharge.")
    charge_min_c: float = Field(description="Below this it stops charge.")
    charge_max_c: float = Field(description="Above this it stops charge.")
    max_c: float = Field(description="Above this it stops everything.")
    delay_s: float = Field(default=1.0, ge=0, le=10, description="How long a limit must be passed.")


@dataclass(frozen=True)
class BoardSpec:
    """One board's share of its string: all that a driver may know."""

    pack: Pack
    board: Board
    sensors: Sensors
    relays: Relays
    hard_limits: HardLimits
    lines: Lines | None
