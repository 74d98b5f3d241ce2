"""The Makefile, as a user runs it."""

import os
import select
import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest

from bms_daemon.devices.own import wire
from bms_daemon.emulator.line import open_line
from firmware.sim.build import BOOTLOADERS, ENVIRONMENT, FIRMWARE, BuildError, make
from firmware.sim.mcu import POWER_ON, RESET_PIN, Mcu
from tests.firmware.host_core import decoded
from tests.support.processes import need


def run_make(folder, *words):
    command = ["make", "--silent", "-C", FIRMWARE, f"BUILD={folder}", *words]
    return subprocess.run(command, env=ENVIRONMENT, capture_output=True, text=True)


def hello_of(sketch):
    mcu = Mcu(sketch, None)
    mcu.run(0.02)
    (hello,) = decoded(mcu.read())
    assert isinstance(hello, wire.Hello)
    return hello.board_id, hello.cells, hello.temperatures


def test_it_builds_every_sketch_without_warnings_and_again_when_a_setting_changes(
    simulator, tmp_path
):
    done = run_make(tmp_path)
    assert (done.returncode, done.stderr) == (0, "")
    assert hello_of(tmp_path / "CellMonitor.hex") == ("monitor", 16, 2)
    assert hello_of(tmp_path / "ImpedanceRig.hex") == ("rig", 0, 1)
    assert hello_of(tmp_path / "CapacitorModule.hex") == ("module", 0, 1)
    run_make(
        tmp_path, f"{tmp_path}/CellMonitor.hex", "BOARD_ID=shed 2-B", "CELLS=7", "THERMISTORS=4"
    )
    assert hello_of(tmp_path / "CellMonitor.hex") == ("shed 2-B", 7, 4)


def test_make_flash_replaces_the_sketch_through_the_bootloader(simulator, tmp_path):
    need("avrdude")
    mcu = Mcu(make("CellMonitor.hex", BOARD_ID="monitor", CELLS=16), make("optiboot.hex"))
    mcu.reset(RESET_PIN)
    mcu.run(0.5)
    words = "flash", "SKETCH=ImpedanceRig", "BOARD_ID=new", f"PORT={tmp_path / 'port'}"
    with open_line(tmp_path / "port", 115_200) as line, ThreadPoolExecutor() as pool:
        flashing = pool.submit(run_make, tmp_path, *words)
        while not flashing.done():  # the chip runs only when spoken to, so it cannot time out
            if select.select([line], [], [], 0.05)[0]:
                mcu.write(os.read(line, 4096))
                mcu.run(0.016)
                os.write(line, mcu.read())
    assert flashing.result().returncode == 0, flashing.result().stderr
    mcu.run(0.1)
    mcu.read()
    mcu.reset(POWER_ON)
    mcu.run(0.02)
    assert [(hello.board_id, hello.cells) for hello in decoded(mcu.read())] == [("new", 0)]


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ({"CELLS": 25}, "CELLS must be 4 to 24"),
        ({"BOARD_ID": "ninechars"}, "a board id has 1 to 8 characters"),
        ({"CELS": 8}, "CELS is not a setting"),
        ({"MAX_FLASH_BYTES": 9000}, "of 9000 bytes allowed"),
    ],
)
def test_a_bad_setting_stops_the_build(simulator, setting, message):
    with pytest.raises(BuildError, match=message):
        make("CellMonitor.hex", **setting)


def build_as_the_ide_does(folder, board):
    """With none of the Makefile's flags: only the two files that docs/firmware.md says to copy."""
    platform = folder / "hardware" / "arduino" / "avr"
    platform.mkdir(parents=True)
    for part in BOOTLOADERS.parent.iterdir():
        if part.name != "platform.local.txt":
            (platform / part.name).symlink_to(part)
    shutil.copy(FIRMWARE / "platform.local.txt", platform)
    library = folder / "libraries" / "BmsBoard"
    shutil.copytree(FIRMWARE, library, ignore=shutil.ignore_patterns("build"))
    command = (
        "arduino-builder -compile -hardware hardware -hardware /usr/share/arduino-builder"
        f" -tools /usr/bin -libraries libraries -fqbn arduino:avr:{board} -build-path"
    )
    (folder / "out").mkdir()
    sketch = library / "examples" / "CapacitorModule" / "CapacitorModule.ino"
    words = [*command.split(), folder / "out", sketch]
    return subprocess.run(words, cwd=folder, capture_output=True, text=True)


def test_it_builds_as_the_ide_does_for_a_nano(simulator, tmp_path):
    done = build_as_the_ide_does(tmp_path, "nano:cpu=atmega328")
    assert done.returncode == 0, done.stderr
    assert hello_of(tmp_path / "out" / "CapacitorModule.ino.hex") == ("module", 0, 1)


@pytest.mark.parametrize(
    ("board", "message"),
    [
        ("mega:cpu=atmega2560", "runs only on an ATmega328P"),
        ("pro:cpu=8MHzatmega328", "needs a 16 MHz clock"),
    ],
)
def test_a_chip_that_it_cannot_run_on_is_refused(simulator, tmp_path, board, message):
    done = build_as_the_ide_does(tmp_path, board)
    assert done.returncode != 0
    assert message in done.stderr


def test_the_core_compiles_for_the_h8_and_needs_only_its_port(tmp_path):
    need("make"), need("h8300-hms-gcc"), need("h8300-hms-nm")
    done = run_make(tmp_path, "h8")
    assert (done.returncode, done.stderr) == (0, "")
    listing = subprocess.check_output(["h8300-hms-nm", "-g", *tmp_path.glob("h8/*.o")], text=True)
    symbols = [line.split()[-2:] for line in listing.splitlines() if " " in line]
    needed = {name for kind, name in symbols if kind == "U"}
    needed -= {name for kind, name in symbols if kind != "U"}
    port = ("receive", "send", "storage_ready", "storage_read", "storage_write")
    runtime = {"_memcpy", "___mulsi3", "___divsi3", "___modsi3"}  # so no heap and no floats
    assert needed == {f"_bms_port_{name}" for name in port} | runtime
