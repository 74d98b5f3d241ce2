import contextlib
import csv
import gc
import os
import pty
import subprocess

import pytest
from typer.testing import CliRunner

from bms_daemon.cli.main import app
from bms_daemon.config.load import one_cell_config
from bms_daemon.errors import InputError
from bms_daemon.messages import Sample
from bms_daemon.offline.replay_track import MOST_POINTS, Track
from bms_daemon.pack import Pack
from tests.support.logs import lines, written
from tests.support.processes import BMSD, bmsd

SENSOR_FAULTS = ["open_wire", "sensor", "thermistor", "no_temperature", "mismatch", "relay"]


@pytest.fixture
def replay():
    """The command in this process, which saves its start-up."""

    def run(*args):
        result = CliRunner().invoke(app, ["replay", *map(str, args)], catch_exceptions=False)
        assert result.exit_code == 0, result.output
        return result.stdout

    yield run
    gc.unfreeze()


def rows_of(path):
    with path.open() as file:
        return list(csv.DictReader(file))


def test_the_weak_cell_of_a_measured_pack_is_singled_out(replay, data, tmp_path):
    pack = ["--cell", "lfp", "--set", "pack.cells=4", "--set", "pack.capacity_ah=90"]
    log = data / "soc/lfp_4s_pack/discharge.csv"
    summary = replay(log, *pack, "--out", tmp_path / "out.csv")
    assert "cell 4 stands out" in summary
    assert "cell_spread_low warned 1×" in summary
    assert not any(f"cell {number} " in summary for number in (1, 2, 3))
    last = rows_of(tmp_path / "out.csv")[-1]
    assert (last["lowest_cell"], last["discharge_limited_by"]) == ("4", "cell_undervoltage")


def test_ten_days_of_a_lead_acid_battery_raise_no_sensor_fault(data, tmp_path):
    (config := tmp_path / "lead.toml").write_text(bmsd("init", "--profile", "lead-acid").stdout)
    summary = bmsd("replay", data / "lead_acid/cycling_12v17ah.csv", "--config", config).stdout
    assert "12726 rows" in summary
    assert "pack_undervoltage warned" in summary
    assert not [name for name in SENSOR_FAULTS if name in summary]


def test_one_row_out_for_each_row_in_and_estimation_outlives_a_trip(replay, tmp_path):
    rows = [f"{60 * n},-1,{'' if n == 0 else 3.24 - 0.003 * n},70" for n in range(31)]
    (log := tmp_path / "log.csv").write_text(
        "\n".join(["time_s,current_a,voltage_v,temperature_c", *rows])
    )
    options = ["--cell", "lfp", "--set", "pack.capacity_ah=2", "--out", tmp_path / "out.csv"]
    replay(log, *options)
    out = rows_of(tmp_path / "out.csv")
    assert len(out) == 31
    assert out[0]["soc"] == out[0]["anode_v"] == ""
    assert "discharge_overtemperature" in out[-1]["faults"]
    assert float(out[1]["soc"]) - float(out[-1]["soc"]) > 0.05
    assert float(out[-1]["charge_limit_a"]) == 0


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,b\n1,2\n", "header"),
        ("time_s,current_a,voltage_v\n", "no rows"),
        ("time_s,current_a,voltage_v\n5,0,3.3\n4,0,3.3\n", "line 3"),
        ("time_s,current_a,voltage_v\n0,0,3.3\n1,zero,3.3\n", "'zero'"),
        ("time_s,current_a,cell1_v,cell2_v\n0,0,3.3,3.3\n", "pack.cells is 1"),
    ],
)
def test_a_bad_log_is_named_and_the_old_output_is_kept(tmp_path, replay, text, message):
    (log := tmp_path / "log.csv").write_text(text)
    (out := tmp_path / "out.csv").write_text("old")
    with pytest.raises(InputError, match=message):
        replay(log, "--cell", "lfp", "--out", out)
    assert out.read_text() == "old"
    assert len(list(tmp_path.iterdir())) == 2


def test_the_log_is_never_overwritten_by_its_own_replay(tmp_path):
    (log := tmp_path / "log.csv").write_text("time_s,current_a,voltage_v\n0,0,3.3\n")
    assert "also an input" in bmsd("replay", log, "--cell", "lfp", "--out", log, status=2).stderr


def pack_log(folder, pack_v, celsius=20):
    rows = [(f"2026-01-10 18:{n:02}:00", 10, pack_v, celsius) for n in range(30)]
    return written(folder, lines("time,current,voltage,temp", *rows))


@pytest.mark.parametrize(("cell", "cells", "pack_v"), [("lfp", 4, 13.3), ("lic", 8, 24)])
def test_a_log_with_only_the_packs_voltage_is_no_sensor_fault(
    replay, tmp_path, cell, cells, pack_v
):
    options = "--cell", cell, f"--set=pack.cells={cells}", "--out", tmp_path / "out.csv"
    said = replay(
        pack_log(tmp_path, pack_v), *options, *["--set=pack.capacity_ah=50"] * (cells == 4)
    )
    assert "voltage_sensor" not in said and f"each of the {cells} is taken as the mean" in said
    last = rows_of(tmp_path / "out.csv")[-1]
    assert float(last["charge_limit_a"]) > 0 and last["lowest_cell"] == ""


def test_the_packs_voltage_and_the_cold_still_trip(replay, tmp_path):
    options = "--cell", "lfp", "--set=pack.capacity_ah=50"
    assert "cell_overvoltage tripped" in replay(
        pack_log(tmp_path, 15.2), *options, "--set=pack.cells=4"
    )
    said = replay(pack_log(tmp_path, 3.3, "23 °F"), *options)
    assert "charge_undertemperature tripped 1×, first at 2026-01-10 18:0" in said
    assert said.index("Read log: 30 rows") < said.index("SOC went")


def test_what_does_not_fit_the_pack_is_said(replay, tmp_path):
    said = replay(pack_log(tmp_path, 13.3, 77), "--cell", "lfp", "--set=pack.capacity_ah=1")
    assert "13.3 V a cell is implausible for lfp; is pack.cells = 1 right" in said
    assert "the charge moves by 4.833 Ah, in a pack of 1 Ah" in said
    assert "if it is °F, give --column temperature=temp:F" in said


def test_two_settings_give_what_each_gives_alone(replay, tmp_path):
    log, change = pack_log(tmp_path, 3.3), "charge.max_current_a=5"
    log.write_text(log.read_text().replace("current", "<b>current"))
    options = log, "--cell", "lfp", "--set=pack.capacity_ah=50", "--out", (out := tmp_path / "o")
    said = replay(*options, "--compare", change, "--report", page := tmp_path / "page.html")
    both = rows_of(out)
    for prefix, extra in (("", []), ("b_", ["--set", change])):
        replay(*options, *extra)
        for together, alone in zip(both, rows_of(out), strict=True):
            assert all(together[prefix + name] == alone[name] for name in list(alone)[3:])
    assert both[0]["soc"] != both[-1]["soc"]
    for text in (said, html := page.read_text()):
        assert f"B: A with {change}" in text and "CCL is lower for" in text
        assert "charge_overcurrent trips 1× instead of 0×" in text
    assert "&lt;b&gt;current" in html and "<b>current" not in html
    assert "no difference" in replay(*options, "--compare", "lfp")


def test_a_long_track_is_thinned_but_keeps_a_spike():
    step = Pack(one_cell_config("lfp", {})).step
    status, track = step(Sample(time_s=0, current_a=0, pack_v=3.3))[1], Track(20_000)
    for status.time_s in range(20_000):
        status.current_a = {777: 9.0, 19_998: -9.0}.get(status.time_s, status.time_s % 2)
        track.add(status, 0.5)
    times_s, currents_a = track.curve("current")
    assert len(times_s) < 1.1 * MOST_POINTS
    assert list(times_s[abs(currents_a) > 1]) == [777, 19_998]


def test_a_terminal_shows_the_progress(tmp_path):
    ours, theirs = pty.openpty()
    command = [BMSD, "replay", pack_log(tmp_path, 3.3), "--cell", "lfp"]
    terminal = {**os.environ, "TERM": "xterm"}
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=theirs, env=terminal) as process:
        os.close(theirs)
        shown = b""
        with contextlib.suppress(OSError):  # a pty ends with EIO
            while data := os.read(ours, 4096):
                shown += data
        assert process.stdout.read().startswith(b"Read log")
    os.close(ours)
    assert b"100%" in shown.partition(b"Replaying")[2]
