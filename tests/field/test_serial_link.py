"""Adapters that move, die, reset their board, or have company."""

import os
import random
import select
import termios

import pytest
import serial

from bms_daemon.devices.own.wire import ResetCause
from bms_daemon.emulator.line import open_line
from bms_daemon.emulator.scenario import Step
from bms_daemon.messages import Relay
from tests.field.rig import BOTH, Rig
from tests.support.loop import Loop
from tests.support.processes import wait_for


def test_two_boards_that_come_back_on_each_others_ports_keep_their_cells(tmp_path):
    rig = Rig(tmp_path, boards=["low", "high"], load_a=10.0)
    with rig.daemon() as daemon:
        with rig.plugged():
            wait_for(lambda: rig.plant.closed == BOTH)
        daemon.wait_for("port lost", count=2)
        rig.plant.apply(Step(cell_error_v={"6": -2.8}))
        with rig.plugged(rig.links[::-1]):
            (trip,) = daemon.wait_for("trip", name="voltage_sensor")
    assert trip["text"].startswith("cell 6 ")


def test_a_link_that_dies_in_mid_charge_shows_no_old_reading_and_counts_nothing():
    loop = Loop(initial_soc=0.5, charger_a=40.0)
    before = loop.run(60)[-1]
    loop.set(silent=True)
    assert loop.until(lambda: loop.status.stale, 10) <= loop.config.board.timeout_s
    loop.run(1)
    assert (loop.plant.closed, loop.plant.current_a) == (Relay.NONE, 0)
    for status in loop.run(600):
        assert (status.current_a, status.pack_v, status.cells_v) == (None, None, ())
        assert status.charge_limit_a.value == status.discharge_limit_a.value == 0
        assert status.estimates.soc == before.estimates.soc
    counted = loop.set(silent=False).run(2)[-1].estimates.soc - 0.5
    assert counted * 100 * 3600 == pytest.approx(loop.plant.charge_as, rel=0.02)


def test_a_scanner_that_probes_our_port_and_its_namesakes_does_not_take_the_link(tmp_path):
    rig = Rig(tmp_path, load_a=10.0)
    with rig.plugged(speed=5, lockstep=False), rig.daemon() as daemon:
        wait_for(lambda: rig.plant.closed == BOTH)
        with (
            open_line(tmp_path / "ttyUSB00", 9600) as other,
            open_line(tmp_path / "ttyUSB10", 9600),
        ):
            serial.Serial(str(rig.links[0]), 2400).close()  # it takes no lock
            daemon.wait_for("another program changed the port's settings")
            commands = rig.emulator.board.commands
            wait_for(lambda: rig.emulator.board.commands > commands + 2)
            assert not select.select([other], [], [], 0)[0]
        port = os.open(rig.links[0], os.O_RDWR | os.O_NOCTTY)
        assert termios.tcgetattr(port)[4] == termios.B115200
        os.close(port)


def test_a_board_that_resets_at_each_opening_is_set_up_and_precharged_again(tmp_path):
    rig = Rig(tmp_path, board='on_silence = "hold"', load_a=10.0)

    def bootloader(line):
        """It drops the outputs, swallows what the host says for 2 s, and leaves junk."""
        wait_for(lambda: select.select([line], [], [], 0)[0])
        rig.emulator.board.reset(ResetCause.EXTERNAL)
        for _ in range(2):
            rig.plant.step(rig.emulator.board.outputs, 1.0)
        os.read(line, 4096)
        os.write(line, random.Random(1).randbytes(300))

    with rig.daemon() as daemon:
        for opening in (1, 2):
            with rig.plugged(first=bootloader):
                daemon.wait_for("relay", opening, name="discharge", text="closed")
    assert len(daemon.lines("the board has reset")) == 1
    assert len(daemon.lines("relay", text="precharging")) == 2
    assert rig.emulator.board.interlock.config.hold_s == rig.config.board.hold_s
    assert rig.plant.worst_inrush_v < 0.1 * rig.plant.pack_v
