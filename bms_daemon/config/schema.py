"""The config file as a whole. A key without a default gets one from config/defaults.py."""

from typing import TYPE_CHECKING, Annotated, Any, Literal

from pydantic import Field, create_model

from bms_daemon.devices import DEFAULT_KIND, DEVICES
from bms_daemon.devices.device import Device
from bms_daemon.protection.rules import FaultName
from bms_daemon.settings import board, faults
from bms_daemon.settings.ageing import Ageing
from bms_daemon.settings.anode import Anode
from bms_daemon.settings.board import HardLimits, OneBoard, Relays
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

    @property
    def device(self) -> Device:
        return DEVICES[self.board.kind]
