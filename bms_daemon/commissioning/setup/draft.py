"""A config as it is put together: values with their comments, and the text that they make."""

import json
from dataclasses import dataclass, field

from bms_daemon.common.tables import Table, leaves

ASSUMED = "ASSUMED"
"""Marks a value that neither the board nor the owner gave. `bmsd doctor` looks for it."""
_HEADING = """\
# Written by `bmsd setup`. After an edit, `bmsd check FILE` prints the limits that result.
# docs/configuration.md lists every key, and docs/commissioning.md says what to test.
"""
_ORDER = "pack", "board", "lines", "charge", "discharge"


@dataclass
class Draft:
    entries: dict[str, tuple[object, str]] = field(default_factory=dict)
    """By dotted key, each value with its comment."""

    def set(self, key: str, value: object, comment: str = "") -> None:
        self.entries[key] = value, comment

    def add(self, table: Table, comment: str = "") -> None:
        """The comment goes beside the first key."""
        for number, (key, value) in enumerate(leaves(table)):
            self.set(key, value, "" if number else comment)

    @property
    def assumed(self) -> list[str]:
        return [key for key, (_, comment) in self.entries.items() if ASSUMED in comment]

    def text(self) -> str:
        tables: dict[str, list[str]] = {name: [] for name in _ORDER}
        for key, (value, comment) in self.entries.items():
            parts, depth = key.split("."), 1 + key.startswith("strings.")
            line = f"{'.'.join(parts[depth:])} = {json.dumps(value, ensure_ascii=False)}"
            lines = tables.setdefault(".".join(parts[:depth]), [])
            lines.append(f"{line:<22}  # {comment}" if comment else line)
        blocks = ("\n".join([f"[{name}]", *lines, ""]) for name, lines in tables.items() if lines)
        return "\n".join([_HEADING, *blocks])
