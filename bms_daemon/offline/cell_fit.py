"""The steps from logs to a cell, in order. Each may add to the cell and to the report."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bms_daemon.cells.cell import Cell
from bms_daemon.errors import InputError
from bms_daemon.estimators.soc.lead_acid import SURFACE_CHARGE_S
from bms_daemon.offline.cell_doubts import capacity_error, report, with_uncertainty
from bms_daemon.offline.cell_model_fit import fit_circuit
from bms_daemon.offline.cell_rows import CellTest
from bms_daemon.offline.cell_tests import LEAST_ROWS, measured, unbroken
from bms_daemon.offline.cell_use import OFFSET_C, place

LEAST_SPAN, MOST_SPAN = 0.1, 1.6
"""Of the rated capacity, for the charge that one log moves."""
MOST_CAPACITY_ERROR = 0.2


class Fit(NamedTuple):
    cell: Cell
    tests: list[CellTest]
    """Each with its SOC."""
    notes: list[str]
    """The report, a line each. It is also the head of the file."""


def fit_cell(
    tests: Sequence[CellTest],
    typical: Cell,
    rated_ah: float | None,
    progress: Callable[[float], None],
) -> Fit:
    """The capacity, the rest curves and the circuit, and how sure each is."""
    if typical.traits.recovers_slowly:
        tests = [replace(test, left_out=_surface_charged(test)) for test in tests]
    runs = [run for test in tests for run in unbroken(test) if run.is_used.sum() >= LEAST_ROWS]
    _check(runs, rated_ah)
    runs, known_ah = measured(runs, typical)
    placed = place(runs, typical, known_ah, rated_ah)
    cell, errors_v = fit_circuit(placed.tests, placed.prior, progress, placed.shape)
    cell = with_uncertainty(cell, placed.tests, placed.scale)
    if not rated_ah and capacity_error(cell) > MOST_CAPACITY_ERROR:
        raise InputError("these logs do not show the capacity; give its rating with --capacity-ah")
    notes = report(cell, placed.tests, errors_v)
    if placed.scale and typical.traits.recovers_slowly:
        cell = replace(typical, capacity_ah=cell.capacity_ah)
        notes[2:] = ["Not determined: the curves, so the preset's stand in. They need a soc_ref."]
    cell = replace(cell, rating_ah=(rated_ah, cell.capacity_ah) if rated_ah else None)
    return Fit(cell, placed.tests, notes)


def _surface_charged(test: CellTest) -> NDArray[np.bool_] | None:
    """Under charge and for hours after it, the voltage is not the circuit's."""
    if np.isfinite(test.soc).all():
        return None
    charging = test.current_a > 0.02 * np.abs(test.current_a).max()
    charged_s = np.maximum.accumulate(np.where(charging, test.time_s, -np.inf))
    last = np.maximum.accumulate(charging * np.arange(len(charging)))
    drawn_ah = test.charge_ah[last] - test.charge_ah
    recent = test.time_s - charged_s < 3 * SURFACE_CHARGE_S
    return np.asarray(recent & (drawn_ah < 0.03 * np.ptp(test.charge_ah)))


def _check(tests: Sequence[CellTest], rated_ah: float | None) -> None:
    span_ah = max((float(np.ptp(test.charge_ah)) for test in tests), default=0.0)
    if span_ah == 0:
        raise InputError("no current flows in these logs, so there is nothing to fit")
    if rated_ah and span_ah < LEAST_SPAN * rated_ah:
        raise InputError(
            f"no log moves more than {span_ah:.3g} Ah, and a fit needs {LEAST_SPAN:.0%} of the"
            f" {rated_ah:g} Ah given; check --capacity-ah, and the current's unit"
        )
    # Over a long log, a sensor's offset alone adds up to a good deal.
    for test in tests:
        drift = OFFSET_C * np.ptp(test.time_s) / 3600
        if rated_ah and (moved_ah := np.ptp(test.charge_ah)) > (MOST_SPAN + 2 * drift) * rated_ah:
            raise InputError(
                f"{test.name} moves {moved_ah:.3g} Ah, far more than the {rated_ah:g} Ah given;"
                " --capacity-ah is that of all the cells that are in parallel"
            )
