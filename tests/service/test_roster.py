"""Saved state through edits of the config, by way of the real file."""

import shutil
from pathlib import Path

import pytest

from bms_daemon.bank.supervisor import Supervisor
from bms_daemon.common.state import Downtime
from bms_daemon.config import load_config, make_config
from bms_daemon.config.strings import strings_of
from bms_daemon.messages import Sample
from bms_daemon.service.keeper import Keeper

RELEASED = Path(__file__).parent.parent / "released/629b45a"
LATCH = "charge_relay_welded"


def config_of(pack=None, **strings):
    """Each string is its address and its capacity."""
    tables = {
        name: {"board": {"address": address}, "pack": {"capacity_ah": capacity_ah}}
        for name, (address, capacity_ah) in strings.items()
    }
    top = {"chemistry": "lfp", "cells": 4, "capacity_ah": 100} | (pack or {})
    board = {"kind": "jk-pb", "port": "x"}
    return make_config(
        {"pack": top, "board": board, "strings": tables, "anode": {"enabled": False}}
    )


def run(folder, config, socs=(), state=None):
    """One life of the daemon. Gives each string's number and SOC, to the nearest tenth."""
    supervisor = Supervisor(strings_of(config))
    keeper = Keeper(folder, config, supervisor)
    if state:
        supervisor.restore(state, Downtime())
    for pack, soc in zip(supervisor.packs, socs, strict=False):
        pack.start_from(soc, 0.01)
    sample = Sample(time_s=0.0, current_a=0.0, cells_v=(3.29,) * 4, temperatures_c=(25.0,))
    for index in range(len(supervisor.packs)):
        _, overview = supervisor.step(index, sample)
    keeper(overview)
    keeper.close()
    estimates = (status.estimates for status in overview.strings)
    known = [round(own.soc, 1) if own.soc_sigma < 0.1 else None for own in estimates]
    return list(zip(overview.numbers, known, strict=True)), supervisor


@pytest.fixture(autouse=True)
def no_downtime(monkeypatch):
    monkeypatch.setattr("bms_daemon.service.keeper.AFTER_A_REBOOT_S", 1.0)


def test_a_bank_grows_shrinks_and_is_renamed_and_each_pack_keeps_its_own(tmp_path):
    assert run(tmp_path, config_of(), [0.4])[0] == [(1, 0.4)]
    assert run(tmp_path, config_of(big=(2, 280), old=(1, 100)), [0.6])[0] == [(2, 0.6), (1, 0.4)]
    assert run(tmp_path, config_of(new=(3, 100), big=(2, 280)))[0] == [(3, None), (2, 0.6)]
    back = config_of(old=(4, 100), large=(2, 280), new=(3, 100))
    assert run(tmp_path, back)[0] == [(1, 0.4), (2, 0.6), (3, None)]


@pytest.mark.parametrize("edit", [{"capacity_ah": 90}, {"name": "../new"}], ids=str)
def test_an_edit_keeps_totals_and_latches_and_undoing_it_brings_the_rest_back(tmp_path, edit):
    shutil.copytree(RELEASED, tmp_path, dirs_exist_ok=True)
    folder, path = tmp_path / "state", tmp_path / "pack.toml"
    (stored,) = folder.glob("state-*.json")
    before = stored.read_bytes()
    _, edited = run(folder, load_config(path, {"pack": edit}))
    assert edited.latched == [LATCH]
    assert sum(edited.state()["energy_wh"]) > 0
    (folder / "fresh").mkdir()
    shutil.copy(stored, folder / "fresh")
    _, unedited = run(folder / "fresh", load_config(path))
    _, undone = run(folder, load_config(path))
    learnt = [
        s.state()["strings"][0]["soc"]["model"]["resistance"][0] for s in (edited, undone, unedited)
    ]
    assert learnt[0] != learnt[1] == pytest.approx(learnt[2])
    assert (undone.latched, stored.read_bytes()) == ([LATCH], before)


def test_a_strings_new_capacity_resets_only_what_it_had_learnt(tmp_path):
    run(tmp_path, config_of(a=(1, 100), b=(2, 100)), [0.4, 0.6], {"energy_wh": [7.0, 5.0]})
    found, supervisor = run(tmp_path, config_of(a=(1, 100), b=(2, 120)))
    assert (found, supervisor.state()["energy_wh"]) == ([(1, 0.4), (2, None)], [7, 5])
