"""bmsd ports."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from bms_daemon.errors import InputError

_STABLE = Path("/dev/serial/by-id"), Path("/dev/serial/by-path")


def ports(
    port: Annotated[str | None, typer.Argument(help="Ask what board is on this port.")] = None,
) -> None:
    """List serial ports. Only one that you name is opened, which can reset an Arduino."""
    print(_board_on(port) if port else listing())


def listing(folders: tuple[Path, ...] = _STABLE) -> str:
    from serial.tools.list_ports import comports

    described = {port.device: port.description for port in comports()}
    names: dict[str, Path] = {}
    for link in (link for folder in folders for link in sorted(folder.glob("*"))):
        names.setdefault(str(link.resolve()), link)
    lines = []
    for device in sorted({*described, *names}):
        about = described.get(device, "n/a")
        lines.append(device if about == "n/a" else f"{device}: {about}")
        if device in names:
            lines.append(f'    port = "{names[device]}"')
    if not lines:
        return "No serial port found."
    return "\n".join([*lines, "", "`bmsd ports PORT` asks what board is on one of them."])


def _board_on(port: str) -> str:
    from bms_daemon.commissioning.identify import identify
    from bms_daemon.service.log import logging_to

    print(f"Listening on {port} for up to 12 s", file=sys.stderr)
    with logging_to(sys.stderr, "error"):
        found = identify(port)
    if found is None:
        raise InputError(f"no known board answers on {port}")
    cells = f", {found.cells} cells" if found.cells else ""
    return f'{found.detail}{cells}\n\n[board]\nkind = "{found.kind}"\nbaud = {found.baud}'
