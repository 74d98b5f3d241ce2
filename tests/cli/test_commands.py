import json
import os
import pty
import subprocess
import sys

import pytest

from tests.support.processes import BMSD, bmsd

PROFILES = ["lfp", "nmc", "lnmo", "lead-acid", "lic"]


@pytest.mark.parametrize("name", PROFILES)
def test_what_init_prints_passes_check(name, tmp_path):
    (path := tmp_path / "pack.toml").write_text(bmsd("init", "--profile", name).stdout)
    assert f"{name} cells" in bmsd("check", path).stdout


@pytest.mark.parametrize("name", PROFILES)
def test_a_demo_runs_clean(name):
    done = bmsd("demo", "--profile", name, "--speed", "max", "--duration", 1200, "--json")
    summary = json.loads(done.stdout)
    assert (summary["frames"], summary["bad_frames"], summary["faults"]) == (1200, 0, [])
    # They start from nothing. LNMO stays on its plateau, and lead-acid's voltage under charge
    # says nothing; at rest, the emulator's reads 10 points below the preset.
    within = {"lnmo": 0.08, "lead-acid": 0.15}.get(name, 0.05)
    assert summary["soc"] == pytest.approx(summary["emulator_soc"], abs=within)


def test_at_full_speed_a_run_repeats_exactly():
    first, second = (bmsd("demo", "--speed", "max", "--duration", 600, "--json") for _ in range(2))
    assert first.stdout == second.stdout


def test_the_live_view_has_something_to_show_in_its_first_ten_seconds():
    ours, theirs = pty.openpty()
    ten_seconds = ["--duration", str(10 * 60), "--speed", "max"]  # at the default of 60×
    environment = os.environ | {"TERM": "xterm", "COLUMNS": "80", "LINES": "24"}
    with subprocess.Popen([BMSD, "demo", *ten_seconds], stdout=theirs, env=environment) as demo:
        os.close(theirs)
        screen = b""
        with pytest.raises(OSError, match="Input/output"):  # how a pty reports its end
            while True:
                screen += os.read(ours, 65536)
    os.close(ours)
    assert demo.returncode == 0
    for shown in ("SOC", "Anode", "top cell", "bleed", "charge + discharge closed", "absorption"):
        assert shown in screen.decode()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("init --profile lead", "choose from"),
        ("check absent.toml", "absent.toml: cannot read it"),
        ("demo --speed fast", "--speed must be a number"),
        ("demo --duration inf", "--duration"),
        ("replay log.csv", "either --config or --cell"),
        ("replay log.csv --cell lfp --initial-soc 80", "--initial-soc"),
        ("replay log.csv --cell lpf", "neither a file nor a preset"),
        ("replay log.csv --cell lfp --set soc.rest=5", "did you mean soc.rest_s"),
    ],
)
def test_bad_input_exits_2_with_one_message(arguments, message):
    done = bmsd(*arguments.split(), status=2)
    assert message in done.stderr
    assert done.stdout == ""


@pytest.mark.parametrize("arguments", [["--help"], ["init"]])
def test_light_commands_do_not_load_numba(arguments):
    command = [sys.executable, "-X", "importtime", BMSD, *arguments]
    imports = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    assert "typer" in imports
    assert "numba" not in imports
