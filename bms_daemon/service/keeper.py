"""Restores the supervisor at the start, and saves it from a thread that may block on the disk."""

import contextlib
import math
import queue
import threading
import time
from pathlib import Path

import structlog

from bms_daemon.config.schema import Config
from bms_daemon.messages import Overview
from bms_daemon.service.store import Saved, Store
from bms_daemon.state import Downtime, State
from bms_daemon.supervisor import Supervisor

CLOSING_S = 5.0
_log = structlog.get_logger()


class Keeper:
    """A listener. It saves at intervals, and at once when a fault latches or is reset."""

    def __init__(self, directory: Path, config: Config, supervisor: Supervisor) -> None:
        self._store, self._supervisor = Store(directory, config), supervisor
        self._interval_s = config.service.save_interval_s
        self.warnings: tuple[str, ...] = ()
        if saved := self._store.load():
            problems = supervisor.restore(saved.state, downtime_of(saved, config))
            _log.info("state restored", file=str(self._store.path), age_s=round(saved.age_s))
            for problem in problems:
                _log.error("a part of the saved state is unusable", cause=problem)
        self._latched = supervisor.latched
        self._due_s = -math.inf
        self._sampled = False
        self._waiting: queue.Queue[tuple[State, bool] | None] = queue.Queue()
        self._thread = threading.Thread(target=self._write, name="state", daemon=True)
        self._thread.start()

    def __call__(self, overview: Overview) -> None:
        sampled, latched = overview.sample is not None, self._supervisor.latched
        self._sampled |= sampled
        # With no samples nothing changes, and the card is spared.
        if latched != self._latched or (sampled and time.monotonic() >= self._due_s):
            self._latched, self._due_s = latched, time.monotonic() + self._interval_s
            self._offer(final=False)

    def close(self) -> None:
        if self._sampled or self._supervisor.latched != self._latched:
            self._offer(final=True)
        self._waiting.put(None)
        self._thread.join(CLOSING_S)

    def _offer(self, final: bool) -> None:
        with contextlib.suppress(queue.Empty):  # behind a stalled disk, only the newest waits
            self._waiting.get_nowait()
        self._waiting.put((self._supervisor.state(), final))

    def _write(self) -> None:
        while job := self._waiting.get():
            try:
                self._store.save(*job)
            except (OSError, ValueError) as error:
                cause = getattr(error, "strerror", None) or str(error)
                self.warnings = (f"the state cannot be saved: {cause}",)
                _log.warning("the state cannot be saved", file=str(self._store.path), cause=cause)
            else:
                self.warnings = ()


def downtime_of(saved: Saved, config: Config) -> Downtime:
    """Current flows on for as long as the relays stay closed."""
    board = config.board
    flowing_s = 0.0 if saved.final else 2 * config.service.save_interval_s + board.timeout_s
    if board.kind != "bmsd" or not config.relays.discharge:
        flowing_s = math.inf
    elif board.on_silence == "hold":
        flowing_s += board.hold_s
    return Downtime(saved.age_s, min(flowing_s, saved.age_s))
