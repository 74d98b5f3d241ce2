"""`bmsd doctor` names each planted fault, and passes a healthy installation."""

import json
import os
import shutil
import socket
import time
from dataclasses import asdict
from types import SimpleNamespace

import pytest
import serial
import typer

from bms_daemon.cli.doctor import doctor
from bms_daemon.cli.install import install
from bms_daemon.commissioning.doctor import connections
from bms_daemon.commissioning.doctor.current import sign_finding
from bms_daemon.commissioning.doctor.examination import Examination
from bms_daemon.commissioning.setup.draft import Draft
from bms_daemon.common.tables import merged
from bms_daemon.config import make_config
from bms_daemon.config.strings import strings_of
from bms_daemon.emulator import Emulator, make_scenario
from bms_daemon.emulator.line import open_line
from bms_daemon.outputs.document import document
from bms_daemon.outputs.trail import Point, Trail
from tests.support.broker import Broker, free_port
from tests.support.daemon import daemon
from tests.support.loop import Loop, profile
from tests.support.other_boards import TimedLoop, running
from tests.support.processes import wait_for

SLCAN = {"profile": "pylontech", "port": "CAN"}
SOCKETCAN = {"inverter": {"profile": "victron", "port": "can0"}}


@pytest.fixture
def site(tmp_path, monkeypatch, capfd):
    """A JBD on a pty. `check` takes how the file, and how the real thing, differ from `table`."""
    monkeypatch.setattr(connections, "LISTEN_S", 0.3)
    line, can = tmp_path / "line", tmp_path / "can"
    table = {
        "pack": {"chemistry": "lfp", "cells": 4, "capacity_ah": 100},
        "board": {"kind": "jbd", "port": str(line), "period_s": 0.5},
        "web": {"port": 0},
        "service": {"state_dir": str(tmp_path / "state")},
    }

    def write(own, file=tmp_path / "pack.toml"):
        (draft := Draft()).add(merged(table, own))
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(draft.text().replace('"CAN"', f'"{can}"'))
        return file

    def examine(file, **options):
        capfd.readouterr()
        with pytest.raises(typer.Exit) as end:
            doctor(file, **options)
        return end.value.exit_code, " ".join(capfd.readouterr().out.split())

    def emulated(true=None, step=None):
        config = make_config(merged(table, true or {}))
        return Emulator(config, make_scenario({"step": [step or {}]}, config))

    def check(own=None, true=None, step=None, file=None, **options):
        emulator = emulated(true, step)
        emulator.advance()
        with running(emulator, line, can, speed=10):
            found = examine(file or write(own or {}), **{"watch": 0} | options)
        assert not getattr(emulator.board, "writes", 0)
        assert not emulator.inverter.frames
        return found

    return SimpleNamespace(**locals())


def named(found, text):
    status, said = found
    problems = [part.split(" ok ")[0].split(" note ")[0] for part in said.split("PROBLEM")[1:]]
    assert any(text in problem and "Remedy: " in problem for problem in problems), said
    return status == 1


@pytest.mark.parametrize("kind", ["bmsd", "jbd", "daly", "jk", "jk-pb", "pace", "pylontech"])
def test_a_healthy_stopped_installation_passes(kind, site):
    board = {"board": {"kind": kind, "period_s": 1}}
    status, said = site.check(board, board)
    assert (status, "they fit the config" in said) == (0, True), said


OURS = {"board": {"kind": "bmsd"}}
QUICK = {"timeout_s": 1.5}
PLANTED = {
    "pack.cellz: unknown key": {"own": {"pack": {"cellz": 4}}},
    "gone: No such file": {"own": {"board": {"port": "/nonexistent/gone"}}},
    "is not a serial port": {"own": {"board": {"port": __file__}}},
    "no readings come from a Daly": {"own": {"board": {"kind": "daly"} | QUICK}},
    "measures 4 cells, but pack.cells is 5": {"own": {"pack": {"cells": 5}}},
    "measures 4 cells, but the config gives it 5": {
        "own": {"pack": {"cells": 5}, "board": {"kind": "bmsd"} | QUICK},
        "true": OURS,
    },
    "set to 100 Ah, but pack.capacity_ah is 280": {"own": {"pack": {"capacity_ah": 280}}},
    "look like lfp, but pack.chemistry is nmc": {"own": {"pack": {"chemistry": "nmc"}}},
    "look like nmc, but pack.chemistry is lfp": {"true": {"pack": {"chemistry": "nmc"}}},
    "thermistor: ": {"step": {"probe_faults": {"2": "open"}}},
    "charge_undertemperature: -": {"step": {"ambient_c": -5}},
    "total differs": {"own": OURS | {"sensors": {"pack": {"gain_v": 0.0011}}}, "true": OURS},
    "with no charge relay": {"own": OURS | {"relays": {"charge": 0}}, "true": OURS},
    "an inverter has one battery port": {"own": OURS | {"inverter": SLCAN}, "true": OURS},
    "there is no CAN interface can0": {"own": SOCKETCAN},
    "is not a folder": {"own": {"service": {"state_dir": f"{__file__}/state"}}},
}


@pytest.mark.parametrize("text", PLANTED)
def test_a_planted_fault_is_named_with_a_remedy(text, site):
    assert named(site.check(**PLANTED[text]), text)


def test_a_port_that_is_taken_forbidden_or_a_console(site, machine, monkeypatch):
    file = site.write({})
    with open_line(site.line, 9600) as far_end:
        with serial.Serial(str(site.line), exclusive=True):
            assert named(site.examine(file), "in use by another program")
        with monkeypatch.context() as patch:  # root may open anything
            patch.setattr(
                os, "access", lambda path, _: path != str(site.line) and os.path.lexists(path)
            )
            assert named(site.examine(file), "dialout")
        machine("dev/serial0", link_to=site.line)
        machine("proc/cmdline", "console=serial0,115200 console=tty1")
        assert named(site.examine(file), "login console")
        with pytest.raises(BlockingIOError):
            os.read(far_end, 1)


def test_the_installed_config_is_judged_by_the_services_rights(site, tmp_path):
    install(site.write({}), tmp_path / "root")
    found = site.check(file=tmp_path / "root/etc/bmsd/pack.toml")
    assert named(found, "the service has no permission")
    assert named(found, "DeviceAllow=char-pts")


@pytest.mark.parametrize(
    ("flags", "details", "text"),
    [
        ("0x80", "", "can0 is down"),
        ("0xc1", "can state ERROR-ACTIVE\n bitrate 250000 sample-point 0.875", "250000 bit/s"),
        ("0xc1", "can state ERROR-PASSIVE\n bitrate 500000", "nothing acknowledges"),
    ],
)
def test_a_can_interface_that_is_not_ready(flags, details, text, site, machine):
    machine("sys/class/net/can0/type", "280\n")
    machine("sys/class/net/can0/flags", flags)
    machine("ip", details)
    assert named(site.check(SOCKETCAN), text)


def test_the_inverter_and_a_second_battery_are_heard(site, monkeypatch):
    monkeypatch.setattr("bms_daemon.emulator.inverter.HEARTBEAT", b"t305100\rt351100\r")
    assert wait_for(lambda: "inverter answers" in site.check({"inverter": SLCAN})[1])
    assert wait_for(lambda: "another battery" in site.check({"inverter": SLCAN})[1])


def test_a_broker_that_accepts_refuses_or_is_away(site, tmp_path):
    strict = free_port()
    with Broker(tmp_path, f"listener {strict} 127.0.0.1\nallow_anonymous false\n") as broker:
        mqtt = {"host": "127.0.0.1", "port": broker.port}
        assert "broker accepts" in site.check({"mqtt": mqtt})[1]
        assert named(site.check({"mqtt": mqtt | {"port": strict}}), "refused: Not authorized")
        assert broker.messages == [("ready", "yes")]
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        away = {"mqtt": mqtt | {"port": deaf.getsockname()[1]}}
        assert named(site.check(away), "Connection refused")


def test_a_full_disk_a_clock_in_the_past_and_a_taken_dashboard_port(site, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=3e6))
    with socket.create_server(("127.0.0.1", 0)) as taken:
        file = site.write({"web": {"port": taken.getsockname()[1]}})
        os.utime(file, (time.time() + 86_400,) * 2)
        found = site.check(file=file)
    for text in ("nearly full", "the clock says", "Address already in use"):
        assert named(found, text)


def test_a_running_daemon_is_asked_and_an_edit_that_it_lacks_is_named(site, tmp_path):
    file, emulator = site.write({"inverter": SLCAN}), site.emulated(step={"load_a": 20})
    with running(emulator, site.line, site.can), daemon(file) as process:
        process.wait_for("board identified")
        said = wait_for(lambda: (found := site.examine(file, watch=0.2))[0] == 0 and found[1])
        assert "runs with this config" in said
        assert "the inverter answers" in said
        site.write({"inverter": SLCAN, "charge": {"max_current_a": 20}})
        assert named(site.examine(file, watch=0), "charge.max_current_a")


def lived(name, steps, **tables):
    """The problems in what a daemon has seen, after each (seconds, conditions)."""
    config = profile(name, anode={"enabled": False}, **tables)
    loop, trail = (Loop if config.device.has_clock else TimedLoop)(config), Trail()
    step = loop.session.supervisor.step

    def noting(*args):
        command, overview = step(*args)
        trail(overview)
        return command, overview

    loop.session.supervisor.step = noting
    for seconds, conditions in steps:
        loop.set(**conditions).run(seconds)
    return config, trail, loop


@pytest.mark.parametrize(
    ("name", "load_a", "lag_s"), [("jbd", 30, 0), ("jk", 30, 6), ("lead-acid", 3, 0), ("lic", 2, 0)]
)
@pytest.mark.parametrize(("gain", "verdict"), [(1, "ok"), (-1, "problem")])
def test_the_sign_is_judged_by_the_voltage(name, load_a, lag_s, gain, verdict):
    first = {"load_a": 0, "charger_a": 0, "current_gain": gain, "current_lag_s": lag_s}
    config, trail, _ = lived(name, [(15, first), (60, {"load_a": load_a})])
    points = [Point(*point) for point in trail.document()["trails"]["0"]["points"]]
    assert sign_finding(strings_of(config)[0], points).verdict == verdict


@pytest.mark.parametrize(("current_a", "verdict"), [(36, "problem"), (-36, "note"), (0, "note")])
def test_a_steady_current_is_judged_only_by_a_gauge_that_contradicts_it(current_a, verdict):
    points = [Point(s, current_a, 53.0 - s / 1e3, 50 - s / 100) for s in range(8)]
    assert sign_finding(strings_of(profile("jbd"))[0], points).verdict == verdict


@pytest.mark.parametrize(
    ("conditions", "text"),
    [
        ({"charger_a": 80}, None),
        ({"charger_a": 58, "obey_limits": False}, "not obey the charge current limit (CCL)"),
        ({"load_a": 118, "obey_limits": False}, "not obey the discharge current limit (DCL)"),
        ({"welded": ["charge"], "cell_error_v": {"2": 0.4}}, "Then run `bmsd reset`"),
        ({"damaged_frames": 0.2}, "frames were damaged or lost"),
    ],
)
def test_what_only_a_running_daemon_can_show(conditions, text, site):
    config, trail, loop = lived("lfp", [(10, {}), (80, conditions)], board={"port": str(site.line)})
    seen = trail.document() | {
        "settings": config.model_dump(mode="json"),
        "status": document(loop.overview),
        "link": asdict(loop.session.switchboard.counters),
        "state_dir": None,
        "has_dashboard": True,
    }
    with open_line(site.line, 9600):
        findings = list(Examination(site.write({}), config, seen, 0))
    problems = [f"{f.text} {f.remedy}" for f in findings if f.verdict == "problem"]
    assert any(text in problem for problem in problems) if text else not problems, findings
    assert text or any("has kept to the limits" in finding.text for finding in findings)


def test_a_bundle_holds_no_secret(site, tmp_path, machine):
    (password := tmp_path / "word").write_text("hunter2")
    jk, out = {"board": {"kind": "jk"}}, tmp_path / "bundle.json"
    with Broker(tmp_path) as broker:
        mqtt = {"host": "localhost", "port": broker.port, "username": "alice"}
        file = site.write(jk | {"mqtt": mqtt | {"password_file": str(password)}})
        file.write_text(file.read_text() + "# the password is hunter2\n")
        site.check(true=jk, file=file, bundle=out)
    assert json.loads(out.read_text())["trails"]["0"]["last"]["cells_v"]
    texts = [out.read_text()]
    log = {"event": "reloaded", "changed": {"mqtt.username": "alice -> bob"}}, {"event": "ready"}
    machine("journalctl", "\n".join(["hunter2", *map(json.dumps, log)]))
    for mistake in ("password = hunter2", 'host = "mqtt://alice:hunter2@localhost"'):
        out.unlink()
        site.examine(machine("etc/bmsd/pack.toml", f"[mqtt]\n{mistake}"), bundle=out)
        texts.append(out.read_text())
        assert '"ready"' in texts[-1]
    for secret in ("hunter2", "alice", "localhost", "s3cr3t"):
        assert secret not in "".join(texts)
