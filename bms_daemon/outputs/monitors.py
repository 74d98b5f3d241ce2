"""Starts the history, dashboard and integrations that a config asks for."""

import time
from collections.abc import Callable
from contextlib import ExitStack
from importlib.util import find_spec

from bms_daemon.config.schema import Config
from bms_daemon.errors import InputError
from bms_daemon.messages import Overview
from bms_daemon.outputs.history.recorder import Recorder
from bms_daemon.outputs.history.store import FILE_NAME
from bms_daemon.outputs.history.writer import Writer
from bms_daemon.outputs.latest import Latest

IN_MEMORY_MB = 8.0
Listener = Callable[[Overview], None]


def check(config: Config) -> None:
    """Refuse a config that needs an extra which is not installed."""
    for wanted, key, module, extra in (
        (config.mqtt.host, "mqtt.host", "paho", "mqtt"),
        (config.web.metrics, "web.metrics", "prometheus_client", "metrics"),
    ):
        if wanted and not find_spec(module):
            raise InputError(f"{key} needs an extra: pip install 'bms-daemon[{extra}]'")


class Monitors:
    """A listener. It adds the outputs' own troubles to each overview's warnings."""

    def __init__(
        self, config: Config, stack: ExitStack, wall: Callable[[], float] = time.time
    ) -> None:
        check(config)
        self._latest = latest = Latest(config, wall)
        self._listeners: list[Listener] = [latest]
        self._warnings: list[Callable[[], str]] = []
        self.url: str | None = None
        """The dashboard's, if it got its port at the first try."""
        if writer := _writer(config):
            stack.callback(writer.close)
            self._listeners.append(Recorder(writer, config.history.batch_s, wall))
            self._warnings.append(lambda: writer.warning)
        if config.mqtt.host:
            from bms_daemon.outputs.mqtt.publisher import Publisher

            publisher = Publisher(latest)
            stack.callback(publisher.close)
            self._listeners.append(publisher)
            self._warnings.append(lambda: publisher.warning)
        if writer and config.web.enabled:
            from bms_daemon.outputs.web.server import Server

            server = Server(latest, writer)
            stack.callback(server.close)
            self._listeners.append(server)
            self.url = server.url

    def reconfigure(self, config: Config) -> None:
        """For new limits. A change to the outputs' own tables needs a new start."""
        self._latest.config = config

    def __call__(self, overview: Overview) -> None:
        overview.warnings += tuple([text for ask in self._warnings if (text := ask())])
        for listener in self._listeners:
            listener(overview)


def start(config: Config, stack: ExitStack) -> list[Listener]:
    """No disk, port or broker can make this fail or wait."""
    return [Monitors(config, stack)]


def _writer(config: Config) -> Writer | None:
    """With nowhere to keep a history, a short one in memory feeds the dashboard's charts."""
    settings, directory = config.history, config.service.directory
    row_bytes = 1000 + 3 * config.pack.cells
    if settings.enabled and directory:
        return Writer(directory / FILE_NAME, settings, row_bytes)
    if config.web.enabled:
        return Writer(None, settings.model_copy(update={"max_mb": IN_MEMORY_MB}), row_bytes)
    return None
