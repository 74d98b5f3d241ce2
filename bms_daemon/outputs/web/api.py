"""The routes. docs/dashboard.md describes each."""

import asyncio
import math
import re
import time
from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path
from statistics import fmean

from aiohttp import web

from bms_daemon.messages import Relay
from bms_daemon.outputs.document import VERSION, plain
from bms_daemon.outputs.history import queries
from bms_daemon.outputs.history.writer import UnavailableError, Writer
from bms_daemon.outputs.latest import Latest, as_json
from bms_daemon.outputs.web.packed import file_handler, json_response
from bms_daemon.outputs.web.stream import Stream

STATIC = Path(__file__).with_name("static")
TEN_YEARS_S = 3660 * 86_400
SHARED_S, PATIENCE_S, MAX_QUESTIONS = 1.0, 10.0, 32
LONG_S, BEAT_S = 3600, 10.0
"""A chart of this span is made once in a beat of the status's time, as the page asks for it."""
_HEADERS = {
    "Cache-Control": "no-cache",
    "X-Content-Type-Options": "nosniff",
    # Plotly styles what it draws inline.
    "Content-Security-Policy": "default-src 'self'; style-src 'self' 'unsafe-inline'",
}


class Api:
    def __init__(self, latest: Latest, writer: Writer) -> None:
        self._latest, self._writer = latest, writer
        self._strings = max(len(latest.config.pack.strings), 1)
        self._answers: dict[tuple[object, ...], tuple[float, asyncio.Future[bytes]]] = {}
        self._charts: tuple[float, dict[tuple[int, int], bytes]] = math.nan, {}

    def application(self, stream: Stream) -> web.Application:
        app = web.Application()
        files = {f"/{path.name}": path for path in STATIC.iterdir()}
        files["/"] = STATIC / "index.html"
        if (plotly := find_spec("plotly")) and plotly.origin:  # found, and never imported
            files["/plotly.min.js"] = (
                Path(plotly.origin).with_name("package_data") / "plotly.min.js"
            )
        app.add_routes(web.get(route, file_handler(path)) for route, path in files.items())
        app.add_routes(
            [
                web.get("/api/pack", self._pack),
                web.get("/api/status", self._status),
                web.get("/api/stream", stream.watch, allow_head=False),
                web.get("/api/history", self._history),
                web.get("/api/events", self._events),
                web.get("/api/trip", self._trip),
            ]
        )
        if self._latest.config.web.metrics:
            from bms_daemon.outputs.web.metrics import handler

            app.router.add_get("/metrics", handler(self._latest))
        app.on_response_prepare.append(_add_headers)
        return app

    async def _pack(self, request: web.Request) -> web.Response:
        config = self._latest.config
        return _json(
            as_json(
                {
                    "version": VERSION,
                    "description": config.describe(),
                    "chemistry": config.pack.chemistry,
                    "cells": config.pack.cells,
                    "strings": self._strings,
                    "max_charge_a": fmean(own.charge.max_current_a for own in config.each),
                    "max_discharge_a": fmean(own.discharge.max_current_a for own in config.each),
                    "anode_margin_v": config.anode.margin_v,
                    "command_timeout": all(own.device.command_timeout for own in config.each),
                    "relays": plain(Relay(sum(config.relays.numbers))),
                }
            )
        )

    async def _status(self, request: web.Request) -> web.Response:
        if document := self._latest.document():
            return _json(as_json(document))
        raise _error(web.HTTPServiceUnavailable, "the board has not been heard yet")

    async def _history(self, request: web.Request) -> web.Response:
        known = self._latest.numbers or (1, self._strings)
        string, span_s = _numbers(
            request, string=(known[0], max(known)), span_s=(3600, TEN_YEARS_S)
        )
        asked, (beat, charts) = (string - 1, span_s), self._charts
        # A long chart hardly changes within a beat, and making one competes with the loop.
        if beat != (now := self._latest.unix_s // BEAT_S):
            self._charts = now, (charts := {})
        if (chart := charts.get(asked)) is None:
            chart = await self._ask(queries.series, *asked)
            if span_s >= LONG_S and len(charts) < MAX_QUESTIONS:
                charts[asked] = chart
        return json_response(request, chart)

    async def _events(self, request: web.Request) -> web.Response:
        events = await self._ask(queries.events, *_numbers(request, limit=(50, 1000)))
        return json_response(request, events)

    async def _trip(self, request: web.Request) -> web.Response:
        (number,) = _numbers(request, number=(0, 10**15))
        if answer := await self._ask(queries.trip, number or None):
            return json_response(request, answer)
        raise _error(web.HTTPNotFound, "the history has no such trip")

    async def _ask(self, query: Callable[..., bytes], *arguments: int | None) -> bytes:
        """Those who ask the same at about the same time share one answer."""
        now_s, key = time.monotonic(), (query, *arguments)
        self._answers = {
            k: (asked_s, answer)
            for k, (asked_s, answer) in self._answers.items()
            if now_s - asked_s < SHARED_S or not answer.done()
        }
        if key not in self._answers:
            if len(self._answers) >= MAX_QUESTIONS:
                raise _error(web.HTTPTooManyRequests, f"over {MAX_QUESTIONS} questions a second")
            asking = self._writer.ask(lambda db: query(db, *arguments))
            self._answers[key] = now_s, asyncio.wrap_future(asking)
        try:
            return await asyncio.wait_for(asyncio.shield(self._answers[key][1]), PATIENCE_S)
        except (UnavailableError, TimeoutError) as error:
            raise _error(web.HTTPServiceUnavailable, str(error) or "the disk is busy") from error


def _numbers(request: web.Request, **wanted: tuple[int, int]) -> list[int]:
    """For each parameter, its default and its highest value."""
    if unknown := request.query.keys() - wanted.keys():
        known = ", ".join(wanted)
        raise _error(
            web.HTTPBadRequest, f"unknown parameter {min(unknown):.40}; there are: {known}"
        )
    numbers = []
    for name, (default, highest) in wanted.items():
        text = request.query.get(name)
        if not (text is None or (re.fullmatch("[0-9]{1,16}", text) and 1 <= int(text) <= highest)):
            raise _error(web.HTTPBadRequest, f"{name} must be a whole number from 1 to {highest}")
        numbers.append(int(text or default))
    return numbers


def _json(body: bytes) -> web.Response:
    return web.Response(body=body, content_type="application/json")


def _error(kind: type[web.HTTPError], text: str) -> web.HTTPError:
    return kind(text=as_json({"error": text}).decode(), content_type="application/json")


async def _add_headers(request: web.Request, response: web.StreamResponse) -> None:
    response.headers.update(_HEADERS)
