"""A Pi's clock, its power and its SD card."""

import json
import os
import signal
import time
from itertools import pairwise
from types import SimpleNamespace

import pytest
import structlog

from bms_daemon.bank.supervisor import Supervisor
from bms_daemon.config.strings import strings_of
from bms_daemon.control.pace import MOST_SOC
from bms_daemon.link import port
from bms_daemon.messages import Relay
from bms_daemon.service.journal import Journal
from bms_daemon.service.keeper import Keeper
from bms_daemon.service.log import RateLimit
from bms_daemon.service.session import Session
from tests.field.rig import BOTH, Rig
from tests.support.processes import bmsd, wait_for

DAY_S = 86_400
EVERY_SAMPLE = '[soc]\nmethod = "bands"\n[log]\nstatus_interval_s = 1'
# Python runs this as it starts, and the wall clock then follows the file beside it.
SETTABLE_CLOCK = """
import pathlib, time
real, step = time.time, pathlib.Path(__file__).with_name("step_s")
time.time = lambda: real() + float(step.read_text())
"""


def test_steps_of_the_wall_clock_change_neither_count_nor_timers(tmp_path, monkeypatch):
    def step_the_clock(step_s):
        (tmp_path / "new").write_text(str(step_s))
        (tmp_path / "new").replace(tmp_path / "step_s")

    # This board has no clock, so its time is all the host's.
    rig = Rig(tmp_path, board='kind = "jbd"\ntimeout_s = 60', more=EVERY_SAMPLE, load_a=20.0)
    (tmp_path / "sitecustomize.py").write_text(SETTABLE_CLOCK)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    step_the_clock(0)
    started_s = time.monotonic()
    while rig.plant.current_a != -20:  # the load lags
        rig.emulator.advance()
    with rig.plugged(speed=1, lockstep=False), rig.daemon("--initial-soc", 0.5) as daemon:
        for step_s in (0, -3600, 3 * DAY_S):
            step_the_clock(step_s)
            daemon.wait_for("status", len(daemon.lines("status")) + 2)
        assert daemon.stop() == 0
    last = daemon.lines("status")[-1]
    assert last["time_s"] < time.monotonic() - started_s
    # A steady pack's SOC may be a few seconds old. An hour's step would move it by 0.2.
    assert 0.5 - last["soc"] == pytest.approx(last["time_s"] * 20 / 360_000, abs=MOST_SOC + 1e-4)
    assert not daemon.lines("gap") + daemon.lines("trip") + daemon.lines("the loop was held up")
    (saved,) = tmp_path.glob("state/state-*.json")
    assert json.loads(saved.read_text())["saved_at"] > time.time() + 2 * DAY_S


def test_a_stall_is_logged_as_a_gap_and_loses_no_charge(tmp_path):
    board = 'period_s = 0.5\ntimeout_s = 2\non_silence = "hold"\nhold_s = 3600'
    rig = Rig(tmp_path, board=board, more=EVERY_SAMPLE, load_a=20.0)
    with rig.daemon("--initial-soc", 0.5) as daemon:
        daemon.wait_for("ready")
        with rig.plugged(speed=10, lockstep=False):
            wait_for(lambda: rig.plant.closed == BOTH)
            daemon.process.send_signal(signal.SIGSTOP)
            until_s = rig.plant.time_s + 30
            wait_for(lambda: rig.plant.time_s > until_s and rig.plant.closed == Relay.DISCHARGE)
            daemon.process.send_signal(signal.SIGCONT)
            assert daemon.wait_for("the loop was held up")[0]["gap_s"] >= 2
            wait_for(lambda: rig.plant.closed == BOTH)
            wait_for(lambda: daemon.lines("status")[-1]["time_s"] > until_s)
    drawing = [line for line in daemon.lines("status") if line["current_a"] < -19]
    span_s, used = (drawing[-1][key] - drawing[0][key] for key in ("time_s", "soc"))
    assert used == pytest.approx(-span_s * 20 / 360_000, rel=0.05)


def test_with_every_saved_file_spoilt_it_starts_unsure_and_leaves_the_config_alone(tmp_path):
    rig = Rig(tmp_path, load_a=1.0)
    config = rig.path.read_bytes(), rig.path.stat().st_mtime_ns
    with rig.plugged():
        with rig.daemon("--initial-soc", 0.9) as daemon:
            daemon.wait_for("status")
            assert daemon.stop() == 0
        (newest,) = tmp_path.glob("state/state-*.json")
        newest.with_suffix(".previous").write_bytes(newest.read_bytes()[:500])
        newest.write_bytes(b"")
        history = tmp_path / "state" / "history.sqlite"
        history.write_bytes(bytes(history.stat().st_size))
        with rig.daemon() as daemon:
            first = daemon.wait_for("status")[0]
            daemon.wait_for("relay", name="discharge", text="closed")
            assert daemon.stop() == 0
    assert len(daemon.lines("saved state is unreadable")) == 2
    assert first["soc_sigma"] > 0.05
    assert abs(first["soc"] - 0.5) < 2 * first["soc_sigma"]
    assert "discharge" in bmsd("export", "--history", history, "--events").stdout
    assert (rig.path.read_bytes(), rig.path.stat().st_mtime_ns) == config


def test_a_day_with_no_port_costs_a_log_line_a_minute_and_no_saved_state(tmp_path, monkeypatch):
    config, now_s, written_s = Rig(tmp_path).config, 0, []

    def count(*_):
        written_s.append(now_s)
        raise structlog.DropEvent

    monkeypatch.setattr(port, "time", SimpleNamespace(monotonic=lambda: now_s))
    structlog.configure(processors=[RateLimit(lambda: now_s), count])
    supervisor, missing = Supervisor(strings_of(config)), port.Port(config.board.ports[0], 9600)
    session, keeper = Session(supervisor, 0), Keeper(tmp_path, config, supervisor)
    journal = Journal(config.log)
    try:
        for now_s in range(0, DAY_S, 5):
            assert not missing.connect()
            for overview in session.tick(now_s):
                keeper(overview), journal(overview)
    finally:
        keeper.close()
        structlog.reset_defaults()
    assert len(written_s) < 1500
    assert max(after - before for before, after in pairwise(written_s)) < 120
    assert list(tmp_path.iterdir()) == [tmp_path / "pack.toml"]
