"""bmsd replay."""

import contextlib
import gc
import sys
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from bms_daemon.cli.options import InitialSoc, InitialSocSigma
from bms_daemon.cli.reading import reads_logs
from bms_daemon.errors import InputError
from bms_daemon.offline.reading.options import LogOptions

if TYPE_CHECKING:
    from bms_daemon.config.schema import Config


@reads_logs
def replay(
    log: Annotated[Path, typer.Argument(help="Text, plain or gzipped, or a spreadsheet.")],
    config_file: Annotated[
        Path | None, typer.Option("--config", metavar="FILE", help="The pack's config.")
    ] = None,
    cell: Annotated[
        str | None, typer.Option(metavar="CELL", help="Or one cell: a preset or a cell file.")
    ] = None,
    initial_soc: InitialSoc = None,
    initial_soc_sigma: InitialSocSigma = 0.02,
    settings: Annotated[
        list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Override a config key.")
    ] = None,
    compare: Annotated[
        list[str] | None,
        typer.Option(
            metavar="KEY=VALUE|FILE",
            help="Also run with this key changed, or with another config or cell, and compare.",
        ),
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="CSV", help="Write one row for each row of the log.")
    ] = None,
    report: Annotated[
        Path | None, typer.Option(metavar="HTML", help="Write a page of charts.")
    ] = None,
    *,
    options: LogOptions,
) -> None:
    """Run a log through the same step as the daemon's, and print a summary."""
    from bms_daemon.offline.logs import open_log
    from bms_daemon.offline.output import replacing

    if bool(config_file) == bool(cell):
        raise InputError("give either --config or --cell")
    if out and report and out.resolve() == report.resolve():
        raise InputError("--out and --report need different names")
    source, own = str(config_file or cell), settings or []
    changes = [text for text in compare or [] if "=" in text and not Path(text).is_file()]
    others = [text for text in compare or [] if text not in changes]
    if len(others) > 1:
        raise InputError("--compare takes KEY=VALUE, as often as needed, and at most one file")
    configs = {f"A: {' '.join([source, *own])}": _config(source, own, bool(cell))}
    if compare:
        title = f"B: {' '.join([*(others or ['A']), *['with'] * bool(changes), *changes])}"
        configs[title] = _config(others[0] if others else source, own + changes, bool(cell))
    with contextlib.ExitStack() as files:
        inputs = [log, *map(Path, [source, *others])]
        table, page = (
            files.enter_context(replacing(p, inputs)) if p else None for p in (out, report)
        )
        with _progress("Reading") as show:
            found = open_log(log, replace(options, progress=show, tell=lambda _: None))
        misfits = dict.fromkeys(
            line for config in configs.values() for line in found.misfits(config)
        )
        options.tell(account := "\n".join([found.account, *misfits, ""]))

        with _progress("Replaying") as show:
            with _kept_for_good():  # slow to import, so any refusal comes first
                from bms_daemon.offline.replay_run import Run

                run = Run(found, configs, initial_soc, initial_soc_sigma, charts=bool(page))
            run.play(table, show)
        if page:
            page.write(run.page(account))
    print("\n".join(run.lines()))


def _config(source: str, settings: list[str], one_cell: bool) -> "Config":
    from bms_daemon.common.tables import parse_settings
    from bms_daemon.config.load import load_config, one_cell_config

    config = (one_cell_config if one_cell else load_config)(source, parse_settings(settings))
    return config.each[0]  # a log is of one string


@contextlib.contextmanager
def _kept_for_good() -> Iterator[None]:
    """Or the collector would go through all of numba's objects again and again."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


@contextlib.contextmanager
def _progress(what: str) -> Iterator[Callable[[float], None]]:
    """A bar on a terminal, which is given the share that is done."""
    if not sys.stderr.isatty():
        yield lambda share: None
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, refresh_per_second=4) as bar:
        task = bar.add_task(what, total=1)
        yield lambda share: bar.update(task, completed=share)
