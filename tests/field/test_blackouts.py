"""Whatever opens a relay, the history must say what it was."""

import sqlite3
from contextlib import closing

import pytest

from bms_daemon.messages import Relay
from tests.support.loop import Loop, profile
from tests.support.outputs import Watched, column, exported

BOTH = Relay.CHARGE | Relay.DISCHARGE
CHANNELS = ["cells", "load", "feedback"]


@pytest.mark.parametrize(
    ("trouble", "seconds", "cause"),
    [
        ({"cell_error_v": {"2": 0.38}}, 4, "cell 2 at 3.6"),
        ({"cell_error_v": {"2": -2.8}}, 2, "hard limit: cell voltage too low"),
        ({"open_wire": 2}, 2, "hard limit: cell voltage"),
        ({"unreadable": ["current"]}, 2, "hard limit: current unreadable"),
        ({"load_short": True}, 2, "discharging at 620 A"),
        ({"current_error_a": -300.0}, 2, "current too high while discharging"),
        ({"probe_faults": {"1": "open"}}, 8, "temperature too low"),
        ({"battery_c": 53.0}, 8, "°C"),
        ({"stuck_open": ["discharge"]}, 4, "the discharge switch reads open"),
        ({"silent": True}, 6, "no sample for 5 s"),
        ({"silent": True}, 4, "no command reached it"),
        ({"reset": True}, 1, "it was reset, cause watchdog"),
    ],
    ids=str,
)
def test_a_brief_trouble_leaves_its_cause_and_the_samples_before_it(
    tmp_path, trouble, seconds, cause
):
    tables = {"web": {"enabled": False}, "service": {"state_dir": str(tmp_path)}}
    loop = Loop(profile(pack={"cells": 4}, **tables), {"channels": CHANNELS}, load_a=20.0)
    healthy = {key: getattr(loop.plant.conditions, key) for key in trouble}
    with Watched(loop) as watched:
        watched.run(30)
        assert loop.plant.closed == BOTH
        watched.run(seconds, **trouble).run(5, **healthy)
    path = tmp_path / "history.sqlite"
    with closing(sqlite3.connect(path)) as db:
        events = db.execute("SELECT number, kind, text FROM events ORDER BY number").fetchall()
    opening = next(number for number, _, text in events if text.startswith("open: "))
    trips = [(number, text) for number, kind, text in events if kind == "trip"]
    assert trips and trips[0][0] < opening
    assert cause in trips[0][1]
    before_a = column(exported(path, trip=trips[0][0])[15:29], "current_a")
    assert before_a == pytest.approx([-20] * 14, abs=0.3)
