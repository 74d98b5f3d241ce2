"""bmsd ports."""

import re
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from bms_daemon.errors import InputError

if TYPE_CHECKING:
    from serial.tools.list_ports_common import ListPortInfo

    from bms_daemon.commissioning.identify import Member

_STABLE = Path("/dev/serial/by-id"), Path("/dev/serial/by-path")
_STOCK_NAME = re.compile(r"(1a86_USB(_Serial|2\.0-Ser\w*)|Serial_Controller(_D)?|_0001)-if")
"""Every CH340, most PL2303 and many CP2102 leave the factory with the same by-id name."""
_WAS_RESET = (
    "Opening the port reset this board, which opens its relays. To prevent that, put 10 µF from"
    " RESET to GND, as docs/hardware.md shows."
)


def ports(
    port: Annotated[str | None, typer.Argument(help="Ask what board is on this port.")] = None,
) -> None:
    """List serial ports. Only one that you name is opened, which can reset an Arduino."""
    print(_board_on(port) if port else listing())


def listing(folders: tuple[Path, Path] = _STABLE) -> str:
    from serial.tools.list_ports import comports

    adapters = {port.device: port for port in comports()}
    by_id, by_path = (
        {str(link.resolve()): link for link in sorted(folder.glob("*"), reverse=True)}
        for folder in folders
    )
    # udev gives a name that two adapters share to one of them, and none to the other.
    nameless = {_identity(port) for device, port in adapters.items() if device not in by_id}
    lines = []
    for device in sorted({*adapters, *by_id, *by_path}):
        adapter, name = adapters.get(device), by_id.get(device)
        about = adapter.description if adapter else "n/a"
        lines.append(device if about == "n/a" else f"{device}: {about}")
        shared = adapter and (not adapter.serial_number or _identity(adapter) in nameless)
        if name and not (shared or _STOCK_NAME.search(name.name)):
            lines.append(f'    port = "{name}"')
        elif device in by_path:
            lines.append(f'    port = "{by_path[device]}"  # keep it in this socket')
    if not lines:
        return "No serial port found."
    return "\n".join([*lines, "", "`bmsd ports PORT` asks what board is on one of them."])


def _identity(adapter: "ListPortInfo") -> tuple[object, ...]:
    return adapter.vid, adapter.pid, adapter.serial_number


def _board_on(port: str) -> str:
    from bms_daemon.commissioning.identify import SHUNT, identify
    from bms_daemon.service.log import logging_to

    print(
        f"Listening on {port} for up to 14 s, then asking each RS-485 address for a minute",
        file=sys.stderr,
    )
    with logging_to(sys.stderr, "error"):
        found = identify(port)
    if found is None:
        raise InputError(f"no known board answers on {port}")
    if found.was_reset:
        print(_WAS_RESET, file=sys.stderr)
    if found.kind == SHUNT:
        return f'{found.detail}\n\n[shunt]\nport = "{port}"'
    if len(found.members) > 1:
        tables = (_string(number, member) for number, member in enumerate(found.members, start=1))
        return "\n\n".join([found.detail, *tables])
    address = f"\naddress = {found.members[0].address}" if found.members else ""
    cells = f", {found.cells} cells" if found.cells else ""
    return f'{found.detail}{cells}\n\n[board]\nkind = "{found.kind}"\nbaud = {found.baud}{address}'


def _string(number: int, member: "Member") -> str:
    keys = {
        "board.kind": f'"{member.kind}"',
        "board.baud": member.baud,
        "board.address": member.address,
        "pack.cells": member.cells,
        "pack.capacity_ah": member.capacity_ah and f"{member.capacity_ah:g}",
    }
    lines = (f"{key} = {value}" for key, value in keys.items() if value is not None)
    return "\n".join([f"[strings.pack{number}]", *lines])
