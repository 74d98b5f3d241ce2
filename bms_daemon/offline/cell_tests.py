"""Turns logs into tests of one cell, with the SOC that a reference or a slow test gives."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import islice
from pathlib import Path

import numpy as np

from bms_daemon.cells.cell import Cell
from bms_daemon.errors import InputError
from bms_daemon.offline.cell_rows import CellTest
from bms_daemon.offline.logs import LogOptions, read_log

MAX_ROWS, LEAST_ROWS, MOST_RUNS = 2_000_000, 20, 40
GAP_S, IDLE_GAP_S = 900.0, 3 * 3600.0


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


def unbroken(test: CellTest) -> list[CellTest]:
    """The runs between a log's gaps, across which no count holds."""
    steps_s = np.diff(test.time_s)
    flowing = np.abs(test.current_a[1:]) + np.abs(test.current_a[:-1]) > 0
    is_gap = steps_s > np.maximum(20 * np.median(steps_s), np.where(flowing, GAP_S, IDLE_GAP_S))
    if np.isfinite(test.soc).all() or not is_gap.any():
        return [test]
    runs = np.split(np.arange(len(test.time_s)), np.flatnonzero(is_gap) + 1)
    longest = sorted(runs, key=lambda run: -np.ptp(test.time_s[run]))[:MOST_RUNS]
    kept = (run for run in sorted(longest, key=lambda run: run[0]) if len(run) >= LEAST_ROWS)
    return [test.part(run) for run in kept]


def measured(tests: Sequence[CellTest], typical: Cell) -> tuple[list[CellTest], float | None]:
    """The capacity, if a reference SOC or a slow test shows it. Such a slow test gets its SOC."""
    referenced = [t for t in tests if np.isfinite(t.soc).all() and np.ptp(t.soc) > 0.2]
    spans_ah = [np.ptp(t.charge_ah) for t in tests if _spans_all(t, typical)]
    if referenced:
        capacity_ah = float(np.median([np.polyfit(t.soc, t.charge_ah, 1)[0] for t in referenced]))
    elif spans_ah:
        capacity_ah = float(np.median([ah for ah in spans_ah if ah > 0.9 * max(spans_ah)]))
    else:  # a reference that hardly moves sets no scale
        return [replace(test, soc=np.nan * test.soc) for test in tests], None
    if not capacity_ah > 0:
        raise InputError("soc_ref falls while the current charges; check --positive")
    return [_with_soc(test, typical, capacity_ah) for test in tests], capacity_ah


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
    return test
