"""`bmsd run` as systemd and its user meet it: notification, reload, status, reset and restarts."""

import contextlib
import json
import signal
import socket
import stat

import pytest

from bms_daemon.emulator.scenario import Step
from bms_daemon.messages import Relay
from tests.support.daemon import daemon, emulated_board, write_config
from tests.support.processes import PATIENCE_S, bmsd, wait_for

QUIET = "[web]\nenabled = false\n"
CAPACITORS = 'chemistry = "lic"\ncells = 4\ncapacitance_f = 1000'  # the quickest to compile
SAVING = QUIET + '[service]\nstate_dir = "state"\n'


@pytest.fixture
def systemd(tmp_path, monkeypatch):
    """Waits for a line on the notification socket."""
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(str(tmp_path / "notify"))
        manager.settimeout(PATIENCE_S)
        monkeypatch.setenv("NOTIFY_SOCKET", str(tmp_path / "notify"))
        monkeypatch.setenv("WATCHDOG_USEC", "4000000")

        def hear(line):
            while line not in (lines := manager.recv(1000).decode().split("\n")):
                pass
            return lines

        yield hear


def status():
    return json.loads(bmsd("status", "--json").stdout)


def test_it_reports_ready_and_feeds_the_watchdog_while_it_waits_for_a_port(tmp_path, systemd):
    with daemon(write_config(tmp_path, more=QUIET)) as running:
        for line in ("READY=1", "WATCHDOG=1", "WATCHDOG=1"):
            systemd(line)
        assert running.lines("cannot open the port")
        running.process.terminate()
        systemd("STOPPING=1")
        assert running.process.wait(PATIENCE_S) == 0


def test_a_reload_takes_new_limits_with_no_relay_opening_and_refuses_a_bad_file(tmp_path, systemd):
    config = write_config(tmp_path, more=QUIET)
    with emulated_board(config) as emulator, daemon(config, "--initial-soc", "0.5") as running:
        wait_for(lambda: emulator.plant.current_a == 20)
        relay_events, before = len(running.lines("relay")), emulator.board.interlock.config

        def reload(**changes):
            write_config(tmp_path, **changes)
            running.process.send_signal(signal.SIGHUP)
            systemd("RELOADING=1")
            return systemd("READY=1")

        lower = "[charge]\nmax_current_a = 15\n[hard_limits]\nmax_c = 62\n[web]\nport = 0\n"
        assert "STATUS=" in reload(more=lower)
        (line,) = running.wait_for("reloaded")
        assert line["changed"]["charge.max_current_a"] == "50.0 -> 15.0"
        wait_for(lambda: emulator.plant.current_a == 15)
        assert emulator.board.interlock.config.limits != before.limits

        assert "refused" in reload(more="[charge]\nmax_curent_a = 5\n")[1]
        reload(more=lower, board="baud = 9600")
        typo, wiring = running.wait_for("reload refused; the old config stays", 2)
        assert "max_curent_a" in typo["cause"]
        assert "restart is needed to change board.baud" in wiring["cause"]
        found = status()
        assert found["charge_limit_a"]["value"] == 15
        wait_for(lambda: "reload was refused" in status()["summary"])
        assert found["strings"][0]["estimates"]["soc_sigma"] < 0.04
        assert len(running.lines("relay")) == relay_events
        assert not running.lines("trip")


def test_a_sighup_during_the_start_is_not_lost(tmp_path):
    config = write_config(tmp_path, more=QUIET)
    with emulated_board(config) as emulator, daemon(config) as running:
        running.wait_for("starting")
        write_config(tmp_path, more=QUIET + "[charge]\nmax_current_a = 15\n")
        running.process.send_signal(signal.SIGHUP)
        wait_for(lambda: emulator.plant.current_a == 15)


def test_with_a_cold_cache_it_protects_first_and_the_estimators_join_later(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    config = write_config(tmp_path, CAPACITORS, more=QUIET)
    with emulated_board(config), daemon(config) as running:
        running.wait_for("the estimators have joined")
        running.wait_for("relay", name="discharge", text="closed")
        events = [line["event"] for line in running.lines()]
        assert events.index("ready") < events.index("the estimators have joined")
        wait_for(lambda: "compiling" not in bmsd("status", "--json").stdout)
        assert not running.lines("trip")


def test_check_compiles_all_that_a_start_needs(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    config = write_config(tmp_path, CAPACITORS, more=QUIET)
    bmsd("check", "--compile", config)
    with daemon(config) as running:
        running.wait_for("ready")
        assert not running.lines("compiling the estimators; protection has started")


def test_a_latch_survives_a_kill_and_only_reset_clears_it(tmp_path, own_socket):
    config = write_config(tmp_path, more=SAVING + "[faults.discharge_overcurrent]\nlatch_after = 1")
    with emulated_board(config) as emulator:
        with daemon(config) as first:
            wait_for(lambda: emulator.plant.current_a == 20)
            assert bmsd("status").stdout.startswith("All is well\n")
            assert bmsd("reset").stdout == "No fault was latched.\n"
            assert stat.S_IMODE(own_socket.stat().st_mode) == 0o660
            assert "in use by another bmsd" in bmsd("run", "--config", config, status=2).stderr
            emulator.plant.apply(Step(charger_a=0.0, load_a=140.0, obey_limits=False))
            first.wait_for("trip", name="discharge_overcurrent")
            wait_for(lambda: any("discharge_overcurrent" in text for text in saved(tmp_path)))
        emulator.plant.apply(Step(load_a=10.0, obey_limits=True))
        with daemon(config, log="second.log") as second:
            second.wait_for("status")
            started_s = emulator.plant.time_s
            wait_for(lambda: emulator.plant.time_s > started_s + 100)
            assert Relay.DISCHARGE not in emulator.plant.closed
            assert "then run `bmsd reset`" in bmsd("status").stdout
            assert status()["charged_wh"] > 0
            assert "Unlatched discharge_overcurrent" in bmsd("reset").stdout
            wait_for(lambda: Relay.DISCHARGE in emulator.plant.closed)


def saved(folder):
    with contextlib.suppress(FileNotFoundError):  # caught between the two renames
        yield from (path.read_text() for path in folder.glob("state/state-*.json"))


def test_a_disk_that_refuses_raises_a_warning_and_protection_goes_on(tmp_path):
    (tmp_path / "state").write_text("a file is in the way")
    config = write_config(tmp_path, more=SAVING)
    with emulated_board(config) as emulator, daemon(config) as running:
        wait_for(lambda: emulator.plant.current_a == 20)
        wait_for(lambda: "the state cannot be saved" in str(status()["warnings"]))
        emulator.plant.apply(Step(charger_a=90.0, obey_limits=False))
        running.wait_for("trip", name="charge_overcurrent")


def test_the_socket_outlasts_bad_clients_and_a_second_daemon(tmp_path, own_socket):
    assert f"no daemon listens on {own_socket}" in bmsd("status", status=2).stderr
    config = write_config(tmp_path, more=QUIET)
    with daemon(config) as first, socket.socket(socket.AF_UNIX) as silent:
        first.wait_for("trip", name="stale_data")
        silent.connect(str(own_socket))
        for request in (b"\xff\n", b"[]\n", b'{"command": "close"}\n', b'{"command": []}\n'):
            with socket.socket(socket.AF_UNIX) as client:
                client.connect(str(own_socket))
                client.sendall(request)
                assert "status, reset" in json.loads(client.recv(1000))["error"]
        with daemon(config, log="second.log") as second:
            (line,) = second.wait_for("no socket for status and reset")
            assert line["cause"] == "another daemon listens there"
            second.wait_for("ready")
            assert second.stop() == 0
        assert bmsd("status").stdout.startswith("No data from the board\n")


def test_ports_names_the_board_on_the_port_that_is_picked(tmp_path):
    config = write_config(tmp_path)
    with emulated_board(config) as emulator:
        found = bmsd("ports", tmp_path / "board").stdout
        assert emulator.board.interlock.outputs == 0
    assert "4 cells" in found and 'kind = "bmsd"' in found
    assert "No such file" in bmsd("ports", tmp_path / "none", status=2).stderr
