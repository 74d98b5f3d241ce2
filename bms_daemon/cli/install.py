"""bmsd install."""

import shlex
import subprocess
import sys
from importlib.resources import files
from pathlib import Path
from typing import Annotated

import typer

from bms_daemon.cli.options import ConfigFile
from bms_daemon.errors import InputError

_PLACES = {
    "bmsd.service": "etc/systemd/system/bmsd.service",
    "60-bmsd.rules": "etc/udev/rules.d/60-bmsd.rules",
    "bmsd.sysusers": "etc/sysusers.d/bmsd.conf",
}
_CONFIG, _COMMAND = "etc/bmsd/pack.toml", "usr/local/bin/bmsd"
_ACTIVATION = (
    "systemd-sysusers bmsd.conf",
    "udevadm control --reload",
    "systemctl daemon-reload",
    "systemctl enable bmsd",
    "systemctl restart --no-block bmsd",
)
_HIDDEN = ("/home", "/root", "/tmp")


def install(
    config_file: ConfigFile,
    root: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Only write the files, below this folder.")
    ] = None,
) -> None:
    """Install and start the systemd service. It needs root."""
    program, base = Path(sys.executable).with_name("bmsd"), root or Path("/")
    if root is None and any(program.is_relative_to(folder) for folder in _HIDDEN):
        raise InputError(f"the service cannot see {program}; install bmsd in /opt/bmsd")
    try:
        _place_config(config_file, base / _CONFIG)
        for name, place in _PLACES.items():
            text = (files("bms_daemon.service") / "systemd" / name).read_text(encoding="utf-8")
            _write(base / place, text.replace("/opt/bmsd/bin/bmsd", shlex.quote(str(program))))
        if not (command := base / _COMMAND).is_symlink() and not command.exists():
            command.parent.mkdir(parents=True, exist_ok=True)
            command.symlink_to(program)
        for line in () if root else _ACTIVATION:
            subprocess.run(line.split(), check=True)
    except (OSError, subprocess.CalledProcessError) as error:
        hint = "; use sudo" if isinstance(error, PermissionError) else ""
        raise InputError(f"cannot install: {error}{hint}") from error
    if root is None:
        print("Started. The first start compiles for some minutes; `journalctl -fu bmsd` shows it.")


def _place_config(source: Path, target: Path) -> None:
    from bms_daemon.config.load import load_config
    from bms_daemon.textfile import read_text

    load_config(source)
    text = read_text(source, 2**20)
    if target.exists():
        if read_text(target, 2**20) != text:
            print(f"Kept {target}, which differs from {source}; the service reads the former.")
        return
    _write(target, text)
    try:
        load_config(target)
    except InputError as error:
        target.unlink()
        raise InputError(f"{error}\nCopy the files that it names to {target.parent}.") from error


def _write(path: Path, text: str) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text, encoding="utf-8")
    path.chmod(0o644)
    print(f"Wrote {path}")
