"""Runs an emulator on a line, against the clock or in lockstep with the host."""

import contextlib
import math
import os
import select
import time
from collections.abc import Sequence

from bms_daemon.emulator.inverter import Inverter
from bms_daemon.emulator.rig import Emulator, LogEmulator

POLL_S = 0.1


class Runner:
    """In lockstep, emulated time waits for the host's answer to each sample, so runs repeat."""

    def __init__(
        self,
        emulator: Emulator | LogEmulator,
        descriptors: int | Sequence[int],
        speed: float,
        lockstep: bool,
        inverter_line: int | None = None,
    ) -> None:
        """There is one descriptor for each of the emulator's ports.

        Given an `inverter_line`, it also plays an inverter there.
        """
        self._emulator = emulator
        self._descriptors = [descriptors] if isinstance(descriptors, int) else list(descriptors)
        self._inverter = None
        if inverter_line is not None:
            self._inverter = emulator.inverter = Inverter()
            self._descriptors.append(inverter_line)
        self._speed, self._lockstep = speed, lockstep
        self._stopping = False

    def stop(self) -> None:
        """Safe to call from a signal handler or another thread."""
        self._stopping = True

    def run(self, duration_s: float = math.inf) -> None:
        boards = self._emulator.boards
        while self._lockstep and not (all(b.identifies for b in boards) or self._stopping):
            self.serve(POLL_S)
        due_s = time.monotonic()
        while not self._stopping and boards[0].elapsed_s < duration_s - 1e-6:
            # After a hold-up, go on at the set speed rather than race to catch up.
            due_s = max(due_s + self._emulator.period_s / self._speed, time.monotonic() - POLL_S)
            while not self._stopping and (left_s := due_s - time.monotonic()) > 0:
                self.serve(min(left_s, POLL_S))
            if not self._lockstep:
                self.serve(0)
            if not (sent := self._emulator.advance_all()):
                return
            for index, (data, _) in enumerate(sent):
                self._write(index, data)
            if inverter := self._inverter:
                self._write(-1, inverter.advance(self._emulator.period_s))
            if self._lockstep:
                self._await_answers({i: data for i, (data, due) in enumerate(sent) if due})

    def serve(self, wait_s: float) -> None:
        """Answer the host once, without letting emulated time pass."""
        for descriptor in select.select(self._descriptors, [], [], wait_s)[0]:
            index = self._descriptors.index(descriptor)
            with contextlib.suppress(BlockingIOError):
                data = os.read(descriptor, 4096)
                if self._inverter and index == len(self._emulator.ports):
                    self._write(index, self._inverter.receive(data))
                else:
                    self._write(index, self._emulator.receive(data, index))

    def _await_answers(self, samples: dict[int, bytes]) -> None:
        inverter = self._inverter if samples else None
        updates = inverter.updates if inverter else 0
        self._await_commands(samples)
        while inverter and inverter.updates == updates and not self._stopping:
            self.serve(POLL_S)

    def _await_commands(self, samples: dict[int, bytes]) -> None:
        seen = {index: self._counts(index) for index in samples}
        while seen and not self._stopping:
            self.serve(POLL_S)
            for index, (commands, identifies) in list(seen.items()):
                counts = self._counts(index)
                if counts[0] != commands:
                    del seen[index]
                elif counts[1] != identifies:  # a new host, which missed the sample
                    seen[index] = counts
                    self._write(index, samples[index])

    def _counts(self, port: int) -> tuple[int, int]:
        """On a shared line, one board that is asked again shows that the round is over."""
        boards = self._emulator.ports[port]
        return sum(board.commands for board in boards), sum(board.identifies for board in boards)

    def _write(self, index: int, data: bytes) -> None:
        if data:
            with contextlib.suppress(BlockingIOError):  # nobody is listening, as on a real line
                os.write(self._descriptors[index], data)
