"""Reads the config again, away from the loop, and refuses what a running daemon cannot take."""

import queue
import threading
from collections.abc import Callable
from pathlib import Path

import structlog

from bms_daemon.common.tables import leaves
from bms_daemon.config.load import load_config
from bms_daemon.config.schema import Config
from bms_daemon.config.strings import StringSpec, strings_of
from bms_daemon.errors import InputError
from bms_daemon.estimators.warm_up import warm_up
from bms_daemon.outputs.extras import require_extras
from bms_daemon.service.notify import Notifier

_WIRING = ("pack", "board", "boards", "sensors", "relays", "lines", "shunt", "inverter", "service")
"""These say what is connected to what, and are read at the start only."""
_ESTIMATORS = {"pack", "soc", "anode", "impedance", "ageing"}
"""A change to these may need kernels that are not compiled yet."""
_log = structlog.get_logger()


class Reloader:
    def __init__(
        self,
        path: Path,
        config: Config,
        take: Callable[[Config, list[StringSpec], set[str]], None],
        notifier: Notifier,
    ) -> None:
        """`take` gets the config, its strings, and the changed tables' names."""
        self._path, self._take, self._notifier = path, take, notifier
        self._config, self._files = config, _named_files(config)
        self.warnings: tuple[str, ...] = ()
        self._requests: queue.SimpleQueue[bool] = queue.SimpleQueue()
        self._thread = threading.Thread(target=self._serve, name="reload", daemon=True)

    def start(self) -> None:
        self._thread.start()

    def request(self) -> None:
        """Safe to call from a signal handler."""
        if self._requests.empty():
            self._requests.put(True)

    def close(self) -> None:
        self._requests.put(False)
        if self._thread.is_alive():
            self._thread.join(5)

    def _serve(self) -> None:
        while self._requests.get():
            self._notifier.send("RELOADING=1")
            try:
                self._reload()
                self.warnings = ()
            except Exception as error:  # noqa: BLE001 - whatever it was, the old config stays
                cause = str(error) if isinstance(error, InputError) else repr(error)
                _log.error("reload refused; the old config stays", cause=cause)
                self.warnings = ("the last reload was refused; see the log",)
            self._notifier.send("READY=1", f"STATUS={''.join(self.warnings)}")

    def _reload(self) -> None:
        config = load_config(self._path)
        found, files = changes(self._config, config), _named_files(config)
        require_extras(config)
        for key, content in files.items():
            if content != self._files.get(key):
                found.setdefault(key, "the file has changed")
        if found:
            specs, tables = (
                strings_of(config),
                {key.rpartition(": ")[2].split(".")[0] for key in found},
            )
            for spec in specs if tables & _ESTIMATORS else ():
                warm_up(spec.pack.traits.store, spec)
            self._take(config, specs, tables)
        self._config, self._files = config, files
        _log.info("reloaded", changed=found)


def _named_files(config: Config) -> dict[str, bytes]:
    """A file may be rewritten under its old name."""
    names = {f"{where}pack.cell": own.pack.cell for where, own in _parts(config).items()}
    names["mqtt.password_file"] = config.mqtt.password_file
    return {key: _content(Path(name)) for key, name in names.items() if name}


def _content(path: Path) -> bytes:
    try:
        return path.read_bytes() if path.is_file() else b""
    except OSError:
        return b""


def changes(old: Config, new: Config) -> dict[str, str]:
    """By key, as "old -> new". An InputError if any of them needs a restart."""
    if old.names != new.names:
        raise InputError("a restart is needed to add, remove, rename or reorder strings")
    found, fixed = {}, ["shunt"] * (old.shunt != new.shunt and bool(new.names))
    for (where, was), now in zip(_parts(old).items(), _parts(new).values(), strict=True):
        before, after = (dict(leaves(config.model_dump(mode="json"))) for config in (was, now))
        for key in {**before, **after}:
            if before.get(key) != after.get(key):
                found[where + key] = f"{before.get(key)} -> {after.get(key)}"
                fixed += [where + key] * (key.split(".")[0] in _WIRING and key != "pack.cell")
    if fixed:
        raise InputError(f"a restart is needed to change {', '.join(fixed)}")
    return found


def _parts(config: Config) -> dict[str, Config]:
    """Each with what goes before its keys in a message."""
    named = {f"{name}: ": own for name, own in zip(config.names, config.each, strict=False)}
    return named or {"": config}
