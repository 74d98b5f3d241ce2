"""The database: its tables, thinning and size cap. One thread uses it."""

import sqlite3
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

from bms_daemon.config.outputs import History
from bms_daemon.outputs.history.rows import STRINGS, MeanOfChannels, Row

FILE_NAME = "history.sqlite"
VERSION = 1
PAGE_BYTES = 1024
"""Each write repeats a few pages of bookkeeping, so small pages spare the card."""
SECOND = 1000 * STRINGS
"""In ids."""
SKEW_S = 5
"""The most that one string's time lags another's."""
TRIP_BEFORE_S, TRIP_AFTER_S = 120, 30
STEPS_S = {"samples": 0, "minutes": 60, "quarters": 900}
"""The tables of samples, finest first, and the time that a row of each stands for."""
TABLES = (*STEPS_S, "trip_samples", "events")


class EventRow(NamedTuple):
    number: None
    id: int
    """Of the sample that it came with."""
    unix_ms: int
    kind: str
    name: str
    text: str


_BLOBS = ("cells", "groups", "probes")
_COLUMNS = ", ".join(
    f"{name} {'BLOB' if name in _BLOBS else 'INTEGER'}" for name in Row._fields[1:]
)
_THINNED = ", ".join(
    {
        "id": "max(id)",
        "unix_ms": "max(unix_ms)",
        "anode_uv": "min(anode_uv)",
        "cell_min_uv": "min(cell_min_uv)",
        "cell_max_uv": "max(cell_max_uv)",
        "probe_min_mc": "min(probe_min_mc)",
        "probe_max_mc": "max(probe_max_mc)",
        "relays": "NULL",
        **{blob: f"mean_of_channels({blob})" for blob in _BLOBS},
    }.get(name, f"round(avg({name}))")
    for name in Row._fields
)


class Store:
    """What is added shows in `db` at once, but reaches the disk only at `commit`."""

    def __init__(self, path: Path | None, settings: History) -> None:
        """Without a path it is kept in memory."""
        self._settings = settings
        self._cap_pages = int(settings.max_mb * 1e6 / PAGE_BYTES)
        self._expired_hour = -1
        self.db = sqlite3.connect(path or ":memory:", timeout=1)
        try:
            self._prepare()
        except BaseException:
            self.db.close()
            raise

    def _prepare(self) -> None:
        if (version := self._number("PRAGMA user_version")) > VERSION:
            raise sqlite3.NotSupportedError(f"its format, {version}, is from a newer bmsd")
        log_pages = min(1000, self._cap_pages // 20)
        self.db.create_aggregate("mean_of_channels", 1, MeanOfChannels)  # type: ignore[arg-type]
        self.db.executescript(f"""
            PRAGMA page_size = {PAGE_BYTES};
            PRAGMA journal_mode = WAL;
            PRAGMA synchronous = FULL;
            PRAGMA secure_delete = OFF;
            PRAGMA temp_store = MEMORY;
            PRAGMA wal_autocheckpoint = {log_pages};
            PRAGMA journal_size_limit = {log_pages * PAGE_BYTES};
        """)
        if version == 0:
            tables = (
                f"CREATE TABLE {t} (id INTEGER PRIMARY KEY, {_COLUMNS});" for t in TABLES[:-1]
            )
            self.db.executescript(f"""
                BEGIN;
                {"".join(tables)}
                CREATE TABLE events (number INTEGER PRIMARY KEY, id INTEGER, unix_ms INTEGER,
                                     kind TEXT, name TEXT, text TEXT);
                PRAGMA user_version = {VERSION};
                COMMIT;
            """)

    def newest(self) -> tuple[int, int] | None:
        """The id and Unix time of the last thing stored."""
        last = (
            self.db.execute(f"SELECT id, unix_ms FROM {table} ORDER BY rowid DESC").fetchone()
            for table in TABLES
        )
        return max(filter(None, last), default=None)

    def add(self, table: str, row: Iterable[Any]) -> None:
        values = tuple(row)
        marks = ",".join("?" * len(values))
        self.db.execute(f"INSERT OR IGNORE INTO {table} VALUES ({marks})", values)

    def commit(self) -> None:
        newest = self._number("SELECT max(id) FROM samples")
        self._thin("samples", "minutes", newest)
        self._thin("minutes", "quarters", newest)
        if (hour := newest // (3600 * SECOND)) != self._expired_hour:
            self._expired_hour, keep = hour, self._settings
            for table, days in (("samples", keep.full_days), ("minutes", keep.minute_days)):
                oldest = newest - int(days * 86_400 * SECOND)
                self.db.execute(f"DELETE FROM {table} WHERE id < ?", (oldest,))
        self._trim()
        self.db.commit()

    def shrink(self) -> None:
        """Deleting frees pages for reuse, but only this makes the file fit a lowered cap."""
        if self._number("PRAGMA page_count") > 0.9 * self._cap_pages:
            # The copy that this builds may be too large for memory.
            self.db.executescript("""
                PRAGMA temp_store = FILE; VACUUM; PRAGMA temp_store = MEMORY;
                PRAGMA wal_checkpoint(TRUNCATE);
            """)

    def _thin(self, fine: str, coarse: str, newest: int) -> None:
        """One row for each step that has ended since the last. Its time is its last sample's."""
        step = STEPS_S[coarse] * SECOND
        last = self._number(f"SELECT coalesce(max(id), -1) FROM {coarse}")
        start, end = (last // step + 1) * step, (newest - 2 * SKEW_S * SECOND) // step * step
        self.db.execute(
            f"INSERT INTO {coarse} SELECT {_THINNED} FROM {fine} WHERE id >= ? AND id < ?"
            f" GROUP BY id / {step}, id % {STRINGS}",
            (start, end),
        )

    def _trim(self) -> None:
        """Near the cap, the longest table loses its oldest tenth. The rest is room for the log."""
        while (
            self._number("PRAGMA page_count") - self._number("PRAGMA freelist_count")
            > 0.8 * self._cap_pages
        ):
            rows, table = max((self._number(f"SELECT count(*) FROM {t}"), t) for t in TABLES)
            if not rows:
                return
            self.db.execute(
                f"DELETE FROM {table} WHERE rowid <="
                f" (SELECT rowid FROM {table} ORDER BY rowid LIMIT 1 OFFSET {rows // 10})"
            )

    def _number(self, query: str) -> int:
        return int(self.db.execute(query).fetchall()[0][0] or 0)
