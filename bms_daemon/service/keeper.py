"""Restores the supervisor at the start, and saves it from a thread that may block on the disk."""

import contextlib
import math
import queue
import threading
import time
from pathlib import Path
from typing import NamedTuple

import structlog

from bms_daemon.bank.supervisor import Supervisor
from bms_daemon.common.state import Downtime, State, restore_each
from bms_daemon.config.schema import Config
from bms_daemon.messages import Overview, Relay
from bms_daemon.service.roster import Roster
from bms_daemon.service.store import AFTER_A_REBOOT_S, LostError, Saved, Store

CLOSING_S, RETRY_S, STALLED_S = 5.0, 5.0, 20.0
_LOST = "the saved state was lost, with any latch; check the pack, then run `bmsd reset`"
_log = structlog.get_logger()


class _Job(NamedTuple):
    state: State
    latched: list[str]
    final: bool


class Keeper:
    """A listener. It saves at intervals, and at once when a fault latches or is reset."""

    def __init__(self, directory: Path, config: Config, supervisor: Supervisor) -> None:
        self._store, self._supervisor = Store(directory, config), supervisor
        self._interval_s = config.service.save_interval_s
        self._lost, self._refused = False, ""
        self._restore(config)
        self._latched = self._latched_on_disk = supervisor.latched
        self._due_s, self._saving_since_s = -math.inf, math.inf
        self._sampled = False
        self._waiting: queue.Queue[_Job | None] = queue.Queue()
        self._thread = threading.Thread(target=self._write, name="state", daemon=True)
        self._thread.start()

    @property
    def warnings(self) -> tuple[str, ...]:
        stalled = time.monotonic() - self._saving_since_s > STALLED_S
        cause = "the disk does not answer" if stalled else self._refused
        return (_LOST,) * self._lost + (f"the state cannot be saved: {cause}",) * bool(cause)

    def __call__(self, overview: Overview) -> None:
        sampled, latched = overview.sample is not None, self._supervisor.latched
        self._sampled |= sampled
        # With no samples nothing changes, and the card is spared.
        if latched != self._latched or (sampled and time.monotonic() >= self._due_s):
            self._latched, self._due_s = latched, time.monotonic() + self._interval_s
            self._offer(final=False)

    def acknowledge(self) -> None:
        """The user has seen that the state was lost."""
        if self._lost:
            self._lost, self._due_s = False, -math.inf

    def close(self) -> None:
        if self._sampled or self._supervisor.latched != self._latched_on_disk:
            self._offer(final=True)
        self._waiting.put(None)
        self._thread.join(CLOSING_S)

    def _restore(self, config: Config) -> None:
        supervisor, self._roster = self._supervisor, Roster(config)
        try:
            saved = self._store.load()
        except LostError:
            self._lost = True
            return
        if saved is None:
            return
        self._lost = bool(saved.state.get("lost"))

        def seat(_: object) -> None:
            self._roster = Roster(config, saved.state, saved.saved_at)

        problems = restore_each(saved.state, {"strings": seat})
        problems += supervisor.restore(saved.state | {"strings": None}, Downtime())
        seats = self._roster.seats
        supervisor.numbers = tuple(seat.place + 1 for seat in seats)
        for pack, own, (_, state, left_at) in zip(
            supervisor.packs, config.each, seats, strict=True
        ):
            downtime = downtime_of(saved, own)
            if left_at is not None:  # anything may have happened to it since
                away_s = max(saved.saved_at - left_at, AFTER_A_REBOOT_S) + saved.age_s
                downtime = Downtime(away_s, away_s)
            problems += pack.restore(state, downtime) if state else []
        _log.info("state restored", file=str(self._store.path), age_s=round(saved.age_s))
        for problem in problems:
            _log.error("a part of the saved state is unusable", cause=problem)

    def _offer(self, final: bool) -> None:
        with contextlib.suppress(queue.Empty):  # behind a stalled disk, only the newest waits
            self._waiting.get_nowait()
        state: State = self._supervisor.state() | {"lost": self._lost}
        state |= self._roster.state(state["strings"])
        self._waiting.put(_Job(state, self._supervisor.latched, final))

    def _write(self) -> None:
        job = self._waiting.get()
        while job:
            saved = self._save(job)
            with contextlib.suppress(queue.Empty):
                job = self._waiting.get(timeout=None if saved else RETRY_S)

    def _save(self, job: _Job) -> bool:
        self._saving_since_s = time.monotonic()
        try:
            self._store.save(job.state, job.final)
            if job.latched != self._latched_on_disk:  # the previous copy must have them too
                self._store.save(job.state, job.final)
        except Exception as error:  # noqa: BLE001 - whatever it is, it becomes the warning
            self._refused = cause = getattr(error, "strerror", None) or repr(error)
            _log.warning("the state cannot be saved", file=str(self._store.path), cause=cause)
        else:
            self._refused, self._latched_on_disk = "", job.latched
        self._saving_since_s = math.inf
        return not self._refused


def downtime_of(saved: Saved, config: Config) -> Downtime:
    """Current flows on for as long as the relays stay closed."""
    board = config.board
    flowing_s = 0.0 if saved.final else 2 * config.service.save_interval_s + board.timeout_s
    if not (config.device.command_timeout and config.relays.can_stop(Relay.DISCHARGE)):
        flowing_s = math.inf
    elif board.on_silence == "hold":
        flowing_s += board.hold_s
    return Downtime(saved.age_s, min(flowing_s, saved.age_s))
