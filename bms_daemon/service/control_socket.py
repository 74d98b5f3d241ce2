"""`bmsd status` and `bmsd reset`: one line of JSON each way, on a Unix socket."""

import contextlib
import json
import os
import socket
import stat
import threading
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import structlog

MAX_REQUEST_BYTES, CLIENT_S = 256, 1.0
Commands = Mapping[str, Callable[[], dict[str, Any]]]
_log = structlog.get_logger()


@contextlib.contextmanager
def serving(path: Path, commands: Commands) -> Iterator[None]:
    """Commands run on the socket's thread. Raises OSError if the socket cannot be had."""
    with socket.socket(socket.AF_UNIX) as listener:
        _clear(path)
        listener.bind(str(path))
        path.chmod(0o660)  # before it listens, so nobody else gets in first
        listener.listen()
        closing = threading.Event()
        thread = threading.Thread(target=_serve, args=(listener, commands, closing), daemon=True)
        thread.start()
        try:
            yield
        finally:
            closing.set()
            with contextlib.suppress(OSError):
                path.unlink()
            listener.shutdown(socket.SHUT_RDWR)
            thread.join(2 * CLIENT_S)


def _clear(path: Path) -> None:
    """Remove a dead daemon's socket, but never a live one's, nor any other file."""
    path.parent.mkdir(0o700, parents=True, exist_ok=True)
    if path.parent.lstat().st_uid not in (0, os.getuid()):
        raise OSError(f"{path.parent} belongs to another user")
    try:
        if not stat.S_ISSOCK(path.lstat().st_mode):
            raise OSError("a file of that name is in the way")
        with socket.socket(socket.AF_UNIX) as probe:
            probe.settimeout(CLIENT_S)
            probe.connect(str(path))
    except FileNotFoundError:
        return
    except ConnectionRefusedError:
        path.unlink()
        return
    raise OSError("another daemon listens there")


def _serve(listener: socket.socket, commands: Commands, closing: threading.Event) -> None:
    while not closing.is_set():
        try:
            connection, _ = listener.accept()
        except OSError:  # such as no descriptors left, which may pass
            closing.wait(CLIENT_S)
            continue
        with connection, contextlib.suppress(OSError):
            connection.settimeout(CLIENT_S)
            reply = _answer(connection.recv(MAX_REQUEST_BYTES), commands)
            connection.sendall(json.dumps(reply).encode() + b"\n")


def _answer(request: bytes, commands: Commands) -> dict[str, Any]:
    try:
        command = commands[json.loads(request)["command"]]
    except (ValueError, LookupError, TypeError):
        return {"error": f'expected {{"command": NAME}}, with one of {", ".join(commands)}'}
    try:
        return command()
    except TimeoutError:
        return {"error": "the control loop does not answer"}
    except Exception as error:  # noqa: BLE001 - the next command must still be heard
        return {"error": f"the command failed: {error!r}"}
