"""An emulated BMS, `bmsd run` and an emulated inverter on slcan, over ptys."""

import struct
from itertools import groupby, pairwise

from bms_daemon.config import load_config
from bms_daemon.emulator import Emulator, make_scenario
from tests.control.test_charging import reversals
from tests.support.other_boards import running
from tests.support.processes import background, bmsd, wait_for


def write_config(folder, kind, profile, board="lockstep = true", more=""):
    (path := folder / "pack.toml").write_text(f"""
        pack = {{ chemistry = "lfp", cells = 16, capacity_ah = 100 }}
        board = {{ kind = "{kind}", port = "{folder}/board", timeout_s = 60, {board} }}
        inverter = {{ profile = "{profile}", port = "{folder}/can" }}
        {more}
    """)
    return path


def test_a_full_charge_with_one_high_cell_neither_trips_nor_oscillates(tmp_path):
    board, more = "lockstep = true, period_s = 2", "charge = { absorption_s = 600 }"
    path = write_config(tmp_path, "jbd", "pylontech", board, more)
    config = load_config(path)
    start = {"soc": 0.1, "soc_offset": {"5": 0.05}}
    scenario = make_scenario({"start": start, "step": [{"charger_a": 80.0}]}, config)
    emulator, trace = Emulator(config, scenario), []
    plant, advance_all = emulator.plant, emulator.advance_all

    def traced():
        if limits := emulator.inverter.frames.get(0x351):
            volts, amps = (tenths / 10 for tenths in struct.unpack_from("<Hh", limits))
            trace.append((volts, amps, plant.current_a, plant.battery.cells_v[4]))
        return advance_all()

    emulator.advance_all = traced
    with (
        running(emulator, tmp_path / "board", tmp_path / "can", float("inf"), lockstep=True),
        background(tmp_path / "log", "run", "--config", path) as daemon,
    ):
        daemon.wait_for("stage", name="float")
        wait_for(lambda: trace[-1][0] == 54.0)
        voltages_v, limits_a, currents_a, high_v = zip(*trace[:], strict=True)
        frames = dict(emulator.inverter.frames)
        assert daemon.stop() == 0
    assert daemon.lines("trip") == daemon.lines("warning") == []
    assert daemon.lines("soc", name="full")
    assert (frames[0x355][0], frames[0x359][:4]) == (100, bytes(4))
    assert plant.battery.cells[4].soc > 0.99
    assert max(currents_a) == 50
    assert 3.55 < max(high_v) < 3.60  # the warning is at 3.62 V and the trip at 3.65 V
    # One rise and one fall, with no other swing beyond 4 % of the maximum.
    assert reversals(currents_a, 2) == reversals(limits_a, 2) == 1
    assert [volts for volts, _ in groupby(voltages_v)] == sorted(set(voltages_v), reverse=True)
    assert max(a - b for a, b in pairwise(voltages_v)) < 0.31
    assert emulator.board.writes == 0


def test_in_real_time_a_daly_is_read_and_a_victron_told(tmp_path):
    path = write_config(tmp_path, "daly", "victron", "switch_fets = true")
    config = load_config(path)
    emulator = Emulator(config, make_scenario({"step": [{"load_a": 20.0}]}, config))
    with (
        running(emulator, tmp_path / "board", tmp_path / "can"),
        background(tmp_path / "log", "run", "--config", path) as daemon,
    ):
        told = emulator.inverter.frames
        wait_for(lambda: 0x356 in told and struct.unpack_from("<hh", told[0x356])[1] < -190)
        assert daemon.stop() == 0
        wait_for(lambda: emulator.board.writes and emulator.inverter.limits.charge_limit_a == 0)
        assert emulator.inverter.limits.discharge_limit_a == 100
        assert emulator.board.locked.name == "CHARGE"


def test_the_emulate_command_plays_a_jk_and_an_sma(tmp_path):
    path = write_config(tmp_path, "jk", "sma", more='log = { level = "debug" }')
    links = "--link", tmp_path / "board", "--inverter-link", tmp_path / "can"
    with background(tmp_path / "log", "run", "--config", path) as daemon:
        daemon.wait_for("ready")
        bmsd("emulate", "--config", path, *links, "--speed", "max", "--duration", 700)
        daemon.stop()
    assert daemon.lines("stopped", bad_frames=0)
    assert daemon.lines("stage", name="absorption")  # only a charger that has heard gets it there
    assert "s3cr3t" not in (tmp_path / "log").read_text()


def test_emulate_refuses_a_speed_that_the_daemon_would_not_know_of(tmp_path):
    path = write_config(tmp_path, "jbd", "sma", "lockstep = false")
    done = bmsd("emulate", "--config", path, "--link", tmp_path / "board", "--speed", 9, status=2)
    assert "set lockstep = true" in done.stderr
