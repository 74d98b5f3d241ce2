"""The config file's tables. A key without a default here gets one from config/defaults.py."""

from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from bms_daemon.config.ageing import Ageing
from bms_daemon.config.anode import Anode
from bms_daemon.config.chemistry import CAPACITOR_WINDOW_V, ChemistryName
from bms_daemon.config.faults import Faults
from bms_daemon.config.impedance import Impedance
from bms_daemon.config.inverter import Inverter
from bms_daemon.config.kinds import KINDS, OWN
from bms_daemon.config.lines import Lines
from bms_daemon.config.outputs import History, Mqtt, Web
from bms_daemon.config.section import NonNegative, Positive, Section
from bms_daemon.config.sensors import Sensors
from bms_daemon.config.service import Service
from bms_daemon.config.soc import Soc
from bms_daemon.config.tables import lower_case

CELLS_PER_GROUP = 4
RelayNumber = Annotated[int, Field(ge=0, le=4)]
BoardId = Annotated[str, Field(pattern=r"^[ -~]{1,8}$")]
PortName = Annotated[str, Field(pattern=r"^[^\x00]+$")]


def _known_kind(name: str) -> str:
    if name not in KINDS:
        raise ValueError(f"must be one of {', '.join(KINDS)}")
    return name


class Pack(Section):
    chemistry: Annotated[ChemistryName, BeforeValidator(lower_case)] = Field(
        description="Selects the default limits and the safe bounds."
    )
    cells: int = Field(
        ge=1, le=1024, description="Cells in series in one string; a 12 V lead-acid block has 6."
    )
    name: str = Field(
        default="",
        max_length=64,
        description="Change it when you fit a new battery, so that it inherits no saved state.",
    )
    capacity_ah: float = Field(ge=0.001, le=10_000, description="Of one string.")
    capacitance_f: float | None = Field(
        default=None, ge=3, le=1e6, description="lic: of one cell, in place of capacity_ah."
    )
    parallel: int = Field(
        default=1, ge=1, le=2, description="lic: branches in a module; 2 for 8s2p."
    )
    cell: str | None = Field(
        default=None,
        description="A cell file, relative to this file, or a fitted preset. None: a typical cell.",
    )
    strings: list[Annotated[list[BoardId], Field(min_length=1, max_length=64)]] = Field(
        default=[],
        max_length=64,
        description="With several boards: each string's board ids, from its negative end.",
    )

    @model_validator(mode="before")
    @classmethod
    def _capacity_from_capacitance(cls, table: Any) -> Any:
        if not isinstance(table, dict) or "capacity_ah" in table:
            return table
        capacitance_f = table.get("capacitance_f")
        if not (isinstance(capacitance_f, int | float) and 3 <= capacitance_f <= 1e6):
            return table
        branches = 2 if table.get("parallel") == 2 else 1
        empty_v, full_v = CAPACITOR_WINDOW_V
        return table | {"capacity_ah": branches * capacitance_f * (full_v - empty_v) / 3600}

    def describe(self) -> str:
        size = f"{self.capacitance_f:g} F" if self.capacitance_f else f"{self.capacity_ah:g} Ah"
        strings = f"{len(self.strings)} strings of " if len(self.strings) > 1 else ""
        return f"{strings}{self.cells * self.parallel} {self.chemistry} cells of {size}"

    @property
    def groups(self) -> int:
        return self.parallel * -(-self.cells // CELLS_PER_GROUP)


class Board(Section):
    kind: Annotated[str, BeforeValidator(lower_case), AfterValidator(_known_kind)] = Field(
        default=OWN, description=f"One of {', '.join(KINDS)}. Some defaults follow it."
    )
    port: PortName | Annotated[list[PortName], Field(min_length=1)] = Field(
        description="The serial port, best by its /dev/serial/by-id name; or a list, in any order."
    )
    baud: int = Field(default=115_200, ge=1200, le=2_000_000, description="Bits per second.")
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
    hold_s: int = Field(default=120, ge=1, le=65535, description="How long a hold lasts.")
    switch_fets: bool = Field(default=False, description="jbd, daly, jk: trips switch its FETs.")
    probes: list[Annotated[int, Field(ge=1, le=16)]] = Field(
        default=[], description="jbd, daly, jk: the probes to use, by number. By default, all."
    )
    lockstep: bool = Field(
        default=False, description="Take the time from `bmsd emulate`, which can then run fast."
    )

    @property
    def ports(self) -> list[str]:
        return self.port if isinstance(self.port, list) else [self.port]


class OneBoard(Section):
    cells: int | None = Field(
        default=None, ge=1, le=32, description="Its cells. By default, an equal share of the rest."
    )
    sensors: dict[str, Any] = Field(default={}, description="Its own changes to [sensors].")


class Relays(Section):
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


class Backup(Section):
    below_v: Positive = Field(
        default=2.4, description="Per capacitor cell: below this the backup takes the load."
    )
    return_v: Positive = Field(default=3.0, description="Above this the capacitor takes it back.")
    dwell_s: Positive = Field(default=30.0, description="The least time between changeovers.")
    join_v: NonNegative = Field(
        default=0.5, le=2, description="The stores may overlap only if they differ by less."
    )
    cells: int = Field(default=24, ge=1, le=500, description="The backup's lead-acid cells.")
    charge_a: Positive = Field(default=2.0, description="The backup's charge limit.")
    discharge_a: Positive = Field(default=20.0, description="The backup's discharge limit.")


class Precharge(Section):
    min_s: Positive = Field(default=2.0, description="Least time through the resistor.")
    timeout_s: float = Field(default=10.0, le=120, description="Give up after this long.")
    done_fraction: float = Field(
        default=0.9,
        ge=0.5,
        lt=1,
        description="Done when the load's side has this share of the voltage.",
    )
    settled_gap_v: NonNegative = Field(
        default=12.0,
        le=60,
        description="Also done if a standing load holds it steady within this of the pack.",
    )
    done_current_a: Positive = Field(
        default=0.25, description="On a board that cannot measure that: done below this current."
    )


class Charge(Section):
    max_current_a: Positive = Field(description="The highest charge limit.")
    absorption_v: Positive = Field(description="Per cell: the voltage to charge to.")
    float_v: Positive = Field(description="Per cell: the voltage to hold once full.")
    rebulk_v: Positive = Field(description="Per cell: below this, charging starts anew.")
    top_cell_v: Positive = Field(description="The limits keep the highest cell under this.")
    tail_current_a: Positive = Field(description="Full needs the current to have fallen to this.")
    tail_s: Positive = Field(description="How long voltage and tail current must hold.")
    absorption_s: Positive = Field(description="The longest stay in absorption.")
    compensation_v_per_c: float = Field(
        ge=-0.01, le=0, description="Per cell: added to the voltages for each degree above 25 °C."
    )
    derate_span_c: Positive = Field(
        default=10.0,
        description="The limit falls to 0 over this span before each temperature trip.",
    )
    recovery_s: Positive = Field(description="Time for the limit to rise from 0 to full.")


class Discharge(Section):
    max_current_a: Positive = Field(description="The highest discharge limit.")
    bottom_cell_v: Positive = Field(description="The limit keeps the lowest cell above this.")
    derate_span_c: Positive = Field(
        default=10.0,
        description="The limit falls to 0 over this span before each temperature trip.",
    )
    recovery_s: Positive = Field(description="Time for the limit to rise from 0 to full.")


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


class Balancing(Section):
    enabled: bool = Field(description="Bleed high cells, on a board that can.")
    from_v: Positive = Field(description="Only cells above this are bled.")
    delta_v: Positive = Field(
        default=0.015, description="And only those this far above the lowest cell."
    )
    max_cells: int = Field(ge=1, description="The most cells bled at once, to limit heat.")
    min_c: float = Field(default=0.0, description="No balancing below this temperature.")
    max_c: float = Field(default=45.0, description="No balancing above this temperature.")
    on_s: Positive = Field(default=30.0, description="Time spent bleeding between pauses.")
    pause_s: Positive = Field(default=3.0, description="Time for the readings to settle.")
    resistor_ohm: Positive = Field(description="The bleed resistor, for the charge count.")


class Log(Section):
    level: Literal["debug", "info", "warning", "error"] = Field(
        default="info", description="Least level."
    )
    status_interval_s: Positive = Field(default=600.0, description="Time between status lines.")


class Config(Section):
    version: Literal[1] = Field(default=1, description="The format of this file.")
    pack: Pack
    board: Board
    boards: dict[str, OneBoard] = Field(default={})
    lines: Lines | None = None
    inverter: Inverter | None = None
    sensors: Sensors
    relays: Relays = Relays()
    precharge: Precharge = Precharge()
    backup: Backup = Backup()
    charge: Charge
    discharge: Discharge
    faults: Faults
    hard_limits: HardLimits
    balancing: Balancing
    soc: Soc
    anode: Anode = Anode()
    impedance: Impedance
    ageing: Ageing
    service: Service = Service()
    history: History = History()
    web: Web = Web()
    mqtt: Mqtt = Mqtt()
    log: Log = Log()
