"""The history as CSV: in the columns that `replay` and `fit cell` read, or as BDF."""

import contextlib
import csv
import sqlite3
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import cache
from pathlib import Path
from statistics import fmean
from typing import Any, TextIO

from bms_daemon.errors import InputError
from bms_daemon.messages import Relay
from bms_daemon.outputs.document import plain
from bms_daemon.outputs.history import batches
from bms_daemon.outputs.history.queries import Part, parts_of, trip_part
from bms_daemon.outputs.history.rows import CELLS, GROUPS, PROBES, STRINGS, Row
from bms_daemon.outputs.history.store import SECOND, STEPS_S, VERSION

GAP_S = 30
"""Beyond a row's own step, more time than this is a break in the record."""
_Columns = dict[str, Any]


@dataclass(frozen=True)
class Selection:
    since_ms: int = 0
    until_ms: int = 2**62
    string: int = 1
    step_s: int = 0
    """Tables finer than this are left out."""
    trip: int | None = None
    """Its event's number; 0 for the last."""
    cell: int | None = None


@contextlib.contextmanager
def reading(path: Path) -> Iterator[sqlite3.Connection]:
    """A snapshot, which a running daemon neither changes nor waits for."""
    try:
        path.open("rb").close()
    except OSError as error:
        raise InputError(f"{path}: cannot read it: {error.strerror}") from error
    # With no log beside it nobody is writing, and one that we made might not be the daemon's.
    alone = not Path(f"{path.resolve()}-wal").exists()
    address = f"{path.resolve().as_uri()}?mode=ro&immutable={alone:d}"
    try:
        with contextlib.closing(sqlite3.connect(address, uri=True)) as db:
            db.execute("BEGIN")
            if (version := db.execute("PRAGMA user_version").fetchone()[0]) != VERSION:
                kind = "from a newer bmsd" if version > VERSION else "not a bmsd history"
                raise InputError(f"{path} is {kind}")
            yield db
    except (sqlite3.Error, UnicodeDecodeError, TypeError, OverflowError) as error:  # of damage
        raise InputError(f"{path}: cannot read it as a history: {error}") from error


def write_samples(
    db: sqlite3.Connection, chosen: Selection, file: TextIO, *, bdf: bool
) -> list[str]:
    """Returns notes for the user."""
    # With a margin, so that thinned rows take over only outside what was asked for.
    wanted = f"unix_ms >= {chosen.since_ms - 120_000} AND first_unix_ms < {chosen.until_ms}"
    damaged = batches.load(db, "temp", "0" if chosen.step_s or chosen.trip is not None else wanted)
    parts = _parts(db, chosen)
    newest = next(_rows(db, parts[::-1], chosen, "DESC"), None)
    if newest is None:
        raise InputError("the history has no samples for that string, time and step")
    layout = newest[1].layout
    if chosen.cell and chosen.cell > layout[0]:
        raise InputError(f"--cell {chosen.cell}: the history has {layout[0]} cell voltages")
    writer, first_id, last_id, others = csv.writer(file, lineterminator="\n"), 0, 0, 0
    for step_s, row in _rows(db, parts, chosen, "ASC"):
        if row.layout != layout:
            others += 1
            continue
        lines = [(row, step_s)]
        if not last_id:
            first_id = row.id
        elif row.id - last_id > (step_s + GAP_S) * SECOND:
            # A row's current belongs to the time before it, so it must not span the break.
            back_ms = 1000 * max(step_s, 1)
            rest = row._replace(
                id=row.id - back_ms * STRINGS, unix_ms=row.unix_ms - back_ms, current_ua=0
            )
            lines.insert(0, (rest, -1))
        for line, line_step_s in lines:
            columns = _columns(line, (line.id - first_id) / SECOND, line_step_s, chosen.cell)
            columns = _as_bdf(columns, line) if bdf else columns
            if not last_id:
                writer.writerow(columns)
            writer.writerow(columns.values())
        last_id = row.id
    left_out = {
        "rows from a pack with other cells or temperature sensors": others,
        "damaged batches": damaged,
    }
    return [f"Left out {count} {what}." for what, count in left_out.items() if count]


def write_events(db: sqlite3.Connection, chosen: Selection, file: TextIO) -> None:
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow(("number", "utc", "string", "kind", "name", "text"))
    query = "SELECT * FROM events WHERE unix_ms >= ? AND unix_ms < ? ORDER BY number"
    for number, row_id, unix_ms, *texts in db.execute(query, (chosen.since_ms, chosen.until_ms)):
        # A spreadsheet would take these for formulas.
        texts = ["'" * text.startswith(("=", "+", "-", "@")) + text for text in texts]
        writer.writerow((number, _utc(unix_ms), row_id % STRINGS + 1, *texts))


def _parts(db: sqlite3.Connection, chosen: Selection) -> list[Part]:
    if chosen.trip is None:
        parts = parts_of(db, chosen.string - 1, chosen.step_s)
        return [part for part in parts if STEPS_S[part.table] >= chosen.step_s]
    if part := trip_part(db, chosen.trip or None):
        return [part]
    raise InputError("the history has no such trip; --events lists them by number")


def _rows(
    db: sqlite3.Connection, parts: list[Part], chosen: Selection, order: str
) -> Iterator[tuple[int, Row]]:
    for table, *bounds in parts:
        query = (
            f"SELECT * FROM {table} WHERE id % {STRINGS} = ? AND id > ? AND id <= ?"
            f" AND unix_ms >= ? AND unix_ms < ? ORDER BY id {order}"
        )
        for values in db.execute(query, (*bounds, chosen.since_ms, chosen.until_ms)):
            yield STEPS_S.get(table, 0), Row(*values)


def _columns(row: Row, time_s: float, step_s: int, cell: int | None) -> _Columns:
    cells_v = CELLS.unpack(row.cells)
    return {
        "time_s": time_s,
        "current_a": _unscaled(row.current_ua, 1e6),
        "voltage_v": cells_v[cell - 1] if cell else _unscaled(row.pack_mv, 1e3),
        **_numbered("cell{}_v", [] if cell else cells_v),
        **_numbered("group{}_v", [] if cell else GROUPS.unpack(row.groups)),
        **_numbered("temperature{}_c", PROBES.unpack(row.probes)),
        "soc": _unscaled(row.soc_bp, 1e4),
        "soc_sigma": _unscaled(row.soc_sigma_bp, 1e4),
        "anode_v": _unscaled(row.anode_uv, 1e6),
        "charge_limit_a": _unscaled(row.charge_limit_ma, 1e3),
        "discharge_limit_a": _unscaled(row.discharge_limit_ma, 1e3),
        "relays": _relays(row.relays or 0),
        "row": {-1: "gap", 0: "sample", 60: "minute", 900: "quarter"}[step_s],
        "utc": _utc(row.unix_ms),
    }


def _as_bdf(columns: _Columns, row: Row) -> _Columns:
    bdf = {
        "Test Time / s": columns["time_s"],
        "Voltage / V": columns["voltage_v"],
        "Current / A": columns["current_a"],
        "Unix Time / s": row.unix_ms / 1000,
    }
    if row.probes:
        known_c = [c for c in PROBES.unpack(row.probes) if c is not None]
        bdf["Surface Temperature / degC"] = round(fmean(known_c), 2) if known_c else None
    return bdf


def _numbered(name: str, values: list[float | None]) -> _Columns:
    return dict(zip(_names(name, len(values)), values, strict=True))


@cache
def _names(name: str, count: int) -> list[str]:
    return [name.format(number + 1) for number in range(count)]


@cache
def _relays(roles: int) -> str:
    return " ".join(plain(Relay(roles)))


def _unscaled(count: int | None, scale: float) -> float | None:
    return None if count is None else count / scale


def _utc(unix_ms: int) -> str:
    return datetime.fromtimestamp(unix_ms / 1000, UTC).isoformat(timespec="milliseconds")
