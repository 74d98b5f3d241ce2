import math
import random
import sqlite3
import subprocess
import sys
import threading
from contextlib import closing
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bms_daemon.messages import Event, Fault
from bms_daemon.outputs.history import batches, queries
from bms_daemon.outputs.history.rows import CELLS
from tests.support.outputs import NOON_S, Recording, column, exported, overview

STALE = (Fault("stale_data", "tripped", 0.0, "no sample"),)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "history.sqlite"


def count(path, table):
    with closing(sqlite3.connect(path)) as db:
        batches.load(db, "temp", "1")
        return db.execute(f"SELECT count(*) FROM {table}").fetchone()[0]


def size_bytes(path):
    return sum(file.stat().st_size for file in path.parent.iterdir())


def written_bytes():
    """What was handed to the kernel, and the whole pages that it had to write."""
    io = dict(line.split(": ") for line in Path("/proc/self/io").read_text().splitlines())
    return int(io["wchar"]), int(io["write_bytes"])


@given(st.lists(st.floats()))
def test_any_reading_can_be_packed(values):
    for value, stored in zip(values, CELLS.unpack(CELLS.pack(values)), strict=True):
        clipped = pytest.approx(min(max(value, 0), 6.5534), abs=5.1e-5)
        assert stored == (None if math.isnan(value) else clipped)


def test_samples_reach_the_disk_in_batches_but_charts_see_them_at_once(path):
    with Recording(path) as recording:
        recording.feed(range(200))
        assert 120 <= count(path, "samples") < 200
        assert len(recording.ask(queries.series, 0, 400)["unix_s"]) == 200
    assert count(path, "samples") == 200


def test_16_cells_write_well_under_50_mb_a_day_while_old_rows_expire(path):
    noise, hours_s = random.Random(1), 3 * 3600
    with Recording(path, full_days=0.1) as recording:
        for time_s in range(2 * hours_s):
            if time_s == hours_s:
                before = written_bytes()
            cells_v = tuple(3.3 + noise.random() / 200 for _ in range(16))
            recording.add(overview(time_s, cells_v=cells_v), time_s)
            if time_s % 120 == 0:
                recording.settle()
    written = max(new - old for old, new in zip(before, written_bytes(), strict=True))
    assert 3e6 < written * 86_400 / hours_s < 30e6
    assert 8640 <= count(path, "samples") <= 8640 + 240


def test_a_day_without_a_board_writes_nothing(path):
    with Recording(path) as recording:
        before = size_bytes(path)
        recording.feed(range(0, 86_400, 60), faults=STALE)
        assert size_bytes(path) == before


def test_thinned_rows_keep_the_charge_and_join_without_a_seam(path):
    times_s = range(0, 40_000, 10)
    with Recording(path, full_days=0.1, minute_days=0.25) as recording:
        recording.feed(times_s)
        chart = recording.ask(queries.series, 0, 86_400)
    assert chart["unix_s"] == sorted(chart["unix_s"])
    assert chart["unix_s"][-1] - chart["unix_s"][0] > 39_000
    rows = exported(path)
    assert list(dict.fromkeys(row["row"] for row in rows)) == ["quarter", "minute", "sample"]
    kept_s, currents_a = column(rows, "time_s"), column(rows, "current_a")
    kept_as = sum(i * (b - a) for i, a, b in zip(currents_a[1:], kept_s, kept_s[1:], strict=False))
    true_as = sum(10 * overview(t).current_a for t in times_s if t > times_s[-1] - kept_s[-1])
    assert kept_as == pytest.approx(true_as, abs=1)
    assert float(rows[3]["cell7_v"]) == pytest.approx(3.3 + currents_a[3] / 1600, abs=1e-4)


def test_thinning_does_not_average_a_spike_away(path):
    with Recording(path) as recording:
        recording.feed(range(100))
        recording.feed([100], cells_v=(3.3,) * 15 + (3.9,))
        recording.feed(range(101, 2000, 5))
        assert max(recording.ask(queries.series, 0, 30 * 86_400)["cell_max_v"]) == 3.9


def test_the_size_cap_holds_and_can_be_lowered(path):
    noise = random.Random(1)
    with Recording(path, max_mb=2) as recording:
        for start_s in range(0, 30_000, 1000):
            for time_s in range(start_s, start_s + 1000, 10):  # noise, which does not compress
                cells_v = tuple(3 + noise.random() for _ in range(400))
                recording.feed([time_s], cells_v=cells_v)
            assert size_bytes(path) < 2e6
    assert size_bytes(path) > 1e6
    with Recording(path, max_mb=1):
        pass
    assert size_bytes(path) < 1e6
    assert column(exported(path), "time_s")[-1] > 29_000  # the old part lives on, thinned


@pytest.mark.parametrize("step_s", [-3600, 3 * 86_400, 3650 * 86_400])
def test_a_step_of_the_wall_clock_moves_only_labels(path, step_s):
    with Recording(path) as recording:
        recording.feed(range(200))
        recording.wall_s += step_s
        recording.feed(range(200, 400))
    assert column(exported(path), "time_s") == list(range(400))
    with Recording(path, wall_s=NOON_S + 2 * step_s) as recording:
        recording.feed(range(200))
    times_s = column([row for row in exported(path) if row["row"] == "sample"], "time_s")
    assert len(times_s) == 600
    assert times_s == sorted(times_s)


def test_a_board_that_was_off_leaves_a_gap_in_which_no_charge_flows(path):
    with Recording(path) as recording:
        recording.feed(range(10), current_a=20.0)
        recording.add(overview(9, faults=STALE), 15)
        recording.add(overview(11, current_a=20.0), 1000)  # it was reset, and missed the time
    seen = [(row["time_s"], row["current_a"], row["row"]) for row in exported(path)[-2:]]
    assert seen == [("999.0", "0.0", "gap"), ("1000.0", "20.0", "sample")]


def test_strings_stay_together_though_one_boards_clock_is_slow(path):
    with Recording(path) as recording:
        for time_s in range(3000):
            recording.add(overview(time_s, 0, 2, pack_v=51.0), time_s)
            recording.add(overview(500 + 0.99 * time_s, 1, 2, pack_v=52.0), time_s)
    assert set(column(exported(path, string=2), "voltage_v")) == {52.0}
    assert column(exported(path, string=2), "time_s")[-1] == pytest.approx(3000, abs=7)
    assert len(exported(path, string=2, step_s=60)) == len(exported(path, step_s=60)) >= 49


def test_a_trip_is_saved_at_once_but_a_storm_of_them_is_batched(path):
    trip = [Event(0.0, "trip", "cell_overvoltage", "cell 1")]
    with Recording(path) as recording:
        recording.feed(range(10))
        recording.feed([10], events=trip)
        assert (count(path, "events"), count(path, "trip_samples")) == (1, 11)
        recording.feed(range(11, 60), events=trip)
        assert count(path, "events") == 1
    assert (count(path, "events"), count(path, "trip_samples")) == (50, 60)


def test_200_kills_lose_at_most_a_batch_each_and_never_the_file(path):
    command = [sys.executable, "-m", "tests.outputs.kills", path, "200", "5"]
    done = subprocess.run(command, capture_output=True, text=True, cwd=Path(__file__).parents[2])
    assert done.returncode == 0, done.stderr
    lost = list(map(int, done.stdout.split()))
    assert len(lost) == 200
    assert 0 < max(lost) <= 6  # five seconds, with a sample at either end
    assert not path.with_suffix(".damaged").exists()
    assert len(exported(path)) > 1000


def test_what_could_not_be_written_is_saved_once_the_disk_is_back(tmp_path):
    (blocker := tmp_path / "state").touch()
    with Recording(blocker / "history.sqlite") as recording:
        recording.feed(range(300))
        assert "history is not being saved" in recording.writer.warning
        blocker.unlink()
        recording.feed(range(300, 500))
        assert recording.writer.warning == ""
    assert column(exported(blocker / "history.sqlite"), "time_s") == list(range(500))


def test_a_stalled_disk_holds_nothing_up_and_the_backlog_is_bounded(path):
    stall = threading.Barrier(2)
    with Recording(path) as recording:
        recording.writer.ask(lambda db: (stall.wait(), stall.wait()))
        stall.wait()
        for time_s in range(10_000):
            recording.add(overview(time_s), time_s)
        assert "does not keep up" in recording.writer.warning
        stall.wait()
    assert count(path, "samples") == 8000


@pytest.mark.parametrize("keep_bytes", [0, 200, 5000])
def test_a_damaged_file_is_set_aside_and_a_new_one_begun(path, keep_bytes):
    with Recording(path) as recording:
        recording.feed(range(500))
    damaged = path.read_bytes()[:keep_bytes].ljust(path.stat().st_size, b"\xa5")
    path.write_bytes(damaged)
    with Recording(path) as recording:
        recording.feed(range(200))
        assert "damaged" in recording.ask(queries.events, 5)["events"][0]["text"]
    assert path.with_suffix(".damaged").read_bytes() == damaged
    assert len(exported(path)) == 200


def test_one_damaged_batch_costs_only_its_own_samples(path):
    with Recording(path) as recording:
        recording.feed(range(300))
    with closing(sqlite3.connect(path)) as db, db:
        db.execute("UPDATE batches SET data = x'00' WHERE id = (SELECT max(id) FROM batches)")
    with Recording(path, NOON_S + 1000) as recording:
        recording.feed(range(200))
        assert recording.writer.warning == ""
    assert count(path, "samples") == 500 - 59


def test_a_newer_format_is_left_alone(path):
    with closing(sqlite3.connect(path)) as db:
        db.execute("PRAGMA user_version = 2")
    before = path.read_bytes()
    with Recording(path) as recording:
        recording.feed(range(200))
        assert "newer bmsd" in recording.writer.warning
    assert path.read_bytes() == before
