"""The model-based SOC estimator, against the emulator's cells, which are not its presets'."""

import math
import random

import numpy as np
import pytest

from tests.support.bench import Bench
from tests.support.loop import Loop, profile
from tests.support.processes import bmsd


@pytest.mark.parametrize("offset_c", [1 / 500, -1 / 500])
def test_thirty_solar_days_with_an_offset_and_no_full_charge(offset_c):
    bench, weather, errors = Bench(offset_c=offset_c, initial_soc=0.5), random.Random(2), []
    for _ in range(30):
        sun_c = weather.uniform(0.08, 0.22)
        for minute in range(1440):
            rate_c = sun_c * max(-math.cos(2 * math.pi * minute / 1440), 0) - 0.04
            at_an_end = bench.battery.soc >= 0.8 if rate_c > 0 else bench.battery.soc <= 0.3
            errors.append(bench.step(0.0 if at_an_end else rate_c))
    assert np.abs(errors).max() <= 0.03
    assert bench.estimates.current_offset_a == pytest.approx(100 * offset_c, abs=0.04)


def test_a_weak_cell_is_found_in_a_few_deep_cycles_and_limits_the_pack():
    bench = Bench(soc=0.9, capacity_factor={"2": 0.85}, resistance_factor={"3": 2.0})
    for _ in range(4):
        while max(bench.battery.cells_v) < 3.5:
            bench.step(0.2)
        while min(bench.battery.cells_v) > 3.0:
            bench.step(-0.3)
    found_ah = bench.estimates.cells_capacity_ah
    assert found_ah[1] == pytest.approx(bench.battery.cells[1].capacity_ah, rel=0.03)
    assert not any(capacity_ah < 94 for capacity_ah in np.delete(found_ah, 1))
    assert np.nanargmax(bench.estimates.cells_resistance_factor) == 2
    while bench.battery.soc < 0.5:
        error = bench.step(0.2)
    assert abs(error) < 0.03
    assert bench.estimates.energy_wh == pytest.approx(4 * 3.23 * 0.5 * 84, rel=0.06)
    assert bench.estimates.time_to_full_s == pytest.approx(3600 * 42 / 20, rel=0.08)


@pytest.mark.parametrize("name", ["lfp", "nmc", "lnmo", "lead-acid"])
def test_it_starts_from_nothing_under_load(name):
    bench = Bench(name, soc=0.9)
    while bench.battery.soc > 0.15:
        error = bench.step(-0.05)
    assert abs(error) < min(0.06, 3 * bench.estimates.soc_sigma)


@pytest.mark.parametrize("soc", [0.3, 0.5, 0.8, 0.95])
def test_a_long_rest_just_under_full_does_not_draw_it_to_the_plateau(soc):
    bench = Bench(soc=soc)
    while bench.battery.soc < 0.98:
        bench.step(0.3)
        before = bench.estimates.soc - bench.battery.soc
    for rate_c in [0.0] * 300 + [-0.1] * 300:
        assert abs(error := bench.step(rate_c)) < 3 * bench.estimates.soc_sigma + 0.01
    assert abs(error) < abs(before) + 0.04


@pytest.mark.parametrize("case", ["lfp_10c_soc20_aged3x", "lfp_0c_soc20_cccv1c"])
def test_an_aged_or_cold_cell_at_its_charge_voltage_is_not_taken_for_full(data, tmp_path, case):
    """That would hide its plating: the high voltage would seem explained."""
    log, out = data / f"anode/{case}.csv.gz", tmp_path / "out.csv"
    cell = data / "cells/lfp_18650_cell_BPX.json"
    bmsd("replay", log, "--cell", cell, "--initial-soc", 0.2, "--out", out)
    truth, found = (np.genfromtxt(path, delimiter=",", names=True) for path in (log, out))
    assert (found["anode_v"] - truth["anode_ref_v"])[truth["current_a"] > 0].max() < 0.01
    assert found["soc"].max() < 0.99


@pytest.mark.parametrize(
    ("cell", "log"),
    [("a123-26650", "lfp_a123/udds_P25"), ("panasonic-18650pf", "nca_panasonic/hwfet_P25")],
)
def test_a_shipped_cell_recovers_from_a_wrong_start(data, tmp_path, cell, log):
    log, out = data / f"soc/{log}.csv.gz", tmp_path / "out.csv"
    start = "--initial-soc", 0.7, "--initial-soc-sigma", 0.3
    bmsd("replay", log, "--cell", cell, *start, "--out", out)
    truth, found = (np.genfromtxt(path, delimiter=",", names=True) for path in (log, out))
    assert np.abs(found["soc"] - truth["soc_ref"])[len(truth) // 2 :].max() < 0.03


def test_lead_acid_gives_less_at_a_high_rate_and_is_not_fooled_by_surface_charge():
    slow, fast = (Bench("lead-acid", initial_soc=0.9, soc=0.9) for _ in range(2))
    for _ in range(15):
        slow.step(-0.05), fast.step(-0.5)
    assert slow.estimates.time_to_empty_s > 15 * fast.estimates.time_to_empty_s
    charged = Bench("lead-acid", initial_soc=0.5, soc=0.5)
    errors = [charged.step(0.15 if minute < 120 else 0.0) for minute in range(300)]
    assert np.abs(errors).max() < 0.03


def test_the_shown_soc_glides_and_is_100_only_when_full():
    loop = Loop(profile(pack={"cells": 4}), {"soc": 0.95}, initial_soc=0.7, charger_a=50.0)
    loop.until(lambda: loop.status.estimates.shown_soc == 1, 1800)
    shown = np.array([status.estimates.shown_soc for status in loop.statuses])
    assert np.abs(np.diff(shown)).max() < 0.004
    (full_s,) = [event.time_s for event in loop.events("soc") if event.name == "full"]
    assert shown[: int(full_s)].max() <= 0.99


def test_a_known_difference_in_charge_is_bled_below_the_top():
    loop = Loop(profile("nmc", pack={"cells": 4}), {"soc": 0.55, "soc_offset": {"2": 0.12}})
    loop.until(lambda: loop.status.balancing, 1800)
    assert loop.status.balancing == 0b0010
    assert max(loop.status.cells_v) < loop.config.balancing.from_v
