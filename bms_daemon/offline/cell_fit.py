"""The steps from logs to a cell, in order. Each may add to the cell and to the report."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

from bms_daemon.cells.cell import Cell
from bms_daemon.estimators.soc.bands import describe_bands
from bms_daemon.offline.cell_model_fit import fit_circuit
from bms_daemon.offline.cell_rows import CellTest
from bms_daemon.offline.cell_tests import gaps, locate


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
    """The capacity, the rest curves and the circuit."""
    located, capacity_ah, guessed = locate(tests, typical, rated_ah)
    cell, errors_v = fit_circuit(located, replace(typical, capacity_ah=capacity_ah), progress)
    notes = [f"Capacity: {capacity_ah:.4g} Ah", f"Correction bands: {describe_bands(cell)}"]
    notes += [
        f"Fit error on {test.name}: {1000 * error_v:.1f} mV"
        for test, error_v in zip(located, errors_v, strict=True)
    ]
    notes += [f"Not determined: {gap}" for gap in (*guessed, *gaps(located, capacity_ah))]
    return Fit(cell, located, notes)
