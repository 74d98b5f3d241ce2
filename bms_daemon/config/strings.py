"""What a config comes to for each string: every setting that one of its parts may ask for."""

from dataclasses import dataclass

from bms_daemon.cells.cell import Cell
from bms_daemon.cells.chemistry import Capacitor
from bms_daemon.common.parts import build
from bms_daemon.config.boards import boards_of
from bms_daemon.config.load import cell_of
from bms_daemon.config.schema import Config
from bms_daemon.devices.device import Device
from bms_daemon.settings.ageing import Ageing
from bms_daemon.settings.anode import Anode
from bms_daemon.settings.board import Board, BoardSpec, HardLimits, Relays
from bms_daemon.settings.control import Backup, Balancing, Charge, Discharge, Precharge
from bms_daemon.settings.faults import Faults
from bms_daemon.settings.impedance import Impedance
from bms_daemon.settings.pack import Pack
from bms_daemon.settings.sensors import Sensors
from bms_daemon.settings.soc import Soc

LIMIT_HORIZON_S = 4.0
"""A capacitor's limits must allow for the voltage that builds up while a charger lags."""


@dataclass(frozen=True, kw_only=True)
class StringSpec:
    """`build` gives a part those of these attributes that it names, and no others."""

    pack: Pack
    board: Board
    device: Device
    sensors: Sensors
    relays: Relays
    precharge: Precharge
    backup: Backup
    charge: Charge
    discharge: Discharge
    faults: Faults
    hard_limits: HardLimits
    balancing: Balancing
    soc: Soc
    anode: Anode
    impedance: Impedance
    ageing: Ageing
    boards: tuple[BoardSpec, ...]
    """From the string's negative end."""
    cell: Cell | None
    capacitor: Capacitor | None
    """A string has one of these two."""
    resistance_ohm: float
    """One cell's, at 25 °C."""
    step_resistance_ohm: float
    """The same, to a step of some seconds."""

    @property
    def has_temperature(self) -> bool:
        return self.sensors.temperature.kind != "none"

    @property
    def has_command_timeout(self) -> bool:
        return self.device.command_timeout

    @property
    def balances_itself(self) -> bool:
        return self.device.has_fets

    @property
    def may_sleep(self) -> bool:
        return self.device.sleeps

    @property
    def hands_over(self) -> bool:
        return len(self.pack.strings) > 1 or bool(self.relays.backup)


def strings_of(config: Config) -> list[StringSpec]:
    """It reads the cell file, so it is not for the control loop."""
    cell, capacitor = None, config.pack.traits.capacitor
    if capacitor:
        nominal_f = 3600 * config.pack.capacity_ah / capacitor.span_v
        resistance_ohm = capacitor.time_constant_s / nominal_f
        step_ohm = (capacitor.time_constant_s + LIMIT_HORIZON_S) / nominal_f
    else:
        cell = cell_of(config)
        resistance_ohm = step_ohm = cell.limiting_resistance_ohm
    return [
        build(
            StringSpec,
            config,
            boards=tuple(build(BoardSpec, board) for board in boards),
            cell=cell,
            capacitor=capacitor,
            resistance_ohm=resistance_ohm,
            step_resistance_ohm=step_ohm,
        )
        for boards in boards_of(config)
    ]
