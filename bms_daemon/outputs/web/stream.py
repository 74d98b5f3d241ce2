"""Server-sent events: each status is serialised once, however many watch."""

import asyncio
import contextlib

from aiohttp import web

from bms_daemon.outputs.latest import Latest, as_json

HEARTBEAT_S = 2.5


class Stream:
    def __init__(self, latest: Latest) -> None:
        self._latest = latest
        self.watchers: set[asyncio.Event] = set()
        self._frame = b""
        self._heartbeat: asyncio.TimerHandle | None = None

    def push(self) -> None:
        self._frame = b"data: %b\n\n" % as_json(self._latest.document())
        for watcher in self.watchers:
            watcher.set()
        # Pages tell a quiet pack from a lost connection by this.
        if self._heartbeat:
            self._heartbeat.cancel()
        if self.watchers:
            self._heartbeat = asyncio.get_running_loop().call_later(HEARTBEAT_S, self.push)

    async def watch(self, request: web.Request) -> web.StreamResponse:
        """A slow reader misses statuses; nothing queues up for it."""
        response = web.StreamResponse(
            headers={"Content-Type": "text/event-stream", "X-Accel-Buffering": "no"}
        )
        await response.prepare(request)
        self.watchers.add(changed := asyncio.Event())
        try:
            if len(self.watchers) == 1:
                self.push()
            with contextlib.suppress(ConnectionError):
                while True:
                    changed.clear()
                    await response.write(self._frame)
                    await changed.wait()
        finally:
            self.watchers.discard(changed)
        return response
