import csv
import sqlite3
from contextlib import closing
from datetime import UTC, datetime

import pytest

from bms_daemon.config.profiles import profile_path
from bms_daemon.errors import InputError
from bms_daemon.messages import Event
from bms_daemon.offline.logs import LogOptions, read_log
from tests.support.loop import Loop, profile
from tests.support.outputs import NOON_S, Recording, Watched, column, exported
from tests.support.processes import bmsd


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """The history of some loads, and then of a cell's reading that cannot be believed."""
    folder = tmp_path_factory.mktemp("state")
    config = profile(service={"state_dir": str(folder)}, web={"enabled": False})
    with Watched(Loop(config, initial_soc=0.5)) as watched:
        for load_a in (5.0, 60.0, 0.0, 30.0):
            watched.run(100, load_a=load_a)
        watched.run(60, cell_error_v={"3": 2.9})
    return folder


def rows_of(*options):
    return list(csv.DictReader(bmsd("export", *options).stdout.splitlines()))


def test_replay_finds_the_soc_that_the_daemon_found(folder, tmp_path):
    log, out = tmp_path / "log.csv", tmp_path / "out.csv"
    bmsd("export", "--history", folder, "--out", log)
    bmsd("replay", log, "--config", profile_path("lfp"), "--initial-soc", 0.5, "--out", out)
    lived, replayed = (list(csv.DictReader(p.read_text().splitlines())) for p in (log, out))
    assert column(replayed, "soc") == pytest.approx(column(lived, "soc"), abs=0.002)


def test_fit_cell_reads_an_export_and_finds_these_loads_too_brief(folder, tmp_path):
    bmsd("export", "--history", folder, "--out", log := tmp_path / "log.csv")
    options = "--chemistry", "lfp", "--capacity-ah", 100, "--out", tmp_path / "c"
    assert "moves more than 2.6" in bmsd("fit", "cell", log, *options, status=2).stderr


def test_bdf_has_its_own_names_and_reads_back(folder, tmp_path):
    bmsd(
        "export",
        "--history",
        folder,
        "--format",
        "bdf",
        "--cell",
        2,
        "--out",
        log := tmp_path / "b",
    )
    assert log.read_text().startswith("Test Time / s,Voltage / V,Current / A,Unix Time / s,Surface")
    voltages_v = [row.sample.pack_v for row in read_log(log, LogOptions())]
    assert voltages_v == column(exported(folder / "history.sqlite"), "cell2_v")


def test_a_trip_keeps_its_cause_and_the_readings_that_were_not_believed(folder):
    trips = [event for event in rows_of("--history", folder, "--events") if event["kind"] == "trip"]
    (trip,) = [event for event in trips if event["name"] == "voltage_sensor"]
    raw = rows_of("--history", folder, "--trip", trip["number"])
    assert len(raw) == 151
    assert (raw[0]["relays"], raw[-1]["relays"]) == ("charge discharge", "discharge")
    assert float(raw[-1]["cell3_v"]) > 6
    assert exported(folder / "history.sqlite")[-1]["cell3_v"] == ""


def test_since_and_until_select_by_date(folder):
    since, until = (datetime.fromtimestamp(NOON_S + s, UTC).isoformat() for s in (100, 160))
    assert len(rows_of("--history", folder, "--since", since, "--until", until)) == 60


def test_only_the_newest_packs_rows_share_a_file(tmp_path):
    with Recording(path := tmp_path / "history.sqlite") as recording:
        recording.feed(range(90))
        recording.feed(range(90, 200), cells_v=(3.3,) * 8)
    done = bmsd("export", "--history", path)
    assert (len(done.stdout.splitlines()), "Left out 90 rows" in done.stderr) == (111, True)


def test_an_events_text_stays_text(tmp_path):
    with Recording(path := tmp_path / "history.sqlite") as recording:
        recording.feed([0], events=[Event(0.0, "warning", "board", '=1+1,"x";\n')])
    assert '"\'=1+1,""x"";\n"' in bmsd("export", "--history", path, "--events").stdout


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--since yesterday", "--since must be a date"),
        ("--since 1h", "no samples"),
        ("--trip 9999", "no such trip"),
        ("--trip first", "--trip must be"),
        ("--cell 17", "has 16 cell voltages"),
        ("--out {}/history.sqlite", "also an input"),
    ],
)
def test_bad_options_are_named(folder, options, message):
    done = bmsd("export", "--history", folder, *options.format(folder).split(), status=2)
    assert message in done.stderr


def test_other_files_are_refused(tmp_path):
    (tmp_path / "text").write_text("time_s,current_a\n" * 100)
    with closing(sqlite3.connect(tmp_path / "newer")) as db:
        db.execute("PRAGMA user_version = 2")
    for name, message in [("text", "not a database"), ("newer", "newer bmsd"), ("x", "No such")]:
        with pytest.raises(InputError, match=message):
            exported(tmp_path / name)
