"""The file of what self-tuning has found: one record for each string that it has ever seen."""

import contextlib
import json
import os
import zlib
from pathlib import Path
from typing import Literal

import structlog
from pydantic import BaseModel, ConfigDict, field_validator

from bms_daemon.cells.files import cell_from_text
from bms_daemon.common.textfile import read_text
from bms_daemon.config.strings import StringSpec
from bms_daemon.errors import InputError

FILE_NAME = "tuning.json"
MAX_BYTES = 16 * 2**20
_log = structlog.get_logger()


class _Frozen(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class Tuned(_Frozen):
    date: str
    change: str
    cell: str
    """The text of a cell file."""

    @field_validator("cell")
    @classmethod
    def _opens(cls, text: str) -> str:
        try:
            cell_from_text(text, "the tuned cell")
        except InputError as error:
            raise ValueError(str(error)) from error
        return text


class Record(_Frozen):
    """Times are the history's own."""

    since_s: float = 0.0
    """Older rows are another battery's, or gave a tuning that was undone."""
    due_s: float = 0.0
    adopted: tuple[Tuned, ...] = ()
    """The last is in use, and the one before it is what an undo goes back to."""
    last: str = ""
    """What came of the last attempt, unless that was adopted."""


class _File(_Frozen):
    version: Literal[1]
    strings: dict[str, Record]


def key_of(spec: StringSpec) -> str:
    """Another battery starts afresh. A string is known by its name, or else by its first board."""
    pack, name = spec.pack, spec.name or spec.boards[0].board.id
    identity = name, pack.name, pack.chemistry, pack.cells, round(pack.capacity_ah, 6)
    return f"{zlib.crc32(json.dumps(identity).encode()):08x}"


def load(directory: Path) -> dict[str, Record]:
    """A file that cannot be read is set aside, and tuning starts again."""
    path = directory / FILE_NAME
    try:
        if not path.exists():
            return {}
        return _File.model_validate_json(read_text(path, MAX_BYTES)).strings
    except (InputError, OSError, ValueError) as error:
        aside = path.with_suffix(".unreadable")
        _log.error("the saved tuning is unreadable", kept_as=str(aside), cause=str(error)[:200])
        with contextlib.suppress(OSError):
            path.replace(aside)
        return {}


def save(directory: Path, records: dict[str, Record]) -> None:
    """Blocks on the disk. A kill, a power cut or a full disk leaves the old file whole."""
    path = directory / FILE_NAME
    fresh = path.with_suffix(".new")
    try:
        with fresh.open("w", encoding="utf-8") as file:
            file.write(_File(version=1, strings=records).model_dump_json(indent=1))
            file.flush()
            os.fsync(file.fileno())
        fresh.replace(path)
    finally:
        fresh.unlink(missing_ok=True)
