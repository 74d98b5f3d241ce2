"""bmsd status and bmsd reset."""

import contextlib
import json
import sys
import time
from collections.abc import Iterator
from typing import Annotated, Any

import typer

from bms_daemon.cli.options import SocketPath
from bms_daemon.service.client import ask

Document = dict[str, Any]
CELLS_TO_A_LINE = 8
_LIMITS = (
    ("CVL", "charge_voltage_v", "V"),
    ("CCL", "charge_limit_a", "A"),
    ("DCL", "discharge_limit_a", "A"),
)
_CLEAR_SCREEN = "\x1b[H\x1b[2J"


def status(
    as_json: Annotated[bool, typer.Option("--json", help="Print one line of JSON.")] = False,
    watch: Annotated[bool, typer.Option("--watch", help="Repeat each second.")] = False,
    socket: SocketPath = None,
) -> None:
    """Show what the running daemon knows."""
    with contextlib.suppress(KeyboardInterrupt):
        while True:
            found = ask("status", socket)
            text = json.dumps(found) if as_json else "\n".join(_lines(found))
            redraw = watch and not as_json and sys.stdout.isatty()
            print(_CLEAR_SCREEN * redraw + text, flush=True)
            if not watch:
                return
            time.sleep(1)


def reset(socket: SocketPath = None) -> None:
    """Unlatch faults. Each then releases as usual, once its cause has gone."""
    if names := ask("reset", socket)["unlatched"]:
        print(f"Unlatched {', '.join(names)}. Each releases once its cause has gone.")
    else:
        print("No fault was latched.")


def _lines(found: Document) -> Iterator[str]:
    yield found["summary"]
    readings = _shown(found["voltage_v"], "{:.2f} V"), _shown(found["current_a"], "{:+.1f} A")
    yield _row("Pack", f"{', '.join(readings)}, SOC {_shown(found['soc'], '{:.0%}')}")
    yield from _limit_lines(found, _LIMITS)
    in_kwh, out_kwh = found["charged_wh"] / 1000, found["discharged_wh"] / 1000
    yield _row("Energy", f"{in_kwh:.2f} kWh in, {out_kwh:.2f} kWh out")
    yield from (_row("Warning", text) for text in found["warnings"])
    names, several = found.get("names"), len(found["strings"]) > 1
    for index, string in enumerate(found["strings"]):
        if several or names:
            title = f"String {found['numbers'][index]}" + (f", {names[index]}" if names else "")
            yield f"\n{title}" + ("" if string else ": not heard yet")
        if several and string and not string["stale"]:
            own = _shown(string["pack_v"], "{:.2f} V"), _shown(string["current_a"], "{:+.1f} A")
            yield _row("Readings", ", ".join(own))
            yield from _limit_lines(string, _LIMITS[1:])
        if string:
            yield from _string_lines(string)
        yield from (
            _row("Self-tuning", line) for line in found.get("tuning", [])[index : index + 1]
        )


def _limit_lines(found: Document, limits: tuple[tuple[str, str, str], ...]) -> Iterator[str]:
    for title, key, unit in limits:
        yield _row(title, f"{found[key]['value']:.1f} {unit}: {found[key]['reason']}")


def _string_lines(string: Document) -> Iterator[str]:
    estimates = string["estimates"]
    for fault in string["faults"]:
        hint = "; remove the cause, then run `bmsd reset`" if fault["level"] == "latched" else ""
        cause = (fault["name"] == "bms_alarm" and ", ".join(string["alarms"])) or fault["cause"]
        yield _row(fault["level"].capitalize(), f"{fault['name']}: {cause}{hint}")
    if string["stale"]:
        return
    yield _row("Switched on", ", ".join(string["relays"]) or "none")
    if estimates["soc"] is not None:
        yield _row("Estimate", f"SOC {estimates['soc']:.1%} ± {estimates['soc_sigma']:.1%}")
    if estimates.get("soc_by_counting"):
        yield _row("", "by coulomb counting: the voltage does not fit the cell's model")
    if estimates["anode_v"] is not None:
        yield _row("Anode", f"{1000 * estimates['anode_v']:.0f} mV against lithium")
    if string["temperatures_c"]:
        yield _row("Sensors, °C", " ".join(_shown(c, "{:.1f}") for c in string["temperatures_c"]))
    title, key = ("Cells, V", "cells_v") if string["cells_v"] else ("Groups, V", "groups_v")
    texts = [_shown(v, "{:.3f}") for v in string[key]]
    for first in range(0, len(texts), CELLS_TO_A_LINE):
        yield _row("" if first else title, " ".join(texts[first : first + CELLS_TO_A_LINE]))
    if string["balancing"]:
        yield _row("Balancing", ", ".join(map(str, string["balancing"])))


def _row(title: str, text: str) -> str:
    return f"  {title:<15}{text}"


def _shown(value: float | None, form: str) -> str:
    return "unknown" if value is None else form.format(value)
