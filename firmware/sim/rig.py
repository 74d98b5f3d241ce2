"""A bench on a pty, and the real `bmsd run` at the other end."""

import contextlib
import json
import os
import select
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

from bms_daemon.devices.own import codec, wire
from bms_daemon.devices.own.framing import Deframer
from bms_daemon.emulator.line import open_line
from firmware.sim.bench import Bench
from firmware.sim.dtr import Dtr
from firmware.sim.h8 import CoreBench

BMSD = Path(sys.executable).with_name("bmsd")
PATIENCE_S = 600.0  # only so that a broken daemon cannot hang a test for good


class DaemonError(Exception):
    pass


class Rig:
    """While it has a daemon, simulated time waits for the answer to each sample.

    So what happens does not depend on how fast this machine is.
    """

    def __init__(
        self, bench: Bench | CoreBench, descriptor: int, dtr: Dtr, config_file: Path
    ) -> None:
        self.bench, self.dtr, self.config_file = bench, dtr, config_file
        self.daemon: subprocess.Popen[bytes] | None = None
        self._descriptor = descriptor
        self._from_board, self._from_host = Deframer(), Deframer()
        self._introduced = False

    def start_daemon(self, log: IO[bytes] | None = None) -> None:
        self._listen(0)
        command = [str(BMSD), "run", "--config", str(self.config_file)]
        # Ctrl-C must not reach it: it would leave while the rig waits for its answer.
        self.daemon = subprocess.Popen(command, stderr=log, start_new_session=True)
        self._introduced = False
        self._await(lambda message: isinstance(message, wire.Identify))

    def stop_daemon(self, signal_number: int) -> None:
        """Time goes on meanwhile, because a daemon that stops in good order waits for an ACK."""
        daemon, self.daemon = self.daemon, None
        if daemon:
            daemon.send_signal(signal_number)
            while daemon.poll() is None:
                if self._listen(0.02):
                    self.step()
            self._listen(0)
            self.step()

    def step(self) -> list[wire.Message]:
        """Returns what the board sent."""
        self.bench.step()
        data = self.bench.read()
        with contextlib.suppress(BlockingIOError):  # nobody is listening, as on a real line
            os.write(self._descriptor, data)
        messages = _messages(self._from_board, data)
        for message in messages:
            self._introduced |= isinstance(message, wire.Hello)
            if self.daemon and self._introduced and isinstance(message, wire.RawSample):
                self._await_answer(message)
        if not self.daemon:
            self._listen(0)
        return messages

    def _await_answer(self, sample: wire.RawSample) -> None:
        deadline_ms = (sample.clock_ms + round(1000 * self.bench.config.board.timeout_s)) % 2**32
        self._await(lambda m: isinstance(m, wire.RawCommand) and m.deadline_ms == deadline_ms)

    def _await(self, is_awaited: Callable[[wire.Message], bool]) -> None:
        give_up_s = time.monotonic() + PATIENCE_S
        while not any(map(is_awaited, self._listen(0.1))):
            if self.daemon and self.daemon.poll() is not None:
                raise DaemonError(f"bmsd run exited with status {self.daemon.returncode}")
            if time.monotonic() > give_up_s:
                raise DaemonError("bmsd run does not answer")

    def _listen(self, wait_s: float) -> list[wire.Message]:
        readable = select.select([self._descriptor], [], [], wait_s)[0]
        if self.dtr.has_risen():
            self.bench.dtr_rose()
        if not readable:
            return []
        data = os.read(self._descriptor, 4096)
        self.bench.write(data)
        return _messages(self._from_host, data)


@contextlib.contextmanager
def open_rig(bench: Bench | CoreBench, folder: Path) -> Iterator[Rig]:
    """Puts the pty in `folder`, with a copy of the bench's config that names it as the port."""
    table = bench.config.model_dump(exclude_unset=True)
    table["board"]["port"] = str(folder / "port")
    config_file = folder / "bmsd.toml"
    config_file.write_text("".join(_toml_lines(table)))
    with (
        open_line(folder / "port", bench.config.board.baud) as descriptor,
        contextlib.closing(Dtr(folder / "port", descriptor)) as dtr,
    ):
        rig = Rig(bench, descriptor, dtr, config_file)
        try:
            yield rig
        finally:
            if rig.daemon:
                rig.daemon.kill()
                rig.daemon.wait()


def _messages(deframer: Deframer, data: bytes) -> list[wire.Message]:
    return [message for body in deframer.feed(data) if (message := codec.decode(body))]


def _toml_lines(table: dict[str, Any], prefix: str = "") -> Iterator[str]:
    for key, value in table.items():
        if isinstance(value, dict):
            yield from _toml_lines(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key} = {json.dumps(value, ensure_ascii=False)}\n"
