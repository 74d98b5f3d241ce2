"""A support bundle: one JSON file that its owner can read before sending it.

Only parsed values of known keys go in. A config's text never does, since a comment or a
misspelt key may hold a password.
"""

import contextlib
import json
import platform
import re
from collections.abc import Iterator, Sequence
from importlib.metadata import PackageNotFoundError, version
from typing import Any

from bms_daemon.commissioning import adapters
from bms_daemon.commissioning.doctor.computer import output_of
from bms_daemon.commissioning.doctor.findings import Finding
from bms_daemon.config.schema import Config
from bms_daemon.outputs.document import Document

VERSION, LOG_LINES = 1, 300
REMOVED = "(removed)"
_PACKAGES = "bms-daemon", "numba", "numpy", "pyserial", "python-can", "paho-mqtt"
_PRIVATE = "host", "username", "password_file", "ca_file"
_OF_THE_BOARDS = "status", "link", "trails"


def bundle(
    config: Config | None, findings: Sequence[Finding], seen: Document | None, with_log: bool
) -> str:
    settings = config.model_dump(mode="json") if config else None
    private = [settings["mqtt"][key] for key in _PRIVATE] if settings else []
    if config is None:  # its errors quote the file
        findings = [f._replace(text=_keys_only(f.text)) for f in findings]
    contents = {
        "version": VERSION,
        "system": {
            "platform": platform.platform(),
            "model": adapters.system_text("proc/device-tree/model").strip("\0"),
            "python": platform.python_version(),
            **dict(_versions()),
        },
        "findings": [finding._asdict() for finding in findings],
        "config": settings,
        **{key: seen[key] for key in _OF_THE_BOARDS if seen},
        "log": list(_log()) if with_log else [],
    }
    return json.dumps(_without(contents, sorted(filter(None, private), key=len)), indent=1)


def _keys_only(errors: str) -> str:
    places = re.findall(r"^  ([a-z_]+(?:\.[a-z_]+)*)[: ]|: (line \d+),", errors, re.MULTILINE)
    return f"the config is refused, at: {', '.join(key or line for key, line in places)}"


def _versions() -> Iterator[tuple[str, str]]:
    for package in _PACKAGES:
        with contextlib.suppress(PackageNotFoundError):
            yield package, version(package)


def _log() -> Iterator[Document]:
    """An entry that may quote a config, also an earlier one, keeps only its time and title."""
    text = output_of("journalctl", "--unit=bmsd", f"--lines={LOG_LINES}", "--output=cat")
    for line in text.splitlines():
        with contextlib.suppress(ValueError, TypeError):
            entry = dict(json.loads(line))
            quotes = re.search("mqtt|reload", line, re.IGNORECASE)
            yield {key: entry.get(key) for key in ("timestamp", "event")} if quotes else entry


def _without(value: Any, private: Sequence[str]) -> Any:
    if isinstance(value, dict):
        return {key: _without(item, private) for key, item in value.items()}
    if isinstance(value, list):
        return [_without(item, private) for item in value]
    for text in reversed(private) if isinstance(value, str) else ():
        value = re.sub(rf"(?<!\w){re.escape(text)}(?!\w)", REMOVED, value)
    return value
