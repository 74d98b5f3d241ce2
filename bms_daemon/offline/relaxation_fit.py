"""Fits the line from the slope at rest to capacity loss, and tests it on cells left out."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bms_daemon.common.textfile import toml_lines
from bms_daemon.errors import InputError
from bms_daemon.estimators.ageing.slope import STRAIGHT, LogLine
from bms_daemon.estimators.kernel import Floats
from bms_daemon.offline.measurements import AS_IT_IS, Quantity, TableOptions, read_measurements
from bms_daemon.offline.reading.units import VOLTS
from bms_daemon.settings.ageing import RelaxationLine

FEWEST_CELLS, MOST_CELLS = 3, 1000
WORST_ERROR, LEAST_GAIN = 0.03, 0.7
"""A line must miss by less than this, and by less than this share of the losses' own scatter."""


class Rests(NamedTuple):
    cell: Floats
    temperature_c: Floats
    charge_rate_c: Floats
    start_v: Floats
    slope_v_per_decade: Floats
    loss: Floats

    def where(self, rows: np.ndarray) -> "Rests":
        return Rests(*(column[rows] for column in self))


class Trial(NamedTuple):
    """One test condition. It has a line, or the reason why not."""

    title: str
    misses: Floats
    """Of each rest, by a line fitted without its cell."""
    line: RelaxationLine | None = None
    problem: str = ""


def _voltage(words: str) -> Quantity | None:
    found = re.fullmatch(r"voltage (\d{1,6}) ?s( v)?", words)
    return Quantity(str(int(found[1])), 0.5, 6, VOLTS) if found else None


def read_rests(
    path: Path, from_s: float, to_s: float, options: TableOptions = AS_IT_IS
) -> tuple[Rests, tuple[float, float], int]:
    """The clean rests, the span of their slopes, and the number of rests that were not clean."""
    required = "temperature_c", "charge_rate_c", "capacity_ah"
    table = read_measurements(path, required, ("cycle",), _voltage, options)
    times_s = np.array(sorted(int(n) for n in table if n.isdigit() and from_s <= int(n) <= to_s))
    if "cell" not in table or table["cell"].max() >= MOST_CELLS:
        raise InputError(f"{path}: it needs a `cell` column, with at most {MOST_CELLS} cells")
    if len(times_s) < 3 or times_s[-1] < 2 * times_s[0]:
        raise InputError(
            f"{path}: it needs three columns such as voltage_120s_v between {from_s:g} and"
            f" {to_s:g} s, the last at least twice as late as the first"
        )
    # Each voltage stands for the time around it, so the slope is the one that the daemon finds.
    edges_s = np.r_[times_s[0], (times_s[1:] + times_s[:-1]) / 2, times_s[-1]]
    line = LogLine(table[str(times_s[0])])
    for time_s, weight_s in zip(times_s, np.diff(edges_s), strict=True):
        line.add(time_s, weight_s, table[str(time_s)])
    slopes, straightness = line.solve()
    order = table.get("cycle", table["line"]).argsort(kind="stable")
    firsts = order[np.unique(table["cell"][order], return_index=True)[1]]
    loss = 1 - table["capacity_ah"] / table["capacity_ah"][firsts][table["cell"].astype(int)]
    conditions = 5 * (table["temperature_c"] / 5).round(), _rounded(table["charge_rate_c"])
    clean = (straightness >= STRAIGHT) & (slopes > 0)
    rests = Rests(table["cell"], *conditions, line.start_v, slopes, loss).where(clean)
    return rests, (float(times_s[0]), float(times_s[-1])), int((~clean).sum())


def _rounded(rates_c: Floats) -> Floats:
    return np.array([float(f"{rate:.2g}") for rate in rates_c])


def trials(rests: Rests) -> Iterator[Trial]:
    for celsius, rate in sorted(set(zip(rests.temperature_c, rests.charge_rate_c, strict=True))):
        own = rests.where((rests.temperature_c == celsius) & (rests.charge_rate_c == rate))
        yield _trial(own, float(celsius), float(rate))


def _line(rests: Rests) -> tuple[float, float]:
    slopes = rests.slope_v_per_decade
    centred = slopes - slopes.mean()
    gain = float(centred @ rests.loss / max(centred @ centred, 1e-30))
    return float(rests.loss.mean() - gain * slopes.mean()), gain


def _trial(rests: Rests, temperature_c: float, charge_rate_c: float) -> Trial:
    cells, slopes = np.unique(rests.cell), rests.slope_v_per_decade
    title = f"{temperature_c:g} °C, {charge_rate_c:g}C, {len(cells)} cells"
    if len(cells) < FEWEST_CELLS:
        return Trial(title, np.empty(0), problem=f"it takes {FEWEST_CELLS} cells to test one")
    misses = np.empty(len(slopes))
    for cell in cells:
        out = rests.cell == cell
        intercept, gain = _line(rests.where(~out))
        misses[out] = intercept + gain * slopes[out] - rests.loss[out]
    (intercept, gain), error = _line(rests), rms(misses)
    if gain <= 0:
        return Trial(title, misses, problem="the slope does not rise with the loss")
    if error > min(WORST_ERROR, LEAST_GAIN * rests.loss.std()):
        return Trial(title, misses, problem="the slope says too little about the loss")
    line = RelaxationLine(
        temperature_c=temperature_c,
        charge_rate_c=charge_rate_c,
        start_v=np.percentile(rests.start_v, [0.5, 99.5]).tolist(),
        slope_v_per_decade=np.percentile(slopes, [0.5, 99.5]).tolist(),
        intercept=intercept,
        gain=gain,
        error=max(error, 0.001),
    )
    return Trial(title, misses, line)


def rms(values: Floats) -> float:
    return float(np.sqrt(np.mean(values**2)))


def summary(found: list[Trial], unclean: int) -> list[str]:
    lines = ["RMS error in percentage points of capacity, with one cell left out at a time:"]
    for trial in found:
        error = [f"{100 * rms(trial.misses):.2f}"] if len(trial.misses) else []
        verdict = [f"no line, as {trial.problem}"] if trial.problem else []
        lines.append(f"{trial.title}: {'; '.join(error + verdict)}")
    if len(misses := np.concatenate([np.empty(0), *(trial.misses for trial in found)])):
        lines.append(f"All conditions: {100 * rms(misses):.2f}")
    if unclean:
        lines.append(f"Rests left out because they do not fall straight in log time: {unclean}")
    return lines


def lines_text(found: list[Trial], span_s: tuple[float, float], notes: list[str]) -> str:
    text = ["", *(f"# {note}" for note in notes), "[ageing.relaxation]"]
    text += toml_lines({"version": 1, "from_s": span_s[0], "to_s": span_s[1]})
    for trial in found:
        if trial.line:
            text += ["", "[[ageing.relaxation.lines]]", *toml_lines(trial.line.model_dump())]
    return "\n".join([*text, ""])
