"""Self-tuning: refits each string's cell from the history once a week, in a child process.

A tuned cell reaches only `StringSpec.tuned_cell`, and from there only the SOC that is reported.
"""

import contextlib
import json
import math
import os
import sqlite3
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import structlog

from bms_daemon.cells.cell import Cell
from bms_daemon.cells.files import cell_from_text
from bms_daemon.config.strings import StringSpec
from bms_daemon.messages import Event, Overview
from bms_daemon.outputs.history import store
from bms_daemon.service import tunings
from bms_daemon.service.tunings import Record, Tuned
from bms_daemon.settings.soc import LEAST_TUNING_DAYS

DAY_S = 86_400.0
EVERY_S, WAITING_S, CHECK_S, PATIENCE_S = 7 * DAY_S, DAY_S, 600.0, 3600.0
"""Between attempts; the same while there is too little use; between looks; and for the child."""
COMMAND = (sys.executable, "-P", "-m", "bms_daemon.offline.self_tune")
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
_log = structlog.get_logger()


class Tuner:
    """A listener. Its disk and its child are on a thread of its own.

    `changed` is called, never from the loop, when `applied` has something new to give.
    """

    def __init__(
        self, directory: Path, specs: Sequence[StringSpec], changed: Callable[[], None]
    ) -> None:
        self._directory, self._changed, self.specs = directory, changed, specs
        self._keys = [tunings.key_of(spec) for spec in specs]
        self.numbers = tuple(range(1, len(specs) + 1))
        """Of the strings, as the history has them."""
        self._records = tunings.load(directory)
        if self._records and not self._records.keys() >= {*self._keys}:
            # The history so far is another battery's.
            fresh = Record(since_s=self._history_s("max"))
            self._records = dict.fromkeys(self._keys, fresh) | self._records
        self._cells = [_cell_of(self._record(index)) for index in range(len(specs))]
        self._lock, self._wake = threading.Lock(), threading.Event()
        self._looked_s, self._closed, self._asked = math.nan, False, False
        self._busy: int | None = None
        self._child: subprocess.Popen[str] | None = None
        self._news: dict[int, str] = {}
        self._lines: tuple[str, ...] = ()
        self._describe()
        threading.Thread(target=self._run, name="tuner", daemon=True).start()

    def applied(self, specs: Sequence[StringSpec]) -> list[StringSpec]:
        """The config's specs, each with its tuned cell. It is quick, for the loop."""
        self.specs = specs
        self._describe()
        pairs = zip(specs, self._cells, strict=True)
        return [replace(spec, tuned_cell=None if _why_off(spec) else cell) for spec, cell in pairs]

    def __call__(self, overview: Overview) -> None:
        overview.tuning, time_s = self._lines, overview.status.time_s
        if self._news and (text := self._news.pop(overview.string, None)):
            overview.status.events.append(Event(time_s, "soc", "tuning", text))
        if overview.string == 0 and not abs(time_s - self._looked_s) < CHECK_S:
            if not math.isnan(self._looked_s):
                self._wake.set()
            self._looked_s = time_s

    def commands(self) -> dict[str, Callable[[], dict[str, Any]]]:
        """For the control socket."""
        undo = {f"undo {number}": partial(self._undo, n) for n, number in enumerate(self.numbers)}
        return {"tuning": self._show, "tune": self._start, **undo}

    def close(self) -> None:
        self._closed = True
        self._wake.set()
        if child := self._child:
            child.kill()

    def _show(self) -> dict[str, Any]:
        strings = [
            {"summary": line, "off": bool(_why_off(spec)), **self._record(index).model_dump()}
            for index, (line, spec) in enumerate(zip(self._lines, self.specs, strict=True))
        ]
        return {
            "numbers": self.numbers,
            "busy": self._asked or self._busy is not None,
            "strings": strings,
        }

    def _start(self) -> dict[str, Any]:
        if all(reasons := [_why_off(spec) for spec in self.specs]):
            return {"error": f"self-tuning is off: {reasons[0]}"}
        self._asked = True
        self._wake.set()
        return self._show()

    def _undo(self, index: int) -> dict[str, Any]:
        """The same history would give the same fit again, so only what follows is used."""
        with self._lock:
            if not (adopted := self._record(index).adopted):
                return {"error": "there is no tuning to undo"}
            now_s, text = self._history_s("max"), f"the tuning of {adopted[-1].date} was undone"
            record = Record(since_s=now_s, due_s=now_s + EVERY_S, adopted=adopted[:-1], last=text)
            try:
                self._keep(index, record, text)
            except OSError as error:
                return {"error": f"nothing was undone, as it cannot be saved: {error.strerror}"}
        return self._show()

    def _run(self) -> None:
        while self._wake.wait() and not self._closed:
            self._wake.clear()
            now_s, asked = self._history_s("max"), self._asked
            for index, spec in enumerate(self.specs):
                is_due = not 0 < self._record(index).due_s - now_s <= EVERY_S
                if (asked or is_due) and not (_why_off(spec) or self._closed):
                    self._busy = index
                    self._describe()
                    self._attempt(index, spec, now_s)
                    self._busy = None
                    self._describe()
            self._asked &= not asked

    def _attempt(self, index: int, spec: StringSpec, now_s: float) -> None:
        before = self._record(index)
        record = before.model_copy(update={"due_s": now_s + WAITING_S})
        try:
            outcome = self._ask_child(index, spec, before, now_s)
            text, adopted = outcome["text"], before.adopted
            if cell := outcome["cell"]:
                tuned = Tuned(date=time.strftime("%Y-%m-%d"), change=text, cell=cell)
                adopted = (*adopted[-1:], tuned)
            due_s = now_s + (EVERY_S if outcome["was_tried"] else WAITING_S)
            last = "" if cell else text
            new = Record(since_s=before.since_s, due_s=due_s, adopted=adopted, last=last)
            with self._lock:
                if self._record(index) == before and not self._closed:  # or it has been undone
                    self._keep(index, new, text if cell else "")
            _log.info("self-tuning", string=self.numbers[index], adopted=bool(cell), outcome=text)
        except Exception as error:  # noqa: BLE001 - what is in use stays, and tomorrow may do better
            cause = getattr(error, "strerror", None) or str(error) or repr(error)
            with self._lock:
                if self._record(index) == before and not self._closed:
                    last = f"the last attempt failed: {cause}"
                    self._records[self._keys[index]] = record.model_copy(update={"last": last})
                    _log.warning("self-tuning failed", string=self.numbers[index], cause=cause)

    def _ask_child(self, index: int, spec: StringSpec, record: Record, now_s: float) -> Any:
        since_s = record.since_s if record.since_s <= now_s else 0.0  # or the history began anew
        if now_s - max(since_s, self._history_s("min")) < (LEAST_TUNING_DAYS - 1) * DAY_S:
            return {
                "text": f"waiting for {LEAST_TUNING_DAYS} days of history",
                "cell": None,
                "was_tried": False,
            }
        request = {
            "history": str(self._directory / store.FILE_NAME),
            "string": self.numbers[index] - 1,
            "since_s": since_s,
            "tuned": record.adopted[-1].cell if record.adopted else None,
            **spec.pack.model_dump(include={"chemistry", "cells", "capacity_ah", "cell"}),
        }
        pipes: dict[str, Any] = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        with subprocess.Popen(COMMAND, text=True, env=os.environ | _ONE_THREAD, **pipes) as child:
            self._child = child
            try:
                _demote(child.pid)
                printed, complaint = child.communicate(json.dumps(request), PATIENCE_S)
            finally:
                child.kill()
        if child.returncode:
            raise RuntimeError(complaint.strip().rpartition("\n")[2] or "the fit was killed")
        return json.loads(printed)

    def _keep(self, index: int, record: Record, news: str) -> None:
        """On the disk first: what is in use must be what the next start finds."""
        records = {key: self._record(n) for n, key in enumerate(self._keys)}
        records = self._records | records | {self._keys[index]: record}
        tunings.save(self._directory, records)
        self._records = records
        self._describe()
        if news:
            self._cells[index] = _cell_of(record)
            self._changed()
            self._news[index] = news

    def _record(self, index: int) -> Record:
        return self._records.get(self._keys[index]) or Record()

    def _describe(self) -> None:
        lines = []
        for index, spec in enumerate(self.specs):
            record = self._record(index)
            if reason := _why_off(spec):
                lines.append(f"off: {reason}")
            elif record.adopted:
                lines.append(f"tuned on {record.adopted[-1].date}: {record.adopted[-1].change}")
            else:
                lines.append(
                    "fitting now" if index == self._busy else record.last or "not tuned yet"
                )
        self._lines = tuple(lines)

    def _history_s(self, end: str) -> float:
        """The time of the first or the last row, or 0."""
        path = (self._directory / store.FILE_NAME).resolve()
        with (
            contextlib.suppress(sqlite3.Error),
            contextlib.closing(sqlite3.connect(f"{path.as_uri()}?mode=ro", uri=True)) as db,
        ):
            return (
                float(db.execute(f"SELECT {end}(id) FROM minutes").fetchone()[0] or 0)
                / store.SECOND
            )
        return 0.0


def _why_off(spec: StringSpec) -> str:
    if spec.cell is None or spec.cell.traits.recovers_slowly:
        return f"it is not for {spec.pack.chemistry}"
    if spec.soc.method != "model":
        return 'it needs soc.method = "model"'
    if not spec.soc.self_tune:
        return "soc.self_tune is false" + ", as by default with a cell file" * bool(spec.pack.cell)
    return ""


def _cell_of(record: Record) -> Cell | None:
    return cell_from_text(record.adopted[-1].cell, "the tuned cell") if record.adopted else None


def _demote(pid: int) -> None:
    """It inherits the daemon's favour with the scheduler and the out-of-memory killer."""
    with contextlib.suppress(OSError):
        os.setpriority(os.PRIO_PROCESS, pid, 19)
    with contextlib.suppress(OSError):
        Path(f"/proc/{pid}/oom_score_adj").write_text("1000", encoding="ascii")
