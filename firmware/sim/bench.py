"""Each sketch's circuit from docs/hardware.md, between the simulated Uno and the emulator's plant.

Part values are written here and not taken from the config, so a wrong config gives wrong readings.
"""

import math
from abc import ABC, abstractmethod
from pathlib import Path

from bms_daemon.config.schema import Config
from bms_daemon.emulator.plant import Plant
from bms_daemon.emulator.scenario import Scenario
from bms_daemon.messages import Command, Relay
from firmware.sim.build import make
from firmware.sim.ina226 import BUS_INPUT_OHM, Ina226
from firmware.sim.ltc681x import INPUTS, Chain
from firmware.sim.mcu import RESET_PIN, Mcu

STEP_S = 0.02
FIRST_RELAY_PIN = 4


class Bench(ABC):
    SHUNT_OHM = 0.25e-3
    DIVIDER = 1 / (1 + 47e3 * (1 / 22e3 + 1 / BUS_INPUT_OHM))
    ROLES: tuple[Relay, ...] = (Relay.CHARGE, Relay.DISCHARGE, Relay.PRECHARGE)

    def __init__(self, config: Config, scenario: Scenario, sketch: Path) -> None:
        self.config = config
        self.plant = Plant(config, scenario)
        self.mcu = Mcu(sketch, make("optiboot.hex"))
        self.auto_reset = False
        """True is an Arduino as sold, without the guide's capacitor on RESET."""

    @property
    def time_s(self) -> float:
        return self.mcu.time_s

    @property
    def relays(self) -> Relay:
        pins = enumerate(self.ROLES, start=FIRST_RELAY_PIN)
        return Relay(sum(relay for pin, relay in pins if self.mcu.is_high(pin)))

    @property
    def thermistor_v(self) -> float:
        kelvin = self.plant.battery.temperature_c + 273.15
        ntc_ohm = 10e3 * math.exp(3950 * (1 / kelvin - 1 / 298.15))
        return float(self.mcu.wires.avcc_v) * ntc_ohm / (ntc_ohm + 10e3)

    def step(self) -> None:
        if self.plant.reset_due:
            self.plant.reset_due = False
            self.mcu.reset(RESET_PIN)
        self.sense()
        self.mcu.run(STEP_S)
        self.plant.step(self.outputs(), self.mcu.time_s - self.plant.time_s)

    def read(self) -> bytes:
        return self.mcu.read()

    def write(self, data: bytes) -> None:
        self.mcu.write(data)

    def dtr_rose(self) -> None:
        if self.auto_reset:
            self.mcu.reset(RESET_PIN)

    @abstractmethod
    def sense(self) -> None:
        """Put the plant's state on the board's inputs."""

    @abstractmethod
    def outputs(self) -> Command:
        """What the board's pins and chips are doing to the plant."""


class CellMonitor(Bench):
    FULL_SCALE_A = 100

    def __init__(self, config: Config, scenario: Scenario) -> None:
        cells = config.pack.cells
        super().__init__(config, scenario, build_sketch("CellMonitor", config, CELLS=cells))
        mcu = self.mcu
        split = [cells] if cells <= INPUTS else [cells - cells // 2, cells // 2]
        self.chain = Chain(split, lambda: mcu.time_s)
        self.pack_monitor = mcu.i2c_devices[0x40] = Ina226(lambda: mcu.time_s)
        self.load_monitor = mcu.i2c_devices[0x41] = Ina226(lambda: mcu.time_s)
        mcu.spi_device = self.chain.transfer
        mcu.pin_watchers.append(lambda: self.chain.select(bool(mcu.low_pins >> 10 & 1)))

    def sense(self) -> None:
        plant, wires = self.plant, self.mcu.wires
        self.chain.set_cells(plant.battery.cells_v)
        self.pack_monitor.shunt_v = plant.current_a * self.SHUNT_OHM
        self.pack_monitor.bus_v = plant.pack_v * self.DIVIDER
        self.load_monitor.bus_v = plant.load_v * self.DIVIDER
        wires.analog_v[:4] = [self.thermistor_v] * 4
        contacts = {Relay.CHARGE: 2, Relay.DISCHARGE: 3, Relay.PRECHARGE: 8}
        wires.grounded = sum(1 << pin for relay, pin in contacts.items() if relay in plant.closed)

    def outputs(self) -> Command:
        """The board has no output for a voltage or a discharge limit: the charger has its own."""
        return Command(
            relays=self.relays,
            balancing=self.chain.bleeding(),
            charge_voltage_v=self.config.pack.cells * self.config.charge.absorption_v,
            charge_limit_a=self.FULL_SCALE_A * self.mcu.d9_duty(),
            discharge_limit_a=math.inf,
        )


class ImpedanceRig(Bench):
    OSCILLATORS_HZ = (500.0, 1000.0, 10_000.0, 0.0)
    LOCK_IN_HZ = 1000.0
    EXCITATION_A, GAIN, SQUARE_WAVE = 0.05, 1000.0, 0.5
    REFERENCE_V, FILTER_S = 4.096, 0.1
    CHARGER_V, CHARGER_A = 13.5, 1.0
    LOOSE_PIN_SHARE = 0.04  # the ADC's 14 pF against a short lead, draining through 100 kΩ

    def __init__(self, config: Config, scenario: Scenario) -> None:
        super().__init__(config, scenario, build_sketch("ImpedanceRig", config))
        self.mcu.wires.aref_v = self.REFERENCE_V
        self._filters_v = [0.0] * 3
        self.broken_leads: dict[int, float] = {}
        """Analog pins that have lost their sensor, and where each then rests."""

    def sense(self) -> None:
        plant, frequency_hz = self.plant, self.outputs().excitation_hz
        signal_v = self.GAIN * self.EXCITATION_A * plant.battery.impedance_ohm(frequency_hz)
        signal_v *= frequency_hz > 0
        mixed_v = signal_v * 2 * math.sqrt(2) / math.pi * self.SQUARE_WAVE
        mixed_v *= frequency_hz == self.LOCK_IN_HZ
        kept = math.exp(-STEP_S / self.FILTER_S)
        inputs_v = abs(signal_v), mixed_v.real, -mixed_v.imag
        self._filters_v = [
            new_v + (old_v - new_v) * kept
            for old_v, new_v in zip(self._filters_v, inputs_v, strict=True)
        ]
        amplitude_v, real_v, imaginary_v = self._filters_v
        self.mcu.wires.analog_v[:6] = [
            plant.pack_v * 10e3 / (33e3 + 10e3),
            2.5 + 0.1 * plant.current_a,
            0.01 * plant.battery.temperature_c,
            amplitude_v,
            self.REFERENCE_V / 2 + real_v,
            self.REFERENCE_V / 2 + imaginary_v,
        ]
        for pin in range(6):
            self.mcu.wires.carry_over[pin] = self.LOOSE_PIN_SHARE * (pin in self.broken_leads)
        for pin, rest_v in self.broken_leads.items():
            self.mcu.wires.analog_v[pin] = rest_v

    def outputs(self) -> Command:
        mcu = self.mcu
        return Command(
            relays=self.relays,
            charge_voltage_v=self.CHARGER_V,
            charge_limit_a=self.CHARGER_A,
            discharge_limit_a=math.inf,
            excitation_hz=self.OSCILLATORS_HZ[mcu.high_pins >> 2 & 3] * mcu.is_high(8),
        )


def build_sketch(name: str, config: Config, **settings: object) -> Path:
    if config.board.id is not None:
        settings["BOARD_ID"] = config.board.id
    return make(f"{name}.hex", **settings)
