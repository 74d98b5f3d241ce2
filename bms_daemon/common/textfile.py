"""Small text files: read as editors on any system save them, and written as TOML."""

import codecs
import json
import re
import textwrap
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from bms_daemon.errors import InputError

MOST_LEVELS = 32
_DOTTED = re.compile(rf"""(?:\.[ \t]*+(?:[\w-]++|"[^"\n]*+"|'[^'\n]*+')[ \t]*+){{{MOST_LEVELS}}}""")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark it starts with
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def encoding_of(head: bytes) -> str:
    """The encoding that a file's first bytes show; UTF-8 where they show none."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    if len(head) >= 4 and head[1] == head[3] == 0:
        return "utf-16-le"
    if len(head) >= 4 and head[0] == head[2] == 0:
        return "utf-16-be"
    return "utf-8-sig"


def read_text(path: Path, max_bytes: int) -> str:
    """The file's text with Unix line ends.

    Keys and numbers are ASCII in every format we read, so a legacy code page can only blur a
    comment or a title, and is let through.
    """
    try:
        with path.open("rb") as file:
            data = file.read(max_bytes + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot read it: {error.strerror}") from error
    if len(data) > max_bytes:
        raise InputError(f"{path}: larger than the limit of {max_bytes // 1024} KiB")
    text = data.decode(encoding_of(data), errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def parse_toml(text: str) -> dict[str, Any]:
    """As tomllib, with its ValueError, but a RecursionError beyond `MOST_LEVELS` of nesting."""
    if _DOTTED.search(text):  # tomllib's time and memory grow with the square of a key's parts
        raise RecursionError("nested too deeply")
    table = tomllib.loads(text)
    level: list[Any] = [table]
    for _ in range(MOST_LEVELS):
        nests = (item.values() if isinstance(item, dict) else item for item in level)
        level = [inner for nest in nests for inner in nest if isinstance(inner, dict | list)]
    if level:
        raise RecursionError("nested too deeply")
    return table


def toml_lines(table: Mapping[str, object]) -> list[str]:
    """For one flat table, with numbers to six figures."""
    return [f"{key} = {_toml(value)}" for key, value in table.items()]


def _toml(value: object) -> str:
    if isinstance(value, float):
        return repr(float(f"{value:.6g}"))
    if not isinstance(value, tuple | list):
        return json.dumps(value)
    if isinstance(value[0], tuple | list):
        return "[\n" + "".join(f"    {_toml(row)},\n" for row in value) + "]"
    return "[" + "\n    ".join(textwrap.wrap(", ".join(map(_toml, value)), 80)) + "]"
