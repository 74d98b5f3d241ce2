"""The commands for impedance and ageing."""

import typer

from bms_daemon.cli import ageing, impedance


def register(app: typer.Typer, fit: typer.Typer) -> None:
    fit.command()(impedance.impedance)
    fit.command()(ageing.calendar)
    fit.command()(ageing.relaxation)
    app.command()(ageing.forecast)
    app.command()(impedance.calibrate)
