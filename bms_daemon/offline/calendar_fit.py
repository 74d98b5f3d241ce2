"""Fits the storage law to capacity checks of cells, each at one condition or stepped."""

import math
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from bms_daemon.common.textfile import toml_lines
from bms_daemon.errors import InputError
from bms_daemon.estimators.ageing.storage import EXPONENTS, REFERENCE_K, integrate, rates
from bms_daemon.estimators.kernel import Floats
from bms_daemon.offline.measurements import AS_IT_IS, TableOptions, read_measurements
from bms_daemon.settings.ageing import StorageLaw

MOST_KNOTS, MOST_CELLS, MOST_ROWS = 11, 300, 20_000
CHECK_SIGMA = 0.002
"""The scatter of a capacity check."""
TYPICAL_B_K, B_SIGMA_K, EXPONENT_SIGMA, EXPONENT_K_SIGMA = 3000.0, 3000.0, 0.2, 300.0
"""What is assumed where the data are silent."""
LEVEL_DRIFT, B_DRIFT_K, EXPONENT_DRIFT = 3.0, 3000.0, 0.3
"""How much ln L, b and z are likely to change from empty to full."""


class Series(NamedTuple):
    """One cell. A row's condition is that of the days before it."""

    days: Floats
    temperature_c: Floats
    soc: Floats
    loss: Floats

    @property
    def stepped(self) -> bool:
        held = self.days > 0
        return len(set(zip(self.temperature_c[held], self.soc[held], strict=True))) > 1


def read_series(path: Path, options: TableOptions = AS_IT_IS) -> list[Series]:
    capacities = "relative_capacity", "capacity_loss", "capacity_ah"
    table = read_measurements(path, ("days", "temperature_c", "soc"), capacities, options=options)
    if not table.keys() & capacities:
        raise InputError(
            f"{path}: it needs one of the columns {', '.join(capacities)};"
            " name yours with --column capacity_ah=HEADER"
        )
    cells, found = table["cell"] if "cell" in table else _cells(table), []
    if len(cells) > MOST_ROWS or cells.max() >= MOST_CELLS:
        raise InputError(f"{path}: over the limit of {MOST_ROWS} checks of {MOST_CELLS} cells")
    for cell in np.unique(cells):
        rows = np.flatnonzero(cells == cell)
        rows = rows[table["days"][rows].argsort(kind="stable")]
        own = {name: column[rows] for name, column in table.items()}
        series = Series(own["days"], own["temperature_c"], own["soc"], _loss(own, path))
        if series.stepped and series.days[0] > 0 and "cell" not in table and cells.any():
            line = int(own["line"][0])
            raise InputError(f"{path}, line {line}: which cell is this? Add a `cell` column")
        found.append(series)
    if sum(np.count_nonzero((s.days >= 1) & (s.loss > 0)) for s in found) < 2:
        raise InputError(f"{path}: it needs two checks after day 0 that show a loss")
    return found


def _cells(table: dict[str, Floats]) -> Floats:
    """A new cell starts where the days go back; in a table sorted by day, each condition is one."""
    days = table["days"]
    if (np.diff(days) >= 0).all() and np.count_nonzero(days == days[0]) > 1:
        conditions = table["temperature_c"] + 1j * table["soc"]
        return np.unique(conditions, return_inverse=True)[1].astype(float)
    return np.cumsum(np.diff(days, prepend=0) < 0, dtype=float)


def _loss(own: dict[str, Floats], path: Path) -> Floats:
    if "relative_capacity" in own:
        return 1 - own["relative_capacity"]
    if "capacity_loss" in own:
        return own["capacity_loss"]
    if own["days"][0] > 0:
        raise InputError(f"{path}, line {int(own['line'][0])}: this cell has no capacity at day 0")
    return 1 - own["capacity_ah"] / float(own["capacity_ah"][0])


def losses(law: StorageLaw, series: Series) -> Floats:
    spans = np.diff(series.days, prepend=0)
    return integrate(0.0, *rates(law, series.temperature_c, series.soc), spans)


def fit_storage_law(cells: list[Series], square_root: bool = False) -> StorageLaw:
    """Least squares through the running integral, with a, b and z drawn smooth over SOC."""
    days, temperature_c, soc, loss = np.concatenate(cells, axis=1)
    held = days > 0
    knots = np.unique(soc[held].round(3))
    if len(knots) > MOST_KNOTS:
        knots = np.linspace(knots[0], knots[-1], MOST_KNOTS)
    log_days, gaps = math.log(days.max() / 2), np.sqrt(np.diff(knots))

    def law_of(p: Floats) -> StorageLaw:
        # ln L and its b in mid-test stand in for a and b, which would move with every change of z.
        (level, b_k, exponent), exponent_k = p[:-1].reshape(3, -1), p[-1]
        if square_root:
            exponent, exponent_k = np.full(len(knots), 0.5), 0.0
        b_k = b_k + exponent_k * log_days
        return StorageLaw.model_construct(
            soc=knots.tolist(),
            a=(level + b_k / REFERENCE_K - exponent * log_days).tolist(),
            b_k=b_k.tolist(),
            exponent=exponent.tolist(),
            exponent_k=float(exponent_k),
            temperature_c=[float(temperature_c[held].min()), float(temperature_c[held].max())],
            days=float(days.max()),
        )

    def misses(p: Floats) -> Floats:
        law, (level, b_k, exponent) = law_of(p), p[:-1].reshape(3, -1)
        parts = (
            (np.concatenate([losses(law, cell) for cell in cells]) - loss)[held] / CHECK_SIGMA,
            np.diff(level) / gaps / LEVEL_DRIFT,
            np.diff(b_k) / gaps / B_DRIFT_K,
            np.diff(exponent) / gaps / EXPONENT_DRIFT,
            [(b_k.mean() - TYPICAL_B_K) / B_SIGMA_K, (exponent.mean() - 0.5) / EXPONENT_SIGMA],
            [p[-1] / EXPONENT_K_SIGMA],
        )
        return np.concatenate(parts)

    def each(level: float, b_k: float, exponent: float, exponent_k: float) -> Floats:
        return np.append(np.repeat([level, b_k, exponent], len(knots)), exponent_k)

    best = least_squares(
        misses,
        each(math.log(max(np.median(loss[loss > 0]), 1e-6)), TYPICAL_B_K, 0.5, 0.0),
        bounds=(each(-20, 0, EXPONENTS[0], -1000), each(5, 15_000, EXPONENTS[1], 1000)),
        x_scale=each(1, 1000, 0.1, 100),
        max_nfev=100,
    )
    error = CHECK_SIGMA * math.sqrt(np.mean(best.fun[: held.sum()] ** 2))
    return StorageLaw.model_validate(law_of(best.x).model_dump() | {"error": min(error, 1.0)})


def summary(law: StorageLaw, cells: list[Series]) -> list[str]:
    coldest_c, hottest_c = law.temperature_c
    lines = [
        f"Cells: {len(cells)}, of which {sum(cell.stepped for cell in cells)} changed condition",
        f"Tested: {coldest_c:g} to {hottest_c:g} °C, {100 * law.soc[0]:g} to"
        f" {100 * law.soc[-1]:g} % SOC, {law.days:.0f} days",
        f"Fit error: {100 * law.error:.2f} points RMS",
    ]
    if hottest_c - coldest_c < 5:
        lines.append("Not determined: the effect of temperature; a typical one is assumed")
    if len(law.soc) == 1:
        lines.append("Not determined: the effect of SOC; none is assumed")
    if law.error > 5 * CHECK_SIGMA:
        lines.append("Warning: the law describes these cells poorly")
    return lines


def law_text(law: StorageLaw, notes: list[str]) -> str:
    lines = [*(f"# {note}" for note in notes), "[ageing.storage]", *toml_lines(law.model_dump())]
    return "\n".join(["", *lines, ""])
