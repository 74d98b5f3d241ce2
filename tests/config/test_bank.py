"""The [strings] tables."""

import pickle
import re

import pytest

from bms_daemon.common.tables import merged
from bms_daemon.config import load_config, make_config
from bms_daemon.config.describe import describe
from bms_daemon.config.strings import strings_of
from bms_daemon.errors import InputError
from bms_daemon.service.reload import changes
from tests.support.banks import bank_table
from tests.support.loop import Loop, profile


def test_a_string_takes_the_top_of_the_file_and_defaults_follow_its_own_capacity():
    config = make_config(bank_table(discharge={"max_current_a": 80}))
    specs = pickle.loads(pickle.dumps(strings_of(config)))  # as the compiler's process gets them
    assert [spec.name for spec in specs] == ["garage", "wall", "rack"]
    assert [spec.charge.max_current_a for spec in specs] == [140, 100, 50]
    assert [spec.discharge.max_current_a for spec in specs] == [200, 150, 80]
    assert [spec.board.baud for spec in specs] == [115_200, 19_200, 9600]
    assert "wall: 200 Ah on /dev/ttyUSB0, address 2, read every 1 s" in describe(config)


def sixteen(kind, **board):
    strings = {f"p{n}": {"board": {"address": n}} for n in range(2, 18)}
    return profile(kind, strings=strings, board=board)


def test_period_and_timeout_follow_from_the_round():
    boards = [sixteen(kind).each[-1].board for kind in ("jk-pb", "pace")]
    assert [(board.period_s, board.timeout_s) for board in boards] == [(3, 11), (8, 34)]
    with pytest.raises(InputError, match="at least 15, for 2 rounds"):
        sixteen("pace", period_s=1, timeout_s=5)


def test_our_own_boards_are_named_by_their_ids_and_still_follow_their_ports():
    config = profile(
        "lfp-strings", pack={"cells": 4}, strings={"middle": {"pack": {"capacity_ah": 50}}}
    )
    assert [own.pack.capacity_ah for own in config.each] == [100, 50, 100]
    loop = Loop(config, load_a=50.0)
    loop.plug([2, 0, 1])
    loop.run(15)
    assert [status.current_a for status in loop.overview.strings] == pytest.approx(
        [-20, -10, -20], abs=2
    )


def test_a_strings_cell_file_lies_beside_the_config(tmp_path):
    text = "pack = {chemistry = 'lfp', cells = 4, capacity_ah = 9}\nboard.port = 'x'\n"
    (tmp_path / "pack.toml").write_text(text + "strings.a.pack.cell = 'a.toml'")
    with pytest.raises(InputError, match=re.escape(f"strings.a.pack.cell: {tmp_path}/a.toml")):
        load_config(tmp_path / "pack.toml")


def wall(**tables):
    return {"strings": {"wall": tables}}


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        (wall(pack={"capacity": 1}), "strings.wall.pack.capacity: unknown key; did you mean"),
        (wall(pack={"cells": 15}), "strings in parallel share one voltage"),
        (wall(board={"address": 3}), "strings.wall is at 3 already"),
        (wall(board={"kind": "jbd"}), "board.address has no effect for a JBD"),
        (wall(board={"switch_fets": True}), "a Seplos v2 BMS can only be read"),
        (wall(board={"period_s": 2}), "must be the same for garage, wall, rack"),
        (wall(charge={"max_soc": 0.8}), "strings.wall.charge.max_soc: this is the whole bank's"),
        (wall(shunt={"port": "/dev/ttyUSB0"}), "shunt.port is also board.port"),
        ({"strings": {"garage": {"board": {"address": 0}}}}, "must be 1 to 247"),
        (
            {"strings": {"new": {"board": {"kind": "jbd"}}}},
            "strings.new: pack.capacity_ah: this key",
        ),
        ({"strings": {"new": {"board": {"kind": "jk"}, "pack": {"capacity_ah": 9}}}}, "of its own"),
        ({"strings": {"a\nb": {}}}, "is no name"),
        ({"strings": {"address": 1}}, "written [strings.NAME]"),
        ({"pack": {"strings": [["garage"], ["wall"]]}}, "strings.rack: no string of pack.strings"),
        ({"board": {"port": ["a", "b"]}}, "one for each board"),
        ({"shunt": {"prot": "x"}}, "did you mean shunt.port?"),
        ({"charge": {"flot_v": 3.3}}, "1 problem\n  charge.flot_v: unknown key"),
        ({"charge": {"max_soc": 0.5}, "discharge": {"min_soc": 0.5}}, "at least 0.1 above"),
    ],
)
def test_a_wrong_bank_is_refused(tables, message):
    with pytest.raises(InputError, match=re.escape(message)):
        make_config(merged(bank_table(), tables))


def test_a_reload_takes_a_strings_limits_and_not_its_wiring():
    old = make_config(bank_table())
    found = changes(old, make_config(bank_table(**wall(discharge={"max_current_a": 90}))))
    assert found["wall: discharge.max_current_a"] == "150.0 -> 90.0"
    with pytest.raises(InputError, match=r"restart is needed to change wall: board\.address"):
        changes(old, make_config(bank_table(**wall(board={"address": 9}))))
