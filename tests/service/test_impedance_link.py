"""Sweeps and calibration over a real pty."""

import contextlib
import json

import pytest

from bms_daemon.config import load_config
from bms_daemon.config.profiles import profile_path
from bms_daemon.offline.spectra import read_spectra
from tests.support.loop import Loop
from tests.support.processes import background, bmsd, wait_for

CROOKED = {"lock_in_gain": 1.08, "lock_in_corner_hz": 15_000}
RESISTOR = [[1000, 0.03, 0]]


def write_config(tmp_path, extra=""):
    text = profile_path("lead-acid").read_text().replace("/dev/ttyACM0", str(tmp_path / "port"))
    (path := tmp_path / "pack.toml").write_text(f"{text}\n{extra}\n")
    return path


@contextlib.contextmanager
def board(tmp_path, config, step="", **start):
    lines = ["[start]", *(f"{key} = {json.dumps(value)}" for key, value in start.items())]
    (scenario := tmp_path / "scenario.toml").write_text("\n".join([*lines, "[[step]]", step]))
    words = "--config", config, "--link", tmp_path / "port", "--scenario", scenario
    with background(tmp_path / "board.log", "emulate", *words, "--speed", "max"):
        wait_for((tmp_path / "port").exists, "the port")
        yield


def test_the_daemons_fit_of_a_measured_spectrum_agrees_with_the_offline_fit(data, tmp_path):
    spectra = read_spectra(data / "impedance/lead_acid_agm.csv")
    rows = [[hz, z.real, z.imag] for hz, z in next(s for s in spectra if s.name == "6816").points]
    rows = rows[::2]
    (tmp_path / "z.csv").write_text("\n".join(",".join(map(str, row)) for row in rows))
    done = bmsd("fit", "impedance", tmp_path / "z.csv", "--circuit", "cpe", "--json")
    offline = json.loads(done.stdout)
    config = write_config(
        tmp_path,
        f'[impedance]\ncircuit = "cpe"\nfrequencies_hz = {[row[0] for row in rows]}\n'
        "[sensors.lock_in]\namplifier_gain = 400\n[log]\nstatus_interval_s = 100",
    )
    with (
        board(tmp_path, config, spectrum_ohm=rows),
        background(tmp_path / "daemon.log", "run", "--config", config) as daemon,
    ):
        live = wait_for(lambda: [line for line in daemon.lines("status") if "rs_ohm" in line])[0]
    offline["cd_f"] = (offline["rct_ohm"] * offline["cpe_q"]) ** (1 / offline["cpe_n"])
    offline["cd_f"] /= offline["rct_ohm"]
    for key in ("rs_ohm", "rct_ohm", "cd_f"):
        print(key, f"{live[key] / offline[key] - 1:+.2%}")
        assert live[key] == pytest.approx(offline[key], rel=0.05)


def test_calibrating_on_a_resistor_takes_out_the_amplifiers_gain_and_lag(tmp_path):
    def worst_error(config):
        loop = Loop(load_config(config), CROOKED)
        found, battery = loop.run(60)[-1].estimates.impedance, loop.plant.battery
        errors = [z_ohm / battery.impedance_ohm(hz) - 1 for hz, z_ohm in found.spectrum_ohm]
        return max(map(abs, [*errors, found.rct_ohm / battery.randles()[1] - 1]))

    config = write_config(tmp_path)
    assert worst_error(config) > 0.3
    with board(tmp_path, config, spectrum_ohm=RESISTOR, **CROOKED):
        lines = bmsd("calibrate", "--config", config, "--resistor-ohm", 0.03).stdout
    assert worst_error(write_config(tmp_path, lines)) < 0.01


@pytest.mark.parametrize(
    ("start", "cause"),
    [
        ({"spectrum_ohm": [[1000, 0.003, 0]]}, "resistor reads 0.003"),
        ({"spectrum_ohm": [[1000, 3, 0]]}, "clipped"),
        ({"step": "pack_error_v = -12.0"}, "leave the battery on the voltage input"),
    ],
)
def test_a_calibration_that_cannot_be_right_is_refused(tmp_path, start, cause):
    config = write_config(tmp_path)
    with board(tmp_path, config, **start):
        done = bmsd("calibrate", "--config", config, "--resistor-ohm", 0.03, status=2)
    assert cause in done.stderr
    assert done.stdout == ""
