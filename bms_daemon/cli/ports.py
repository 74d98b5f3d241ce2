"""bmsd ports."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from bms_daemon.commissioning.adapters import KEEP_SOCKET, STABLE, adapters
from bms_daemon.errors import InputError

if TYPE_CHECKING:
    from bms_daemon.commissioning.identify import Member

WAS_RESET = (
    "Opening the port reset this board, which opens its contactors. To prevent that, put 10 µF from"
    " RESET to GND, as docs/hardware.md shows."
)


def ports(
    port: Annotated[str | None, typer.Argument(help="Ask what board is on this port.")] = None,
) -> None:
    """List serial ports. Only one that you name is opened, which can reset an Arduino."""
    print(_board_on(port) if port else listing())


def listing(folders: tuple[Path, Path] = STABLE) -> str:
    lines = []
    for adapter in adapters(folders):
        lines.append(str(adapter))
        if adapter.name != adapter.device:
            lines.append(f'    port = "{adapter.name}"' + f"  # {KEEP_SOCKET}" * adapter.by_socket)
    if not lines:
        return "No serial port found."
    return "\n".join([*lines, "", "`bmsd ports PORT` asks what board is on one of them."])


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
        print(WAS_RESET, file=sys.stderr)
    if found.kind == SHUNT:
        return f'{found.detail}\n\n[shunt]\nport = "{port}"'
    if len(found.members) > 1:
        tables = (_string(number, member) for number, member in enumerate(found.members, start=1))
        return "\n\n".join([found.detail, *tables])
    at = found.members[0].address if found.members else None
    address = "" if at is None else f"\naddress = {at}"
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
