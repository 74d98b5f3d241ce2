"""The service's start, stop and threads, when its slow parts are slow or fail."""

import contextlib
import errno
import os
import socket
import threading
import time

import pytest

from bms_daemon.config import load_config
from bms_daemon.emulator.inverter import Inverter
from bms_daemon.emulator.line import open_line
from bms_daemon.errors import InputError
from bms_daemon.outputs import monitors
from bms_daemon.service import client, control_socket
from bms_daemon.service.running import Running
from bms_daemon.service.store import Store
from tests.field.rig import Rig
from tests.support.daemon import emulated_board, write_config
from tests.support.processes import wait_for

QUIET = "[web]\nenabled = false\n"


@contextlib.contextmanager
def looping(running):
    thread = threading.Thread(target=running.daemon.run)
    thread.start()
    try:
        yield
    finally:
        running.daemon.stop()
        thread.join()


def test_with_hold_a_stalled_disk_at_the_stop_does_not_stop_the_inverter(tmp_path):
    can = f'[inverter]\nprofile = "victron"\nport = "{tmp_path}/can"\nheartbeat_s = 0'
    rig, inverter = Rig(tmp_path, board='on_silence = "hold"', more=can, load_a=10.0), Inverter()
    with open_line(tmp_path / "can", 115_200) as line, rig.plugged(), rig.daemon() as daemon:

        def allowed():
            with contextlib.suppress(BlockingIOError):
                os.write(line, inverter.receive(os.read(line, 1 << 16)))
            return inverter.limits.charge_limit_a > 0, inverter.limits.discharge_limit_a > 0

        wait_for(lambda: allowed() == (True, True))
        state = Store(tmp_path / "state", rig.config).path
        wait_for(state.exists)
        os.mkfifo(state.with_suffix(".new"))
        assert daemon.stop() == 0
        wait_for(lambda: not allowed()[0])
        assert allowed() == (False, True)


def test_time_spent_starting_is_not_the_boards_silence(tmp_path):
    path = write_config(tmp_path, board="period_s = 0.5\ntimeout_s = 1.5", more=QUIET)
    with Running(path, load_config(path), None, 0.02) as running:
        time.sleep(1.6)
        running.daemon.run(lambda now_s: running.daemon.stop())  # one turn
        assert running._latest.document() is None


def test_outputs_that_fail_to_restart_leave_the_reload_whole_and_warn(tmp_path, monkeypatch):
    path = write_config(tmp_path, more=QUIET)

    def reload(more, charge_a):
        write_config(tmp_path, more=f"{more}[charge]\nmax_current_a = {charge_a}\n")
        running.reloader.request()
        wait_for(lambda: status().get("charge_limit_a", {}).get("value") == charge_a)

    with emulated_board(path), Running(path, load_config(path), None, 0.02) as running:
        running.reloader.start()
        with looping(running), monkeypatch.context() as patch:
            status = running._status
            patch.setattr(monitors, "Monitors", None)
            reload("[web]\nport = 0\n", 30)
            wait_for(lambda: "dashboard and MQTT are off" in str(status()["warnings"]))
            patch.undo()
            reload("[web]\nport = 0\n", 25)
            wait_for(lambda: running._monitors and status()["warnings"] == [])


def test_the_socket_outlasts_a_failed_accept_and_a_command_that_raises(tmp_path, monkeypatch):
    accept, errors = socket.socket.accept, [OSError(errno.ENFILE, "Too many open files")]

    def failing_once(listener):
        if errors:
            raise errors.pop()
        return accept(listener)

    monkeypatch.setattr(socket.socket, "accept", failing_once)
    commands = {"status": lambda: 1 / 0, "reset": lambda: {"unlatched": []}}
    with control_socket.serving(tmp_path / "s", commands):
        with pytest.raises(InputError, match="ZeroDivisionError"):
            client.ask("status", tmp_path / "s")
        assert client.ask("reset", tmp_path / "s") == {"unlatched": []}
