"""The loop: read the ports, step the strings, write the commands, pass the status on."""

import queue
import select
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future
from typing import Any, TypeVar

import structlog

from bms_daemon.bank.supervisor import Supervisor
from bms_daemon.config.schema import Config
from bms_daemon.link.port import Port
from bms_daemon.messages import Listener, Overview
from bms_daemon.service.session import Session

POLL_S, CALL_S = 0.25, 4.0
PARTING_TRIES = 4
GATHER_S = 0.02
"""A reply on a shared line is left to gather this long, or each few bytes would wake the loop."""
_Result = TypeVar("_Result")
_log = structlog.get_logger()


class Daemon:
    def __init__(
        self,
        config: Config,
        supervisor: Supervisor,
        listeners: Sequence[Listener],
        warnings: Callable[[], Iterable[str]] = tuple,
    ) -> None:
        """`warnings` gives the troubles of the parts around the loop."""
        self.session = Session(supervisor, time.monotonic())
        self._listeners, self._warnings = listeners, warnings
        self.counters = self.session.switchboard.counters
        switchboard = self.session.switchboard
        self._ports = [Port(path, switchboard.baud(n)) for n, path in enumerate(switchboard.paths)]
        self._read_from_s = [0.0] * len(self._ports)
        self._timeout_s = config.board.timeout_s
        self._stopping = False
        self._calls: queue.SimpleQueue[tuple[Callable[[], Any], Future[Any]]] = queue.SimpleQueue()

    def stop(self) -> None:
        """Safe to call from a signal handler or another thread."""
        self._stopping = True

    def call(self, work: Callable[[], _Result]) -> _Result:
        """From another thread: have the loop do brief work between two samples."""
        done: Future[_Result] = Future()
        self._calls.put((work, done))
        try:
            return done.result(CALL_S)
        except TimeoutError:
            if done.cancel():
                raise
            return done.result()

    def run(
        self,
        on_turn: Callable[[float], None] = lambda now_s: None,
        on_stop: Callable[[], None] = lambda: None,
    ) -> None:
        """`on_turn` is called at least every `POLL_S`, and `on_stop` before the last commands."""
        try:
            turned_s = time.monotonic()
            self.session.listen_from(turned_s)
            while not self._stopping:
                self._turn()
                before_s, turned_s = turned_s, time.monotonic()
                on_turn(turned_s)
                if turned_s - before_s > self._timeout_s:
                    _log.warning("the loop was held up", gap_s=round(turned_s - before_s, 1))
        finally:
            on_stop()
            self._leave_safe()
            for port in self._ports:
                port.close()

    def _turn(self) -> None:
        session, overviews = self.session, []
        for index, port in enumerate(self._ports):
            if port.descriptor is None:
                session.lost(index)
            if port.connect():
                session.connected(index, time.monotonic())
                self._write()
        for index, data in self._read(min(POLL_S, session.wake_in_s(time.monotonic()))):
            overviews += session.receive(index, data, now_s := time.monotonic())
            if session.switchboard.is_mid_reply(index):
                self._read_from_s[index] = now_s + GATHER_S
        overviews += session.tick(time.monotonic())
        self._write()
        for overview in overviews:
            self._tell(overview)
        while not self._calls.empty():
            work, done = self._calls.get()
            if done.set_running_or_notify_cancel():
                try:
                    done.set_result(work())
                except Exception as error:  # noqa: BLE001 - the caller's to handle, not the loop's
                    done.set_exception(error)

    def _tell(self, overview: Overview) -> None:
        overview.warnings = (*self.session.warnings, *self._warnings())
        for listener in self._listeners:
            try:
                listener(overview)
            except Exception as error:  # noqa: BLE001 - no output may end protection
                _log.error("an output failed", name=type(listener).__name__, cause=repr(error))

    def _read(self, wait_s: float) -> Iterator[tuple[int, bytes]]:
        indices, now_s = {}, time.monotonic()
        for index, port in enumerate(self._ports):
            if (descriptor := port.descriptor) is None:
                wait_s = min(wait_s, port.retry_in_s or wait_s)
            elif now_s < self._read_from_s[index]:
                wait_s = min(wait_s, self._read_from_s[index] - now_s)
            else:
                indices[descriptor] = index
        for descriptor in select.select(indices, [], [], wait_s)[0]:
            yield indices[descriptor], self._ports[indices[descriptor]].take()

    def _write(self) -> None:
        for index, port in enumerate(self._ports):
            if output := self.session.switchboard.take_output(index):
                port.set_baud(self.session.switchboard.baud(index))
                port.write(output)

    def _leave_safe(self) -> None:
        session, switchboard = self.session, self.session.switchboard
        for _ in range(PARTING_TRIES + switchboard.most_on_a_line * 2 - 2):
            session.part()
            until_s = time.monotonic() + POLL_S
            while (now_s := time.monotonic()) < until_s:
                switchboard.tick(now_s)
                self._write()
                if all(driver.settled for driver in switchboard.drivers):
                    return
                for index, data in self._read(min(until_s - now_s, session.wake_in_s(now_s))):
                    switchboard.feed(index, data, time.monotonic())
        _log.warning("a board did not confirm the last command")
