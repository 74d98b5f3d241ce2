"""Self-tuning: the daemon, its history and its child process; and what a tuned cell may touch."""

import errno
import json
import os
import shutil
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from benchmarks.solar import House, write_history
from bms_daemon.cells.files import cell_from_text, load_cell
from bms_daemon.common.state import Downtime
from bms_daemon.config import load_config
from bms_daemon.config.strings import strings_of
from bms_daemon.offline import self_tune
from bms_daemon.offline.cell_doubts import capacity_error
from bms_daemon.offline.cell_history import read_use
from bms_daemon.pack import Pack
from bms_daemon.service import tuner, tunings
from tests.support.daemon import daemon, emulated_board, write_config
from tests.support.loop import profile
from tests.support.processes import bmsd, wait_for

MAKE = {"make_shift": -0.1, "make_level_v": 0.02, "make_capacity_factor": 1.15}
CONFIG = profile(pack={"cells": 4, "capacity_ah": 100})


@pytest.fixture(scope="module")
def week():
    return list(House(CONFIG, offset_c=0.002, **MAKE).days(7))


@pytest.fixture
def adopted(week, tmp_path):
    """A state directory with a cell tuned on that week, and the specs that it is for."""
    folder = tmp_path / "state"
    write_history(folder, week[::1000], first_s=0)
    shutil.copy(Path(__file__).with_name("tuning-1.json"), folder / tunings.FILE_NAME)
    return folder, strings_of(load_config(write_config(tmp_path)))


@pytest.fixture
def cell(adopted):
    (record,) = tunings.load(adopted[0]).values()
    return cell_from_text(record.adopted[0].cell, "")


def attempted(folder, specs):
    made = tuner.Tuner(folder, specs, lambda: None)
    made.commands()["tune"]()
    wait_for(lambda: not made.commands()["tuning"]()["busy"])
    made.close()
    return made, made.commands()["tuning"]()["strings"][0]


def test_it_tunes_unasked_says_what_changed_and_can_be_undone(week, tmp_path):
    folder = tmp_path
    more = f'[web]\nenabled = false\n[service]\nstate_dir = "{folder}/state"\n'
    socket = "--socket", folder / "socket"
    path = write_config(folder, board="period_s = 5", more=f'{more}socket = "{socket[1]}"')
    write_history(folder / "state", week)
    with emulated_board(path), daemon(path) as running:
        running.wait_for("self-tuning", adopted=True)
        wait_for(lambda: any("tuning" in line.values() for line in running.lines()), "its event")
        assert len(*(each.adopted for each in tunings.load(folder / "state").values())) == 1
        said = {"status": bmsd("status", *socket).stdout}
        said["tuning"] = bmsd("tuning", "--out", folder / "cell.toml", *socket).stdout
        said["undo"] = bmsd("tuning", "--undo", *socket).stdout
        said["again"] = bmsd("tuning", "--undo", *socket, status=2).stderr
        assert running.stop() == 0
    fitted = load_cell(folder / "cell.toml")
    true_ah = np.median([each.capacity_ah for each in House(CONFIG, **MAKE).battery.cells])
    assert abs(fitted.capacity_ah / true_ah - 1) < 2 * capacity_error(fitted) < 0.05
    assert "Self-tuning    tuned on" in said["status"]
    assert "capacity 100 to 11" in said["tuning"]
    assert "days left out" in said["tuning"]
    assert "was undone" in said["undo"]
    assert "no tuning to undo" in said["again"]
    (record,) = tunings.load(folder / "state").values()
    assert not record.adopted
    use = read_use(folder / "state/history.sqlite", 0, record.since_s, 4)
    assert use is None or np.ptp(use.time_s) < 86_400  # or the same fit would come back


def test_a_fit_that_predicts_no_better_is_not_adopted(week, cell, tmp_path):
    write_history(tmp_path, week, first_s=0)
    use = read_use(tmp_path / "history.sqlite", 0, 0.0, 4)
    (spec,) = strings_of(CONFIG)
    outcome = self_tune.attempt(use, spec.cell, cell)
    assert "no better" in outcome.text
    assert outcome.cell is None
    assert not self_tune.attempt(use.part(np.arange(3000)), spec.cell, None).was_tried


@pytest.mark.parametrize(
    ("old_mv", "new_mv", "is_surer", "is_better"),
    [
        (1.9, 1.7, False, False),  # the same week again, with 13 more minutes
        (1.9, 1.3, False, True),
        (16, 15, False, False),
        (16, 14, False, True),
        (1.9, 1.8, True, True),
        (1.9, 2.0, True, False),
        (1.9, np.nan, True, False),
    ],
)
def test_a_gain_that_chance_could_give_is_not_enough(old_mv, new_mv, is_surer, is_better):
    assert self_tune.predicts_better(old_mv / 1000, new_mv / 1000, is_surer=is_surer) == is_better


@pytest.mark.parametrize(
    ("change", "is_used"),
    [
        ({}, True),
        ({"soc": {"self_tune": False}}, False),
        ({"pack": {"name": "new"}}, False),
        ({"pack": {"cell": "a123-26650"}}, False),
    ],
)
def test_the_next_start_uses_it_unless_it_is_not_wanted(tmp_path, adopted, change, is_used):
    specs = strings_of(load_config(tmp_path / "pack.toml", change))
    made = tuner.Tuner(adopted[0], specs, lambda: None)
    made.close()
    (spec,) = made.applied(specs)
    assert (spec.tuned_cell is not None) == is_used
    assert replace(spec, tuned_cell=None) == specs[0]


@pytest.mark.parametrize("mishap", ["kill", "full disk"])
def test_a_mishap_in_the_middle_loses_nothing(adopted, monkeypatch, mishap):
    folder, specs = adopted
    before = (folder / tunings.FILE_NAME).read_bytes()
    (record,) = tunings.load(folder).values()
    other = {"text": "other", "cell": record.adopted[0].cell + "#", "was_tried": True}
    script = (
        f"import os, sys; sys.stdin.read(); assert os.nice(0) == 19; print({json.dumps(other)!r})"
    )
    script += "; os.kill(os.getpid(), 9)" * (mishap == "kill")
    monkeypatch.setattr(tuner, "COMMAND", (sys.executable, "-c", script))

    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    if mishap == "full disk":
        monkeypatch.setattr(os, "fsync", full)
    made, shown = attempted(folder, specs)
    assert ("killed" if mishap == "kill" else "No space") in shown["last"]
    assert (folder / tunings.FILE_NAME).read_bytes() == before
    assert made.applied(specs)[0].tuned_cell == cell_from_text(record.adopted[0].cell, "")


def test_version_1_of_its_file_opens_with_version_2_of_the_cell_file(cell):
    assert cell.rating_ah == (100, pytest.approx(110.8, abs=0.1))
    assert 0 < cell.uncertainty.ends[0] < 0.03


def test_a_damaged_file_is_set_aside(adopted):
    path = adopted[0] / tunings.FILE_NAME
    path.write_text(path.read_text().replace("charge_v", "charge", 1))
    assert tunings.load(adopted[0]) == {}
    assert path.with_suffix(".unreadable").exists()


def test_a_tuned_cell_mends_the_soc_and_changes_no_command(cell):
    (spec,) = strings_of(CONFIG)
    tuned = replace(spec, tuned_cell=cell)
    house, plain, pack = House(CONFIG, **MAKE), Pack(spec), Pack(spec)
    for minute, sample in enumerate(house.days(1.5, winter=True)):
        if minute == 100:
            plain.reload(spec), pack.reload(tuned)
        if minute == 2000:  # a restart
            states = [json.loads(json.dumps(each.state())) for each in (plain, pack)]
            plain, pack = Pack(spec), Pack(tuned)
            assert plain.restore(states[0], Downtime()) == pack.restore(states[1], Downtime()) == []
        (command, status), (same, other) = pack.step(sample), plain.step(sample)
        assert replace(command, balancing=0) == replace(same, balancing=0)
        assert status.estimates.anode_limit_a == other.estimates.anode_limit_a
    errors = [abs(each.estimates.soc - house.battery.soc) for each in (status, other)]
    assert errors[0] < min(0.02, errors[1] / 2)
