"""Talks to a running daemon. It imports little, so that `bmsd status` is quick."""

import json
import os
import socket
from pathlib import Path
from typing import Any

from bms_daemon.errors import InputError

SYSTEM_SOCKET = Path("/run/bmsd/control.sock")
PATIENCE_S = 5.0


def own_socket() -> Path:
    """Where a daemon that this user starts will listen, unless its config says otherwise."""
    if name := os.environ.get("BMSD_SOCKET"):
        return Path(name)
    if folder := os.environ.get("RUNTIME_DIRECTORY"):
        return Path(folder, SYSTEM_SOCKET.name)
    folder = os.environ.get("XDG_RUNTIME_DIR") or os.environ.get("TMPDIR") or "/tmp"
    return Path(folder, f"bmsd-{os.getuid()}", SYSTEM_SOCKET.name)


def ask(command: str, path: Path | None) -> dict[str, Any]:
    if path is not None:
        return _ask(command, path)
    try:
        return _ask(command, own_socket())
    except NotRunningError:
        if "BMSD_SOCKET" in os.environ:
            raise
        return _ask(command, SYSTEM_SOCKET)


class NotRunningError(InputError):
    pass


def _ask(command: str, path: Path) -> dict[str, Any]:
    try:
        with socket.socket(socket.AF_UNIX) as connection:
            connection.settimeout(PATIENCE_S)
            connection.connect(str(path))
            connection.sendall(json.dumps({"command": command}).encode() + b"\n")
            with connection.makefile("rb") as replies:
                reply = dict(json.loads(replies.readline()))
    except (FileNotFoundError, ConnectionRefusedError) as error:
        raise NotRunningError(f"no daemon listens on {path}; start it, or give --socket") from error
    except PermissionError as error:
        raise InputError(
            f"you may not use {path}; use sudo, or join the group bmsd and log in again"
        ) from error
    except (OSError, ValueError, TypeError) as error:
        raise InputError(f"the daemon on {path} did not answer: {error}") from error
    if "error" in reply:
        raise InputError(reply["error"])
    return reply
