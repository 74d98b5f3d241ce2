"""Kills a recording process again and again; prints the samples that each kill lost."""

import os
import random
import signal
import sqlite3
import sys
import time
from contextlib import closing
from itertools import count
from pathlib import Path

from bms_daemon.outputs.history import batches
from tests.support.outputs import NOON_S, Recording, overview


def began_s(run):
    return NOON_S + 3600 * run


def record(path, run, batch_s, progress):
    recording = Recording(path, began_s(run), batch_s=batch_s, max_mb=2)
    for time_s in count():
        recording.add(overview(time_s), time_s)
        os.write(progress, b".")
        recording.settle()


def main(path, kills, batch_s):
    chance = random.Random(8)
    for run in range(1, kills + 1):
        ours, theirs = os.pipe()
        if (child := os.fork()) == 0:
            try:
                record(path, run, batch_s, theirs)
            finally:
                os._exit(1)
        os.close(theirs)
        with os.fdopen(ours, "rb") as progress:
            # Some die while the file is being opened or recovered.
            taken = len(progress.read(chance.choice([0, chance.randrange(100)])))
            time.sleep(chance.uniform(0, 0.005))
            os.kill(child, signal.SIGKILL)
            taken += len(progress.read())
        assert os.waitpid(child, 0)[1] == signal.SIGKILL
        # On a copy, so that the next run meets the files as the kill left them.
        for suffix in ("", "-wal"):
            source, copy = Path(f"{path}{suffix}"), Path(f"{path}.copy{suffix}")
            copy.write_bytes(source.read_bytes() if source.exists() else b"")
        with closing(sqlite3.connect(f"{path}.copy")) as db:
            assert db.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
            if db.execute("PRAGMA user_version").fetchone()[0]:
                assert batches.load(db, "temp", f"first_unix_ms >= {1000 * began_s(run)}") == 0
                taken -= db.execute("SELECT count(*) FROM samples").fetchone()[0]
        print(taken, flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]), int(sys.argv[3]))
