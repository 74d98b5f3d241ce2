"""Answers compressed for the wire. Each is compressed once, however many pages are open."""

import asyncio
import functools
import mimetypes
import re
import zlib
from collections.abc import Awaitable, Callable
from pathlib import Path

from aiohttp import web

Handler = Callable[[web.Request], Awaitable[web.StreamResponse]]
LEAST_BYTES = 1024
_GZIP = 31
_MAP_ICONS = re.compile(rb'(?<=url\(")data:image/svg\+xml;[^"]+(?=")')
"""Plotly's, 10 kB on the wire. The page has no map, and its security policy refuses data URLs."""
_VARY = {"Vary": "Accept-Encoding"}
_PACKED = _VARY | {"Content-Encoding": "gzip"}


def json_response(request: web.Request, body: bytes) -> web.Response:
    if len(body) < LEAST_BYTES or not _takes_gzip(request):
        return web.Response(body=body, content_type="application/json")
    return web.Response(body=_answer(body), content_type="application/json", headers=_PACKED)


def file_handler(path: Path) -> Handler:
    kind = mimetypes.guess_type(path)[0] or "application/octet-stream"
    turn = asyncio.Lock()

    async def handle(request: web.Request) -> web.StreamResponse:
        if not _takes_gzip(request):
            return web.FileResponse(path, headers=_VARY)
        # Plotly takes a Pi some seconds, for which zlib leaves the interpreter to the loop.
        async with turn:
            body, tag = await asyncio.to_thread(_file, path)
        if any(known.value == tag for known in request.if_none_match or ()):
            return web.Response(status=304, headers=_VARY | {"ETag": f'"{tag}"'})
        return web.Response(body=body, content_type=kind, headers=_PACKED | {"ETag": f'"{tag}"'})

    return handle


def _takes_gzip(request: web.Request) -> bool:
    offer = request.headers.get("Accept-Encoding", "").lower()
    return bool(re.search(r"\bgzip\b(?! *; *q=0(\.0*)? *(,|$))", offer))


@functools.lru_cache(maxsize=8)
def _answer(body: bytes) -> bytes:
    return zlib.compress(body, wbits=_GZIP)


@functools.cache
def _file(path: Path) -> tuple[bytes, str]:
    """With its ETag. It is read in pieces, which keeps the daemon's memory low."""
    packer = zlib.compressobj(9, wbits=_GZIP, memLevel=7)
    with path.open("rb") as file:
        pieces = (_MAP_ICONS.sub(b"", piece) for piece in iter(lambda: file.read(2**18), b""))
        body = b"".join(map(packer.compress, pieces)) + packer.flush()
    return body, f"{zlib.crc32(body):x}-{len(body):x}"
