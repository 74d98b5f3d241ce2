"""A stock preset on a cell that is not like it: no harm, and no false confidence."""

import json
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest

from bms_daemon.common.state import Downtime
from bms_daemon.config.load import cell_of, one_cell_config
from bms_daemon.estimators.soc.kalman import SHRINK, SOC, STATES, convert
from bms_daemon.estimators.soc.model import ModelSoc
from bms_daemon.pack import Pack
from tests.support.bench import Bench
from tests.support.loop import Loop, profile


@pytest.mark.parametrize("name", ["lfp", "nmc"])
@pytest.mark.parametrize(("shift", "level_v"), [(0.1, -0.03), (-0.1, 0.05)])
def test_another_make_is_not_booked_as_soc_or_as_offset(name, shift, level_v):
    bench = Bench(name, initial_soc=0.9, cells=1, soc=0.9, make_shift=shift, make_level_v=level_v)
    errors = []
    for rate_c in [-0.2] * 210 + [0.0] * 60 + [0.2] * 180:
        errors.append(bench.step(rate_c))
        assert abs(errors[-1]) < 3 * bench.estimates.soc_sigma
    assert np.sqrt(np.mean(np.square(errors))) < 0.04
    assert abs(bench.estimates.current_offset_a) < bench.capacity_ah / 200


@pytest.mark.parametrize(("shift", "misfits"), [(0.0, False), (-0.2, True)])
def test_it_says_when_it_falls_back_on_counting(shift, misfits):
    bench = Bench("nmc", initial_soc=0.97, soc=0.97, make_shift=shift, make_level_v=-shift / 4)
    while bench.battery.soc > 0.3:
        assert abs(bench.step(-0.3)) < 0.08  # the voltage says 25 points more
    assert bench.estimates.soc_by_counting == misfits
    assert [event.name for event in bench.events if event.kind == "soc"] == ["counted"] * misfits


@pytest.mark.parametrize(("name", "soc", "most"), [("lfp", 0.97, 0.006), ("nmc", 0.92, 0.02)])
def test_it_is_sure_straight_after_a_full_charge(name, soc, most):
    start = {"soc": soc, "soc_offset": {"2": -0.05}}
    config = profile(name, pack={"cells": 4}, anode={"enabled": False}, board={"period_s": 2})
    loop = Loop(config, start, charger_a=50.0)
    loop.until(lambda: any(event.name == "full" for event in loop.status.events), 7200)
    assert loop.status.estimates.soc_sigma < most


@pytest.mark.parametrize("cells", [1, 4])
@pytest.mark.parametrize(("name", "lost", "within"), [("nmc", 0.1, 0.02), ("lfp", 0.45, 0.1)])
def test_a_sudden_loss_of_charge_is_noticed(cells, name, lost, within):
    bench = Bench(name, initial_soc=0.6, cells=cells, soc=0.6)
    for minute in range(150):
        bench.battery.cells[0].soc -= lost * (minute == 120)
        bench.step(-0.01)
    truth = [cell.soc for cell in bench.battery.cells]
    assert bench.estimates.cells_soc == pytest.approx(truth, abs=within)


@pytest.mark.parametrize("name", ["nmc", "lfp"])
def test_one_cell_that_is_low_from_the_start_is_not_taken_for_another_make(name):
    bench = Bench(name, initial_soc=0.5, soc=0.5, soc_offset={"3": -0.25})
    for _ in range(90):
        bench.step(-0.05)
    assert bench.estimates.cells_soc[2] == pytest.approx(bench.battery.cells[2].soc, abs=0.06)


def test_a_leak_that_begins_late_is_followed():
    bench, errors = Bench("nmc", initial_soc=0.7, cells=1, soc=0.7), []
    for minute in range(4 * 1440):
        bench.battery.cells[0].soc -= 0.1 / 1440 * (minute > 2 * 1440)
        errors.append(bench.step(0.03 if minute % 1440 > 720 else -0.03))
    assert np.abs(errors).max() < 0.04


def test_restarts_do_not_make_it_surer():
    steady, restarted = (Bench("nmc", cells=1, soc=0.5) for _ in range(2))
    for minute in range(200):
        steady.step(-0.05), restarted.step(-0.05)
        if minute % 20 == 10:
            state = json.loads(json.dumps(restarted.pack.state()))
            restarted.pack = Pack(restarted.config)
            assert restarted.pack.restore(state, Downtime()) == []
    assert restarted.estimates.soc_sigma == pytest.approx(steady.estimates.soc_sigma, rel=0.15)


def test_the_two_forms_of_a_belief_undo_each_other():
    random = np.random.default_rng(0)
    mean, root = random.normal(0, 0.05, STATES), random.normal(0, 0.1, (STATES, STATES))
    mean[[SOC, SHRINK]] = 0.4, 1.2
    found = mean.copy(), root @ root.T
    convert(*found, True)
    assert found[0][SOC] == pytest.approx(0.5)
    convert(*found, False)
    assert np.allclose(found[0], mean)
    assert np.allclose(found[1], root @ root.T)


def test_a_fitted_cell_is_less_sure_in_a_frost_that_its_logs_did_not_have(data):
    """Its logs, from 5 to 25 °C, are taken not to have shown that diffusion slows in the cold."""
    config = one_cell_config("panasonic-18650pf", {})
    cell = cell_of(config)
    activation_k = *cell.dynamics.activation_k[:2], 0.0, 0.0
    dynamics = replace(cell.dynamics, activation_k=activation_k, diffusion_activation_k=0.0)
    rows = np.loadtxt(data / "soc/nca_panasonic/mix1_N10.csv.gz", delimiter=",", skiprows=1)
    rows = rows[rows[:, 4] < 0.7]
    estimator = ModelSoc(replace(cell, dynamics=dynamics), config.soc, 1)
    within = []
    for before, (time_s, current_a, cell_v, celsius, soc) in pairwise(rows.tolist()):
        dt_s = time_s - before[0]
        estimator.step(
            dt_s, np.array([dt_s * current_a]), 0.0, current_a, np.array([cell_v]), celsius
        )
        within.append(abs(estimator.soc[0] - soc) < 3 * estimator.sigma[0])
    assert np.mean(within) > 0.6  # with the trust that it has at 25 °C, under 0.3
