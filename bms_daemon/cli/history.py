"""The commands that read the history."""

import typer


def register(app: typer.Typer, fit: typer.Typer) -> None:
    pass
