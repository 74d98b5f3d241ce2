"""The options of every command that reads a user's log or table."""

import functools
import inspect
from collections.abc import Callable
from typing import Annotated, Any, Literal

import typer

from bms_daemon.offline.reading.options import DateOrder, LogOptions, TableOptions

Command = Callable[..., None]


def _table_options(
    column: Annotated[
        list[str] | None,
        typer.Option(metavar="QUANTITY=HEADER[:UNIT]", help="Name a column; #3 is the third."),
    ] = None,
    sheet: Annotated[
        str | None, typer.Option(metavar="NAME", help="Read only this sheet of a spreadsheet.")
    ] = None,
    decimal: Annotated[
        Literal["point", "comma"] | None,
        typer.Option(help="The decimal mark, where 1,100 could be either."),
    ] = None,
) -> dict[str, Any]:
    return {"columns": column or (), "sheet": sheet, "decimal": decimal}


def _log_options(
    positive: Annotated[
        Literal["charge", "discharge", "both"] | None,
        typer.Option(help="What a positive current does; both takes its sign from the voltage."),
    ] = None,
    date_order: Annotated[
        DateOrder | None, typer.Option(help="The order of day, month and year in 01/02/26.")
    ] = None,
    time_zone: Annotated[
        str | None, typer.Option(metavar="ZONE", help="Of local times, such as Europe/Berlin.")
    ] = None,
    skip_backward_time: Annotated[
        bool, typer.Option("--skip-backward-time", help="Drop rows whose time runs backwards.")
    ] = False,
    skip_bad_rows: Annotated[
        bool, typer.Option("--skip-bad-rows", help="Drop rows that cannot be read.")
    ] = False,
) -> dict[str, Any]:
    return locals()


def _with_options(
    command: Command, kind: type[TableOptions], *groups: Callable[..., dict[str, Any]]
) -> Command:
    """typer sees the groups' parameters in the place of the command's `options`."""
    parameters = [inspect.signature(group).parameters for group in groups]

    @functools.wraps(command)
    def run(**given: Any) -> None:
        fields: dict[str, Any] = {"tell": functools.partial(print, flush=True)}
        for group, names in zip(groups, parameters, strict=True):
            fields |= group(**{name: given.pop(name) for name in names})
        command(**given, options=kind(**fields))

    own = [p for p in inspect.signature(command).parameters.values() if p.name != "options"]
    shown = [*own, *(parameter for group in parameters for parameter in group.values())]
    run.__dict__["__signature__"] = inspect.Signature(shown)
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in shown}
    return run


def reads_tables(command: Command) -> Command:
    """For a command whose last parameter is `options: TableOptions`."""
    return _with_options(command, TableOptions, _table_options)


def reads_logs(command: Command) -> Command:
    """For a command whose last parameter is `options: LogOptions`."""
    return _with_options(command, LogOptions, _table_options, _log_options)
