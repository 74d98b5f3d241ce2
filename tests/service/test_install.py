"""The unit, as `bmsd install` writes it, before systemd's own checks."""

import re
import shutil
import subprocess

import pytest

from bms_daemon.cli.ports import listing
from tests.support.daemon import write_config
from tests.support.processes import BMSD, bmsd


def analyze(*args):
    if not shutil.which("systemd-analyze"):
        pytest.skip("needs the package systemd")
    return subprocess.run(["systemd-analyze", *map(str, args)], capture_output=True, text=True)


def test_the_installed_unit_verifies_is_hardened_and_can_still_work(tmp_path):
    bmsd("install", "--config", write_config(tmp_path), "--root", tmp_path)
    unit = tmp_path / "etc/systemd/system/bmsd.service"
    verified = analyze("verify", "--recursive-errors=no", unit)
    assert (verified.returncode, verified.stderr) == (0, "")
    report = analyze("security", "--offline=true", unit).stdout
    assert float(re.search(r"exposure level for bmsd.service: ([\d.]+)", report)[1]) <= 2.5
    settings = [line for line in unit.read_text().splitlines() if not line.startswith("#")]
    assert f"ExecStart={BMSD} run --config /etc/bmsd/pack.toml" in settings
    assert "DeviceAllow=char-ttyACM rw" in settings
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


def test_ports_are_listed_with_their_most_stable_name(tmp_path):
    (device := tmp_path / "ttyACM0").touch()
    for folder in ("by-id", "by-path"):
        (tmp_path / folder).mkdir()
        (tmp_path / folder / "usb-Uno").symlink_to(device)
    text = listing((tmp_path / "by-id", tmp_path / "by-path"))
    assert f'{device}\n    port = "{tmp_path}/by-id/usb-Uno"\n' in text
