"""From logs whose SOC is known to the parameter sets that a cell file keeps."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bms_daemon.cells.bpx import load_bpx
from bms_daemon.cells.cell import Cell
from bms_daemon.cells.electrochemistry import Electrochemistry, Trust
from bms_daemon.errors import InputError
from bms_daemon.estimators.anode.simulation import Simulation
from bms_daemon.estimators.kernel import Floats
from bms_daemon.offline.cell_rows import CellTest
from bms_daemon.offline.electrodes.advice import next_test
from bms_daemon.offline.electrodes.check import AGREES_V, checked
from bms_daemon.offline.electrodes.family import Family
from bms_daemon.offline.electrodes.runs import CHARGING_C, Run, runs_of
from bms_daemon.offline.electrodes.search import FIT_STEPS, PUSH_STEPS, Search, Trial

TRIALS = (
    Trial(5, 0.1, 0.45, allowance=4),
    Trial(5, 0.5, 0.9, allowance=9),
    Trial(30, 0.1, 0.45, allowance=4),
    Trial(30, 0.5, 0.9, allowance=9),
)
"""Each gives one set. Late in a charge a slow anode saturates, and its potential falls too
steeply for any margin, so those sets go to three standard deviations and not two."""
STARTS: tuple[dict[str, float], ...] = (
    {},
    {"anode_reaction": -0.7, "anode_diffusion": -1, "cathode_reaction": 1, "cathode_diffusion": 1},
)
MOST_ERROR_V = 0.030
_LEAST_CHARGED, _LEAST_SEEN = 0.4, 0.7  # shares of the range of SOC
_BINS = 20


class Modelled(NamedTuple):
    run: Run
    voltage_v: Floats
    """Of the likeliest set."""
    anode_v: Floats
    """A row for each set."""


class ElectrodeFit(NamedTuple):
    models: tuple[Electrochemistry, ...]
    notes: list[str]
    logs: Sequence[Modelled] = ()
    """Empty if the logs determined nothing."""


def starting_file(path: Path, typical: Cell) -> Electrochemistry:
    model = load_bpx(path)
    middle_v = float(model.ocv_v(np.array([0.5]))[0])
    usual_v = np.interp(0.5, typical.soc, typical.charge_ocv_v)
    if not typical.electrodes or abs(middle_v - usual_v) > 0.25:
        raise InputError(f"{path}: {middle_v:.2f} V at half charge is no {typical.chemistry} cell")
    return model


def fit_electrodes(
    tests: Sequence[CellTest],
    cell: Cell,
    file: Electrochemistry | None,
    progress: Callable[[float], None],
) -> ElectrodeFit:
    if not cell.electrodes:
        return ElectrodeFit((), [])
    generic, runs = cell.electrodes[0], runs_of(tests, cell)
    base, notes = file or generic, []

    def undetermined(why: str) -> ElectrodeFit:
        published = base.trust is Trust.PUBLISHED
        stand_in = "the BPX file stands in, unchecked" if published else "a generic cell stands in"
        return ElectrodeFit((base,), [f"Not determined: the electrodes: {why}, so {stand_in}"])

    if gap := _gap(runs):
        return undetermined(gap)
    # An earlier fit's export would pass the check, and so shed its worst sets.
    if file and file.transport and file.trust is Trust.PUBLISHED:
        model, starts, error_v = checked(file, runs, cell.capacity_ah)
        if error_v <= AGREES_V:
            note = f"Electrodes: the BPX file explains the logs to {1000 * error_v:.1f} mV"
            return _described((model,), [f"{note}, so it is trusted"], runs, starts)
        notes.append(f"The BPX file is {1000 * error_v:.0f} mV off the logs, so it is refitted")

    transport = base.transport or generic.transport
    assert transport
    done, steps = count(), len(STARTS) * FIT_STEPS + len(TRIALS) * PUSH_STEPS
    search = Search(Family(base, transport, cell), runs, lambda: progress(next(done) / steps))
    fits = search.ranked([search.fit(**start) for start in STARTS])
    if not (error_v := search.error_v(fits[0])) <= MOST_ERROR_V:
        return undetermined(f"the model misses these logs by {1000 * error_v:.0f} mV")
    points = [fits[0], *(search.worst(trial, fits) for trial in TRIALS)]
    titles = ["best fit", *(f"worst at {t} °C from {a:.0%} to {b:.0%}" for t, a, b, _ in TRIALS)]
    models = tuple(replace(p.model, title=title) for p, title in zip(points, titles, strict=True))
    notes.append(
        f"Electrodes: {len(models)} parameter sets explain the logs to {1000 * error_v:.1f}-"
        f"{1000 * max(map(search.error_v, points)):.1f} mV, and the worst of them limits the charge"
    )
    fit = _described(models, notes, runs, fits[0].start_soc)
    return fit._replace(notes=[*fit.notes, f"To narrow the band most: {next_test(models)}"])


def _gap(runs: Sequence[Run]) -> str:
    """Only two currents at one SOC tell the rest voltage from the overpotential."""
    soc = np.concatenate([run.soc for run in runs])
    rate_c = np.concatenate([run.drive.mean_c for run in runs])
    bins = (soc * _BINS).astype(int).clip(0, _BINS - 1)
    rates_c = [rate_c[bins == index] for index in np.unique(bins)]
    charged = rate_c > CHARGING_C
    moved = np.concatenate([np.diff(run.soc, prepend=run.soc[0]) for run in runs])
    covered = np.bincount(bins[charged], moved[charged], _BINS).clip(max=1 / _BINS).sum()
    if covered < _LEAST_CHARGED:
        return f"no charge above {CHARGING_C:g}C covers {_LEAST_CHARGED:.0%} of the capacity"
    if sum(np.ptp(each) > CHARGING_C for each in rates_c) < _LEAST_SEEN * _BINS:
        return f"less than {_LEAST_SEEN:.0%} of the capacity is seen at two different currents"
    return ""


def _described(
    models: tuple[Electrochemistry, ...], notes: list[str], runs: Sequence[Run], starts: Floats
) -> ElectrodeFit:
    simulations, logs = [Simulation(model) for model in models], []
    for run, soc in zip(runs, starts, strict=True):
        each = [simulation.run(soc, run.drive) for simulation in simulations]
        logs.append(Modelled(run, each[0].voltage_v, np.array([one.anode_v for one in each])))
    return ElectrodeFit(models, [*notes, *_bands(logs)], logs)


def _bands(logs: Sequence[Modelled]) -> Iterator[str]:
    for run, _, anode_v in logs:
        if (charging := run.drive.mean_c > CHARGING_C).any():
            lowest_mv = 1000 * anode_v[:, charging].min(axis=1)
            band = dict.fromkeys(f"{mv:+.0f}" for mv in (lowest_mv.min(), lowest_mv.max()))
            warning = ", so it may have plated" if lowest_mv.min() < 0 else ""
            yield f"Lowest anode potential in {run.name}: {' to '.join(band)} mV{warning}"
