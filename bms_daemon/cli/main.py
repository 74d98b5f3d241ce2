"""The bmsd command. Commands import what they need when they run, so that --help is quick."""

import io
import sys

import typer

from bms_daemon.cli import (
    ageing,
    configure,
    demo,
    doctor,
    emulate,
    export,
    fit_cell,
    impedance,
    install,
    ports,
    replay,
    run,
    setup,
    status,
    tuning,
)
from bms_daemon.errors import InputError

app = typer.Typer(
    help="A battery management service. It is not a certified safety device.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (
    demo.demo,
    setup.setup,
    configure.init,
    configure.check,
    doctor.doctor,
    run.run,
    status.status,
    status.reset,
    tuning.tuning,
    export.export,
    ports.ports,
    install.install,
    emulate.emulate,
    replay.replay,
    ageing.forecast,
    impedance.calibrate,
):
    app.command()(command)
fit = typer.Typer(help="Fit parameters to measurements.", no_args_is_help=True)
for fitter in (fit_cell.cell, impedance.impedance, ageing.calendar, ageing.relaxation):
    fit.command()(fitter)
app.add_typer(fit, name="fit")


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # an ASCII locale has no °
    try:
        app(prog_name="bmsd")
    except InputError as error:
        print(f"bmsd: {error}", file=sys.stderr)
        sys.exit(2)
