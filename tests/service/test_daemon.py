"""`bmsd run` as a process, on a pty."""

import csv
import gzip
import math
import os
import termios

import numpy as np
import pytest

from bms_daemon.emulator.scenario import Step
from bms_daemon.messages import Relay
from tests.support.daemon import daemon, emulated_board, write_config
from tests.support.processes import bmsd, wait_for

BOTH = Relay.CHARGE | Relay.DISCHARGE


def test_sigterm_leaves_every_output_off(tmp_path):
    config = write_config(tmp_path)
    with emulated_board(config) as emulator, daemon(config) as running:
        wait_for(lambda: emulator.plant.current_a == 20)
        assert running.stop() == 0
        assert emulator.board.interlock.outputs == 0
    assert running.lines("stopped", bad_frames=0, refused_commands=0)


def test_with_hold_a_restart_never_opens_the_loads_relay(tmp_path):
    config = write_config(tmp_path, board='on_silence = "hold"')
    with emulated_board(config) as emulator:
        with daemon(config) as first:
            wait_for(lambda: emulator.plant.current_a == 20)
            first.stop()
        assert emulator.board.outputs.relays == Relay.DISCHARGE
        with daemon(config, log="second.log") as second:
            second.wait_for("relay", name="charge", text="closed")
    assert [line["text"] for line in second.lines("relay", name="discharge")] == [
        "closed: taken over from the board"
    ]


def test_it_waits_for_a_port_backs_off_and_follows_it_to_a_new_name(tmp_path):
    config = write_config(tmp_path)
    with daemon(config) as running:
        tries = running.wait_for("cannot open the port", count=3)
        assert [line["retry_s"] for line in tries[:3]] == [0.1, 0.2, 0.4]
        for _ in range(2):
            with emulated_board(config) as emulator:
                wait_for(lambda: emulator.plant.closed == BOTH)
        assert running.lines("port lost")
        assert running.lines("the board has reset")


def test_a_line_that_falls_silent_is_reported_stale_and_recovers(tmp_path):
    config = write_config(tmp_path, board="period_s = 0.5\ntimeout_s = 1.5")
    with emulated_board(config) as emulator, daemon(config) as running:
        wait_for(lambda: emulator.plant.closed == BOTH)
        trips = len(running.lines("trip", name="stale_data"))
        emulator.plant.apply(Step(silent=True))
        running.wait_for("trip", trips + 1, name="stale_data")
        wait_for(lambda: emulator.plant.closed == Relay.NONE)
        emulator.plant.apply(Step(silent=False))
        wait_for(lambda: emulator.plant.closed == BOTH)


def test_a_second_daemon_is_refused_and_the_first_goes_on(tmp_path):
    config = write_config(tmp_path)
    with emulated_board(config) as emulator, daemon(config) as first:
        wait_for(lambda: emulator.plant.closed == BOTH)
        assert "is in use by another program" in bmsd("run", "--config", config, status=2).stderr
        assert emulator.plant.closed == BOTH
        first.stop()
    assert first.lines("stopped", bad_frames=0, lost_frames=0)


def test_closing_the_port_will_not_reset_an_arduino(tmp_path):
    config = write_config(tmp_path)
    with emulated_board(config):
        port = os.open(tmp_path / "board", os.O_RDWR | os.O_NOCTTY)
        settings = termios.tcgetattr(port)
        settings[2] |= termios.HUPCL
        termios.tcsetattr(port, termios.TCSANOW, settings)
        with daemon(config) as running:
            running.wait_for("board identified")
        assert not termios.tcgetattr(port)[2] & termios.HUPCL
        os.close(port)


def test_a_measured_drive_cycle_through_the_whole_chain_keeps_soc_within_two_points(data, tmp_path):
    log = data / "soc/lfp_a123/dyn_P25_20.csv.gz"
    config = write_config(
        tmp_path,
        pack='chemistry = "lfp"\ncells = 1\ncapacity_ah = 2.55',
        more="[charge]\nmax_current_a = 10\n[discharge]\nmax_current_a = 30\n"
        "[relays]\ncharge = 0\ndischarge = 0\nprecharge = 0\n[log]\nstatus_interval_s = 60",
    )
    with daemon(config, "--initial-soc", 1) as running:
        running.wait_for("ready")
        link = tmp_path / "board"
        bmsd("emulate", "--config", config, "--link", link, "--from-log", log, "--speed", "max")
        running.stop()
    with gzip.open(log, "rt") as file:
        reference = np.array(
            [(row["time_s"], row["soc_ref"]) for row in csv.DictReader(file)], float
        )
    errors = [
        line["soc"] - np.interp(line["time_s"], *reference.T) for line in running.lines("status")
    ]
    assert len(errors) == pytest.approx(reference[-1, 0] / 60, abs=1)
    assert math.sqrt(np.mean(np.square(errors))) <= 0.02
    assert running.lines("stopped", frames=len(reference) - 1, bad_frames=0, lost_frames=0)
