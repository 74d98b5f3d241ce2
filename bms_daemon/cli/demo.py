"""bmsd demo."""

import json
import math
import sys
from typing import Annotated

import typer

from bms_daemon.cli.options import Duration, Profile, Speed, parse_speed, stop_on_signals

DAY_S = 86_400


def demo(
    profile: Profile = "lfp",
    speed: Speed = "60",
    duration: Duration = DAY_S,
    as_json: Annotated[bool, typer.Option("--json", help="Print only a summary.")] = False,
    port: Annotated[
        int | None,
        typer.Option(min=0, max=65535, metavar="N", help="The dashboard's; if busy, a free one."),
    ] = None,
) -> None:
    """Watch the daemon run an emulated pack through a day. No hardware is needed."""
    from rich.console import Console

    from bms_daemon.cli.demo_rig import demo_rig
    from bms_daemon.cli.view import View, showing

    rate, console = parse_speed(speed), Console(quiet=as_json)
    with demo_rig(profile, rate) as rig:
        stop_on_signals(rig.stop)
        pace = "full speed" if math.isinf(rate) else f"{rate:g}× speed"
        url = None if as_json and port is None else rig.serve(port)
        view = View(rig.config, f"emulated at {pace}; Ctrl-C stops", rig.true_soc, url)
        if url and (as_json or not console.is_terminal):
            print(f"Dashboard: {url}", file=sys.stderr, flush=True)
        with showing(view, console) as listener:
            summary = rig.run(duration or DAY_S, listener)
    if as_json:
        print(json.dumps(summary))
    else:
        faults = ", ".join(summary["faults"]) or "none"
        console.print(f"{summary['frames']} frames, {summary['bad_frames']} bad. Trips: {faults}.")
