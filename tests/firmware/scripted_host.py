"""A host that says just what a test tells it to, wired straight to a simulated board."""

from dataclasses import replace

from bms_daemon.common.tables import merged, read_toml
from bms_daemon.config.load import make_config
from bms_daemon.devices.own import codec, wire
from bms_daemon.devices.own.board_config import board_config
from bms_daemon.devices.own.framing import Deframer
from bms_daemon.emulator.scenario import make_scenario
from firmware.sim.bench import CellMonitor, ImpedanceRig
from firmware.sim.build import FIRMWARE
from firmware.sim.capacitor_module import CapacitorModule
from tests.firmware.host_core import lines

_EXAMPLES = {
    CellMonitor: "cell-monitor.toml",
    ImpedanceRig: "impedance-rig.toml",
    CapacitorModule: "capacitor-module.toml",
}


def make_bench(circuit, changes=None, start=None, settings=None, **conditions):
    """A sketch under its example config."""
    table = read_toml(FIRMWARE.parent / "config" / _EXAMPLES[circuit])
    config = make_config(merged(table, changes or {}))
    scenario = make_scenario({"start": start or {}, "step": [conditions]}, config)
    return circuit(config, scenario, **settings or {})


class ScriptedHost:
    """It asks for five samples a second, and answers each with the `outputs` of the moment."""

    def __init__(self, bench):
        self.bench, self.mcu = bench, bench.mcu
        self.config = replace(board_config(bench.config), period_ms=200)
        self.outputs = {}
        self.heard = []
        self._deframer = Deframer()
        bench.step()
        self.send(self.config)

    def send(self, *messages):
        self.mcu.write(lines(*messages))

    def command(self, deadline_ms, **outputs):
        return wire.RawCommand(
            tag=0, config_id=self.config.config_id, deadline_ms=deadline_ms, **outputs
        )

    def listen(self):
        messages = [codec.decode(body) for body in self._deframer.feed(self.mcu.read())]
        assert self._deframer.bad_frames == 0
        self.heard += messages
        return messages

    def run(self, duration_s):
        """Returns the samples that came."""
        samples, until_s = [], self.mcu.time_s + duration_s
        while self.mcu.time_s < until_s:
            self.bench.step()
            for sample in only(wire.RawSample, self.listen()):
                samples.append(sample)
                if self.outputs is not None:
                    self.send(self.command(sample.clock_ms + 500, **self.outputs))
        return samples


def only(kind, messages):
    return [message for message in messages if isinstance(message, kind)]
