"""The database: its tables, thinning and size cap. One thread uses it."""

import sqlite3
from pathlib import Path
from typing import NamedTuple

from bms_daemon.outputs.history import batches
from bms_daemon.outputs.history.rows import BLOBS, COLUMNS, STRINGS, MeanOfChannels, Row
from bms_daemon.settings.outputs import History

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
RECENT_S = 3900
"""`samples` is in memory, and holds this much of what `batches` has on disk."""
_PLAIN = ("minutes", "quarters", "trip_samples")
_BYTES = {
    "batches": "sum(50 + length(data))",
    "events": "100 * count(*)",
    **dict.fromkeys(_PLAIN, "sum(80 + length(cells))"),
}


class EventRow(NamedTuple):
    number: None
    id: int
    """Of the sample that it came with."""
    unix_ms: int
    kind: str
    name: str
    text: str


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
        **{blob: f"mean_of_channels({blob})" for blob in BLOBS},
    }.get(name, f"round(avg({name}))")
    for name in Row._fields
)


class Store:
    """What is added shows in `db` at once, but reaches the disk only at `commit`."""

    def __init__(self, path: Path | None, settings: History) -> None:
        """Without a path it is kept in memory."""
        self._settings = settings
        self._cap_pages = int(settings.max_mb * 1e6 / PAGE_BYTES)
        self._batch: list[Row] = []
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
            PRAGMA wal_autocheckpoint = {log_pages};
            PRAGMA journal_size_limit = {log_pages * PAGE_BYTES};
        """)
        if version == 0:
            tables = (f"CREATE TABLE {table} ({COLUMNS});" for table in _PLAIN)
            self.db.executescript(f"""
                BEGIN;
                {batches.SCHEMA}
                {"".join(tables)}
                CREATE TABLE events (number INTEGER PRIMARY KEY, id INTEGER, unix_ms INTEGER,
                                     kind TEXT, name TEXT, text TEXT);
                PRAGMA user_version = {VERSION};
                COMMIT;
            """)
        self.db.execute("ATTACH ':memory:' AS recent")
        batches.load(self.db, "recent", f"id > (SELECT max(id) FROM batches) - {RECENT_S * SECOND}")
        self.db.commit()

    def newest(self) -> tuple[int, int] | None:
        """The id and Unix time of the last thing stored."""
        last = (
            self.db.execute(f"SELECT id, unix_ms FROM {table} ORDER BY rowid DESC").fetchone()
            for table in _BYTES
        )
        return max(filter(None, last), default=None)

    def add(self, table: str, row: Row | EventRow) -> None:
        if not self.db.in_transaction:
            self._expire()
        marks = ",".join("?" * len(row))
        added = self.db.execute(f"INSERT OR IGNORE INTO {table} VALUES ({marks})", row).rowcount
        if added and table == "samples" and isinstance(row, Row):
            self._batch.append(row)

    def commit(self) -> None:
        batches.save(self.db, self._batch)
        self._batch.clear()
        newest = self._number("SELECT max(id) FROM samples")
        self._thin("samples", "minutes", newest)
        self._thin("minutes", "quarters", newest)
        self.db.execute("DELETE FROM samples WHERE id < ?", (newest - RECENT_S * SECOND,))
        self._trim()
        self.db.commit()

    def shrink(self) -> None:
        """Deleting frees pages for reuse, but only this makes the file fit a lowered cap."""
        if self._number("PRAGMA page_count") > 0.9 * self._cap_pages:
            self.db.executescript("VACUUM; PRAGMA wal_checkpoint(TRUNCATE);")

    def _expire(self) -> None:
        """First in each batch: the pages that this empties are then refilled, and written once."""
        newest, keep = self._number("SELECT max(id) FROM samples"), self._settings
        for table, days in (("batches", keep.full_days), ("minutes", keep.minute_days)):
            oldest = newest - int(days * 86_400 * SECOND)
            self.db.execute(f"DELETE FROM {table} WHERE id < ?", (oldest,))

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
        """Near the cap, the largest table loses its oldest tenth. The rest is room for the log."""
        while (
            self._number("PRAGMA page_count") - self._number("PRAGMA freelist_count")
            > 0.8 * self._cap_pages
        ):
            _, table = max(
                (self._number(f"SELECT {size} FROM {t}"), t) for t, size in _BYTES.items()
            )
            rows = self._number(f"SELECT count(*) FROM {table}")
            if not rows:
                return
            self.db.execute(
                f"DELETE FROM {table} WHERE rowid <="
                f" (SELECT rowid FROM {table} ORDER BY rowid LIMIT 1 OFFSET {rows // 10})"
            )

    def _number(self, query: str) -> int:
        return int(self.db.execute(query).fetchall()[0][0] or 0)
