"""docs/architecture.md's recipes, followed on a copy of the package."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

PACKAGE = Path(__file__).parent.parent / "bms_daemon"
BMS = """
from bms_daemon.devices import jbd
from bms_daemon.devices.bms.polled import polled

DEVICE = polled("acme", "an Acme BMS", 4800, jbd.DIALECT)
"""
ROW = """    TOO_BRIGHT = "too_bright", Rule(CHARGE, warning=C.GENERAL, measure=Measure(
        "pack_v", "v", lambda basis: (9.0, 10.0, 8.0), "{:.0f} V"))
    # These only warn."""
USE = """
from bms_daemon.config import make_config
from bms_daemon.config.describe import describe
from bms_daemon.emulator import Emulator

pack = {"chemistry": "sodium", "cells": 4, "capacity_ah": 10}
faults = {"too_bright": {"trip_v": 11.0}}
config = make_config({"pack": pack, "board": {"kind": "acme", "port": "x"}, "faults": faults})
print(*describe(config), config.board.baud, sep="\\n")
print(Emulator(make_config({"pack": pack, "board": {"port": "x"}})).plant.pack_v // 1)
"""


def test_a_chemistry_is_one_file_a_bms_one_module_and_a_fault_one_row(tmp_path):
    copy = tmp_path / "bms_daemon"
    shutil.copytree(PACKAGE, copy, ignore=shutil.ignore_patterns("__pycache__"))
    chemistries, rules = copy / "cells/chemistries", copy / "protection/rules.py"
    shutil.copy(chemistries / "lfp.toml", chemistries / "sodium.toml")
    (copy / "devices/acme.py").write_text(BMS)
    rules.write_text(rules.read_text().replace("    # These only warn.", ROW))
    environment = os.environ | {"PYTHONPATH": str(tmp_path)}
    said = subprocess.check_output([sys.executable, "-c", USE], cwd=tmp_path, env=environment)
    lines = [" ".join(line.split()) for line in said.decode().splitlines()]
    assert lines[0] == "4 sodium cells of 10 Ah, on x"
    assert "too_bright V 10 11 9 - 2 s" in lines
    assert lines[-2:] == ["4800", "13.0"]
