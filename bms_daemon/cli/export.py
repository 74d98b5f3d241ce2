"""bmsd export."""

import contextlib
import re
import sys
import time
from collections.abc import Iterator
from datetime import datetime
from pathlib import Path
from typing import Annotated, Literal, TextIO

import typer

from bms_daemon.errors import InputError

INSTALLED_STATE_DIR = Path("/var/lib/bmsd")
_AGES_S = {"s": 1, "m": 60, "h": 3600, "d": 86_400}
_STEPS_S = {"sample": 0, "minute": 60, "quarter": 900}


def export(
    config_file: Annotated[
        Path | None,
        typer.Option("--config", metavar="FILE", help="A config that sets service.state_dir."),
    ] = None,
    history: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Or the history file, or its directory.")
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="CSV", help="Write here, not to standard output.")
    ] = None,
    form: Annotated[
        Literal["csv", "bdf"], typer.Option("--format", help="bdf is the Battery Data Format.")
    ] = "csv",
    since: Annotated[
        str | None, typer.Option(metavar="TIME", help="Such as 2025-06-01T12:00, 90m, 6h or 7d.")
    ] = None,
    until: Annotated[str | None, typer.Option(metavar="TIME", help="Likewise.")] = None,
    step: Annotated[
        Literal["sample", "minute", "quarter"], typer.Option(help="The finest rows to give.")
    ] = "sample",
    string: Annotated[
        int, typer.Option(min=1, max=64, metavar="N", help="By its number in `bmsd status`.")
    ] = 1,
    cell: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="Give this cell's voltage alone.")
    ] = None,
    trip: Annotated[
        str | None, typer.Option(metavar="N|last", help="Give the raw samples around a trip.")
    ] = None,
    events: Annotated[bool, typer.Option("--events", help="Give the events.")] = False,
) -> None:
    """Write the history as CSV that replay and fit cell read."""
    from bms_daemon.offline.output import replacing
    from bms_daemon.outputs.history.export import Selection, reading, write_events, write_samples

    if events and (trip or cell or form == "bdf"):
        raise InputError("--events does not go with --trip, --cell or --format bdf")
    if trip is not None and not re.fullmatch(r"last|[1-9][0-9]{0,17}", trip):
        raise InputError(f"--trip must be a number from --events, or last, not {trip!r}")
    chosen = Selection(
        since_ms=_unix_ms("--since", since) if since else 0,
        until_ms=_unix_ms("--until", until) if until else 2**62,
        string=string,
        step_s=_STEPS_S[step],
        trip=None if trip is None else int(trip.replace("last", "0")),
        cell=cell,
    )
    path = _history_path(config_file, history)
    inputs = [path, Path(f"{path}-wal"), Path(f"{path}-shm"), config_file or path]
    target = replacing(out, inputs) if out else _standard_output()
    with reading(path) as db, target as file:
        if events:
            write_events(db, chosen, file)
        else:
            for note in write_samples(db, chosen, file, bdf=form == "bdf"):
                print(note, file=sys.stderr)


@contextlib.contextmanager
def _standard_output() -> Iterator[TextIO]:
    try:
        with open(sys.stdout.fileno(), "w", encoding="utf-8", closefd=False) as file:
            yield file
    except BrokenPipeError:
        pass  # the reader has seen enough
    except OSError as error:
        raise InputError(f"cannot write the output: {error.strerror}") from error


def _history_path(config_file: Path | None, history: Path | None) -> Path:
    from bms_daemon.config.load import load_config
    from bms_daemon.outputs.history.store import FILE_NAME
    from bms_daemon.settings.service import Service

    if config_file and history:
        raise InputError("give either --config or --history")
    if history:
        return history / FILE_NAME if history.is_dir() else history
    service = load_config(config_file).service if config_file else Service()
    return (service.directory or INSTALLED_STATE_DIR) / FILE_NAME


def _unix_ms(option: str, text: str) -> int:
    """An age, or a date that is local unless it names its zone."""
    if age := re.fullmatch(r"([0-9]{1,6}(?:\.[0-9]+)?) ?([smhd])", text.lower()):
        return int(1000 * (time.time() - float(age[1]) * _AGES_S[age[2]]))
    try:
        return int(1000 * datetime.fromisoformat(text).timestamp())
    except (ValueError, OverflowError):
        raise InputError(
            f"{option} must be a date such as 2025-06-01T12:00 or an age such as 6h, not {text!r}"
        ) from None
