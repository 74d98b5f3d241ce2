"""bmsd fit cell."""

import sys
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from bms_daemon.cli.reading import reads_logs
from bms_daemon.errors import InputError
from bms_daemon.offline.reading.options import LogOptions


@reads_logs
def cell(
    logs: Annotated[
        list[Path], typer.Argument(help="Logs of one kind of cell: ordinary use, or tests.")
    ],
    chemistry: Annotated[str, typer.Option(metavar="NAME", help="As pack.chemistry, such as lfp.")],
    out: Annotated[Path, typer.Option(metavar="TOML", help="The cell file to write.")],
    capacity_ah: Annotated[
        float | None,
        typer.Option(metavar="RATED", help="The rated capacity, as pack.capacity_ah."),
    ] = None,
    bpx: Annotated[
        Path | None,
        typer.Option(metavar="JSON", help="A BPX file of this make, to check or to start from."),
    ] = None,
    report: Annotated[
        Path | None,
        typer.Option(metavar="HTML", help="Plot the fit, the anode and the safe charge current."),
    ] = None,
    export_bpx: Annotated[
        Path | None, typer.Option(metavar="JSON", help="Write the electrodes' best fit as BPX.")
    ] = None,
    *,
    options: LogOptions,
) -> None:
    """Fit a cell file to your own logs."""
    from rich.console import Console
    from rich.progress import Progress

    from bms_daemon.cells.cell_file import cell_file_text, parse_cell_file
    from bms_daemon.cells.chemistry import names_of
    from bms_daemon.cells.presets import preset
    from bms_daemon.offline.cell_fit import fit_cell
    from bms_daemon.offline.cell_tests import load_test
    from bms_daemon.offline.electrodes.fit import fit_electrodes, starting_file
    from bms_daemon.offline.electrodes.write import check_outputs, write_bpx, write_report
    from bms_daemon.offline.output import replacing

    if chemistry not in (names := names_of("typical")):
        raise InputError(f"--chemistry must be one of {', '.join(names)}")
    if capacity_ah is not None and not 0.001 <= capacity_ah <= 10_000:
        raise InputError("--capacity-ah must be from 0.001 to 10000")
    typical = preset(chemistry)
    published = starting_file(bpx, typical) if bpx else None
    check_outputs([out, report, export_bpx], [*logs, bpx])
    with replacing(out, logs) as file:
        with Progress(
            console=Console(stderr=True), transient=True, redirect_stdout=sys.stdout.isatty()
        ) as progress:
            reading = progress.track(logs, description="Reading")
            tests = [load_test(path, options, typical) for path in reading]
            task = progress.add_task("Fitting", total=1)
            fit = fit_cell(
                tests, typical, capacity_ah, lambda done: progress.update(task, completed=done)
            )
            task = progress.add_task("Fitting the electrodes", total=1)
            electrodes = fit_electrodes(
                fit.tests, fit.cell, published, lambda done: progress.update(task, completed=done)
            )
        notes = fit.notes + electrodes.notes
        text = cell_file_text(replace(fit.cell, electrodes=electrodes.models), notes)
        parse_cell_file(text, "these logs give no usable cell")
        file.write(text)
    print("\n".join([*notes, f"Wrote {out}"]))
    if report:
        write_report(report, notes, electrodes, out)
    if export_bpx:
        write_bpx(export_bpx, electrodes)
