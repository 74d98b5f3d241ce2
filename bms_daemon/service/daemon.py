"""The loop: read the ports, step the strings, write the commands, pass the status on."""

import select
import time
from collections.abc import Callable, Iterator, Sequence

import structlog

from bms_daemon.config.schema import Config
from bms_daemon.link.port import Port
from bms_daemon.messages import Overview
from bms_daemon.service.session import Session
from bms_daemon.supervisor import Supervisor

POLL_S = 0.25
PARTING_TRIES = 4
Listener = Callable[[Overview], None]
_log = structlog.get_logger()


class Daemon:
    def __init__(
        self, config: Config, supervisor: Supervisor, listeners: Sequence[Listener]
    ) -> None:
        """Listeners run in the loop, after the commands have gone out. They must not block."""
        self._session = Session(config, supervisor, time.monotonic())
        self._ports = [Port(path, config.board.baud) for path in config.board.ports]
        self._timeout_s = config.board.timeout_s
        self._listeners = listeners
        self._stopping = False
        self.counters = self._session.switchboard.counters

    def stop(self) -> None:
        """Safe to call from a signal handler or another thread."""
        self._stopping = True

    def run(self) -> None:
        try:
            turned_s = time.monotonic()
            while not self._stopping:
                self._turn()
                before_s, turned_s = turned_s, time.monotonic()
                if turned_s - before_s > self._timeout_s:
                    _log.warning("the loop was held up", gap_s=round(turned_s - before_s, 1))
        finally:
            self._leave_safe()
            for port in self._ports:
                port.close()

    def _turn(self) -> None:
        session, overviews = self._session, []
        for index, port in enumerate(self._ports):
            if port.connect():
                session.connected(index, time.monotonic())
                self._write()
        for index, data in self._read(min(POLL_S, session.wake_in_s(time.monotonic()))):
            overviews += session.receive(index, data, time.monotonic())
        overviews += session.tick(time.monotonic())
        self._write()
        for overview in overviews:
            for listener in self._listeners:
                listener(overview)

    def _read(self, wait_s: float) -> Iterator[tuple[int, bytes]]:
        indices = {}
        for index, port in enumerate(self._ports):
            if (descriptor := port.descriptor) is None:
                wait_s = min(wait_s, port.retry_in_s or wait_s)
            else:
                indices[descriptor] = index
        for descriptor in select.select(indices, [], [], wait_s)[0]:
            yield indices[descriptor], self._ports[indices[descriptor]].read(0)

    def _write(self) -> None:
        for index, port in enumerate(self._ports):
            port.write(self._session.switchboard.take_output(index))

    def _leave_safe(self) -> None:
        session, switchboard = self._session, self._session.switchboard
        for _ in range(PARTING_TRIES):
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
