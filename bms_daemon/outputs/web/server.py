"""The web server's thread, its port and its limits."""

import asyncio
import contextlib
import logging
import os
import socket
import threading
import time
from collections.abc import Callable

import structlog
from aiohttp import web

from bms_daemon.messages import Overview
from bms_daemon.outputs.history.writer import Writer
from bms_daemon.outputs.latest import Latest
from bms_daemon.outputs.web.api import Api
from bms_daemon.outputs.web.stream import Stream

MAX_CONNECTIONS = 128
"""Clients must never use up the descriptors that a serial port needs."""
BACKLOG = 64
RETRY_S, PUSH_S, CLOSE_S = 5.0, 0.45, 2.0
YIELD_S = 0.005
"""Waking every page at once would compete with the command, which is still on its way out."""
_log = structlog.get_logger()
# aiohttp would print a traceback for each malformed request, past the log's rate limit.
_quiet = logging.Logger("web", logging.CRITICAL)


class Server:
    """A listener. Its work follows a sample at once, and so is done before the next arrives."""

    def __init__(self, latest: Latest, writer: Writer) -> None:
        self._settings = latest.config.web
        self._stream = Stream(latest)
        self._app = Api(latest, writer).application(self._stream)
        self._pushed_s = 0.0
        self._refusal = ""
        self.url: str | None = None
        self._socket = self._listen()
        self._stopping = asyncio.Event()
        self._runner = asyncio.Runner(loop_factory=asyncio.new_event_loop)
        self._loop = self._runner.get_loop()
        self._thread = threading.Thread(target=self._run, name="web", daemon=True)
        self._thread.start()

    def __call__(self, overview: Overview) -> None:
        if self._stream.watchers and (now_s := time.monotonic()) - self._pushed_s >= PUSH_S:
            self._pushed_s = now_s
            self._tell(lambda: self._loop.call_later(YIELD_S, self._stream.push))

    def close(self) -> None:
        self._tell(self._stopping.set)
        self._thread.join(CLOSE_S)

    def _tell(self, callback: Callable[[], object]) -> None:
        with contextlib.suppress(RuntimeError):  # the loop has ended
            self._loop.call_soon_threadsafe(callback)

    def _listen(self) -> socket.socket | None:
        host, port = self._settings.host, self._settings.port
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        try:
            listening = socket.create_server((host, port), family=family, backlog=BACKLOG)
        except OSError as error:
            cause = os.strerror(error.errno) if error.errno and error.errno > 0 else str(error)
            if cause != self._refusal:
                _log.warning("the dashboard waits for its port", host=host, port=port, cause=cause)
            self._refusal = cause
            return None
        self.url = f"http://{f'[{host}]' if ':' in host else host}:{listening.getsockname()[1]}/"
        _log.info("dashboard", url=self.url)
        return listening

    def _run(self) -> None:
        with self._runner:
            self._runner.run(self._serve())

    async def _serve(self) -> None:
        while self._socket is None:
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._stopping.wait(), RETRY_S)
                return
            self._socket = self._listen()
        runner = web.AppRunner(
            self._app,
            access_log=None,
            logger=_quiet,
            handler_cancellation=True,
            keepalive_timeout=30,
            shutdown_timeout=0.1,
        )
        await runner.setup()
        handlers = runner.server
        assert handlers

        def hang_up(keep: int) -> None:
            connections = handlers.connections  # oldest first
            for connection in connections[: max(len(connections) - keep, 0)]:
                if connection.transport:
                    connection.transport.abort()

        def accept() -> asyncio.Protocol:
            self._loop.call_soon(hang_up, MAX_CONNECTIONS)
            return handlers()

        listening = await self._loop.create_server(accept, sock=self._socket, backlog=BACKLOG)
        await self._stopping.wait()
        listening.close()
        hang_up(0)
        await runner.cleanup()
