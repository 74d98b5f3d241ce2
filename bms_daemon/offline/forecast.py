"""Storage loss over a history of conditions, and when it will have taken a fifth."""

from collections.abc import Iterator
from datetime import date, timedelta
from pathlib import Path
from typing import NamedTuple, TextIO

import numpy as np

from bms_daemon.errors import InputError
from bms_daemon.estimators.ageing import storage
from bms_daemon.estimators.kernel import Floats
from bms_daemon.offline.measurements import AS_IT_IS, TableOptions, read_measurements
from bms_daemon.settings.ageing import StorageLaw

END_LOSS, YEAR_DAYS, HORIZON_YEARS = 0.2, 365.25, 100


class History(NamedTuple):
    """A row's condition is that of the days before it, back to the last row or to day 0."""

    days: Floats
    temperature_c: Floats
    soc: Floats


def read_history(path: Path, options: TableOptions = AS_IT_IS) -> History:
    table = read_measurements(path, History._fields, options=options)
    if len(back := np.flatnonzero(np.diff(table["days"]) < 0)):
        line = int(table["line"][back[0] + 1])
        raise InputError(f"{path}, line {line}: the days go back; a history is of one battery")
    return History(*(table[name] for name in History._fields))


def steady_history(temperature_c: float, soc: float, years: float) -> History:
    days = np.linspace(0, years * YEAR_DAYS, max(round(12 * years), 1) + 1)
    return History(days, np.full(len(days), temperature_c), np.full(len(days), soc))


class Forecast:
    def __init__(self, law: StorageLaw, history: History, initial_loss: float = 0.0) -> None:
        self._law, self._history, self._initial_loss = law, history, initial_loss
        self._spans = np.diff(history.days, prepend=0)
        self._k, self._z = storage.rates(law, history.temperature_c, history.soc)
        self.losses = storage.integrate(initial_loss, self._k, self._z, self._spans)

    def end_days(self) -> float | None:
        """When 80 % is left. After the history, its mix of conditions goes on."""
        days, losses = np.r_[0, self._history.days], np.r_[self._initial_loss, self.losses]
        if losses[0] >= END_LOSS:
            return 0.0
        if len(past := np.flatnonzero(self.losses >= END_LOSS)):
            row = int(past[0])
            k, z, shares = self._k[row : row + 1], self._z[row : row + 1], np.ones(1)
        elif days[-1] > 0:
            row, history = -1, self._history
            like = history.temperature_c.round(1) + 1j * history.soc.round(3)
            kinds, kind = np.unique(like, return_inverse=True)
            k, z = storage.rates(self._law, kinds.real, kinds.imag)
            shares = np.bincount(kind, self._spans) / days[-1]
        else:
            return None
        return float(days[row]) + storage.days_between(losses[row], END_LOSS, k, z, shares)

    def lines(self, start: date) -> Iterator[str]:
        history, end_days = self._history, self.end_days()
        yield f"Storage loss after {history.days[-1]:.0f} days: {100 * self.losses[-1]:.1f} %"
        if end_days is not None and end_days > HORIZON_YEARS * YEAR_DAYS:
            yield f"80 % is not reached in {HORIZON_YEARS} years"
        elif end_days is not None:
            when = start + timedelta(end_days)
            yield f"80 % is reached after {end_days / YEAR_DAYS:.1f} years, on {when}"
        outside = storage.untested(self._law, history.temperature_c, history.soc)
        for note in storage.untested_notes(self._law, *np.dot(outside, self._spans)):
            yield f"Warning: {note}"

    def write(self, file: TextIO) -> None:
        file.write(",".join([*History._fields, "capacity_loss"]) + "\n")
        np.savetxt(file, np.column_stack([*self._history, self.losses]), "%.10g,%.10g,%.10g,%.6g")
