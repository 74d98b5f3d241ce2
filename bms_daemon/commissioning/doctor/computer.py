"""Checks of this computer: its serial ports, its disk and its clock."""

import fnmatch
import grp
import os
import re
import shutil
import stat
import subprocess
import time
from collections.abc import Iterator
from pathlib import Path

from bms_daemon.commissioning import adapters
from bms_daemon.commissioning.doctor.findings import Finding, note, ok, problem

INSTALLED, STATE, UNIT = "etc/bmsd/pack.toml", "var/lib/bmsd", "etc/systemd/system/bmsd.service"
LEAST_FREE_MB = 50
CLOCK_SLACK_S = 3600
_GROUP = "dialout"


def is_installed(config_file: Path) -> bool:
    """Then the service's user and sandbox count, and not those of whoever asks."""
    return config_file.resolve() == (adapters.ROOT / INSTALLED).resolve()


def port_findings(port: str, installed: bool, is_open: bool) -> Iterator[Finding]:
    """`is_open`: the daemon has it, which proves the permissions."""
    try:
        found = Path(port).stat()
    except OSError as error:
        remedy = "Plug the adapter in. `bmsd ports` lists the names that exist."
        yield problem("port", f"{port}: {error.strerror}", remedy)
        return
    if not stat.S_ISCHR(found.st_mode):
        yield problem("port", f"{port} is not a serial port", "`bmsd ports` lists those that are.")
        return
    troubles = [] if is_open else list(_access(port, found, installed))
    if adapters.has_console(port):
        remedy = (
            "In `sudo raspi-config`, under Interface Options and Serial Port, turn the login shell"
            " off and leave the hardware on. Then reboot."
        )
        troubles.append(problem("port", f"a login console also uses {port}", remedy))
    yield from troubles or [ok("port", f"{port} can be used")]
    if re.fullmatch(r"/dev/tty(USB|ACM)\d+", port):
        remedy = "Use the name that `bmsd ports` gives."
        yield note("port", f"{port} may be another adapter after a reboot", remedy)


def _access(port: str, found: os.stat_result, installed: bool) -> Iterator[Finding]:
    try:
        group = grp.getgrgid(found.st_gid).gr_name
    except KeyError:
        group = str(found.st_gid)
    if not installed:
        if not os.access(port, os.R_OK | os.W_OK):
            remedy = f"Run `sudo adduser $USER {_GROUP}`, and log in again."
            text = f"you have no permission to open {port}, of the group {group}"
            yield problem("port", text, remedy)
        return
    needed = 0o060 if group in (_GROUP, "bmsd") else 0o006
    if found.st_mode & needed != needed:
        remedy = f'Add a udev rule that gives it GROUP="{_GROUP}", MODE="0660".'
        yield problem("port", f"the service has no permission to open {port}", remedy)
    units = [UNIT, *map(str, (adapters.ROOT / f"{UNIT}.d").glob("*.conf"))]
    text, device = "\n".join(map(adapters.system_text, units)), Path(port).resolve()
    allowed = re.findall(r"^DeviceAllow=(?:char-)?(\S+)", text, re.MULTILINE)
    family = device.name.rstrip("0123456789") or device.parent.name
    if allowed and not any(fnmatch.filter([family, port, str(device)], own) for own in allowed):
        remedy = f"In `sudo systemctl edit bmsd`, add DeviceAllow=char-{family} rw under [Service]."
        yield problem("port", f"the service's sandbox does not allow {device}", remedy)


def disk_findings(directory: Path | None, as_this_user: bool) -> Iterator[Finding]:
    if directory is None:
        remedy = "Install the service, or set service.state_dir."
        yield note("disk", "no SOC, history or latched fault will survive a restart", remedy)
        return
    folders = (directory.absolute(), *directory.absolute().parents)
    nearest = next(folder for folder in folders if os.access(folder, os.F_OK))
    free_mb = shutil.disk_usage(nearest).free / 1e6
    if not nearest.is_dir():
        yield problem("disk", f"{nearest} is not a folder", "Correct service.state_dir.")
    elif os.statvfs(nearest).f_flag & os.ST_RDONLY:
        remedy = "A failing SD card does this: see `dmesg`, and replace the card."
        yield problem("disk", f"{directory} is on a read-only disk", remedy)
    elif as_this_user and not os.access(nearest, os.W_OK | os.X_OK):
        remedy = "Change its owner, or service.state_dir."
        yield problem("disk", f"you have no permission to write in {nearest}", remedy)
    elif free_mb < LEAST_FREE_MB:
        remedy = "Free some space, or lower history.max_mb."
        yield problem("disk", f"the disk of {directory} is nearly full: {free_mb:.0f} MB", remedy)
    else:
        yield ok("disk", f"{directory} has {free_mb:,.0f} MB free")


def clock_findings(config_file: Path, directory: Path | None) -> Iterator[Finding]:
    """A Pi has no clock of its own. Protection needs none, but the history and TLS do."""
    files = [config_file, Path(__file__), *(directory.glob("state-*") if directory else ())]
    newest = max(files, key=_written_s)
    now = time.strftime("%Y-%m-%d %H:%M %Z")
    remedy = "Connect the network and run `sudo timedatectl set-ntp true`, or fit a clock module."
    synchronised = output_of("timedatectl", "show", "--property=NTPSynchronized", "--value")
    if _written_s(newest) > time.time() + CLOCK_SLACK_S and synchronised != "yes":
        yield problem("clock", f"the clock says {now}, before {newest} was written", remedy)
    elif synchronised == "no":
        yield note("clock", f"the clock says {now}, and is not synchronised", remedy)
    else:
        yield ok("clock", f"the clock says {now}")


def _written_s(path: Path) -> float:
    try:
        return path.stat().st_mtime
    except OSError:
        return 0.0


def output_of(*command: str) -> str:
    """Nothing if the program is missing or fails."""
    try:
        done = subprocess.run(command, capture_output=True, text=True, errors="replace", timeout=5)
    except (OSError, subprocess.TimeoutExpired):
        return ""
    return "" if done.returncode else done.stdout.strip()
