"""Options and small helpers that several commands share."""

import math
import signal
from collections.abc import Callable
from pathlib import Path
from typing import Annotated

import typer

from bms_daemon.errors import InputError


def finite(value: float | None) -> float | None:
    if value is not None and not math.isfinite(value):
        raise typer.BadParameter("must be a finite number")
    return value


ConfigFile = Annotated[Path, typer.Option("--config", metavar="FILE", help="The pack's config.")]
Profile = Annotated[
    str, typer.Option(metavar="NAME", help="An example, such as lfp, nmc, lnmo, lead-acid or lic.")
]
Speed = Annotated[
    str, typer.Option(metavar="N|max", help="Emulated seconds per second; max runs in lockstep.")
]
Duration = Annotated[
    float | None,
    typer.Option(min=1, callback=finite, metavar="S", help="Stop after S emulated seconds."),
]
InitialSoc = Annotated[
    float | None,
    typer.Option(
        min=0, max=1, callback=finite, metavar="X", help="The SOC at the start, if known."
    ),
]
InitialSocSigma = Annotated[
    float, typer.Option(min=0, max=1, callback=finite, metavar="S", help="Its standard deviation.")
]
SocketPath = Annotated[
    Path | None, typer.Option("--socket", metavar="PATH", help="The daemon's, if not the default.")
]


def parse_speed(text: str) -> float:
    try:
        speed = math.inf if text == "max" else float(text)
    except ValueError:
        speed = math.nan
    if not speed > 0:
        raise InputError(f"--speed must be a number above 0, or max, not {text!r}")
    return speed


def stop_on_signals(stop: Callable[[], None], on_hang_up: Callable[[], None] | None = None) -> None:
    """SIGHUP stops too, unless it is given something else to do."""
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: stop())
    signal.signal(signal.SIGHUP, lambda *_: (on_hang_up or stop)())
