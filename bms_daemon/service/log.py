"""Log set-up: readable on a terminal, JSON otherwise, rate-limited, and never blocking."""

import contextlib
import logging
import os
import queue
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any, TextIO

import structlog
from structlog.typing import EventDict, Processor

BURST, REFILL_S = 10, 60.0
QUEUE_LINES = 1000
_log = structlog.get_logger()


class RateLimit:
    """Lets `BURST` of a message through, then one each `REFILL_S` with a count of the rest."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock = clock
        self._buckets: dict[tuple[object, object], tuple[float, float, int]] = {}

    def __call__(self, _logger: object, _level: str, line: EventDict) -> EventDict:
        if line["event"] == "status":  # paced by its own setting
            return line
        key = line["event"], (line.get("name"), line.get("string"), line.get("port"))
        now_s = self._clock()
        tokens, then_s, suppressed = self._buckets.get(key, (BURST, now_s, 0))
        tokens = min(BURST, tokens + (now_s - then_s) / REFILL_S)
        if tokens < 1:
            self._buckets[key] = tokens, now_s, suppressed + 1
            raise structlog.DropEvent
        self._buckets[key] = tokens - 1, now_s, 0
        if suppressed:
            line["suppressed"] = suppressed
        return line


class _Writer:
    """Writes from its own thread, so that a stalled reader of the log cannot stall control."""

    def __init__(self, stream: TextIO) -> None:
        self._descriptor = stream.fileno()
        self._lines: queue.Queue[str | None] = queue.Queue(QUEUE_LINES)
        self._thread = threading.Thread(target=self._drain, name="log", daemon=True)
        self._thread.start()

    def msg(self, line: str | None) -> None:
        with contextlib.suppress(queue.Full):
            self._lines.put_nowait(line)

    debug = info = warning = error = msg

    def close(self) -> None:
        self.msg(None)
        self._thread.join(timeout=2)

    def _drain(self) -> None:
        while (line := self._lines.get()) is not None:
            # Not through the stream, whose lock a stalled write would hold at exit.
            with contextlib.suppress(OSError):
                os.write(self._descriptor, f"{line}\n".encode())


class _Libraries(logging.Handler):
    """Their messages, and Python's warnings, would otherwise be written in the caller's thread."""

    def emit(self, record: logging.LogRecord) -> None:
        _log.warning("a library warns", name=record.name, text=record.getMessage())


def set_level(level: str) -> None:
    structlog.configure(wrapper_class=structlog.make_filtering_bound_logger(level))


@contextlib.contextmanager
def logging_to(stream: TextIO, level: str) -> Iterator[None]:
    writer = _Writer(stream)
    ending: list[Processor] = (
        [structlog.processors.TimeStamper("%H:%M:%S", utc=False), structlog.dev.ConsoleRenderer()]
        if stream.isatty()
        else [structlog.processors.TimeStamper("iso"), structlog.processors.JSONRenderer()]
    )

    def factory(*_: Any) -> _Writer:
        return writer

    structlog.configure(
        processors=[RateLimit(), structlog.processors.add_log_level, *ending],
        logger_factory=factory,
    )
    set_level(level)
    logging.root.addHandler(libraries := _Libraries(logging.WARNING))
    logging.captureWarnings(True)
    try:
        yield
    finally:
        logging.captureWarnings(False)
        logging.root.removeHandler(libraries)
        writer.close()
