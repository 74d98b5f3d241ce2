"""The daemon's own history of one string, as a log of ordinary use."""

import contextlib
import sqlite3
from pathlib import Path

import numpy as np

from bms_daemon.errors import InputError
from bms_daemon.estimators.kernel import Floats
from bms_daemon.offline.cell_rows import CellTest
from bms_daemon.outputs.history.rows import CELLS, STRINGS
from bms_daemon.outputs.history.store import SECOND

DAY_S = 86_400.0
RECENT_DAYS, OLDEST_DAYS, AROUND_DAYS, FURTHER_V = 35, 365, 2, 0.02
"""An older day is added, with those around it, if it went this much nearer to empty or to full."""


def read_use(path: Path, string: int, since_s: float, cells: int) -> CellTest | None:
    """Of the median cell, a row a minute. Times are the history's own."""
    try:
        with contextlib.closing(
            sqlite3.connect(f"{path.resolve().as_uri()}?mode=ro", uri=True)
        ) as db:
            table = _read(db, string, since_s, cells)
    except sqlite3.Error as error:
        raise InputError(f"cannot read {path.name}: {error}") from error
    if not len(table):
        return None
    time_s, voltage_v = table[:, 0], table[:, 2]
    wanted = recent = time_s > time_s[-1] - RECENT_DAYS * DAY_S
    for way_v in (voltage_v, -voltage_v):
        if way_v.max() > way_v[recent].max() + FURTHER_V:
            wanted = wanted | (np.abs(time_s - time_s[way_v.argmax()]) < AROUND_DAYS * DAY_S)
    time_s, current_a, voltage_v, temperature_c = table[wanted].T.copy()
    return CellTest(
        name="the history",
        time_s=time_s,
        current_a=current_a,
        voltage_v=voltage_v,
        temperature_c=temperature_c,
        soc=np.full(len(time_s), np.nan),
    )


def _read(db: sqlite3.Connection, string: int, since_s: float, cells: int) -> Floats:
    found = db.execute(
        f"""SELECT id / {SECOND}.0, current_ua / 1e6, pack_mv / 1e3 / :cells,
                   coalesce(probe_min_mc / 1e3, 25), cells
            FROM minutes WHERE id % {STRINGS} = :string AND id > :since AND current_ua NOT NULL
            AND id > (SELECT max(id) FROM minutes) - {round(OLDEST_DAYS * DAY_S) * SECOND}
            AND length(cells) IN (0, 2 * :cells) ORDER BY id""",
        {"cells": cells, "string": string, "since": round(since_s * SECOND)},
    )
    parts = [np.empty((0, 4))]
    while rows := found.fetchmany(2000):
        part = np.array([row[:4] for row in rows], float)
        if measured := [n for n, row in enumerate(rows) if row[4]]:
            counts = np.frombuffer(b"".join(rows[n][4] for n in measured), "<u2")
            # A cell that is unknown has the highest count, which a median passes over.
            middle = np.median(counts.reshape(-1, cells), axis=1)
            part[measured, 2] = np.where(middle < 5.5 * CELLS.scale, middle / CELLS.scale, np.nan)
        parts.append(part[np.isfinite(part).all(axis=1)])
    return np.concatenate(parts)
