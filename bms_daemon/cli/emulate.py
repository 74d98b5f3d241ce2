"""bmsd emulate."""

import contextlib
import math
import sys
from pathlib import Path
from typing import Annotated

import typer

from bms_daemon.cli.options import ConfigFile, Duration, Speed, parse_speed, stop_on_signals
from bms_daemon.cli.reading import reads_logs
from bms_daemon.errors import InputError
from bms_daemon.offline.reading.options import LogOptions


@reads_logs
def emulate(
    config_file: ConfigFile,
    link: Annotated[
        list[Path],
        typer.Option(
            metavar="PATH",
            help="A symlink to make to a new pty, or a real port; one for each port, shunts last.",
        ),
    ],
    scenario: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Loads, temperatures and faults to play.")
    ] = None,
    from_log: Annotated[
        Path | None, typer.Option(metavar="LOG", help="Send this log instead of emulating cells.")
    ] = None,
    inverter_link: Annotated[
        Path | None,
        typer.Option(metavar="PATH", help="Also be an inverter there, behind an slcan adapter."),
    ] = None,
    speed: Speed = "1",
    duration: Duration = None,
    *,
    options: LogOptions,
) -> None:
    """Be a board and its battery, for `bmsd run` to connect to."""
    from bms_daemon.config.load import load_config
    from bms_daemon.emulator.line import open_line
    from bms_daemon.emulator.rig import Emulator, LogEmulator
    from bms_daemon.emulator.runner import Runner
    from bms_daemon.emulator.scenario import load_scenario
    from bms_daemon.offline.logs import fitted_log

    if scenario and from_log:
        raise InputError("give --scenario or --from-log, not both")
    config, rate = load_config(config_file), parse_speed(speed)
    if inverter_link and (config.inverter is None or inverter_link in link):
        raise InputError("--inverter-link needs an [inverter] table, and a path of its own")
    if (
        rate != 1
        and (inverter_link or not all(own.device.has_clock for own in config.each))
        and not config.board.lockstep
    ):
        raise InputError(
            "the daemon times this board or inverter itself: for another --speed than 1,"
            " set lockstep = true under [board]"
        )
    emulator: Emulator | LogEmulator
    if from_log:
        config, rows = fitted_log(from_log, config, options)
        emulator = LogEmulator(config, (row.sample for row in rows))
    else:
        emulator = Emulator(config, load_scenario(scenario, config) if scenario else None)
    if not len(link) == len(set(link)) == len(emulator.ports):
        raise InputError(f"give one --link for each of the {len(emulator.ports)} ports")
    with contextlib.ExitStack() as lines:
        descriptors = [lines.enter_context(open_line(path, config.board.baud)) for path in link]
        can_line = None
        if inverter_link and config.inverter:
            can_line = lines.enter_context(open_line(inverter_link, config.inverter.baud))
        lockstep = math.isinf(rate) or config.board.lockstep
        runner = Runner(emulator, descriptors, rate, lockstep, can_line)
        stop_on_signals(runner.stop)
        print(f"emulating on {', '.join(map(str, link))}", file=sys.stderr)
        runner.run(duration or math.inf)
    print(f"stopped after {emulator.boards[0].elapsed_s:g} emulated seconds", file=sys.stderr)
