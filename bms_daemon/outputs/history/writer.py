"""The thread that owns the database, so that no disk can hold up the loop."""

import contextlib
import sqlite3
import threading
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from pathlib import Path
from queue import SimpleQueue
from typing import NamedTuple

import structlog

from bms_daemon.outputs.history.rows import STRINGS, Row
from bms_daemon.outputs.history.store import EventRow, Store
from bms_daemon.settings.outputs import History

BACKLOG_BYTES = 8_000_000
"""For what has not been saved yet: about two hours of 16 cells."""
LONGEST_BREAK_MS = 86_400_000
"""Downtime counts as no more than this, so that a wrong date cannot expire the history."""
CLOSE_S = 3.0
_DAMAGED = ("SQLITE_CORRUPT", "SQLITE_NOTADB")
_log = structlog.get_logger()

Query = Callable[[sqlite3.Connection], bytes]


class Entry(NamedTuple):
    table: str
    row: Row | EventRow
    """Its id counts from the start of this run."""


class UnavailableError(Exception):
    pass


class Writer:
    def __init__(self, path: Path | None, settings: History, row_bytes: int) -> None:
        self._path, self._settings = path, settings
        self._store: Store | None = None
        self._first_id: int | None = None
        room = BACKLOG_BYTES // row_bytes
        self._new: deque[Entry] = deque(maxlen=room)
        self._unsaved: deque[Entry] = deque(maxlen=room)
        self._jobs: SimpleQueue[Callable[[], None] | None] = SimpleQueue()
        self._save_asked = False
        self._trouble = ""
        self._thread = threading.Thread(target=self._run, name="history", daemon=True)
        self._thread.start()

    @property
    def warning(self) -> str:
        if len(self._new) == self._new.maxlen:
            return self._trouble or "history is being lost: the disk does not keep up"
        return self._trouble

    def add(self, table: str, row: Row | EventRow) -> None:
        self._new.append(Entry(table, row))
        if 2 * len(self._new) > (self._new.maxlen or 0):
            self.save_soon()

    def save_soon(self) -> None:
        if not self._save_asked:
            self._save_asked = True
            self._jobs.put(self._save)

    def ask(self, query: Query) -> Future[bytes]:
        """The answer includes what has not been saved yet."""
        answer: Future[bytes] = Future()

        def job() -> None:
            if not answer.set_running_or_notify_cancel():
                return
            try:
                answer.set_result(query(self._stage().db))
            except Exception as error:  # noqa: BLE001
                self._fail(error)
                answer.set_exception(UnavailableError(self._trouble))

        self._jobs.put(job)
        return answer

    def close(self) -> None:
        self._jobs.put(None)
        self._thread.join(CLOSE_S)

    def _run(self) -> None:
        self._save()  # to find out at once if the disk is unusable
        while job := self._jobs.get():
            job()
        self._save()
        if self._store:
            self._store.db.close()

    def _save(self) -> None:
        self._save_asked = False
        try:
            store = self._stage()
            store.commit()
            if self._trouble and self._unsaved:
                self._trouble = ""
                _log.info("history is being saved again")
            self._unsaved.clear()
            store.shrink()
        except Exception as error:  # noqa: BLE001 - whatever it is, it becomes the warning
            self._fail(error)

    def _stage(self) -> Store:
        """Put all that waits into the open transaction."""
        fresh = [self._new.popleft() for _ in range(len(self._new))]
        self._unsaved.extend(fresh)
        if self._store is None:
            if self._path:
                self._path.parent.mkdir(parents=True, exist_ok=True)
            self._store, fresh = Store(self._path, self._settings), list(self._unsaved)
        for table, row in fresh:
            if self._first_id is None:
                self._first_id = _follow_on(self._store, row)
            self._store.add(table, row._replace(id=row.id + self._first_id))
        return self._store

    def _fail(self, error: Exception) -> None:
        """Drop the connection. The next save opens another, and repeats what was lost."""
        if self._store:
            self._store.db.close()
        self._store = None
        trouble = f"history is not being saved: {getattr(error, 'strerror', None) or error}"
        if self._path and getattr(error, "sqlite_errorname", "").startswith(_DAMAGED):
            with contextlib.suppress(OSError):
                kept = _set_aside(self._path)
                trouble = f"the history was damaged; it is kept as {kept.name}, and a new one begun"
                now_ms = int(time.time() * 1000)
                self.add("events", EventRow(None, 0, now_ms, "warning", "history", trouble))
        if trouble != self._trouble:
            _log.warning("history trouble", cause=trouble, path=str(self._path))
        self._trouble = trouble


def _follow_on(store: Store, first: Row | EventRow) -> int:
    """What to add to this run's ids, so that they follow those stored."""
    time_ms = first.unix_ms
    if newest := store.newest():
        last_id, last_unix_ms = newest
        time_ms = last_id // STRINGS + min(max(first.unix_ms - last_unix_ms, 1), LONGEST_BREAK_MS)
    return (time_ms - first.id // STRINGS) * STRINGS


def _set_aside(path: Path) -> Path:
    kept = path.replace(path.with_suffix(".damaged"))
    for suffix in ("-wal", "-shm"):
        Path(f"{path}{suffix}").unlink(missing_ok=True)
    return kept
