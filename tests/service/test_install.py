"""The unit, as `bmsd install` writes it, before systemd's own checks; and the Makefile."""

import os
import re
import subprocess
from pathlib import Path

import pytest

from bms_daemon.cli import install as installer
from bms_daemon.errors import InputError
from tests.support.daemon import write_config
from tests.support.processes import BMSD, bmsd, need

ROOT = Path(__file__).parents[2]


def analyze(*args):
    return subprocess.run(
        [need("systemd-analyze"), *map(str, args)], capture_output=True, text=True
    )


def test_the_installed_unit_verifies_is_hardened_and_can_still_work(tmp_path):
    bmsd("install", "--config", write_config(tmp_path), "--root", tmp_path)
    unit = tmp_path / "etc/systemd/system/bmsd.service"
    verified = analyze("verify", "--recursive-errors=no", unit)
    assert (verified.returncode, verified.stderr) == (0, "")
    report = analyze("security", "--offline=true", unit).stdout
    assert float(re.search(r"exposure level for bmsd.service: ([\d.]+)", report)[1]) <= 2.5
    settings = [line for line in unit.read_text().splitlines() if not line.startswith("#")]
    assert f"ExecStart={BMSD} run --config /etc/bmsd/pack.toml" in settings
    assert f"ExecReload={BMSD} check /etc/bmsd/pack.toml" in settings
    assert {"DeviceAllow=char-ttyACM rw", "DeviceAllow=char-ttySC rw"} <= set(settings)
    assert not [s for s in settings if s.startswith(("MemoryDenyWriteExecute", "PrivateDevices"))]


def test_an_installed_config_is_never_overwritten_and_a_bad_one_never_installed(tmp_path):
    installed, options = tmp_path / "etc/bmsd/pack.toml", ("--root", tmp_path)
    bmsd("install", "--config", write_config(tmp_path, more="[charge]\nx = 1"), *options, status=2)
    assert not installed.exists()
    bmsd("install", "--config", write_config(tmp_path), *options)
    first = installed.read_text()
    again = bmsd("install", "--config", write_config(tmp_path, board="baud = 9600"), *options)
    assert f"Kept {installed}" in again.stdout
    assert installed.read_text() == first


def script(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(f"#!/bin/sh\n{text}\n")
    path.chmod(0o755)
    return path


@pytest.fixture
def calls(tmp_path, monkeypatch):
    """Makes tmp_path the machine. Its system commands only note their calls in this file."""
    (notes := tmp_path / "calls").touch()
    for name in ("systemd-sysusers", "udevadm", "systemd-run", "systemctl", "journalctl"):
        script(tmp_path / "bin" / name, f'echo {name} "$@" >> {notes}')
    monkeypatch.setenv("PATH", str(tmp_path / "bin"))
    monkeypatch.setattr(installer, "_ROOT", tmp_path)
    monkeypatch.setattr(installer, "_HIDDEN", (tmp_path / "home",))
    return notes


def test_the_rule_reaches_a_plugged_board_and_the_start_is_awaited(tmp_path, calls, capsys):
    installer.install(write_config(tmp_path))
    assert "udevadm trigger" in calls.read_text()
    *_, compiling, starting = calls.read_text().splitlines()
    assert compiling.endswith("bmsd check --compile /etc/bmsd/pack.toml")
    assert starting == "systemctl --quiet restart bmsd"
    assert "Running" in capsys.readouterr().out


def test_the_can_interface_comes_up_now_and_at_boot_even_if_it_refuses_a_restart_time(
    tmp_path, calls
):
    installer.install(write_config(tmp_path, more='[inverter]\nprofile = "victron"\nport = "can1"'))
    assert "systemctl start --no-block bmsd-can@can1.service" in calls.read_text()
    units = tmp_path / "etc/systemd/system"
    link = units / "sys-subsystem-net-devices-can1.device.wants/bmsd-can@can1.service"
    unit = tmp_path / link.readlink().relative_to("/")
    script(tmp_path / "bin/ip", f'case "$*" in *restart-ms*) exit 2;; esac; echo "$@" >> {calls}')
    for may_fail, command in re.findall("^ExecStart=(-?)(.*)", unit.read_text(), re.MULTILINE):
        assert subprocess.run(command.replace("%I", "can1").split()).returncode == 0 or may_fail
    assert calls.read_text().endswith("can1 type can bitrate 500000\nlink set dev can1 up\n")
    verified = analyze("verify", "--recursive-errors=no", units / "bmsd-can@can1.service")
    assert (verified.returncode, verified.stderr) == (0, "")

    write_config(tmp_path / "etc/bmsd")
    installer.install(tmp_path / "pack.toml")
    assert not link.is_symlink()


def test_the_command_on_the_path_becomes_the_services(tmp_path, calls):
    (command := tmp_path / "usr/local/bin/bmsd").parent.mkdir(parents=True)
    command.symlink_to(script(tmp_path / "old/bmsd", ""))
    installer.install(write_config(tmp_path))
    assert command.readlink() == Path(BMSD)


def test_a_failed_start_is_an_error_that_shows_the_log(tmp_path, calls):
    script(tmp_path / "bin/systemctl", '[ "$2" != restart ]')
    with pytest.raises(InputError, match="did not start"):
        installer.install(write_config(tmp_path))
    assert "journalctl" in calls.read_text()


def test_an_upgrade_does_not_restart_into_a_bad_config(tmp_path, calls):
    (folder := tmp_path / "etc/bmsd").mkdir(parents=True)
    write_config(folder, more="[charge]\nx = 1")
    with pytest.raises(InputError, match=r"etc/bmsd/pack\.toml"):
        installer.install(write_config(tmp_path))
    assert not calls.read_text()


def test_a_file_that_the_sandbox_hides_is_refused(tmp_path, calls):
    mqtt = f'[mqtt]\nhost = "localhost"\nusername = "a"\npassword_file = "{tmp_path}/home/word"'
    with pytest.raises(InputError, match="home/word, which the service cannot see"):
        installer.install(write_config(tmp_path, more=mqtt))
    assert not (tmp_path / "etc/bmsd/pack.toml").exists()


def test_a_strict_umask_does_not_lock_the_service_out(tmp_path, calls):
    umask = os.umask(0o077)
    try:
        installer.install(write_config(tmp_path))
    finally:
        os.umask(umask)
    assert (tmp_path / "etc/bmsd").stat().st_mode & 0o777 == 0o755


def make(folder, *args):
    command = [need("make"), "-f", ROOT / "Makefile", "-C", folder, *args]
    environment = {"PATH": os.environ["PATH"]}
    return subprocess.run(command, env=environment, umask=0o077, capture_output=True).returncode


def test_a_half_made_venv_is_made_again(tmp_path):
    for name in ("pyproject.toml", "constraints.txt"):
        (tmp_path / name).touch()
    script(tmp_path / ".venv/bin/python", "test -e .venv/bin/pip")
    python = script(tmp_path / "python", "touch .venv/bin/pip")
    assert make(tmp_path, "install", f"PYTHON={python}") == 0


def test_the_service_is_built_from_a_whole_copy_that_is_then_removed(tmp_path):
    notes = tmp_path / "notes"
    check = 'test -f "$copy/bms_daemon/service/systemd/bmsd.service"'
    script(tmp_path / "bin/pip", f'copy=${{3%?all?}}; echo "$copy" $(umask) > {notes}; {check}')
    program = script(tmp_path / "bin/bmsd", f'echo "$1" >> {tmp_path}/calls; touch "$3"')
    places = f"PREFIX={tmp_path}", f"COMMANDS={tmp_path}", f"CONFIG={tmp_path}/pack.toml"
    for _ in ("first install", "upgrade"):
        assert make(ROOT, "service", "PYTHON=true", *places) == 0
    assert (tmp_path / "calls").read_text().split() == ["setup", "install", "install"]
    assert (tmp_path / "bmsd").resolve() == program
    copy, umask = notes.read_text().split()
    assert not Path(copy).exists()
    assert umask == "0022"
