"""bmsd replay."""

import contextlib
from pathlib import Path
from typing import Annotated

import typer

from bms_daemon.cli.options import Columns, InitialSoc, InitialSocSigma, Positive, SkipBackwardTime
from bms_daemon.errors import InputError


def replay(
    log: Annotated[Path, typer.Argument(help="A CSV log, plain or gzipped.")],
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
    out: Annotated[
        Path | None, typer.Option(metavar="CSV", help="Write one row for each row of the log.")
    ] = None,
    report: Annotated[
        Path | None, typer.Option(metavar="HTML", help="Write a page of charts.")
    ] = None,
    column: Columns = None,
    positive: Positive = None,
    skip_backward_time: SkipBackwardTime = False,
) -> None:
    """Run a log through the same step as the daemon's, and print a summary."""
    from bms_daemon.common.tables import parse_settings
    from bms_daemon.config.load import load_config, one_cell_config
    from bms_daemon.offline import replay as offline
    from bms_daemon.offline.logs import LogOptions
    from bms_daemon.offline.output import replacing

    overrides = parse_settings(settings or [])
    if config_file and not cell:
        config = load_config(config_file, overrides)
    elif cell and not config_file:
        config = one_cell_config(cell, overrides)
    else:
        raise InputError("give either --config or --cell")
    if out and report and out.resolve() == report.resolve():
        raise InputError("--out and --report need different names")
    options = LogOptions(column or (), positive, skip_backward_time)
    summary = offline.Summary()
    if report:
        from bms_daemon.offline.replay_report import Report  # plotly is slow to import

        charts = Report()
    with contextlib.ExitStack() as files:
        inputs = log, config_file or Path(str(cell))
        table, page = (
            files.enter_context(replacing(p, inputs)) if p else None for p in (out, report)
        )
        if table:
            table.write(offline.COLUMNS + "\n")
        for status, soc_ref in offline.replay(log, config, options, initial_soc, initial_soc_sigma):
            summary.add(status, soc_ref)
            if table:
                table.write(offline.csv_row(status) + "\n")
            if page:
                charts.add(status, soc_ref)
        if page:
            page.write(charts.page(f"Replay of {log.name}", summary.lines()))
    print("\n".join(summary.lines()))
