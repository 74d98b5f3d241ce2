"""The real `bmsd run`, over a pty, on an emulated pack behind the core."""

import signal

import pytest

from bms_daemon.config.load import load_config
from bms_daemon.emulator.scenario import Step, make_scenario
from bms_daemon.messages import Relay
from firmware.sim.build import FIRMWARE
from firmware.sim.h8 import CoreBench
from firmware.sim.rig import open_rig

BOTH = Relay.CHARGE | Relay.DISCHARGE


def test_the_daemon_runs_a_pack_and_the_core_guards_it_once_the_daemon_is_dead(core, tmp_path):
    config = load_config(FIRMWARE.parent / "config" / "cell-monitor.toml")
    scenario = make_scenario({"step": [{"charger_a": 80.0, "load_a": 5.0}]}, config)
    bench = CoreBench(config, scenario, core)
    plant = bench.plant

    def run(duration_s):
        for _ in range(round(10 * duration_s)):
            rig.step()
        return bench.outputs()

    with open_rig(bench, tmp_path) as rig, (tmp_path / "log").open("wb") as log:
        rig.start_daemon(log)
        outputs = run(30)
        assert outputs.relays == BOTH
        assert plant.worst_inrush_v < 0.02 * plant.pack_v
        assert plant.current_a == pytest.approx(outputs.charge_limit_a, rel=0.2)
        assert plant.current_a > 2

        plant.apply(Step(reset=True))
        assert run(0.1).relays == Relay.NONE
        assert run(15).relays == BOTH

        rig.stop_daemon(signal.SIGKILL)
        plant.apply(Step(battery_c=-5.0, ambient_c=-5.0))
        assert run(1.2).relays == Relay.DISCHARGE
        assert run(config.board.timeout_s).relays == Relay.NONE
    assert "damaged frame" not in (tmp_path / "log").read_text()
