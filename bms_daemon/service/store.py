"""The state file: versioned, checksummed, replaced atomically, with the previous copy kept."""

import contextlib
import json
import os
import time
import zlib
from pathlib import Path
from typing import NamedTuple

import structlog

from bms_daemon.config.schema import Config
from bms_daemon.state import State

VERSION = 1
MAX_BYTES = 64 * 2**20
AFTER_A_REBOOT_S = 3600.0
"""A Pi has no clock of its own, so a stop that spans a boot counts as at least this long."""
_BOOT_ID = Path("/proc/sys/kernel/random/boot_id")
_log = structlog.get_logger()


class Saved(NamedTuple):
    state: State
    age_s: float
    final: bool
    """It was written as the daemon stopped, so nothing came after it."""


class Store:
    """Each pack has a file of its own, so another config neither inherits nor destroys it."""

    def __init__(self, directory: Path, config: Config) -> None:
        pack = config.pack
        self._pack = {
            "name": pack.name,
            "chemistry": pack.chemistry,
            "cells": pack.cells,
            "parallel": pack.parallel,
            "capacity_ah": round(pack.capacity_ah, 6),
            "strings": pack.strings,
        }
        self.path = directory / f"state-{_checksum(self._pack):08x}.json"
        self._previous = self.path.with_suffix(".previous")
        self._boot = _boot_id()

    def load(self) -> Saved | None:
        for path in (self.path, self._previous):
            try:
                return self._read(path, newest=path == self.path)
            except FileNotFoundError:
                continue
            except (OSError, ValueError, LookupError, TypeError, RecursionError) as error:
                # Out of the way, so that the next save does not make it the previous copy.
                aside = path.with_name(f"{path.name}.unreadable")
                _log.error("saved state is unreadable", kept_as=str(aside), cause=str(error))
                with contextlib.suppress(OSError):
                    path.replace(aside)
        if others := sorted(path.name for path in self.path.parent.glob("state-*.json")):
            _log.warning("the saved state is another pack's, and is left alone", files=others)
        return None

    def save(self, state: State, final: bool) -> None:
        """Blocks on the disk. A power cut at any point leaves one whole copy or two."""
        body = {"pack": self._pack, "saved_at": time.time(), "boot": self._boot, "final": final}
        body["state"] = state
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
        with path.open("rb") as file:
            body = dict(json.loads(file.read(MAX_BYTES)))
        if (version := body.pop("version")) != VERSION:
            raise ValueError(f"it has version {version!r}, and this bmsd reads {VERSION}")
        if body.pop("crc32") != _checksum(body):
            raise ValueError("its checksum is wrong")
        if body["pack"] != self._pack:
            raise ValueError("it is another pack's")
        age_s = time.time() - body["saved_at"]
        if age_s < 0 or body["boot"] != self._boot:
            age_s = max(age_s, AFTER_A_REBOOT_S)
        return Saved(body["state"], age_s, body["final"] and newest)


def _checksum(value: object) -> int:
    return zlib.crc32(json.dumps(value, sort_keys=True).encode())


def _boot_id() -> str:
    try:
        return _BOOT_ID.read_text(encoding="ascii").strip()
    except OSError:
        return ""
