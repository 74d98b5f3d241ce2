"""What a config comes to for each string: every setting that one of its parts may ask for."""

from dataclasses import dataclass
from typing import Any

from bms_daemon.cells.cell import Cell
from bms_daemon.cells.chemistry import Capacitor
from bms_daemon.common.parts import build
from bms_daemon.config.boards import boards_of
from bms_daemon.config.load import cell_of
from bms_daemon.config.schema import Config
from bms_daemon.devices.device import Device
from bms_daemon.settings.ageing import Ageing
from bms_daemon.settings.anode import Anode
from bms_daemon.settings.board import Board, BoardSpec, HardLimits, Relays, Shunt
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
    name: str
    """Of its [strings] table, if the config has any."""
    in_parallel: bool
    shunt: Shunt | None
    bank_shunt: Shunt | None
    boards: tuple[BoardSpec, ...]
    """From the string's negative end."""
    cell: Cell | None
    capacitor: Capacitor | None
    """A string has one of these two."""
    resistance_ohm: float
    """One cell's, at 25 °C."""
    step_resistance_ohm: float
    """The same, to a step of some seconds."""
    tuned_cell: Cell | None = None
    """What the daemon has fitted by itself. Only the SOC that is reported may use it."""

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
        return self.in_parallel or bool(self.relays.backup)


def strings_of(config: Config) -> list[StringSpec]:
    """It reads the cell file, so it is not for the control loop."""
    each, stores = config.each, {}
    for own in each:
        if id(own) not in stores:
            stores[id(own)] = _store(own)
    return [
        build(
            StringSpec,
            own,
            name=name,
            in_parallel=len(each) > 1,
            shunt=own.shunt if config.strings else None,
            bank_shunt=config.shunt,
            boards=tuple(build(BoardSpec, board) for board in boards),
            **stores[id(own)],
        )
        for own, name, boards in zip(
            each, config.names or [""] * len(each), boards_of(config), strict=True
        )
    ]


def _store(config: Config) -> dict[str, Any]:
    cell, capacitor = None, config.pack.traits.capacitor
    if capacitor:
        nominal_f = 3600 * config.pack.capacity_ah / capacitor.span_v
        resistance_ohm = capacitor.time_constant_s / nominal_f
        step_ohm = (capacitor.time_constant_s + LIMIT_HORIZON_S) / nominal_f
    else:
        cell = cell_of(config)
        resistance_ohm = step_ohm = cell.limiting_resistance_ohm
    resistances = {"resistance_ohm": resistance_ohm, "step_resistance_ohm": step_ohm}
    return {"cell": cell, "capacitor": capacitor, **resistances}
