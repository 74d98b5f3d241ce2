"""`bmsd setup` on emulated lines."""

import functools
import io
import socket

import pytest

from bms_daemon.cli.setup import setup
from bms_daemon.commissioning import identify as identifying
from bms_daemon.commissioning.identify import Found, identify
from bms_daemon.commissioning.setup.dialogue import Dialogue
from bms_daemon.commissioning.setup.interview import interview
from bms_daemon.common.textfile import parse_toml
from bms_daemon.config import load_config, make_config
from bms_daemon.emulator import Emulator, make_scenario
from bms_daemon.errors import InputError
from bms_daemon.settings.outputs import Web
from tests.support.loop import profile
from tests.support.other_boards import ADDRESSED, BMSS, running
from tests.support.processes import wait_for


@pytest.fixture
def set_up(tmp_path, monkeypatch):
    """Gives the config that is written for an emulated one, with these answers or with --yes."""
    link, out = tmp_path / "line", tmp_path / "pack.toml"
    monkeypatch.setattr(identifying, "ADDRESSES", 2)

    def run(config, answers=None, scenario=None, ports=(str(link),)):
        def patiently(port):
            talks = config.device.has_clock or config.lines
            return wait_for(lambda: identify(port, 60 if talks else 0.001, 0.03))

        monkeypatch.setattr(identifying, "identify", patiently)
        monkeypatch.setattr("sys.stdin", io.StringIO("".join(f"{a}\n" for a in answers or ())))
        emulator = Emulator(config, make_scenario(scenario or {}, config))
        with running(emulator, link, speed=20 if config.device.has_clock or config.lines else 1):
            setup(list(ports), yes=answers is None, out=out)
        assert not getattr(emulator.board, "writes", 0)
        return load_config(out)

    return run


@pytest.mark.parametrize("kind", BMSS + ADDRESSED)
def test_each_kind_of_bms_tells_its_cells_and_capacity(kind, set_up):
    true = profile(kind, pack={"cells": 8, "capacity_ah": 230})
    found = set_up(true)
    assert (found.board.kind, found.board.baud, found.pack) == (kind, true.board.baud, true.pack)
    assert (found.charge.max_current_a, found.board.switch_fets) == (115, False)


@pytest.mark.parametrize(
    "name", ["nmc", "lead-acid", "lic", "cell-monitor", "impedance-rig", "capacitor-module"]
)
def test_our_boards_get_their_gains_and_relays(name, set_up):
    found = set_up(true := profile(name))
    assert (found.pack.chemistry, found.pack.cells) == (true.pack.chemistry, true.pack.cells)
    assert (found.sensors, found.relays) == (true.sensors, true.relays)


def test_a_sketchs_columns_are_found(set_up):
    found = set_up(true := profile("lines"))
    assert found.lines == true.lines.model_copy(update={"time_s": None, "fields": 7})


def test_a_guessed_chemistry_is_said_and_marked(set_up, tmp_path, capfd):
    found = set_up(profile("jbd"))
    assert (found.pack.cells, found.pack.capacity_ah) == (16, 100)
    assert "check before you charge: pack.chemistry.\n" in capfd.readouterr().out
    assert '"lfp"       # ASSUMED' in (tmp_path / "pack.toml").read_text()


def test_answers_are_taken_as_people_type_them_and_asked_again_if_unusable(set_up):
    answers = [
        *("deye", "Pylontech", ""),
        *("NMC", "", "lfp"),  # a higher voltage than the cells suggest needs a yes
        *("nan", "1,000", "102,5 Ah", "9000", "40A", ""),
        *("", "Y", "yes"),  # only the fitted temperature sensor, the FETs, the dashboard
        *("mqtt://x", "broker.invalid", 'o"k\\', ""),
    ]
    found = set_up(profile("jbd"), answers, {"step": [{"probe_faults": {"2": "open"}}]})
    assert (found.inverter.profile, found.inverter.port) == ("pylontech", "can0")
    assert (found.pack.chemistry, found.pack.capacity_ah) == ("lfp", 102.5)
    assert (found.charge.max_current_a, found.board.probes) == (40, [1])
    assert (found.board.switch_fets, found.web.host) == (True, "0.0.0.0")
    assert found.mqtt.username == 'o"k\\'


def test_a_file_is_replaced_only_when_asked_and_even_then_kept(set_up, tmp_path):
    (out := tmp_path / "pack.toml").write_text("mine")
    for answers in (None, [""], ["yes", "none"]):  # the last breaks off half way
        with pytest.raises(InputError, match=r"left alone|nothing was written"):
            set_up(profile("jbd"), answers)
        assert out.read_text() == "mine"
    set_up(profile("jbd"), ["yes", *[""] * 10])
    assert (tmp_path / "pack.toml.old").read_text() == "mine"


def test_without_a_port_each_is_tried_but_a_console(set_up, tmp_path, machine, capfd):
    name = machine("dev/serial/by-id/usb-Acme_77-if00", link_to=tmp_path / "line")
    machine("dev/ttySC0", "")
    machine("proc/cmdline", "console=ttySC0,115200 rootwait")
    assert set_up(profile("jbd"), ports=()).board.port == str(name)
    assert "ttySC0 has a login console" in capfd.readouterr().out


def test_a_port_that_cannot_be_opened_says_why(tmp_path):
    with pytest.raises(InputError, match=r"cannot open .*/gone: No such file"):
        setup([str(tmp_path / "gone")], yes=True, out=tmp_path / "pack.toml")


def bms(cell_mv, address=None, kind="jbd", capacity_ah=100):
    report = {"cells_mv": [cell_mv] * 4, "temperatures_c": [20.0]}
    return identifying.Member(kind, 9600, address, 4, capacity_ah, report)


def config_for(**ports):
    draft = interview(Dialogue(takes_defaults=True), ports)
    return make_config(parse_toml(draft.text()))


line = functools.partial(Found, "", 9600, 4, "")


def test_the_default_is_the_chemistry_with_the_lowest_ceiling_that_fits():
    for cell_mv, chemistry in ((2900, "lfp"), (3640, "lfp"), (3800, "nmc"), (4700, "lnmo")):
        assert config_for(a=line(members=(bms(cell_mv),))).pack.chemistry == chemistry
    with pytest.raises(InputError, match="no default for “Chemistry"):
        config_for(a=line(members=(bms(2300),)))


def test_several_addresses_ports_and_a_shunt_make_a_bank():
    rack = line(members=(bms(3300, 1, "pace"), bms(3310, 2, "jk-pb", 280)))
    config = config_for(a=rack, b=Found("shunt", 19_200, None, "a shunt"))
    assert [
        (o.board.kind, o.board.address, o.board.baud, o.pack.capacity_ah) for o in config.each
    ] == [
        ("pace", 1, 9600, 100),
        ("jk-pb", 2, 9600, 280),
    ]
    assert (config.board.ports, config.shunt.port) == (["a"], "b")
    assert config_for(a=rack, c=line(members=(bms(3300),))).board.ports == ["a", "c"]


def test_the_dashboard_gets_another_port_if_the_usual_one_is_taken(monkeypatch):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        usual = Web(port=taken.getsockname()[1])
        monkeypatch.setattr("bms_daemon.commissioning.setup.interview.Web", lambda: usual)
        assert usual.port < config_for(a=line(members=(bms(3300),))).web.port < usual.port + 20
