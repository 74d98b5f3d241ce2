"""Reads the history. SQLite builds the dashboard's JSON, and holds no GIL while it does."""

import sqlite3
from typing import NamedTuple

from bms_daemon.outputs.history.rows import STRINGS
from bms_daemon.outputs.history.store import SECOND, STEPS_S, TRIP_AFTER_S, TRIP_BEFORE_S

POINTS = 480
_SERIES = {
    "unix_s": "max(unix_ms) / 1e3",
    "current_a": "round(avg(current_ua) / 1e6, 4)",
    "voltage_v": "round(avg(pack_mv) / 1e3, 3)",
    "soc": "round(avg(soc_bp) / 1e4, 4)",
    "soc_sigma": "round(avg(soc_sigma_bp) / 1e4, 4)",
    "anode_v": "round(min(anode_uv) / 1e6, 4)",
    "charge_limit_a": "round(avg(charge_limit_ma) / 1e3, 3)",
    "discharge_limit_a": "round(avg(discharge_limit_ma) / 1e3, 3)",
    "cell_min_v": "round(min(cell_min_uv) / 1e6, 4)",
    "cell_max_v": "round(max(cell_max_uv) / 1e6, 4)",
    "temperature_min_c": "round(min(probe_min_mc) / 1e3, 2)",
    "temperature_max_c": "round(max(probe_max_mc) / 1e3, 2)",
}


class Part(NamedTuple):
    """One string's rows in a table, with ids above `start` and up to `end`."""

    table: str
    string: int
    start: int
    end: int


def parts_of(db: sqlite3.Connection, string: int, step_s: int) -> list[Part]:
    """The whole record, oldest first. A table with steps above `step_s` only fills in."""
    parts, start, tables = [], -1, list(reversed(STEPS_S))
    for table, finer in zip(tables, [*tables[1:], None], strict=True):
        end = 2**62
        if STEPS_S[table] > step_s and (first := _one(db, f"SELECT min(id) FROM {finer}")):
            # Hand over where a step ends, so that no time is left out or counted twice.
            step = STEPS_S[table] * SECOND
            older = _one(db, f"SELECT max(id) FROM {table} WHERE id < {first}")
            end = (first // step + 1) * step - 1 if older else -1
        if (last := _one(db, f"SELECT max(id) FROM {table} WHERE id <= {end}")) > max(start, 0):
            parts.append(Part(table, string, start, last))
            start = last
    return parts


def trip_part(db: sqlite3.Connection, number: int | None) -> Part | None:
    """Without a number, the last trip's."""
    which = "" if number is None else f"AND number = {number:d}"
    at = _one(db, f"SELECT id FROM events WHERE kind = 'trip' {which} ORDER BY number DESC")
    start, end = at - TRIP_BEFORE_S * SECOND - 1, at + TRIP_AFTER_S * SECOND
    return Part("trip_samples", at % STRINGS, start, end) if at else None


def series(db: sqlite3.Connection, string: int, span_s: int) -> bytes:
    step_s = -(-span_s // POINTS)
    parts = parts_of(db, string, step_s) or [Part("samples", string, 0, 0)]
    start = parts[-1].end - span_s * SECOND
    return _columns(db, [p._replace(start=max(p.start, start)) for p in parts], step_s * SECOND)


def trip(db: sqlite3.Connection, number: int | None) -> bytes:
    """Empty if there is no such trip."""
    part = trip_part(db, number)
    return _columns(db, [part], 1) if part else b""


def events(db: sqlite3.Connection, limit: int) -> bytes:
    return _json(
        db,
        f"""SELECT json_object('events', json_group_array(json_object(
                'number', number, 'unix_s', unix_ms / 1e3, 'string', id % {STRINGS} + 1,
                'kind', kind, 'name', name, 'text', text)))
            FROM (SELECT * FROM events ORDER BY number DESC LIMIT {limit:d})""",
    )


def _columns(db: sqlite3.Connection, parts: list[Part], step: int) -> bytes:
    rows = " UNION ALL ".join(
        f"SELECT *, {STEPS_S.get(table, 0)} AS step_s FROM {table}"
        f" WHERE id > {start:d} AND id <= {end:d} AND id % {STRINGS} = {string:d}"
        for table, string, start, end in parts
    )
    points = ", ".join(f"{formula} AS {name}" for name, formula in _SERIES.items())
    arrays = ", ".join(f"'{name}', json_group_array({name})" for name in (*_SERIES, "step_s"))
    return _json(
        db,
        f"""SELECT json_object({arrays}) FROM (
                SELECT {points}, max(max(step_s), {step // SECOND}) AS step_s FROM ({rows})
                GROUP BY id / {step} ORDER BY id / {step})""",
    )


def _json(db: sqlite3.Connection, query: str) -> bytes:
    return str(db.execute(query).fetchall()[0][0]).encode()


def _one(db: sqlite3.Connection, query: str) -> int:
    """An id, or 0 for none."""
    found = db.execute(query + " LIMIT 1").fetchall()
    return int(found[0][0] or 0) if found else 0
