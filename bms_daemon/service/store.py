"""The state file: versioned, checksummed, replaced atomically, with the previous copy kept."""

import contextlib
import errno
import json
import os
import time
import zlib
from pathlib import Path
from typing import NamedTuple

import structlog

from bms_daemon.common.state import State
from bms_daemon.config.schema import Config
from bms_daemon.service.roster import released_roster

VERSION = 1
MAX_BYTES = 64 * 2**20
READ_TRIES, RETRY_S = 4, 0.5
AFTER_A_REBOOT_S = 3600.0
"""A Pi has no clock of its own, so a stop that spans a boot counts as at least this long."""
_BOOT_ID = Path("/proc/sys/kernel/random/boot_id")
_UNREADABLE = (OSError, ValueError, LookupError, TypeError, RecursionError)
_log = structlog.get_logger()


class LostError(Exception):
    """There was a saved state, and no copy of it can be read."""


class Saved(NamedTuple):
    state: State
    age_s: float
    final: bool
    """It was written as the daemon stopped, so nothing came after it."""
    saved_at: float = 0.0


class Store:
    """Each chemistry and number of cells has a file of its own, which no other touches."""

    def __init__(self, directory: Path, config: Config) -> None:
        pack = config.pack
        self._pack = {"chemistry": pack.chemistry, "cells": pack.cells, "parallel": pack.parallel}
        self.path = _path(directory, self._pack)
        self._previous = self.path.with_suffix(".previous")
        # The first release also named the file after these.
        more = {"name": pack.name, "capacity_ah": round(pack.capacity_ah, 6)}
        self._released_path = _path(directory, self._pack | more | {"strings": pack.strings})
        self._boot = _boot_id()

    def load(self) -> Saved | None:
        others = sorted(self.path.parent.glob("state-*.json"))
        saved = self._load(self.path) or self._load(self._released_path) or self._newest(others)
        if others and not saved:
            names = [path.name for path in others]
            _log.warning("the saved state is another pack's, and is left alone", files=names)
        return saved

    def _load(self, newest: Path) -> Saved | None:
        damaged = False
        for path in (newest, newest.with_suffix(".previous")):
            try:
                return self._read(path, newest=path == newest)
            except (FileNotFoundError, NotADirectoryError):
                continue
            except _UNREADABLE as error:
                # Out of the way, so that the next save does not make it the previous copy.
                aside = path.with_name(f"{path.name}.unreadable")
                _log.error("saved state is unreadable", kept_as=str(aside), cause=str(error))
                with contextlib.suppress(OSError):
                    path.replace(aside)
                damaged = True
        if damaged:
            raise LostError
        return None

    def _newest(self, paths: list[Path]) -> Saved | None:
        """Of the first release's files, where the config has changed since."""
        found = []
        for path in paths:
            with contextlib.suppress(*_UNREADABLE):
                found.append(self._read(path, newest=True))
        return max(found, key=lambda saved: saved.saved_at, default=None)

    def save(self, state: State, final: bool) -> None:
        """Blocks on the disk. A power cut at any point leaves one whole copy or two."""
        body = {"pack": self._pack, "saved_at": time.time(), "boot": self._boot, "final": final}
        # A NaN becomes null, which spoils only its own part at the next start.
        body["state"] = json.loads(json.dumps(state), parse_constant=lambda _: None)
        text = json.dumps({"version": VERSION, "crc32": _checksum(body), **body}, allow_nan=False)
        fresh = self.path.with_suffix(".new")
        with fresh.open("w", encoding="ascii") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        with contextlib.suppress(FileNotFoundError):
            self.path.replace(self._previous)
        fresh.replace(self.path)
        directory = os.open(self.path.parent, os.O_RDONLY)
        try:
            os.fsync(directory)
        finally:
            os.close(directory)

    def _read(self, path: Path, newest: bool) -> Saved:
        body = dict(json.loads(_content(path)))
        if (version := body.pop("version")) != VERSION:
            raise ValueError(f"it has version {version!r}, and this bmsd reads {VERSION}")
        if body.pop("crc32") != _checksum(body):
            raise ValueError("its checksum is wrong")
        if any(body["pack"][key] != value for key, value in self._pack.items()):
            raise ValueError("it is another pack's")
        if "strings" in body["pack"]:
            body["state"]["roster"] = released_roster(body["pack"])
        age_s = time.time() - body["saved_at"]
        if age_s < 0 or body["boot"] != self._boot:
            age_s = max(age_s, AFTER_A_REBOOT_S)
        return Saved(body["state"], age_s, body["final"] and newest, body["saved_at"])


def _path(directory: Path, pack: object) -> Path:
    return directory / f"state-{_checksum(pack):08x}.json"


def _content(path: Path, tries: int = READ_TRIES) -> bytes:
    """A card that has just been powered may fail a read, and then recover."""
    try:
        with path.open("rb") as file:
            return file.read(MAX_BYTES)
    except OSError as error:
        if error.errno != errno.EIO or tries == 1:
            raise
    time.sleep(RETRY_S)
    return _content(path, tries - 1)


def _checksum(value: object) -> int:
    return zlib.crc32(json.dumps(value, sort_keys=True).encode())


def _boot_id() -> str:
    try:
        return _BOOT_ID.read_text(encoding="ascii").strip()
    except OSError:
        return ""
