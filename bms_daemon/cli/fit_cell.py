"""bmsd fit cell."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from bms_daemon.cli.options import Columns, Positive, SkipBackwardTime
from bms_daemon.errors import InputError


def cell(
    logs: Annotated[list[Path], typer.Argument(help="Slow and dynamic tests of one kind of cell.")],
    chemistry: Annotated[str, typer.Option(metavar="NAME", help="As pack.chemistry, such as lfp.")],
    out: Annotated[Path, typer.Option(metavar="TOML", help="The cell file to write.")],
    column: Columns = None,
    positive: Positive = None,
    skip_backward_time: SkipBackwardTime = False,
) -> None:
    """Fit a cell file to your own logs."""
    from rich.console import Console
    from rich.progress import Progress

    from bms_daemon.cells.cell_file import cell_file_text, parse_cell_file
    from bms_daemon.cells.chemistry import names_of
    from bms_daemon.cells.presets import preset
    from bms_daemon.estimators.soc.bands import describe_bands
    from bms_daemon.offline.cell_model_fit import fit_circuit
    from bms_daemon.offline.cell_tests import gaps, load_test, locate
    from bms_daemon.offline.logs import LogOptions
    from bms_daemon.offline.output import replacing

    if chemistry not in (names := names_of("typical")):
        raise InputError(f"--chemistry must be one of {', '.join(names)}")
    typical, options = preset(chemistry), LogOptions(column or (), positive, skip_backward_time)
    with replacing(out, logs) as file:
        with Progress(console=Console(stderr=True), transient=True) as progress:
            reading = progress.track(logs, description="Reading")
            tests, capacity_ah, guessed = locate(
                [load_test(p, options, typical) for p in reading], typical
            )
            task = progress.add_task("Fitting", total=1)
            fitted, errors_v = fit_circuit(
                tests,
                replace(typical, capacity_ah=capacity_ah),
                lambda done: progress.update(task, completed=done),
            )
        notes = [f"Capacity: {capacity_ah:.4g} Ah", f"Correction bands: {describe_bands(fitted)}"]
        notes += [
            f"Fit error on {t.name}: {1000 * v:.1f} mV"
            for t, v in zip(tests, errors_v, strict=True)
        ]
        notes += [f"Not determined: {gap}" for gap in (*guessed, *gaps(tests, capacity_ah))]
        text = cell_file_text(fitted, notes)
        parse_cell_file(text, "these logs give no usable cell")
        file.write(text)
    print("\n".join([*notes, f"Wrote {out}"]))
