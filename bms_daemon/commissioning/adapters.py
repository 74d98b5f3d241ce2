"""This computer's serial ports, each with the name that survives a reboot."""

import os
import re
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from serial.tools.list_ports_common import ListPortInfo

ROOT = Path("/")
"""Where /dev, /proc, /sys and /etc are looked for."""
STABLE = Path("/dev/serial/by-id"), Path("/dev/serial/by-path")
KEEP_SOCKET = "keep it in this socket"
_STOCK_NAME = re.compile(r"(1a86_USB(_Serial|2\.0-Ser\w*)|Serial_Controller(_D)?|_0001)-if")
"""Every CH340, most PL2303 and many CP2102 leave the factory with the same by-id name."""


class Adapter(NamedTuple):
    device: str
    about: str = ""
    name: str = ""
    """For a config."""
    by_socket: bool = False

    def __str__(self) -> str:
        return f"{self.device}: {self.about}" if self.about else self.device


def adapters(folders: tuple[Path, Path] | None = None) -> list[Adapter]:
    """It opens none of them."""
    from serial.tools.list_ports import comports

    ports = {port.device: port for port in comports()}
    by_id, by_path = (
        {str(link.resolve()): str(link) for link in sorted(folder.glob("*"), reverse=True)}
        for folder in folders or STABLE
    )
    hats = [str(path) for path in ROOT.glob("dev/ttySC*")]  # pyserial does not list these
    # udev gives a name that two adapters share to one of them, and none to the other.
    nameless = {_identity(port) for device, port in ports.items() if device not in by_id}
    found = []
    for device in sorted({*ports, *by_id, *by_path, *hats}):
        port, name = ports.get(device), by_id.get(device)
        about = port.description if port and port.description != "n/a" else ""
        shared = port and (not port.serial_number or _identity(port) in nameless)
        if name and not (shared or _STOCK_NAME.search(name)):
            found.append(Adapter(device, about, name))
        else:
            found.append(Adapter(device, about, by_path.get(device, device), device in by_path))
    return found


def _identity(port: "ListPortInfo") -> tuple[object, ...]:
    return port.vid, port.pid, port.serial_number


def has_console(port: str) -> bool:
    """Whether the kernel's messages or a login prompt go to this port."""
    names = re.findall(r"\bconsole=(\w+)", system_text("proc/cmdline"))
    names += system_text("sys/class/tty/console/active").split()
    for folder in ("etc/systemd/system", "run/systemd/generator"):
        units = (ROOT / folder / "getty.target.wants").glob("serial-getty@*.service")
        names += [unit.stem.partition("@")[2] for unit in units]
    return os.path.realpath(port) in {os.path.realpath(ROOT / "dev" / name) for name in names}


def system_text(name: str) -> str:
    """Nothing if it cannot be read."""
    try:
        return (ROOT / name).read_text(errors="replace").strip()
    except OSError:
        return ""
