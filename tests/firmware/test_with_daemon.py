"""The real `bmsd run`, over a pty, on the compiled sketches and their example configs."""

import contextlib
import json
import signal
import subprocess
import sys

import pytest

from bms_daemon.devices.own import wire
from bms_daemon.devices.own.wire import FaultBit
from bms_daemon.emulator.scenario import Step
from bms_daemon.messages import Relay
from bms_daemon.pack import Pack
from firmware.sim.bench import CellMonitor, ImpedanceRig
from firmware.sim.build import FIRMWARE
from firmware.sim.capacitor_module import CapacitorModule
from firmware.sim.rig import open_rig
from tests.firmware.scripted_host import make_bench, only

pytestmark = pytest.mark.usefixtures("simulator")
BOTH = Relay.CHARGE | Relay.DISCHARGE
TIMEOUT_S = 5.0


class Run:
    def __init__(self, rig, log_file):
        self.rig, self.bench, self.plant, self.mcu = rig, rig.bench, rig.bench.plant, rig.bench.mcu
        self.samples = []
        self.relays = [self.bench.relays]
        """Every state that the relay pins have been in, however briefly."""
        self.mcu.pin_watchers.append(self._watch_relays)
        self._log_file = log_file

    def start_daemon(self):
        with self._log_file.open("ab") as log:
            self.rig.start_daemon(log)

    def until(self, condition, within_s):
        end_s = self.mcu.time_s + within_s
        while not condition():
            assert self.mcu.time_s < end_s, self._log_file.read_text()
            self.samples += only(wire.RawSample, self.rig.step())

    def wait(self, duration_s):
        end_s = self.mcu.time_s + duration_s
        self.until(lambda: self.mcu.time_s >= end_s, duration_s + 1)

    def next_sample(self):
        count = len(self.samples)
        self.until(lambda: len(self.samples) > count, 2)
        return self.samples[-1]

    def final_log(self):
        """Stops the daemon, so that its log is whole."""
        self.rig.stop_daemon(signal.SIGTERM)
        return [json.loads(line) for line in self._log_file.read_text().splitlines()]

    def _watch_relays(self):
        if self.bench.relays != self.relays[-1]:
            self.relays.append(self.bench.relays)


@pytest.fixture
def start(tmp_path):
    with contextlib.ExitStack() as stack:

        def started(bench):
            run = Run(stack.enter_context(open_rig(bench, tmp_path)), tmp_path / "log")
            run.start_daemon()
            return run

        yield started


def logged(log, event, key):
    return [line[key] for line in log if line["event"] == event]


def charging(start, changes=None):
    run = start(make_bench(CellMonitor, changes, {"lag_s": 0}, charger_a=80.0, load_a=5.0))
    run.until(lambda: run.bench.relays == BOTH and run.plant.current_a > 2, within_s=15)
    return run


def test_it_precharges_closes_charges_within_the_limit_and_opens_on_sigterm(start):
    run = charging(start)
    paths = [relays & ~Relay.CHARGE for relays in run.relays]
    assert list(dict.fromkeys(paths)) == [
        Relay.NONE,
        Relay.PRECHARGE,
        Relay.PRECHARGE | Relay.DISCHARGE,
        Relay.DISCHARGE,
    ]
    assert run.plant.worst_inrush_v < 0.02 * run.plant.pack_v
    assert run.plant.current_a == pytest.approx(run.bench.outputs().charge_limit_a)
    log = run.final_log()
    assert run.bench.relays == Relay.NONE
    assert logged(log, "warning", "name") == logged(log, "trip", "name") == []
    for counter in ("bad_frames", "lost_frames", "refused_commands"):
        assert logged(log, "stopped", counter) == [0]


def test_it_never_closes_onto_a_shorted_load(start):
    run = start(make_bench(CellMonitor, {"precharge": {"timeout_s": 3}}, load_short=True))
    run.wait(7)
    assert any(Relay.PRECHARGE in relays for relays in run.relays)
    assert not any(Relay.DISCHARGE in relays for relays in run.relays)
    assert logged(run.final_log(), "trip", "name") == ["precharge_timeout"]


def test_balancing_drains_the_high_cells_and_no_others(start):
    high = {"3": 0.02, "14": 0.02}
    run = start(make_bench(CellMonitor, start={"soc": 0.975, "soc_offset": high}))
    run.until(run.bench.chain.bleeding, within_s=15)
    cells = run.plant.battery.cells
    before = [cell.soc for cell in cells]
    run.wait(4)
    drained_a = [
        (soc - cell.soc) * cell.capacity_ah * 3600 / 4
        for soc, cell in zip(before, cells, strict=True)
    ]
    bled = {n: amps - min(drained_a) for n, amps in enumerate(drained_a, start=1)}
    assert [n for n, amps in bled.items() if amps > 1e-6] == [3, 14]
    duty = bled[3] / (run.plant.battery.cells_v[2] / 33)
    print(f"bleeding for {duty:.0%} of the time")
    assert 0.7 < duty < 0.9
    assert run.samples[-1].balancing == 1 << 2 | 1 << 13


@pytest.mark.parametrize("soc", [0.3, 0.9])
def test_a_sweep_recovers_the_circuit_through_the_10_bit_adc(start, soc):
    bench = make_bench(ImpedanceRig, {"log": {"status_interval_s": 0.1}}, {"soc": soc})
    Pack(bench.config)  # compiles, since a sweep waits for the estimators
    run = start(bench)
    run.until(lambda: run.bench.outputs().excitation_hz == 10_000, within_s=15)
    run.until(lambda: not run.bench.outputs().excitation_hz, within_s=5)
    run.next_sample()
    status = [line for line in run.final_log() if line["event"] == "status"][-1]
    found, true = (
        [status[key] for key in ("rs_ohm", "rct_ohm", "cd_f")],
        run.plant.battery.randles(),
    )
    print("errors:", [f"{a / b - 1:+.2%}" for a, b in zip(found, true, strict=True)], true)
    assert found == pytest.approx(true, rel=0.01)


def kill_in_mid_charge(run):
    """Returns just after the last command's deadline."""
    deadline_s = run.next_sample().clock_ms / 1000 + TIMEOUT_S
    run.rig.stop_daemon(signal.SIGKILL)
    run.wait(deadline_s - 0.05 - run.mcu.time_s)
    assert run.bench.relays == BOTH
    assert run.plant.current_a > 2
    run.mcu.run(deadline_s + 0.01 - run.mcu.time_s)
    assert run.bench.outputs().charge_limit_a == 0


def test_a_killed_daemon_leaves_everything_off_by_the_deadline(start):
    run = charging(start)
    kill_in_mid_charge(run)
    assert run.bench.relays == Relay.NONE
    sample = run.next_sample()
    assert (sample.faults, run.plant.current_a) == (FaultBit.DEADLINE, 0)


def test_in_hold_mode_the_load_rides_through_a_restart_but_not_past_the_hold(start):
    run = charging(start, {"board": {"on_silence": "hold", "hold_s": 4}})
    run.bench.auto_reset = True  # so DTR must stay up from one daemon to the next
    del run.relays[:-1]
    kill_in_mid_charge(run)
    assert run.bench.relays == Relay.DISCHARGE
    assert run.next_sample().faults == FaultBit.DEADLINE | FaultBit.HOLDING
    assert run.plant.current_a == -5

    run.start_daemon()
    run.until(lambda: run.plant.current_a > 2, within_s=15)
    assert run.relays == [BOTH, Relay.DISCHARGE, BOTH]

    kill_in_mid_charge(run)
    run.wait(3.9)
    assert run.bench.relays == Relay.DISCHARGE
    run.wait(0.1)
    assert run.bench.relays == Relay.NONE


def test_hard_limits_end_a_hold(start):
    run = charging(start, {"board": {"on_silence": "hold"}})
    kill_in_mid_charge(run)
    run.plant.apply(Step(battery_c=70.0))
    run.until(lambda: run.bench.relays == Relay.NONE, within_s=1.4)


def test_a_command_against_a_hard_limit_is_refused(start, monkeypatch):
    """The daemon never asks for what it knows is blocked, so its command is held up on the way."""
    run, held = charging(start), bytearray()
    with monkeypatch.context() as line:
        line.setattr(run.mcu, "write", held.extend)
        run.next_sample()
        command = bytes(held)
        run.plant.apply(Step(battery_c=-5.0, ambient_c=-5.0))
        run.until(lambda: run.bench.relays == Relay.DISCHARGE, within_s=1.4)
    del run.relays[:-1]
    run.mcu.write(command)
    run.wait(2)
    assert run.relays == [Relay.DISCHARGE]
    assert run.plant.current_a == -5
    log = run.final_log()
    assert "withheld" in logged(log, "the board refused a command", "result")
    assert "board_charge_limit" in logged(log, "trip", "name")


def test_a_watchdog_reset_is_noticed_and_recovered_from_with_a_new_precharge(start):
    run = charging(start)
    writes = run.mcu.wires.eeprom_writes
    del run.relays[:-1]
    run.mcu.hang(with_interrupts=True)
    run.until(lambda: run.bench.relays == Relay.NONE, within_s=0.3)
    run.until(lambda: run.bench.relays == BOTH and run.plant.current_a > 2, within_s=15)
    assert any(relays & ~Relay.CHARGE == Relay.PRECHARGE for relays in run.relays)
    assert run.plant.worst_inrush_v < 0.02 * run.plant.pack_v
    assert run.mcu.wires.eeprom_writes == writes
    log = run.final_log()
    assert logged(log, "board identified", "reset_cause")[-1] == "watchdog"
    assert logged(log, "stopped", "board_resets") == [1]


def test_a_corrupt_eeprom_is_reported_and_mended(start):
    run = charging(start)
    good, writes = bytes(run.mcu.eeprom), run.mcu.wires.eeprom_writes
    run.rig.stop_daemon(signal.SIGKILL)
    run.mcu.eeprom[6] ^= 0x40  # raises the cells' upper limit by 1.6 V
    run.bench.auto_reset = True
    run.rig.dtr.replug()  # so opening the port resets it, and the daemon meets the bootloader
    run.start_daemon()
    run.samples.clear()
    run.until(lambda: run.samples, within_s=3)
    assert (run.samples[0].faults, run.samples[0].outputs) == (FaultBit.STORAGE, 0)
    run.until(lambda: run.bench.relays == BOTH, within_s=15)
    assert run.samples[-1].faults == 0
    assert (bytes(run.mcu.eeprom), run.mcu.wires.eeprom_writes) == (good, writes + 1)
    events = [line["event"] for line in run.final_log()]
    assert events.count("the board had no valid stored limits") == 2  # blank, then corrupt


def test_the_daemon_takes_over_a_capacitor_module_and_runs_its_backup(tmp_path):
    changes = {"backup": {"dwell_s": 2}, "log": {"status_interval_s": 0.1}}
    bench = make_bench(CapacitorModule, changes, {"soc": 0.19, "lag_s": 0}, load_a=12.0)
    with open_rig(bench, tmp_path) as rig:
        run = Run(rig, tmp_path / "log")
        run.until(lambda: bench.relays == BOTH, within_s=4)
        run.start_daemon()
        run.until(lambda: run.plant.backup.current_a == -12, within_s=15)
        assert run.samples[-1].config_id
        assert run.relays == [Relay.NONE, BOTH, Relay.CHARGE, Relay.CHARGE | Relay.BACKUP]
        assert run.plant.backup.worst_join_v == 0
        run.wait(2)

        bench.cut_wires = 0b100
        run.until(lambda: bench.relays == Relay.NONE, within_s=0.2)  # sooner than the daemon could
        run.wait(1.1)
        log = run.final_log()
    assert logged(log, "trip", "name") == ["board_charge_limit", "board_discharge_limit"]
    assert "the daisy chain reports a fault, or is cut" in json.dumps(log)
    assert logged(log, "status", "pack_v")[-1] == pytest.approx(run.plant.pack_v, abs=0.02)
    assert logged(log, "stopped", "bad_frames") == [0]


def test_the_users_command_runs_the_rig():
    command = [sys.executable, "-m", "firmware.sim", "ImpedanceRig", "--duration", "3"]
    done = subprocess.run(command, cwd=FIRMWARE.parent, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "board identified" in done.stderr
    assert "excitation at 500 Hz" in done.stdout
    assert done.stdout.endswith("all off\n")
