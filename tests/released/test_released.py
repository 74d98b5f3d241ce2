"""What each release offered and stored still works. Its folder holds what it wrote."""

import json
import shutil
from pathlib import Path

import pytest

from bms_daemon.bank.supervisor import Supervisor
from bms_daemon.bank.switchboard import Switchboard
from bms_daemon.cells.files import load_cell
from bms_daemon.common.tables import merged, read_toml
from bms_daemon.config import load_config
from bms_daemon.config.strings import strings_of
from bms_daemon.emulator import load_scenario
from bms_daemon.service.keeper import Keeper
from tests.released.surface import surface
from tests.support.processes import bmsd

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/surface.txt"))


@pytest.fixture(params=RELEASES, ids=lambda path: path.name)
def stored(request, tmp_path):
    return Path(shutil.copytree(request.param, tmp_path / "stored"))


def test_every_public_name_is_still_offered(stored, tmp_path):
    released = set((stored / "surface.txt").read_text().splitlines())
    assert len(released) > 500
    assert released - surface(tmp_path) == set()


def test_its_config_and_scenario_open(stored):
    config = load_config(stored / "pack.toml")
    assert (config.pack.cells, config.faults.pack_overvoltage.trip_v) == (4, 14.6)
    assert load_scenario(stored / "scenario.toml", config).step[1].welded == ["charge"]


def test_its_cell_file_opens(stored):
    cell, table = load_cell(stored / "cell.toml"), read_toml(stored / "cell.toml")
    assert list(cell.charge_ocv_v) == table["rest"]["charge_v"]
    assert list(cell.dynamics.activation_k) == table["dynamics"]["activation_k"]


def test_its_ageing_tables_open(stored):
    tables = merged(read_toml(stored / "ageing.toml"), read_toml(stored / "relaxation.toml"))
    assert len(load_config(stored / "pack.toml", tables).ageing.relaxation.lines) == 3
    forecast = "forecast", "--ageing", stored / "ageing.toml", "--temperature", 25, "--soc", 1
    assert "20.8 %" in bmsd(*forecast).stdout


def test_its_state_is_restored_whole(stored):
    (path,) = stored.glob("state/state-*.json")
    saved, config = json.loads(path.read_text())["state"], load_config(stored / "pack.toml")
    supervisor = Supervisor(strings_of(config))
    Keeper(path.parent, config, supervisor).close()
    now = supervisor.state()
    assert (supervisor.latched, now["energy_wh"]) == (["charge_relay_welded"], saved["energy_wh"])
    before, after = (state["strings"][0]["soc"] for state in (saved, now))
    assert after["cells"][0] == pytest.approx(before["cells"][0], abs=0.1)
    for learnt in ("shrink", "resistance"):
        assert after["model"][learnt][0] == pytest.approx(before["model"][learnt][0])


@pytest.mark.parametrize(("name", "options"), [("rows", ()), ("events", ("--events",))])
def test_its_history_is_exported_as_it_was(stored, name, options):
    now = bmsd("export", "--config", stored / "pack.toml", *options).stdout.splitlines()
    for line in (stored / f"{name}.csv").read_text().splitlines():
        assert any(new.startswith(line) for new in now), line


def test_what_its_board_sent_is_understood(stored):
    host = Switchboard([spec.boards for spec in strings_of(load_config(stored / "pack.toml"))])
    _, [(_, sample)] = host.feed(0, bytes.fromhex((stored / "board.hex").read_text()), 0.0)
    assert sample.cells_v == pytest.approx((3.235,) * 4, abs=0.003)
    assert sample.temperatures_c == pytest.approx((25, 25), abs=0.5)
