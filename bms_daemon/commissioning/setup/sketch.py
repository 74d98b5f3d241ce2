"""The questions for a sketch that prints lines of numbers."""

import math
import re
from collections.abc import Callable, Sequence
from itertools import groupby, pairwise

from bms_daemon.cells.chemistry import names_of
from bms_daemon.commissioning.identify import Found
from bms_daemon.commissioning.setup.battery import ask_chemistry, ask_size
from bms_daemon.commissioning.setup.dialogue import Dialogue
from bms_daemon.commissioning.setup.draft import ASSUMED, Draft
from bms_daemon.devices import DEVICES

CELL_V, ROOM_C = (1.5, 5.0), (5.0, 45.0)
_SCALES = {"v": 1.0, "mv": 0.001, "a": 1.0, "ma": 0.001}
_NONE = "none"


def ask_sketch(talk: Dialogue, draft: Draft, port: str, found: Found) -> None:
    row = {n: value for n, value in enumerate(found.rows[-1], start=1) if value is not None}
    print("Its columns read:", ", ".join(f"{n}: {value:g}" for n, value in row.items()))
    # A printed time is not needed, since the daemon can time the lines itself.
    free = {n: value for n, value in row.items() if not _counts_up(found.rows, n)}
    guess = f"{ASSUMED} from the values; check the sketch" * talk.takes_defaults

    def ask(
        question: str, likely: Sequence[int], *, one: bool = False, needed: bool = False
    ) -> list[int]:
        default = _shown(likely[:1] if one else likely) or (None if needed else _NONE)
        columns = talk.ask(question, default, lambda text: _columns(text, row, one, needed))
        for column in columns:
            free.pop(column, None)
        return columns

    def scale(key: str, units: Sequence[str], is_milli: bool) -> float:
        factor = _SCALES[talk.choice("  Its unit", units, units[is_milli])]
        if factor != 1:
            draft.set(f"lines.{key}.scale", factor)
        return factor

    def is_cell(value: float) -> bool:
        return CELL_V[0] <= value <= CELL_V[1] or CELL_V[0] <= value / 1000 <= CELL_V[1]

    cells_v: list[float] = []
    if columns := ask("Columns of the cell voltages, such as 3-6", _longest_run(free, is_cell)):
        draft.set("lines.cells_v.columns", columns, guess)
        factor = scale("cells_v", ("v", "mv"), row[columns[0]] > 100)
        cells_v = [factor * row[column] for column in columns]
    total_v = sum(cells_v)
    totals = [
        n for n, v in free.items() if any(abs(v * k - total_v) < total_v / 50 for k in (1, 1e-3))
    ]
    if columns := ask("Column of the pack's voltage", totals, one=True, needed=not cells_v):
        draft.set("lines.pack_v.column", columns[0], guess)
        scale("pack_v", ("v", "mv"), row[columns[0]] > 1000)
    # Sketches print the current before the temperatures, as a rule.
    (column,) = ask("Column of the current", list(free), one=True, needed=True)
    draft.set("lines.current_a.column", column, guess or "positive when charging")
    scale("current_a", ("a", "ma"), abs(row[column]) > 1000)
    if not talk.confirm("  Is it positive when charging", default=True):
        draft.set("sensors.current.reverse", True)
    warm = _longest_run(free, lambda value: ROOM_C[0] <= value <= ROOM_C[1])
    if columns := ask("Columns of the temperatures, in °C", warm):
        draft.set("lines.temperatures_c.columns", columns, guess)
    draft.set("lines.fields", len(found.rows[-1]))

    usual = None if cells_v else names_of("block_cell_v")[0]
    chemistry = ask_chemistry(talk, draft, cells_v, usual)
    draft.set("pack.cells", len(cells_v) or talk.number("Cells in series", "", None, 32))
    ask_size(talk, draft, chemistry)
    draft.set("board.kind", found.kind)
    draft.set("board.port", port)
    if found.baud != DEVICES[found.kind].baud:
        draft.set("board.baud", found.baud)
    if found.period_s > 1.5:
        draft.set("board.period_s", min(round(found.period_s), 20), "how often it prints")


def _counts_up(rows: Sequence[Sequence[float | None]], column: int) -> bool:
    """In nearly even steps of at least a half, as a clock does and no reading."""
    values = [row[column - 1] for row in rows]
    steps = [math.nan if a is None or b is None else b - a for a, b in pairwise(values)]
    return len(steps) > 1 and all(step >= 0.5 and step > 0.9 * max(steps) for step in steps)


def _longest_run(values: dict[int, float], fits: Callable[[float], bool]) -> list[int]:
    """Of neighbours that fit, and are of like size."""
    places = enumerate(column for column, value in values.items() if fits(value))
    runs = groupby(places, lambda place: (place[1] - place[0], values[place[1]] > 100))
    return max(([column for _, column in run] for _, run in runs), key=len, default=[])


def _shown(run: Sequence[int]) -> str:
    return f"{run[0]}-{run[-1]}" if len(run) > 1 else "".join(map(str, run))


def _columns(text: str, row: dict[int, float], one: bool, needed: bool) -> list[int]:
    if text.lower() == _NONE and not needed:
        return []
    columns: list[int] = []
    for part in re.split(r"[,; ]+", text):
        span = re.fullmatch(r"(\d{1,3})(?:-(\d{1,3}))?", part)
        columns += range(int(span[1]), int(span[2] or span[1]) + 1) if span else [0]
    if not columns or not set(columns) <= row.keys() or (one and len(columns) > 1):
        wanted = "one of the columns above" if one else "columns from above, such as 3-6 or 3, 5"
        raise ValueError(wanted + f", or {_NONE}" * (not needed))
    return columns
