"""One pass over a log with one setting or two, and all that is written of it."""

from collections.abc import Callable, Iterator, Mapping
from itertools import islice
from typing import TextIO

from bms_daemon.config.schema import Config
from bms_daemon.offline.logs import Log
from bms_daemon.offline.replay import COLUMNS, Difference, Rows, Summary, replay
from bms_daemon.offline.replay_track import Track

_SHARED_COLUMNS = 3
"""The time and the measurements, which a second setting does not repeat."""
_BATCH_ROWS = 50
"""Rows between two writes, and two moves of the progress bar."""


class Run:
    def __init__(
        self,
        log: Log,
        configs: Mapping[str, Config],
        initial_soc: float | None,
        initial_soc_sigma: float,
        *,
        charts: bool,
    ) -> None:
        """`configs` has one setting or two, by title."""
        self._log, self._titles = log, list(configs)
        self._steps = [replay(log, c, initial_soc, initial_soc_sigma) for c in configs.values()]
        self._summaries = [Summary(log.when, log.cells > 1) for _ in configs]
        self._tracks = [Track(len(log)) if charts else None for _ in configs]
        self._difference = Difference(*self._summaries) if len(configs) > 1 else None

    def play(self, table: TextIO | None, progress: Callable[[float], None]) -> None:
        if table:
            second = [f"b_{name}" for name in COLUMNS.split(",")[_SHARED_COLUMNS:]]
            table.write(",".join([COLUMNS, *second * bool(self._difference)]) + "\n")
        total, writer = len(self._log), Rows()
        for done in range(0, total, _BATCH_ROWS):
            batches = [list(islice(steps, _BATCH_ROWS)) for steps in self._steps]
            texts: list[list[str]] = []
            for batch, summary, track in zip(batches, self._summaries, self._tracks, strict=True):
                texts.append(rows := [])
                for status, soc_ref in batch:
                    summary.add(status, soc_ref)
                    if table:
                        rows.append(writer.text(status, summary.extremes))
                    if track:
                        track.add(status, soc_ref)
            if self._difference:
                for (a, _), (b, _) in zip(*batches, strict=True):
                    self._difference.add(a, b)
                pairs = zip(*texts, strict=True)
                texts = [[f"{a},{b.split(',', _SHARED_COLUMNS)[-1]}" for a, b in pairs]]
            if table:
                table.write("\n".join(texts[0]) + "\n")
            progress((done + len(batches[0])) / total)

    def lines(self) -> Iterator[str]:
        if not self._difference:
            yield from self._summaries[0].lines()
            return
        parts = [*(summary.lines() for summary in self._summaries), self._difference.lines()]
        for title, lines in zip([*self._titles, "With B instead of A"], parts, strict=True):
            yield from (title, *(f"  {line}" for line in lines))

    def page(self, account: str) -> str:
        from bms_daemon.offline.replay_report import Result, page  # plotly is slow to import

        parts = zip(self._titles, self._summaries, self._tracks, strict=True)
        results = [Result(title, list(own.lines()), track) for title, own, track in parts if track]
        return page(
            self._log, account, results, self._difference.lines() if self._difference else []
        )
