"""Starts the history, dashboard and integrations that a config asks for."""

import time
from collections.abc import Callable
from contextlib import ExitStack

from bms_daemon.config.schema import Config
from bms_daemon.messages import Listener, Overview
from bms_daemon.outputs.history.recorder import Recorder
from bms_daemon.outputs.history.store import FILE_NAME
from bms_daemon.outputs.history.writer import Writer
from bms_daemon.outputs.latest import Latest

TABLES = {"history", "web", "mqtt"}
"""A change to one of these needs new monitors."""
IN_MEMORY_MB = 8.0


class Monitors:
    """A listener. No disk, port or broker can make its start fail or wait."""

    def __init__(self, config: Config, wall: Callable[[], float] = time.time) -> None:
        self.latest = Latest(config, wall)
        self._listeners: list[Listener] = [self.latest]
        self._warnings: list[Callable[[], str]] = []
        self._url: Callable[[], str | None] = lambda: None
        with ExitStack() as stack:
            self._start(config, wall, stack)
            self.close = stack.pop_all().close

    @property
    def url(self) -> str | None:
        """The dashboard's, once it has got its port."""
        return self._url()

    @property
    def warnings(self) -> tuple[str, ...]:
        return tuple([text for ask in self._warnings if (text := ask())])

    def __call__(self, overview: Overview) -> None:
        for listener in self._listeners:
            listener(overview)

    def _start(self, config: Config, wall: Callable[[], float], stack: ExitStack) -> None:
        if writer := _writer(config):
            stack.callback(writer.close)
            self._listeners.append(Recorder(writer, config.history.batch_s, wall))
            self._warnings.append(lambda: writer.warning)
        if config.mqtt.host:
            from bms_daemon.outputs.mqtt.publisher import Publisher

            publisher = Publisher(self.latest)
            stack.callback(publisher.close)
            self._listeners.append(publisher)
            self._warnings.append(lambda: publisher.warning)
        if writer and config.web.enabled:
            from bms_daemon.outputs.web.server import Server

            server = Server(self.latest, writer)
            stack.callback(server.close)
            self._listeners.append(server)
            self._url = lambda: server.url


def _writer(config: Config) -> Writer | None:
    """With nowhere to keep a history, a short one in memory feeds the dashboard's charts."""
    settings, directory = config.history, config.service.directory
    row_bytes = 1000 + 3 * config.pack.cells
    if settings.enabled and directory:
        return Writer(directory / FILE_NAME, settings, row_bytes)
    if config.web.enabled:
        return Writer(None, settings.model_copy(update={"max_mb": IN_MEMORY_MB}), row_bytes)
    return None
