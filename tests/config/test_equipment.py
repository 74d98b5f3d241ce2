"""Configs for other makers' boards and for inverters."""

import pytest

from bms_daemon.config import make_config
from bms_daemon.config.describe import describe
from bms_daemon.errors import InputError
from tests.support.loop import profile

SMA = {"profile": "sma", "port": "can0"}


def test_one_key_is_enough_for_a_bms():
    pack = {"chemistry": "lfp", "cells": 8, "capacity_ah": 280}
    config = make_config({"pack": pack, "board": {"kind": "JBD", "port": "p"}})
    assert (config.board.kind, config.board.baud, config.board.switch_fets) == ("jbd", 9600, False)
    assert not config.relays.numbers


@pytest.mark.parametrize("kind", ["jbd", "daly", "jk", "lines"])
def test_check_says_what_is_lost(kind):
    text = "\n".join(describe(profile(kind)))
    for loss in ("No command timeout", "No hard limits", "No charge counter", "no [inverter]"):
        assert loss in text
    assert ("No clock" in text) == (kind != "lines")
    assert "the board switches off" not in text


@pytest.mark.parametrize(
    ("name", "tables", "problem"),
    [
        ("jbd", {"board": {"kind": "jdb"}}, "board.kind: must be one of bmsd, daly, jbd"),
        ("jbd", {"hard_limits": {"cell_max_v": 3.7}}, "hard_limits.cell_max_v has no effect"),
        ("jbd", {"sensors": {"current": {"gain_a": 0.01}}}, "sensors.current.gain_a has no effect"),
        ("jbd", {"balancing": {"enabled": True}}, "balancing.enabled has no effect"),
        ("jbd", {"relays": {"charge": 1}}, "relays.charge must be 0 without board.switch_fets"),
        ("jbd", {"board": {"period_s": 0.1}}, "at least 0.5"),
        ("jbd", {"board": {"lockstep": True}}, "on a real port"),
        (
            "jk",
            {"board": {"port": ["a", "b"]}, "pack": {"strings": [["a", "b"]]}},
            "a string has one board",
        ),
        ("lfp", {"board": {"switch_fets": True}}, "board.switch_fets has no effect"),
        ("lfp", {"board": {"period_s": 11}}, "must not be above 10"),
        ("jbd", {"board": {"kind": "lines"}}, "need each other"),
        ("lines", {"pack": {"cells": 5}}, "4 columns, but pack.cells is 5"),
        ("lines", {"lines": {"fields": 6}}, "leaves out column 7"),
        ("lines", {"lines": {"pack_v": {"column": 2}}}, "column 2 twice"),
        ("lines", {"lines": {"pack_v": {"column": 8, "scal": 2}}}, "mean lines.pack_v.scale"),
        ("lfp", {"inverter": {"profile": "sma"}}, "inverter.port: this key is required"),
        ("lfp", {"inverter": SMA | {"profile": "deye"}}, "'pylontech', 'sma' or 'victron'"),
        ("lfp", {"inverter": SMA | {"port": "/dev/ttyACM0"}}, "also board.port"),
        ("lfp", {"inverter": SMA | {"baud": 500_000}}, "for an slcan adapter"),
        ("lfp", {"inverter": SMA, "pack": {"cells": 14}}, "(39.2) must be 41 to 48 V"),
    ],
)
def test_what_cannot_work_is_refused_with_its_one_cause(name, tables, problem):
    with pytest.raises(InputError, match="1 problem") as error:
        profile(name, **tables)
    assert problem in str(error.value)
