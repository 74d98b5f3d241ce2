"""Puts the service together: the loop, its state, its outputs and its socket."""

import gc
import sys
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import structlog

from bms_daemon.bank.supervisor import Supervisor
from bms_daemon.common.parts import build
from bms_daemon.config.schema import Config
from bms_daemon.config.strings import StringSpec, strings_of
from bms_daemon.errors import InputError
from bms_daemon.messages import Overview
from bms_daemon.outputs import monitors
from bms_daemon.outputs.inverter.view import View
from bms_daemon.outputs.latest import Latest
from bms_daemon.outputs.trail import Trail
from bms_daemon.service import control_socket
from bms_daemon.service.client import own_socket
from bms_daemon.service.compiler import Compiler, is_compiled
from bms_daemon.service.daemon import Daemon
from bms_daemon.service.journal import Journal
from bms_daemon.service.keeper import Keeper
from bms_daemon.service.locks import claimed
from bms_daemon.service.log import set_level
from bms_daemon.service.notify import Notifier
from bms_daemon.service.reload import Reloader
from bms_daemon.service.tuner import Tuner

if TYPE_CHECKING:
    from bms_daemon.outputs.inverter.sender import Sender

SWITCH_INTERVAL_S = 0.0002
"""By default, a busy output thread could keep the interpreter from the loop for 5 ms."""
_log = structlog.get_logger()


class Running:
    def __init__(
        self, path: Path, config: Config, initial_soc: float | None, initial_soc_sigma: float
    ) -> None:
        self._notifier, self._latest = Notifier(), Latest(config)
        self._journal, self._trail = build(Journal, config), Trail()
        self._path = path.resolve()
        self.reloader = Reloader(path, config, self._take, self._notifier)
        _log.info("starting")
        specs = strings_of(config)
        compiled = is_compiled(specs)
        self._supervisor = supervisor = Supervisor(specs, estimating=compiled)
        self._compiler: Compiler | None = None
        self._keeper: Keeper | None = None
        self._tuner: Tuner | None = None
        self._monitors: monitors.Monitors | None = None
        with ExitStack() as stack:
            if directory := _state_directory(config, stack):
                self._tuner = Tuner(directory, specs, self._retune)
                stack.callback(self._tuner.close)
                if (tuned := self._tuner.applied(specs)) != specs:
                    supervisor.reload(tuned)
                self._keeper = Keeper(directory, config, supervisor)
                stack.callback(self._keeper.close)
                self._tuner.numbers = supervisor.numbers
            if initial_soc is not None:
                supervisor.start_from(initial_soc, initial_soc_sigma)
            self._inverter = _inverter(config, stack)
            self._start_monitors(config)
            stack.callback(lambda: self._monitors and self._monitors.close())
            listeners = self._keeper, self._inverter, self._monitor, self._log, self._latest
            self.daemon = Daemon(config, supervisor, list(filter(None, listeners)), self._warnings)
            stack.callback(self.reloader.close)
            if not compiled:
                self._compiler = Compiler(supervisor, self.daemon.call)
                stack.callback(self._compiler.close)
            self._open_socket(config, stack)
            self._stack = stack.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()
        _log.info("stopped", **asdict(self.daemon.counters))

    def run(self) -> None:
        sys.setswitchinterval(SWITCH_INTERVAL_S)
        gc.freeze()  # a full collection over all that numba has loaded would stall the loop
        _log.info("ready")
        self._notifier.send("READY=1")
        self.reloader.start()
        self.daemon.run(self._notifier.feed, self._stopping)

    def _stopping(self) -> None:
        if self._inverter:  # first, since closing the rest may wait for a disk
            self._inverter.part()
        self._notifier.send("STOPPING=1")

    def _start_monitors(self, config: Config) -> None:
        self._monitors_trouble: list[str] = []
        try:
            self._monitors = monitors.Monitors(config)
        except Exception as error:  # noqa: BLE001 - protection goes on without them
            self._monitors_trouble = [f"history, dashboard and MQTT are off: {error!r}"]
            _log.error("history, dashboard and MQTT are off", cause=repr(error))

    def _warnings(self) -> list[str]:
        parts = self._keeper, self._inverter, self.reloader, self._compiler, self._monitors
        return [text for part in parts if part for text in part.warnings] + self._monitors_trouble

    def _monitor(self, overview: Overview) -> None:
        if self._tuner:
            self._tuner(overview)
        if self._monitors:
            self._monitors(overview)

    def _log(self, overview: Overview) -> None:
        self._journal(overview)
        self._trail(overview)

    def _reload(self, specs: Sequence[StringSpec]) -> None:
        self.daemon.session.reload(self._tuner.applied(specs) if self._tuner else specs)

    def _retune(self) -> None:
        if tuner := self._tuner:
            self.daemon.call(lambda: self._reload(tuner.specs))

    def _take(self, config: Config, specs: list[StringSpec], changed: set[str]) -> None:
        """On the reloader's thread. `changed` names tables."""
        old = self._monitors

        def in_the_loop() -> None:
            self._reload(specs)
            if changed & monitors.TABLES:
                self._monitors = None
            self._journal, self._latest.config = build(Journal, config, self._journal), config
            if self._inverter:
                self._inverter.view = build(View, config, self._inverter.view)
            if self._monitors:
                self._monitors.latest.config = config

        self.daemon.call(in_the_loop)
        set_level(config.log.level)
        if self._monitors is None:
            if old:
                old.close()
            self._start_monitors(config)

    def _open_socket(self, config: Config, stack: ExitStack) -> None:
        path = Path(config.service.socket or own_socket())
        try:
            commands = {"status": self._status, "reset": self._reset, "inspect": self._inspect}
            untuned = {"error": "self-tuning needs a history, and so service.state_dir"}
            commands |= self._tuner.commands() if self._tuner else {"tuning": lambda: untuned}
            stack.enter_context(control_socket.serving(path, commands))
        except OSError as error:
            _log.warning("no socket for status and reset", socket=str(path), cause=str(error))

    def _status(self) -> dict[str, Any]:
        if (document := self._latest.document()) is None:
            return {"error": "the daemon has only just started, and has not heard its board yet"}
        return document | {"link": asdict(self.daemon.counters)}

    def _inspect(self) -> dict[str, Any]:
        """For `bmsd doctor`."""
        config = self._latest.config
        directory = config.service.directory
        return {
            "file": str(self._path),
            "settings": config.model_dump(mode="json"),
            "state_dir": directory and str(directory.resolve()),
            "has_dashboard": bool(self._monitors and self._monitors.url),
            "status": self._latest.document(),
            "link": asdict(self.daemon.counters),
            **self._trail.document(),
        }

    def _reset(self) -> dict[str, Any]:
        names = self.daemon.call(self._supervisor.reset_faults)
        if self._keeper:
            self._keeper.acknowledge()
        _log.info("reset by the user", unlatched=names)
        return {"unlatched": names}


def _inverter(config: Config, stack: ExitStack) -> "Sender | None":
    if config.inverter is None:
        return None
    from bms_daemon.outputs.inverter.sender import Sender

    sender = Sender(config, config.inverter)
    stack.callback(sender.close)
    return sender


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
