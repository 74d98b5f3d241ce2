"""A cell from ordinary use: no slow test, no reference SOC, and a make that is not the preset's."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.solar import House
from bms_daemon.cells.cell_file import cell_file_text
from bms_daemon.cells.presets import preset
from bms_daemon.errors import InputError
from bms_daemon.offline.cell_doubts import capacity_error
from bms_daemon.offline.cell_fit import fit_cell
from bms_daemon.offline.cell_rows import CellTest
from bms_daemon.pack import Pack
from tests.support.loop import profile

ONE = {"cells": 1, "capacity_ah": 100}


def used(name, days, **make):
    """The log, the true SOC, and the house."""
    house = House(profile(name, pack=ONE), make_capacity_factor=1.15, **make)
    rows = [
        (s.time_s, s.current_a, *s.cells_v, *s.temperatures_c, house.battery.soc)
        for s in house.days(days)
    ]
    *columns, truth = np.array(rows).T.copy()
    names = "time_s", "current_a", "voltage_v", "temperature_c"
    log = CellTest(name="log", soc=np.nan * truth, **dict(zip(names, columns, strict=True)))
    return log, truth, house


def fit(logs, name="lfp", rated_ah=100.0):
    return fit_cell(logs, preset(name), rated_ah, lambda _: None)


def test_a_log_with_a_gap_and_an_offset_gives_a_file_that_serves_the_rated_config(tmp_path):
    log, truth, house = used("lfp", 7, offset_c=0.002, make_shift=0.1, make_level_v=-0.02)
    kept = np.abs(log.time_s / 3600 - 34) > 2  # four hours of a day's charge are missing
    found = fit([log.part(kept)])
    assert found.cell.capacity_ah == pytest.approx(house.battery.cells[0].capacity_ah, rel=0.03)
    assert np.abs(np.concatenate([test.soc for test in found.tests]) - truth[kept]).max() < 0.03
    (path := tmp_path / "cell.toml").write_text(cell_file_text(found.cell, found.notes))
    pack = Pack(profile(pack=ONE | {"cell": str(path)}, anode={"enabled": False}))
    errors = [pack.step(s)[1].estimates.soc - house.battery.soc for s in house.days(2, winter=True)]
    assert np.abs(errors[-720:]).max() < 0.03


def test_shallow_cycles_do_not_show_the_capacity_and_the_report_says_what_would():
    log, _, house = used("lfp", 2, floor=0.5, make_shift=-0.1)
    found = fit([log])
    error = found.cell.capacity_ah / house.battery.cells[0].capacity_ah - 1
    assert max(abs(error) / 3, 0.04) < capacity_error(found.cell)
    assert any("Not determined: the capacity" in n and "Discharge once" in n for n in found.notes)


def test_without_a_rating_the_shape_of_the_curve_gives_the_capacity():
    log, _, house = used("nmc", 4, floor=0.1)
    found = fit([log], "nmc", None)
    assert found.cell.capacity_ah == pytest.approx(house.battery.cells[0].capacity_ah, rel=0.05)


@pytest.mark.parametrize(
    ("factor", "message"), [(0, "no current"), (1e-3, "current's unit"), (10, "in parallel")]
)
def test_a_log_that_cannot_be_of_this_capacity_is_refused(factor, message):
    log, *_ = used("lfp", 1)
    with pytest.raises(InputError, match=message):
        fit([replace(log, current_a=factor * log.current_a)])
