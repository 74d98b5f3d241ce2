"""The core on a simulated H8/300H, with the emulator's pack and sensors in place of peripherals."""

from bms_daemon.config.schema import Config
from bms_daemon.devices.own import codec, wire
from bms_daemon.devices.own.units import RelayMap
from bms_daemon.emulator.front_end import FrontEnd
from bms_daemon.emulator.plant import Plant
from bms_daemon.emulator.scenario import Scenario
from bms_daemon.messages import Command
from firmware.sim.build import make
from firmware.sim.piped_core import PipedCore

STEP_MS = 100


def h8_command() -> list[str]:
    """Builds the simulator and the core's image, and returns the command that runs them."""
    return [str(make(f"h8/{product}")) for product in ("simulator", "core.bin")]


class CoreBench:
    """Its clock is the plant's, since the simulated CPU has no timer."""

    def __init__(self, config: Config, scenario: Scenario, core: PipedCore) -> None:
        self.config, self.plant, self._core = config, Plant(config, scenario), core
        self._sensors = FrontEnd(config, scenario.start, self.plant, first_cell=0)
        self._relays = RelayMap(config.relays)
        self._reset(wire.ResetCause.POWER_ON)

    @property
    def time_s(self) -> float:
        return self.plant.time_s

    def step(self) -> None:
        if self.plant.reset_due:
            self.plant.reset_due = False
            self._reset(wire.ResetCause.EXTERNAL)
        outputs = self.outputs()
        self.plant.step(outputs, STEP_MS / 1000)
        self._clock_ms += STEP_MS
        self._core.measure(self._clock_ms, self._sensors.advance(outputs, STEP_MS / 1000))
        self._core.serve(self._clock_ms)

    def read(self) -> bytes:
        return self._core.take_sent()

    def write(self, data: bytes) -> None:
        self._core.serve(self._clock_ms, data)

    def dtr_rose(self) -> None:
        """Nothing is wired to it."""

    def outputs(self) -> Command:
        driven = self._core.outputs
        return Command(
            relays=self._relays.roles[driven["relays"]],
            balancing=driven["balancing"],
            charge_voltage_v=driven["charge_voltage_mv"] / 1000,
            charge_limit_a=driven["charge_limit_ma"] / 1000,
            discharge_limit_a=driven["discharge_limit_ma"] / 1000,
            excitation_hz=driven["excitation_mhz"] / 1000,
        )

    def _reset(self, cause: wire.ResetCause) -> None:
        readings = self._sensors.advance(Command(), 0.0)
        self._clock_ms = 0
        self._core.reset(
            wire.Hello(
                board_id=self.config.board.id or "h8",
                firmware=2,
                reset_cause=cause,
                cells=len(readings.cells),
                groups=len(readings.groups),
                temperatures=len(readings.temperatures),
                channels=codec.channels_of(readings) | wire.Channel.CHARGE,
            )
        )
        self._core.serve(self._clock_ms)
