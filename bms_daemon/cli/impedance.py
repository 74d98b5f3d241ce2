"""bmsd fit impedance and bmsd calibrate."""

import json
import math
import sys
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Annotated, Literal

import typer

from bms_daemon.cli.options import ConfigFile
from bms_daemon.cli.reading import reads_tables
from bms_daemon.errors import InputError
from bms_daemon.offline.reading.options import TableOptions


@reads_tables
def impedance(
    file: Annotated[
        Path, typer.Argument(help="One spectrum or many: CSV, or an analyser's export.")
    ],
    circuit: Annotated[
        Literal["randles", "cpe"],
        typer.Option(help="Beside Rct: a capacitor, or a constant-phase element."),
    ] = "randles",
    min_hz: Annotated[float, typer.Option(metavar="F", help="Leave out lower frequencies.")] = 0.0,
    max_hz: Annotated[
        float, typer.Option(metavar="F", show_default=False, help="Leave out higher ones.")
    ] = math.inf,
    amplitudes: Annotated[
        str | None,
        typer.Option(metavar="F1,F2,F3", help="Solve from |Z| at three frequencies instead."),
    ] = None,
    report: Annotated[
        Path | None, typer.Option(metavar="HTML", help="Write Nyquist and Bode plots.")
    ] = None,
    as_json: Annotated[
        bool, typer.Option("--json", help="Print an object, or a list for many spectra.")
    ] = False,
    *,
    options: TableOptions,
) -> None:
    """Fit an equivalent circuit to impedance spectra."""
    from bms_daemon.offline.output import replacing
    from bms_daemon.offline.spectra import read_spectra

    if not min_hz < max_hz:
        raise InputError("--min-hz must be below --max-hz")
    wanted_hz = _three_frequencies(amplitudes) if amplitudes is not None else None
    if wanted_hz and circuit == "cpe":
        raise InputError("--amplitudes gives only the randles circuit")
    if as_json:
        options = replace(options, tell=partial(print, file=sys.stderr))
    spectra = read_spectra(file, options)
    if not (wanted_hz or spectra[0].has_phase):
        raise InputError(f"{file}: it has no phase, so choose three frequencies with --amplitudes")
    for spectrum in spectra:
        spectrum.points = [point for point in spectrum.points if min_hz <= point[0] <= max_hz]

    from bms_daemon.offline.spectrum_fit import fit_spectrum, solve_amplitudes

    results = [
        solve_amplitudes(spectrum, wanted_hz) if wanted_hz else fit_spectrum(spectrum, circuit)
        for spectrum in spectra
    ]
    if report:
        from bms_daemon.offline.spectrum_report import page

        with replacing(report, [file]) as out:
            out.write(page(f"Impedance of {file.name}", results))
    if as_json:
        objects = [result.as_json() for result in results]
        print(json.dumps(objects if len(objects) > 1 else objects[0], indent=1))
        return
    for result in results:
        title = [f"\nSpectrum {result.spectrum.name}"] if len(results) > 1 else []
        print("\n".join([*title, *result.lines()]))


def _three_frequencies(text: str) -> list[float]:
    try:
        frequencies_hz = [float(part) for part in text.split(",")]
    except ValueError:
        frequencies_hz = []
    if len(frequencies_hz) != 3 or not all(1e-6 <= f <= 1e9 for f in frequencies_hz):
        raise InputError("--amplitudes needs three frequencies in Hz, such as 500,1000,10000")
    return frequencies_hz


def calibrate(
    config_file: ConfigFile,
    resistor_ohm: Annotated[
        float, typer.Option(metavar="R", help="A four-wire resistor, near the battery's |Z|.")
    ],
) -> None:
    """Measure the impedance rig on a resistor, and print the lines for its config.

    Stop the daemon first. Move the excitation and sense leads to the resistor, and leave the
    battery on the voltage input. Every relay stays open.
    """
    from bms_daemon.commissioning import calibration
    from bms_daemon.config.load import load_config
    from bms_daemon.service.log import logging_to

    if not 0 < resistor_ohm < math.inf:
        raise InputError("--resistor-ohm must be above 0")
    config = load_config(config_file)
    if len(config.board.ports) > 1 or not config.device.drives_relays:
        raise InputError(f"{config_file}: calibration is for a single board of this project's own")
    with logging_to(sys.stderr, "error"):
        found = calibration.calibrate(config, resistor_ohm, partial(print, file=sys.stderr))
    print(calibration.config_text(found, resistor_ohm), end="")
