"""What differs between two configs, and whether a running daemon can take it."""

from collections.abc import Iterator
from typing import Any

from bms_daemon.config.schema import Config
from bms_daemon.errors import InputError

_WIRING = ("pack", "board", "boards", "sensors", "relays", "lines", "inverter", "service")
"""These say what is connected to what, and are read at the start only."""


def changes(old: Config, new: Config) -> dict[str, str]:
    """By key, as "old -> new". An InputError if any of them needs a restart."""
    before, after = (dict(_flat(config.model_dump(mode="json"))) for config in (old, new))
    found = {
        key: f"{before.get(key)} -> {after.get(key)}"
        for key in {**before, **after}
        if before.get(key) != after.get(key)
    }
    if fixed := [key for key in found if key.split(".")[0] in _WIRING and key != "pack.cell"]:
        raise InputError(f"a restart is needed to change {', '.join(fixed)}")
    return found


def _flat(table: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in table.items():
        if isinstance(value, dict):
            yield from _flat(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value
