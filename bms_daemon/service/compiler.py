"""Compiles the kernels beside a running daemon, and then has the estimators join in."""

import contextlib
import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Callable, Sequence

import structlog

from bms_daemon.bank.supervisor import Supervisor
from bms_daemon.config.strings import StringSpec
from bms_daemon.estimators.kernel import NotCached, from_cache_only
from bms_daemon.estimators.warm_up import warm_up

_WAITING = "the estimators are still compiling, so the SOC is rough and charging is cautious"
_log = structlog.get_logger()


def _warm_up(specs: Sequence[StringSpec]) -> None:
    for spec in specs:
        warm_up(spec.pack.traits.store, spec)


def is_compiled(specs: Sequence[StringSpec]) -> bool:
    """Loads every kernel from the cache, if it can."""
    try:
        with from_cache_only():
            _warm_up(specs)
    except NotCached:
        return False
    return True


class Compiler:
    """A child process does the work, since the compiler never gives back its 150 MB."""

    def __init__(
        self, supervisor: Supervisor, in_the_loop: Callable[[Callable[[], list[str]]], list[str]]
    ) -> None:
        self._supervisor, self._in_the_loop = supervisor, in_the_loop
        self.warnings: tuple[str, ...] = (_WAITING,)
        self._closed = threading.Event()
        self._child: subprocess.Popen[bytes] | None = None
        _log.info("compiling the estimators; protection has started")
        with contextlib.suppress(OSError):
            command = [sys.executable, "-P", "-m", __name__]
            self._child = subprocess.Popen(
                command, stdin=subprocess.PIPE, stderr=subprocess.DEVNULL
            )
        threading.Thread(target=self._run, name="compiler", daemon=True).start()

    def close(self) -> None:
        self._closed.set()
        if self._child:
            self._child.kill()

    def _run(self) -> None:
        try:
            if self._child:
                self._child.communicate(pickle.dumps(list(self._supervisor.specs)))
            # Whatever the child failed to leave in the cache is compiled here after all.
            while self.warnings and not self._closed.is_set():
                _warm_up(self._supervisor.specs)
                with contextlib.suppress(TimeoutError):
                    for problem in self._in_the_loop(self._supervisor.start_estimating):
                        _log.error("a part of the saved state is unusable", cause=problem)
                    self.warnings = ()
                    _log.info("the estimators have joined")
        except Exception as error:  # noqa: BLE001 - protection goes on without them
            self.warnings = (f"the estimators cannot be compiled: {error!r}",)
            _log.error("the estimators cannot be compiled", cause=repr(error))


if __name__ == "__main__":
    with contextlib.suppress(OSError):
        os.nice(19)
    _warm_up(pickle.load(sys.stdin.buffer))
