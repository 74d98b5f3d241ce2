"""The real bmsd command, run as a user would."""

import contextlib
import json
import shutil
import subprocess
import sys
import time
from pathlib import Path

import pytest

BMSD = str(Path(sys.executable).with_name("bmsd"))
PATIENCE_S = 180  # a cold compile on a busy machine; no test waits this long when it passes


def need(program):
    """Its path. Without it the test is skipped, which in CI is a failure."""
    if not (found := shutil.which(program) or shutil.which(program, path="/usr/sbin:/usr/bin")):
        pytest.skip(f"needs {program}; .ci/packages lists the Debian packages")
    return found


def bmsd(*args, status=0):
    done = subprocess.run([BMSD, *map(str, args)], capture_output=True, text=True, timeout=600)
    assert done.returncode == status, done.stderr
    assert "Traceback" not in done.stderr
    return done


def wait_for(condition, what="the condition"):
    give_up_s = time.monotonic() + PATIENCE_S
    while not (found := condition()):
        assert time.monotonic() < give_up_s, f"gave up waiting for {what}"
        time.sleep(0.02)
    return found


class Background:
    def __init__(self, log_path, args):
        self._log_path = log_path
        with log_path.open("w") as log:
            self.process = subprocess.Popen([BMSD, *map(str, args)], stdout=log, stderr=log)

    def lines(self, event=None, **fields):
        """The JSON log lines that have these fields."""
        wanted = (fields | ({"event": event} if event else {})).items()
        whole = self._log_path.read_text().split("\n")[:-1]
        parsed = (json.loads(line) for line in whole if line.startswith("{"))
        return [line for line in parsed if wanted <= line.items()]

    def wait_for(self, event, count=1, **fields):
        def found():
            ended = self.process.poll() is not None
            lines = self.lines(event, **fields)
            assert len(lines) >= count or not ended, self._log_path.read_text()
            return len(lines) >= count and lines

        return wait_for(found, f"{event} {fields}")

    def stop(self):
        self.process.terminate()
        return self.process.wait(PATIENCE_S)


@contextlib.contextmanager
def background(log_path, *args):
    running = Background(log_path, args)
    try:
        yield running
    finally:
        running.process.kill()
        running.process.wait()
