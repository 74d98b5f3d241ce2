"""The observer: accuracy against PyBaMM's runs, what it learns, and what it does not know."""

import math

import numpy as np
import pytest

from bms_daemon.cells.bpx import load_bpx
from bms_daemon.estimators.anode import AnodeObserver
from bms_daemon.settings.anode import Anode
from tests.support.anode import Twin, fitted, observe, read_log, slowed

FILES = {"m50": "lg_m50", "nmc": "nmc_pouch_cell", "lfp": "lfp_18650_cell"}
RUNS = ["25c_soc10_cccv2c", "0c_soc20_cccv1c", "10c_soc40_pulses", "10c_soc20_aged3x"]
NMC = fitted("nmc")


def charging_errors_v(data, cell, run, suffix="", soc_error=0.0, **options):
    log = read_log(data / f"anode/{cell}_{run}.csv.gz")
    model = load_bpx(data / f"cells/{FILES[cell]}_BPX{suffix}.json")
    start = int(run.partition("soc")[2][:2]) / 100
    seen = observe(model, log, start + soc_error, max(abs(soc_error), 0.002), **options)
    charging = log.current_a > 0
    return (seen.potential_v - log.anode_v)[charging], seen.sigma_v[charging]


@pytest.mark.parametrize("soc_error", [0.0, 0.03, -0.03])
@pytest.mark.parametrize("run", RUNS)
@pytest.mark.parametrize("cell", FILES)
def test_the_potential_matches_a_fine_simulation(data, cell, run, soc_error):
    error_v, sigma_v = charging_errors_v(data, cell, run, soc_error=soc_error)
    assert np.sqrt(np.mean(error_v**2)) <= (0.010 if soc_error else 0.005)
    assert np.percentile(error_v, 99) <= 0.010
    assert np.mean(error_v <= 2 * sigma_v) >= 0.99  # the limit relies on this side


@pytest.mark.parametrize("run", RUNS)
@pytest.mark.parametrize("choice", [{"method": "plain"}, {"suffix": "_SPM"}], ids=str)
def test_the_plain_method_errs_on_the_safe_side(data, run, choice):
    error_v, _ = charging_errors_v(data, "nmc", run, **choice)
    assert -0.030 < error_v.mean() < -0.005
    assert np.percentile(error_v, 99) < 0


def test_the_plain_method_is_vp_less_the_measured_voltage():
    cell = Twin(NMC, 0.5, method="plain").step(0.0, voltage_v=3.8)
    positive_v = NMC.positive.ocp_v(NMC.stoichiometries(np.array(0.5))[1])
    assert cell.potential_v == pytest.approx(positive_v - 3.8, abs=1e-5)
    assert math.isnan(cell.step(0.0).potential_v)


def follow(real, seen, rate_c, duration_s, dt_s=1.0):
    for _ in range(round(duration_s / dt_s)):
        seen.step(rate_c, dt_s, real.step(rate_c, dt_s).voltage_v)


@pytest.mark.parametrize("dt_s", [0.1, 1, 30])
@pytest.mark.parametrize("factor", [1, 3, 10])
def test_it_learns_how_much_a_cell_has_slowed(factor, dt_s):
    real, seen = Twin(slowed(NMC, factor), 0.3), Twin(NMC, 0.3)
    follow(real, seen, 0.0, 60, dt_s)
    follow(real, seen, 0.5, 300, dt_s)
    assert seen.observer.slowdown[0] == pytest.approx(factor, rel=0.1)
    assert seen.potential_v == pytest.approx(real.potential_v, abs=0.003)


def test_a_low_voltage_does_not_make_it_bolder_than_its_parameters():
    real, seen, blind = Twin(slowed(NMC, 0.2), 0.7), Twin(NMC, 0.7), Twin(NMC, 0.7)
    follow(real, seen, 0.5, 300)
    assert seen.potential_v == pytest.approx(blind.run(0.5, 300).potential_v, abs=0.010)
    assert seen.observer.slowdown[0] == 1


@pytest.mark.parametrize("wild_v", [0.0, 5.0])
def test_one_wild_reading_leaves_no_trace(wild_v):
    real, seen = Twin(slowed(NMC, 3), 0.3), Twin(NMC, 0.3)
    follow(real, seen, 0.5, 120)
    before_v = seen.potential_v
    real.step(0.5)
    assert seen.step(0.5, voltage_v=wild_v).potential_v < before_v + 0.001
    follow(real, seen, 0.5, 1)
    assert seen.potential_v == pytest.approx(before_v, abs=0.001)


def test_a_wrong_start_is_left_as_soon_as_the_soc_estimate_is():
    real, seen = Twin(NMC, 0.6), Twin(NMC, 0.1, soc_sigma=0.3)
    follow(real, seen, 0.3, 600)
    seen.soc, seen.soc_sigma = real.soc, 0.005
    follow(real, seen, 0.3, 120)
    assert abs(seen.potential_v - real.potential_v) < 2 * seen.sigma_v < 0.015


def test_a_current_offset_does_not_make_it_drift_over_months():
    cell = Twin(NMC, 0.3)
    rested_v = cell.voltage_v
    for _ in range(90 * 144):
        cell.step(0.002, 600).soc = 0.3
    assert cell.voltage_v == pytest.approx(rested_v, abs=0.035)  # three sigma of the SOC


def test_an_unsure_soc_widens_the_uncertainty():
    sure, unsure = (Twin(fitted("lfp"), 0.4, soc_sigma=sigma) for sigma in (0.005, 0.3))
    assert unsure.sigma_v > 0.015 > 0.003 > sure.sigma_v


def test_hysteresis_on_a_plateau_is_not_read_as_an_emptier_cell():
    cell = Twin(fitted("lfp"), 0.45, soc_sigma=0.15)
    before_v, before_sigma_v, low_v = cell.potential_v, cell.sigma_v, cell.voltage_v - 0.02
    for _ in range(600):
        cell.step(0.0, voltage_v=low_v)
    assert (cell.potential_v, cell.sigma_v) == pytest.approx((before_v, before_sigma_v), abs=0.001)


def test_the_plain_method_doubts_itself_at_the_knee_of_lfp():
    real, seen = Twin(fitted("lfp"), 0.9), Twin(fitted("lfp"), 0.99, method="plain")
    follow(real, seen, 0.3, 60)
    assert 0.1 < seen.potential_v - real.potential_v < 2 * seen.sigma_v


@pytest.mark.parametrize("unknown", ["current_a", "temperature_c", "soc", "soc_sigma"])
@pytest.mark.parametrize("value", [math.nan, math.inf])
def test_an_unknown_input_gives_an_unknown_answer_and_no_lasting_harm(unknown, value):
    observer = AnodeObserver(NMC, Anode(), 2, 5.0, 10.0)
    good = {
        "dt_s": 1.0,
        "mean_current_a": 1.0,
        "current_a": 1.0,
        "cells_v": np.full(2, np.nan),
        "temperature_c": 25.0,
        "soc": np.full(2, 0.5),
        "soc_sigma": np.full(2, 0.01),
    }
    for _ in range(2):  # before the first good frame, and after it
        estimate = observer.step(**good | {unknown: good[unknown] * value})
        assert np.isnan([*estimate.potential_v, *estimate.sigma_v, estimate.charge_limit_a]).all()
        assert observer.step(**good).potential_v == pytest.approx(0.096, abs=0.02)


@pytest.mark.parametrize("dt_s", [1e7, -1.0, math.nan])
def test_after_a_gap_it_starts_from_rest_and_remembers_the_ageing(dt_s):
    real, seen = Twin(slowed(NMC, 3), 0.3), Twin(NMC, 0.3)
    follow(real, seen, 0.5, 300)
    soc, learned = np.array([0.8]), seen.observer.slowdown[0]
    seen.observer.step(dt_s, 0.0, 0.0, NMC.ocv_v(soc), 25.0, soc, soc / 100)
    assert seen.observer.model_v == pytest.approx(NMC.ocv_v(soc), abs=1e-4)
    assert seen.observer.slowdown[0] == learned > 2


def test_arrays_of_the_wrong_length_are_refused():
    one = np.ones(1)
    with pytest.raises(ValueError, match="each of 2 cells"):
        AnodeObserver(NMC, Anode(), 2, 5.0, 5.0).step(1.0, 0.0, 0.0, one, 25.0, one, one)
