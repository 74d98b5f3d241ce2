"""bmsd install."""

import os
import re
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
    "bmsd-can@.service": "etc/systemd/system/bmsd-can@.service",
    "60-bmsd.rules": "etc/udev/rules.d/60-bmsd.rules",
    "bmsd.sysusers": "etc/sysusers.d/bmsd.conf",
}
_ROOT = Path("/")
_CONFIG, _COMMAND = "etc/bmsd/pack.toml", "usr/local/bin/bmsd"
_ACTIVATION = (
    "systemd-sysusers bmsd.conf",
    "udevadm control --reload",
    "udevadm trigger --subsystem-match=tty",  # the board is already plugged in
    "systemctl daemon-reload",
    "systemctl enable bmsd",
)
_AS_THE_SERVICE = (
    "systemd-run --quiet --wait --collect --uid=bmsd --nice=10 --property=StandardOutput=null"
    " --property=CacheDirectory=bmsd --property=CacheDirectoryMode=0700"
    " --setenv=NUMBA_CACHE_DIR=/var/cache/bmsd"
)
_HIDDEN = ("/home", "/root", "/run/user", "/tmp", "/var/tmp")


def install(
    config_file: ConfigFile,
    root: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Only write the files, below this folder.")
    ] = None,
) -> None:
    """Install and start the systemd service. It needs root."""
    program, base = Path(sys.executable).with_name("bmsd"), root or _ROOT
    if root is None and _is_hidden(program):
        raise InputError(f"the service cannot see {program}; install bmsd in /opt/bmsd")
    umask = os.umask(0o022)  # the service's user must be able to enter new folders
    try:
        _place_config(config_file, base / _CONFIG, live=root is None)
        for name, place in _PLACES.items():
            text = (files("bms_daemon.service") / "systemd" / name).read_text(encoding="utf-8")
            _write(base / place, text.replace("/opt/bmsd/bin/bmsd", shlex.quote(str(program))))
        _link(base / _COMMAND, program)
        starts = [f"systemctl start --no-block {unit}" for unit in _enable_can(base)]
        for line in () if root else (*_ACTIVATION, *starts):
            subprocess.run(line.split(), check=True)
    except (OSError, subprocess.CalledProcessError) as error:
        hint = "; use sudo" if isinstance(error, PermissionError) else ""
        raise InputError(f"cannot install: {error}{hint}") from error
    finally:
        os.umask(umask)
    if root is None:
        _compile(program)
        _start()


def _link(command: Path, program: Path) -> None:
    """The `bmsd` on PATH must be the one that the service runs."""
    if command.resolve() == program.resolve():
        return
    if command.is_symlink():
        command.unlink()
    if command.exists():
        print(
            f"Kept {command}, which is not the service's {program}; remove it, and run this again."
        )
        return
    command.parent.mkdir(parents=True, exist_ok=True)
    command.symlink_to(program)


def _enable_can(base: Path) -> list[str]:
    """The unit for the installed config's SocketCAN interface, if it has one, and for no other."""
    from bms_daemon.config.load import load_config

    template, inverter = _PLACES["bmsd-can@.service"], load_config(base / _CONFIG).inverter
    folder = (base / template).parent
    for link in folder.glob("sys-subsystem-net-devices-*.wants/bmsd-can@*.service"):
        link.unlink()
    if inverter is None or inverter.interface != "socketcan":
        return []
    # As systemd-escape has it.
    name = re.sub(r"[^\w:.]", lambda found: f"\\x{ord(found[0]):02x}", inverter.port)
    link = folder / f"sys-subsystem-net-devices-{name}.device.wants/bmsd-can@{name}.service"
    link.parent.mkdir(exist_ok=True)
    link.symlink_to(f"/{template}")
    return [link.name]


def _compile(program: Path) -> None:
    """While the old daemon still protects the pack. If this fails, the start compiles."""
    print("Compiling the estimators, which takes some minutes.", flush=True)
    subprocess.run([*_AS_THE_SERVICE.split(), program, "check", "--compile", f"/{_CONFIG}"])


def _start() -> None:
    if subprocess.run(["systemctl", "--quiet", "restart", "bmsd"]).returncode:
        subprocess.run(["journalctl", "--unit=bmsd", "--lines=10", "--output=cat", "--no-pager"])
        raise InputError("the service did not start, and keeps trying; its log is above")
    print(f"Running. `sudo bmsd doctor --config /{_CONFIG}` checks the installation.")


def _place_config(source: Path, target: Path, live: bool) -> None:
    from bms_daemon.common.textfile import read_text
    from bms_daemon.config.load import load_config

    load_config(source)
    text = read_text(source, 2**20)
    if target.exists():
        if read_text(target, 2**20) != text:
            print(f"Kept {target}, which differs from {source}; the service reads the former.")
        _check(target, live)  # before a restart stops a daemon that works
        return
    _write(target, text)
    try:
        _check(target, live)
    except InputError as error:
        target.unlink()
        raise InputError(f"{error}\nCopy the files that it names to {target.parent}.") from error


def _check(config_file: Path, live: bool) -> None:
    from bms_daemon.config.load import load_config

    config = load_config(config_file)
    for name in (config.pack.cell, config.mqtt.password_file, config.mqtt.ca_file):
        if live and name and _is_hidden(Path(name).resolve()):
            raise InputError(f"{config_file} names {name}, which the service cannot see")


def _is_hidden(path: Path) -> bool:
    return any(path.is_relative_to(folder) for folder in _HIDDEN)


def _write(path: Path, text: str) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text, encoding="utf-8")
    path.chmod(0o644)
    print(f"Wrote {path}")
