"""One attempt of the daemon to tune itself. It runs as a child process, and writes to no file.

It reads a request as JSON, fits a cell to the history, tries it on the days that it left out, and
prints the outcome as JSON.
"""

import json
import sys
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bms_daemon.cells.cell import Cell
from bms_daemon.cells.cell_file import cell_file_text
from bms_daemon.cells.files import cell_from_text, load_cell
from bms_daemon.cells.presets import preset
from bms_daemon.errors import InputError
from bms_daemon.estimators.soc.tuning import TUNING
from bms_daemon.offline.cell_doubts import capacity_error
from bms_daemon.offline.cell_fit import fit_cell
from bms_daemon.offline.cell_history import DAY_S, read_use
from bms_daemon.offline.cell_rows import CellTest
from bms_daemon.offline.cell_trial import prediction_error_v
from bms_daemon.settings.soc import LEAST_TUNING_DAYS

LEAST_TRIAL_DAYS, MOST_TRIAL_DAYS, TRIAL_EVERY = 2, 4, 3
LEAST_SWING, LEAST_DAY_ROWS = 0.1, 120
"""A day counts if it moves this share of the capacity, and has this many minutes."""
BETTER, FAR_BETTER, SURER = 0.9, 0.5, 0.7
"""The new error over the old, and the same for the capacity's standard deviation."""
LEAST_GAIN_V = 0.0005
"""Two fits of nearly the same history differ by up to half this, and a BMS resolves twice it."""


class Outcome(NamedTuple):
    text: str
    cell: str | None = None
    """The cell file, if it is to be adopted."""
    was_tried: bool = True
    """False if there is too little use so far."""


def attempt(use: CellTest | None, configured: Cell, tuned: Cell | None) -> Outcome:
    """`configured` has the rated capacity, and `tuned` is in use if there is one."""
    days = _lively_days(use, configured.capacity_ah) if use else []
    if use is None or len(days) < LEAST_TUNING_DAYS:
        need = f"{LEAST_TUNING_DAYS} days that each move {LEAST_SWING:.0%} of the capacity"
        return Outcome(f"waiting for {need}; there are {len(days)}", was_tried=False)
    day_of = use.time_s // DAY_S
    # The days that came nearest to empty and to full are what the capacity is learnt from.
    ends = day_of[[use.voltage_v.argmin(), use.voltage_v.argmax()]]
    trial = [day for day in days if day not in ends][::-1]
    trial = trial[:: min(TRIAL_EVERY, len(trial) - 1)][:MOST_TRIAL_DAYS]
    left_out = np.isin(day_of, trial)
    fit = fit_cell(
        [replace(use, left_out=left_out | ~use.is_used)],
        replace(configured, uncertainty=None, rating_ah=None),
        configured.capacity_ah,
        lambda _: None,
    )
    text = cell_file_text(fit.cell, fit.notes)
    new, old = cell_from_text(text, "the fit"), tuned or configured
    old_v, new_v = (_error_v(cell, fit.tests, fit.cell.capacity_ah, trial) for cell in (old, new))
    errors = f"{1000 * new_v:.1f} mV against {1000 * old_v:.1f} mV on {len(trial)} days left out"
    old_doubt = capacity_error(tuned) if tuned else TUNING.make_capacity
    doubt = capacity_error(new)
    if not predicts_better(old_v, new_v, is_surer=doubt < SURER * old_doubt):
        return Outcome(f"a new fit predicted no better, and was not used: {errors}")
    if tuned and SURER * doubt > old_doubt and new_v > FAR_BETTER * old_v:
        return Outcome("a new fit was less sure of the capacity, and was not used")
    capacity = f"{old.capacity_ah:.4g} to {new.capacity_ah:.4g} Ah ± {100 * doubt:.0f} %"
    return Outcome(f"capacity {capacity}; voltage error {errors}", text)


def predicts_better(old_v: float, new_v: float, *, is_surer: bool) -> bool:
    """Each change restarts the SOC filter, so it must gain more than chance would."""
    return new_v < (old_v if is_surer else min(BETTER * old_v, old_v - LEAST_GAIN_V))


def _lively_days(use: CellTest, capacity_ah: float) -> list[float]:
    day_of = use.time_s // DAY_S
    steps_s = np.diff(use.time_s, prepend=use.time_s[0])
    charge_ah = np.cumsum(use.current_a * steps_s * (steps_s < 600)) / 3600
    days, rows = np.unique(day_of, return_counts=True)
    days = days[rows > LEAST_DAY_ROWS].tolist()
    return [day for day in days if np.ptp(charge_ah[day_of == day]) > LEAST_SWING * capacity_ah]


def _error_v(
    cell: Cell, tests: Sequence[CellTest], fitted_ah: float, days: Sequence[float]
) -> float:
    """NaN, which never wins, unless enough of the days can be predicted."""
    errors_v = [
        prediction_error_v(cell, test, fitted_ah, rows)
        for day in days
        for test in tests
        if (rows := test.time_s // DAY_S == day).sum() > LEAST_DAY_ROWS
    ]
    return float(np.mean(errors_v)) if len(errors_v) >= LEAST_TRIAL_DAYS else np.nan


def main() -> None:
    request = json.load(sys.stdin)
    try:
        name = request["cell"]
        cell = load_cell(Path(name)) if name else preset(request["chemistry"])
        use = read_use(
            Path(request["history"]), request["string"], request["since_s"], request["cells"]
        )
        tuned = cell_from_text(request["tuned"], "the tuned cell") if request["tuned"] else None
        outcome = attempt(use, replace(cell, capacity_ah=request["capacity_ah"]), tuned)
    except InputError as error:
        outcome = Outcome(f"the history gives no usable fit: {error}")
    json.dump(outcome._asdict(), sys.stdout)


if __name__ == "__main__":
    main()
