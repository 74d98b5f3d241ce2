"""bmsd fit calendar, bmsd fit relaxation and bmsd forecast."""

import math
from datetime import date, datetime
from pathlib import Path
from typing import Annotated

import typer

from bms_daemon.cli.reading import reads_tables
from bms_daemon.errors import InputError
from bms_daemon.offline.reading.options import TableOptions

Out = Annotated[Path, typer.Option(metavar="TOML", help="Tables to append to the pack's config.")]


@reads_tables
def calendar(
    checks: Annotated[Path, typer.Argument(help="CSV: days, temperature_c, soc and a capacity.")],
    out: Out,
    square_root: Annotated[
        bool, typer.Option("--square-root", help="Hold the time exponent at 1/2.")
    ] = False,
    *,
    options: TableOptions,
) -> None:
    """Fit the storage law to capacity checks."""
    from bms_daemon.offline import calendar_fit
    from bms_daemon.offline.output import replacing

    with replacing(out, [checks]) as file:
        cells = calendar_fit.read_series(checks, options)
        law = calendar_fit.fit_storage_law(cells, square_root)
        notes = calendar_fit.summary(law, cells)
        file.write(calendar_fit.law_text(law, notes))
    print("\n".join([*notes, f"Wrote {out}"]))


@reads_tables
def relaxation(
    rests: Annotated[Path, typer.Argument(help="CSV: a row for each rest after a full charge.")],
    out: Out,
    from_s: Annotated[float, typer.Option(min=1, metavar="S", help="The slope's start.")] = 120.0,
    to_s: Annotated[float, typer.Option(min=1, metavar="S", help="Its end.")] = 1560.0,
    *,
    options: TableOptions,
) -> None:
    """Fit capacity loss to the fall of the voltage after a charge."""
    from bms_daemon.offline import relaxation_fit
    from bms_daemon.offline.output import replacing

    with replacing(out, [rests]) as file:
        clean, span_s, unclean = relaxation_fit.read_rests(rests, from_s, to_s, options)
        found = list(relaxation_fit.trials(clean))
        notes = relaxation_fit.summary(found, unclean)
        if not any(trial.line for trial in found):
            raise InputError("\n  ".join([f"{rests}: no condition gives a line", *notes]))
        file.write(relaxation_fit.lines_text(found, span_s, notes))
    print("\n".join([*notes, f"Wrote {out}"]))


@reads_tables
def forecast(
    ageing: Annotated[
        str, typer.Option(metavar="TOML", help="From `fit calendar`; or lfp, for the shipped law.")
    ],
    history: Annotated[Path | None, typer.Argument(help="CSV: days, temperature_c, soc.")] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="CSV", help="Write the rows with their capacity_loss.")
    ] = None,
    soc: Annotated[
        list[float] | None,
        typer.Option(min=0, max=1, metavar="X", help="Store at this SOC; repeat it to compare."),
    ] = None,
    temperature: Annotated[
        float | None, typer.Option(min=-60, max=100, metavar="C", help="Store at this, in °C.")
    ] = None,
    years: Annotated[
        float, typer.Option(min=0.01, max=100, metavar="N", help="How long, without a history.")
    ] = 10.0,
    initial_soh: Annotated[
        float, typer.Option(min=0.5, max=1, metavar="X", help="The capacity left at day 0.")
    ] = 1.0,
    start: Annotated[
        datetime | None,
        typer.Option(formats=["%Y-%m-%d"], metavar="YYYY-MM-DD", help="Day 0; by default, today."),
    ] = None,
    *,
    options: TableOptions,
) -> None:
    """Forecast storage loss, and the date when 80 % is left.

    With a history, --soc and --temperature replace its columns.
    """
    from bms_daemon.offline.forecast import Forecast, read_history, steady_history
    from bms_daemon.offline.output import replacing
    from bms_daemon.settings.ageing import load_storage_law, shipped_storage_law

    if math.isnan(sum([*(soc or []), temperature or 0, years, initial_soh])):
        raise InputError("--soc, --temperature, --years and --initial-soh must be numbers")
    if start and start.year > 9000:
        raise InputError("--start is too far off")
    if out and len(soc or []) > 1:
        raise InputError("--out takes one forecast, so give one --soc")
    law = shipped_storage_law(ageing.lower()) or load_storage_law(Path(ageing))
    if history:
        rows = read_history(history, options)
    elif soc and temperature is not None:
        rows = steady_history(temperature, soc[0], years)
    else:
        raise InputError("give a history, or both --soc and --temperature")
    if temperature is not None:
        rows.temperature_c[:] = temperature
    for level in soc or [math.nan]:
        if soc:
            rows.soc[:] = level
        result = Forecast(law, rows, 1 - initial_soh)
        if out:
            with replacing(out, filter(None, [history, Path(ageing)])) as file:
                result.write(file)
        title = [f"At {100 * level:g} % SOC"] if soc else []
        lines = result.lines(start.date() if start else date.today())
        print(("\n  " if soc else "\n").join([*title, *lines]))
    print(f"Cycling takes more. The law rests on {law.days:.0f} days of tests, and extrapolates.")
