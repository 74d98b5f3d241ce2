"""The capacitor module's circuit from docs/hardware.md. Several can be wired as a daisy chain."""

import math

from bms_daemon.config.schema import Config
from bms_daemon.emulator.scenario import Scenario
from bms_daemon.messages import Command, Relay
from firmware.sim.bench import Bench, build_sketch
from firmware.sim.ina226 import Ina226

IGNITION_PIN, GREEN_PIN, BALANCING_PIN, ALL_WELL_PIN, RED_PIN = 2, 3, 11, 12, 13
_FIRST_CHAIN_OUT_PIN, _FIRST_CHAIN_IN_PIN = 8, 15
_GPIO = 0x09


class Mcp23008:
    """Only its inputs, which have pull-ups outside it."""

    def __init__(self) -> None:
        self.grounded = self._pointer = 0

    def start(self) -> None:
        pass

    def write(self, byte: int) -> None:
        self._pointer = byte

    def read(self) -> int:
        self._pointer += 1
        return ~self.grounded & 0xFF if self._pointer - 1 == _GPIO else 0


class CapacitorModule(Bench):
    ROLES = (Relay.CHARGE, Relay.DISCHARGE, Relay.BACKUP, Relay.BACKUP_CHARGE)
    CHARGER_CELL_V, FLOAT_CELL_V, FLOAT_A = 3.75, 2.25, 2.0

    def __init__(self, config: Config, scenario: Scenario, **settings: object) -> None:
        backup_cells = config.backup.cells if config.relays.backup else 0
        settings |= {"PARALLEL": config.pack.parallel, "BACKUP_CELLS": backup_cells}
        super().__init__(config, scenario, build_sketch("CapacitorModule", config, **settings))
        mcu = self.mcu
        self.upstream: CapacitorModule | None = None
        """The board before it. The first has its inputs tied to ground."""
        self.cut_wires = 0
        """Those of the three that reach it."""
        self.broken_tap: int | None = None
        self.monitors = [Ina226(lambda: mcu.time_s) for _ in range(5)]
        self.contact_reader = mcu.i2c_devices[0x20] = Mcp23008()
        mcu.i2c_devices.update(enumerate(self.monitors, start=0x40))

    @property
    def code(self) -> int:
        """The optocouplers that it lights."""
        return self.mcu.high_pins >> _FIRST_CHAIN_OUT_PIN & 0b111

    def sense(self) -> None:
        plant, wires, length = self.plant, self.mcu.wires, self.config.pack.cells
        for tap, monitor in enumerate(self.monitors[:4]):
            foot = 4 * tap // length * length
            tap_v = sum(plant.battery.cells_v[foot : 4 * tap + 4])
            monitor.bus_v = self.DIVIDER * tap_v * (tap != self.broken_tap)
        self.monitors[3].shunt_v = plant.current_a * self.SHUNT_OHM
        self.monitors[4].bus_v = self.DIVIDER * plant.backup.voltage_v if plant.backup else 0.0
        wires.analog_v[0] = self.thermistor_v
        heard = (self.upstream.code if self.upstream else 0b111) & ~self.cut_wires
        wires.grounded = heard << _FIRST_CHAIN_IN_PIN | plant.conditions.ignition << IGNITION_PIN
        closed = [1 << n for n, relay in enumerate(self.ROLES) if relay in plant.closed]
        self.contact_reader.grounded = sum(closed)

    def outputs(self) -> Command:
        """The board has no output for a limit: the charger and the float regulator have theirs."""
        floating = Relay.BACKUP_CHARGE in self.relays
        charger_v = self.config.pack.cells * self.CHARGER_CELL_V
        return Command(
            relays=self.relays,
            balancing=self.mcu.is_high(BALANCING_PIN),
            charge_voltage_v=self.config.backup.cells * self.FLOAT_CELL_V
            if floating
            else charger_v,
            charge_limit_a=self.FLOAT_A if floating else self.config.charge.max_current_a,
            discharge_limit_a=math.inf,
        )
