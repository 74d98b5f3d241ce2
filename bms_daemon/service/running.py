"""Puts the service together: the loop, its state, its outputs and its socket."""

import gc
import sys
import time
from contextlib import ExitStack
from dataclasses import asdict
from pathlib import Path
from typing import Any, Self

import structlog

from bms_daemon.cells.cell import Cell
from bms_daemon.config.schema import Config
from bms_daemon.errors import InputError
from bms_daemon.messages import Overview
from bms_daemon.outputs import inverter, monitors
from bms_daemon.outputs.document import document
from bms_daemon.service import control_socket
from bms_daemon.service.client import own_socket
from bms_daemon.service.daemon import Daemon, Listener
from bms_daemon.service.journal import Journal
from bms_daemon.service.keeper import Keeper
from bms_daemon.service.locks import claimed
from bms_daemon.service.log import set_level
from bms_daemon.service.notify import Notifier
from bms_daemon.service.reload import Reloader
from bms_daemon.supervisor import Supervisor

SWITCH_INTERVAL_S = 0.0002
"""By default, a busy output thread could keep the interpreter from the loop for 5 ms."""
_log = structlog.get_logger()


class Running:
    def __init__(
        self, path: Path, config: Config, initial_soc: float | None, initial_soc_sigma: float
    ) -> None:
        self._notifier = Notifier()
        self._latest: tuple[Overview, float] | None = None
        monitors.check(config)
        with ExitStack() as stack:
            directory = _state_directory(config, stack)
            _log.info("compiling the estimators, which is slow only the first time")
            self._supervisor = supervisor = Supervisor(config)
            self._lasting: list[Listener] = inverter.start(config, stack)
            if directory:
                keeper = Keeper(directory, config, supervisor)
                stack.callback(keeper.close)
                self._lasting.append(keeper)
            if initial_soc is not None:
                supervisor.start_from(initial_soc, initial_soc_sigma)
            self.daemon = Daemon(config, supervisor, [])
            self._journal = Journal(config.log.status_interval_s)
            self._monitors = stack.enter_context(ExitStack())
            self._listen(monitors.start(config, self._monitors))
            self.reloader = Reloader(path, config, self._take, self._notifier)
            stack.callback(self.reloader.close)
            self._open_socket(config, stack)
            self._stack = stack.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._notifier.send("STOPPING=1")
        self._stack.close()
        _log.info("stopped", **asdict(self.daemon.counters))

    def run(self) -> None:
        sys.setswitchinterval(SWITCH_INTERVAL_S)
        gc.freeze()  # a full collection over all that numba has loaded would stall the loop
        _log.info("ready")
        self._notifier.send("READY=1")
        self.daemon.run(self._notifier.feed)

    def _listen(self, outputs: list[Listener]) -> None:
        self.daemon.listeners = [*self._lasting, *outputs, self._journal, self._remember]

    def _remember(self, overview: Overview) -> None:
        self._latest = overview, time.monotonic()

    def _take(self, config: Config, cell: Cell | None, changed: set[str]) -> None:
        """On the reloader's thread. `changed` names tables."""

        def in_the_loop() -> None:
            self.daemon.session.reconfigure(config, cell)
            for listener in self.daemon.listeners:
                if reconfigure := getattr(listener, "reconfigure", None):
                    reconfigure(config)

        self.daemon.call(in_the_loop)
        set_level(config.log.level)
        if changed & {"history", "web", "mqtt"}:
            self.daemon.call(lambda: self._listen([]))
            self._monitors.close()
            self._listen(monitors.start(config, self._monitors))

    def _open_socket(self, config: Config, stack: ExitStack) -> None:
        path = Path(config.service.socket or own_socket())
        try:
            commands = {"status": self._status, "reset": self._reset}
            stack.enter_context(control_socket.serving(path, commands))
        except OSError as error:
            _log.warning("no socket for status and reset", socket=str(path), cause=str(error))

    def _status(self) -> dict[str, Any]:
        if self._latest is None:
            return {"error": "the daemon has only just started, and has not heard its board yet"}
        overview, heard_s = self._latest
        age_s = round(time.monotonic() - heard_s, 1)
        return document(overview) | {"age_s": age_s, "link": asdict(self.daemon.counters)}

    def _reset(self) -> dict[str, Any]:
        names = self.daemon.call(self._supervisor.reset_faults)
        _log.info("reset by the user", unlatched=names)
        return {"unlatched": names}


def _state_directory(config: Config, stack: ExitStack) -> Path | None:
    if (directory := config.service.directory) is None:
        _log.warning("service.state_dir is not set, so nothing will survive a restart")
        return None
    try:
        directory.mkdir(parents=True, exist_ok=True)
        stack.enter_context(claimed(directory))
    except BlockingIOError as error:
        raise InputError(f"{directory} is in use by another bmsd") from error
    except OSError as error:  # protection goes on; each failed save raises a warning
        _log.warning("the state directory cannot be used", path=str(directory), cause=str(error))
    return directory
