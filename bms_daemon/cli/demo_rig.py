"""The emulator and the daemon in one process, joined by a pty."""

import contextlib
import math
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict
from pathlib import Path
from statistics import fmean
from typing import Any

from rich.console import Console

from bms_daemon.bank.supervisor import Supervisor
from bms_daemon.config.load import load_config
from bms_daemon.config.profiles import profile_path
from bms_daemon.config.schema import Config
from bms_daemon.config.strings import strings_of
from bms_daemon.emulator.line import open_line
from bms_daemon.emulator.rig import Emulator
from bms_daemon.emulator.runner import Runner
from bms_daemon.estimates import Estimates
from bms_daemon.messages import Command, Listener, Overview
from bms_daemon.outputs.monitors import Monitors
from bms_daemon.service.compiler import Compiler, is_compiled
from bms_daemon.service.daemon import Daemon
from bms_daemon.service.log import logging_to
from bms_daemon.settings.outputs import History, Web


class DemoRig:
    def __init__(
        self, config: Config, descriptors: list[int], speed: float, stack: contextlib.ExitStack
    ) -> None:
        self.config, self._stack = config, stack
        self._capacities_ah = [own.pack.capacity_ah for own in config.each]
        self._outputs: list[Monitors] = []
        specs = strings_of(config)
        # At full speed the day would be over before the estimators had joined.
        self._estimating = math.isinf(speed) or is_compiled(specs)
        with Console(stderr=True).status("Compiling the estimators; slow only the first time"):
            self._supervisor = Supervisor(specs, estimating=self._estimating)
        self._emulator = Emulator(config)
        self._runner = Runner(self._emulator, descriptors, speed, True)
        self.stop = self._runner.stop

    def true_soc(self) -> float:
        return fmean([plant.battery.soc for plant in self._emulator.plants], self._capacities_ah)

    def serve(self, port: int | None) -> str | None:
        """Start the dashboard, on emulated time and with nothing on disk, and give its address."""
        began_s, board = time.time(), self._emulator.boards[0]
        for choice in (self.config.web.port if port is None else port, 0):
            tables = {"web": Web(port=choice), "history": History(enabled=False)}
            config = self.config.model_copy(update=tables)
            monitors = Monitors(config, lambda: began_s + board.elapsed_s)
            if monitors.url:
                self._stack.callback(monitors.close)
                self._outputs.append(monitors)
                return monitors.url
            monitors.close()
        return None

    def run(self, duration_s: float, listener: Listener) -> dict[str, Any]:
        tripped: dict[str, None] = {}
        estimates: dict[int, Estimates] = {}

        def note(overview: Overview) -> None:
            status = overview.status
            if not self.config.device.drives_relays:  # in place of an inverter on CAN
                self._emulator.told = Command(
                    charge_voltage_v=overview.charge_voltage_v.value,
                    charge_limit_a=overview.charge_limit_a.value,
                    discharge_limit_a=overview.discharge_limit_a.value,
                )
            estimates[overview.string] = status.estimates
            tripped.update((event.name, None) for event in status.events if event.kind == "trip")

        parts: list[Monitors | Compiler] = [*self._outputs]
        daemon = Daemon(
            self.config,
            self._supervisor,
            [note, *self._outputs, listener],
            lambda: [text for part in parts for text in part.warnings],
        )
        if not self._estimating:
            compiler = Compiler(self._supervisor, daemon.call)
            self._stack.callback(compiler.close)
            parts.append(compiler)
        parted = threading.Event()

        def emulate() -> None:
            try:
                self._runner.run(duration_s)
            finally:
                daemon.stop()
            while not parted.is_set():  # stay for the daemon's last command
                self._runner.serve(0.01)

        with ThreadPoolExecutor(1) as pool:
            emulating = pool.submit(emulate)
            try:
                daemon.run()
            finally:
                self.stop()
                parted.set()
            emulating.result()
        socs = {n: own.soc for n, own in estimates.items() if own.soc is not None}
        return asdict(daemon.counters) | {
            "faults": list(tripped),
            "soc": fmean(socs.values(), [self._capacities_ah[n] for n in socs]) if socs else None,
            "emulator_soc": self.true_soc(),
        }


@contextlib.contextmanager
def demo_rig(profile: str, speed: float) -> Iterator[DemoRig]:
    with tempfile.TemporaryDirectory() as folder, logging_to(sys.stderr, "error"):
        plain = load_config(profile_path(profile))
        paths = [*plain.board.ports, *(shunt.port for shunt in plain.shunts)]
        links = [str(Path(folder) / f"port{number}") for number in range(len(paths))]
        tables: dict[str, Any] = {
            "board": {"port": links[: len(plain.board.ports)], "lockstep": True}
        }
        if plain.shunt:
            tables["shunt"] = {"port": links[-1]}
        config = load_config(profile_path(profile), tables)
        with contextlib.ExitStack() as stack:
            lines = (open_line(Path(link), config.board.baud) for link in links)
            yield DemoRig(config, [stack.enter_context(line) for line in lines], speed, stack)
