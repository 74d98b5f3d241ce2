"""The commands for impedance and ageing."""

import typer


def register(app: typer.Typer, fit: typer.Typer) -> None:
    pass
