"""Turns logs into tests of one cell whose SOC is known, and says what they cannot show."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice
from pathlib import Path

import numpy as np

from bms_daemon.cells.cell import Cell
from bms_daemon.errors import InputError
from bms_daemon.offline.cell_model_fit import THERMAL_SPAN_C
from bms_daemon.offline.cell_rows import CellTest
from bms_daemon.offline.logs import LogOptions, read_log

MAX_ROWS, LEAST_ROWS = 2_000_000, 20


def load_test(path: Path, options: LogOptions, typical: Cell) -> CellTest:
    """A log of several cells gives their mean."""
    rows = [
        (
            s.time_s,
            np.nan if s.current_a is None else s.current_a,
            sum(s.cells_v) / len(s.cells_v) if s.cells_v else s.pack_v,
            min(s.temperatures_c, default=25.0),
            soc_ref,
        )
        for s, soc_ref in islice(read_log(path, options), MAX_ROWS + 1)
    ]
    table = np.array(rows, float)
    table = table[np.isfinite(table[:, :4]).all(axis=1) & (table[:, 2] > 0.5)]
    if not LEAST_ROWS <= len(table) <= MAX_ROWS or np.ptp(table[:, 0]) == 0:
        raise InputError(
            f"{path}: a fit needs {LEAST_ROWS} to {MAX_ROWS} complete rows, over some time"
        )
    time_s, current_a, voltage_v, temperature_c, soc = table.T.copy()
    cell_v = typical.traits.block_cell_v
    cells = round(np.median(voltage_v) / cell_v) if cell_v else 1
    voltage_v /= max(cells, 1)
    if not typical.discharge_ocv_v[0] - 0.3 < np.median(voltage_v) < typical.charge_ocv_v[-1] + 0.3:
        raise InputError(
            f"{path}: {np.median(voltage_v):.2f} V is not one {typical.chemistry} cell"
        )
    if not -60 < temperature_c.min() <= temperature_c.max() < 120:
        raise InputError(f"{path}: its temperatures are not in °C")
    if np.isfinite(soc).all() and not -0.2 < soc.min() <= soc.max() < 1.2:
        raise InputError(f"{path}: soc_ref must be 0..1; for per cent, add :percent in --column")
    return CellTest(
        name=path.name,
        time_s=time_s,
        current_a=current_a,
        voltage_v=voltage_v,
        temperature_c=temperature_c,
        soc=soc,
    )


def locate(
    tests: Sequence[CellTest], typical: Cell, rated_ah: float | None
) -> tuple[list[CellTest], float, list[str]]:
    """Every test with a SOC, the capacity, and what had to be assumed."""
    notes = []
    referenced = [t for t in tests if np.isfinite(t.soc).all() and np.ptp(t.soc) > 0.2]
    widest = max(tests, key=lambda test: np.ptp(test.charge_ah))
    if np.ptp(widest.charge_ah) == 0:
        raise InputError("no current flows in these logs, so there is nothing to fit")
    spans_ah = [np.ptp(t.charge_ah) for t in tests if _spans_all(t, typical)]
    if referenced:
        capacity_ah = float(np.median([np.polyfit(t.soc, t.charge_ah, 1)[0] for t in referenced]))
    elif spans_ah:
        capacity_ah = float(np.median([ah for ah in spans_ah if ah > 0.9 * max(spans_ah)]))
    elif rated_ah:
        capacity_ah = max(rated_ah, float(np.ptp(widest.charge_ah)))
        notes.append("capacity: no slow test runs from full to empty, so the rating stands in")
    else:
        candidates_ah = np.ptp(widest.charge_ah) * np.geomspace(1, 10, 60)
        capacity_ah = float(min(candidates_ah, key=lambda ah: _best_start(widest, typical, ah)[0]))
        notes.append("capacity: no log runs from full to empty, so it is guessed from the voltage")
    if not capacity_ah > 0:
        raise InputError("soc_ref falls while the current charges; check --positive")
    return [_with_soc(test, typical, capacity_ah) for test in tests], capacity_ah, notes


def _spans_all(test: CellTest, typical: Cell) -> bool:
    empty_v = np.interp(0.03, typical.soc, typical.discharge_ocv_v)
    full_v = np.interp(0.99, typical.soc, typical.discharge_ocv_v)
    slow = test.is_slow(float(np.ptp(test.charge_ah)))
    return slow and test.voltage_v.min() < empty_v and test.voltage_v.max() > full_v


def _with_soc(test: CellTest, typical: Cell, capacity_ah: float) -> CellTest:
    if np.isfinite(test.soc).all():
        return test
    charge_ah, span_ah = test.charge_ah, np.ptp(test.charge_ah)
    if _spans_all(test, typical) and span_ah > 0.9 * capacity_ah:
        return replace(test, soc=(charge_ah - charge_ah.min()) / span_ah)
    return replace(test, soc=_best_start(test, typical, capacity_ah)[1] + charge_ah / capacity_ah)


def _best_start(test: CellTest, typical: Cell, capacity_ah: float) -> tuple[float, float]:
    """The misfit and first SOC at which the typical curve, plus a resistance, follows the log."""
    rows = slice(None, None, -(-len(test.time_s) // 1000))
    moved, current_a = test.charge_ah[rows] / capacity_ah, test.current_a[rows]
    falling = np.gradient(np.convolve(moved, np.ones(9) / 9)[4:-4]) <= 0
    starts = np.linspace(-moved.min(), max(1 - moved.max(), -moved.min()), 101)
    misfits = []
    for start in starts:
        branches = typical.discharge_ocv_v, typical.charge_ocv_v
        rest_v = np.where(falling, *(np.interp(start + moved, typical.soc, v) for v in branches))
        error_v = test.voltage_v[rows] - rest_v
        resistance_ohm = max(error_v @ current_a / (current_a @ current_a or 1), 0)
        misfits.append(np.abs(error_v - resistance_ohm * current_a).mean())
    return float(min(misfits)), float(starts[np.argmin(misfits)])


def gaps(tests: Sequence[CellTest], capacity_ah: float) -> Iterator[str]:
    """What the logs could not determine. The preset's values stand in for it."""
    slow = [test for test in tests if test.is_slow(capacity_ah)]
    dynamic = [test for test in tests if not test.is_slow(capacity_ah)]
    for name, sign in (("charge", 1), ("discharge", -1)):
        seen = np.concatenate([[], *(test.soc[sign * test.current_a > 0] for test in slow)])
        if len(seen) < LEAST_ROWS or np.ptp(seen) < 0.05:
            yield f"the {name} branch, and so the hysteresis: there is no slow {name}"
        elif seen.min() > 0.05 or seen.max() < 0.95:
            yield f"the {name} branch outside {seen.min():.0%} to {seen.max():.0%}"
    if not dynamic:
        yield "the resistances: there is no dynamic test"
    elif (lowest := min(test.soc.min() for test in dynamic)) > 0.1:
        yield f"the resistances below {lowest:.0%}"
    if np.ptp([np.median(test.temperature_c) for test in tests]) < THERMAL_SPAN_C:
        yield f"the effect of temperature: all tests lie within {THERMAL_SPAN_C} °C"
