"""Runs a sketch in a simulated Uno, or the core in an H8, on an emulated pack under the daemon."""

import argparse
import contextlib
import math
import signal
import tempfile
import time
from pathlib import Path
from threading import Event

from bms_daemon.cli.options import stop_on_signals
from bms_daemon.config.load import load_config
from bms_daemon.emulator.day import ordinary_day
from bms_daemon.emulator.scenario import load_scenario
from bms_daemon.errors import InputError
from firmware.sim.bench import Bench, CellMonitor, ImpedanceRig
from firmware.sim.build import FIRMWARE, INSTALL_HINT, BuildError, missing_tools
from firmware.sim.capacitor_module import CapacitorModule
from firmware.sim.h8 import CoreBench, h8_command
from firmware.sim.piped_core import PipedCore
from firmware.sim.rig import BMSD, DaemonError, Rig, open_rig

SKETCHES = {
    "CellMonitor": (CellMonitor, "cell-monitor.toml"),
    "ImpedanceRig": (ImpedanceRig, "impedance-rig.toml"),
    "CapacitorModule": (CapacitorModule, "capacitor-module.toml"),
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m firmware.sim", description=__doc__)
    parser.add_argument("sketch", choices=[*SKETCHES, "H8"])
    parser.add_argument("--config", type=Path, help="by default, the sketch's own in config/")
    parser.add_argument("--scenario", type=Path, help="as for bmsd emulate")
    parser.add_argument("--duration", type=float, default=math.inf, help="in seconds")
    parser.add_argument("--no-daemon", action="store_true", help="leave bmsd run for you to start")
    parser.add_argument("--auto-reset", action="store_true", help="DTR resets the Uno, as sold")
    arguments = parser.parse_args()
    try:
        _simulate(arguments)
    except (InputError, BuildError, DaemonError) as error:
        parser.exit(2, f"{error}\n")
    except KeyboardInterrupt:
        parser.exit(130)


def _simulate(arguments: argparse.Namespace) -> None:
    circuit, example = SKETCHES.get(arguments.sketch, (None, "cell-monitor.toml"))
    if circuit and (missing := missing_tools()):
        raise BuildError(f"this needs {', '.join(missing)}: {INSTALL_HINT}")
    config = load_config(arguments.config or FIRMWARE.parent / "config" / example)
    config = config.model_copy(
        update={"log": config.log.model_copy(update={"status_interval_s": 10.0})}
    )
    path = arguments.scenario
    scenario = load_scenario(path, config) if path else ordinary_day(config)
    stopping = Event()
    with contextlib.ExitStack() as stack:
        bench: Bench | CoreBench
        if circuit:
            bench = circuit(config, scenario)
            bench.auto_reset = arguments.auto_reset
        else:
            bench = CoreBench(config, scenario, stack.enter_context(PipedCore(h8_command())))
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        rig = stack.enter_context(open_rig(bench, folder))
        if arguments.no_daemon:
            print(f"in another terminal: {BMSD} run --config {rig.config_file}", flush=True)
        else:
            rig.start_daemon()
        stop_on_signals(stopping.set)
        _run_in_real_time(rig, arguments.duration, stopping)
        rig.stop_daemon(signal.SIGTERM)
        _show(bench)


def _run_in_real_time(rig: Rig, duration_s: float, stopping: Event) -> None:
    shown = ""
    while rig.bench.time_s < duration_s and not stopping.is_set():
        offset_s = time.monotonic() - rig.bench.time_s
        rig.step()
        if (state := _describe(rig.bench)) != shown:
            _show(rig.bench)
            shown = state
        time.sleep(max(0.0, offset_s + rig.bench.time_s - time.monotonic()))


def _show(bench: Bench | CoreBench) -> None:
    print(f"{bench.time_s:7.2f} s  pins: {_describe(bench)}", flush=True)


def _describe(bench: Bench | CoreBench) -> str:
    outputs = bench.outputs()
    parts = [f"{str(relay.name).lower()} relay" for relay in outputs.relays]
    if outputs.excitation_hz:
        parts.append(f"excitation at {outputs.excitation_hz:g} Hz")
    if isinstance(bench, CapacitorModule) and bench.code:
        parts.append(f"chain code {bench.code:03b}")
    return ", ".join(parts) or "all off"


if __name__ == "__main__":
    main()
