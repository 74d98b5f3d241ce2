"""The config file as a whole. A key without a default gets one from config/defaults.py."""

from collections.abc import Collection
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import Field, PrivateAttr, create_model

from bms_daemon.devices import DEFAULT_KIND, DEVICES
from bms_daemon.devices.device import Device
from bms_daemon.protection.rules import FaultName
from bms_daemon.settings import board, faults
from bms_daemon.settings.ageing import Ageing
from bms_daemon.settings.anode import Anode
from bms_daemon.settings.board import HardLimits, OneBoard, Relays, Shunt
from bms_daemon.settings.control import Backup, Balancing, Charge, Discharge, Precharge
from bms_daemon.settings.impedance import Impedance
from bms_daemon.settings.inverter import Inverter
from bms_daemon.settings.lines import Lines
from bms_daemon.settings.outputs import History, Mqtt, Web
from bms_daemon.settings.pack import Pack
from bms_daemon.settings.section import Section, one_of
from bms_daemon.settings.sensors import Sensors
from bms_daemon.settings.service import Log, Service
from bms_daemon.settings.soc import Soc

if TYPE_CHECKING:
    Faults = faults.Faults
else:
    _TABLES: dict[str, Any] = {
        fault.value: (fault.rule.table, ...) for fault in FaultName if fault.rule.table
    }
    Faults = create_model("Faults", __base__=faults.Faults, __module__=__name__, **_TABLES)


class Board(board.Board):
    kind: Annotated[str, one_of(DEVICES)] = Field(
        default=DEFAULT_KIND, description="Some defaults follow it."
    )


class Config(Section):
    """With [strings] tables, what may differ between strings is the first one's here."""

    version: Literal[1] = Field(default=1, description="The format of this file.")
    pack: Pack
    board: Board
    boards: dict[str, OneBoard] = Field(default={})
    strings: dict[str, dict[str, Any]] = Field(default={})
    shunt: Shunt | None = None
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

    _each: tuple["Config", ...] = PrivateAttr(default=())
    _pooled: tuple[int, ...] = PrivateAttr(default=())

    @classmethod
    def of_strings(
        cls,
        each: dict[str, Self],
        tables: dict[str, dict[str, Any]],
        boards: list[list[str]],
        pooled: Collection[str],
    ) -> Self:
        first = next(iter(each.values()))
        ports = list(dict.fromkeys(port for own in each.values() for port in own.board.ports))
        pack = first.pack.model_copy(update={"strings": boards})
        update = {
            "strings": tables,
            "pack": pack,
            "board": first.board.model_copy(update={"port": ports}),
        }
        config = first.model_copy(update=update)
        config._each = tuple(each.values())
        config._pooled = tuple(index for index, name in enumerate(each) if name in pooled)
        return config

    @property
    def each(self) -> tuple["Config", ...]:
        """The settings of each string."""
        return self._each or (self,) * max(len(self.pack.strings), 1)

    @property
    def pooled(self) -> tuple[int, ...]:
        """Those of `each` whose boards may be plugged into each other's ports."""
        return self._pooled

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(ids[0] for ids in self.pack.strings) if self.strings else ()

    @property
    def shunts(self) -> list[Shunt]:
        """The strings' own, and then the bank's."""
        return [own.shunt for own in (*self._each, self) if own.shunt]

    def describe(self) -> str:
        sizes = [f"{own.pack.capacity_ah:g}" for own in self.each]
        if len(set(sizes)) == 1:
            return self.pack.describe()
        cells = f"{self.pack.cells} {self.pack.chemistry} cells"
        return f"{len(sizes)} strings of {cells}, of {' + '.join(sizes)} Ah"

    @property
    def device(self) -> Device:
        return DEVICES[self.board.kind]
