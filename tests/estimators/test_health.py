import csv
import gzip
import json
import math
import tomllib

import numpy as np
import pytest

from bms_daemon.emulator.battery import CircuitBattery
from bms_daemon.estimates import Estimates
from bms_daemon.estimators.ageing.monitor import HealthMonitor
from bms_daemon.messages import Relay
from bms_daemon.offline import relaxation_fit
from bms_daemon.offline.forecast import Forecast, steady_history
from bms_daemon.protection.readings import Readings
from bms_daemon.settings.ageing import shipped_storage_law
from tests.support.loop import Loop, part, profile

DAY_S = 86_400.0


class Bench:
    """A monitor that is fed by the test."""

    def __init__(self, name="nmc", cells=4, **ageing):
        self.config = profile(name, pack={"cells": cells}, ageing=ageing)
        self.monitor = part(HealthMonitor, self.config)

    def step(self, dt_s, rate_c=0.0, volts=3.7, celsius=25.0, full=False, bled=None, **estimates):
        pack = self.config.pack
        cells_v = np.ones(pack.cells) * volts
        self.readings = Readings(
            0.0, dt_s, rate_c * pack.capacity_ah, cells_v.sum(), highest_v=cells_v.max()
        )
        known = Estimates(**{"soc": 1.0} | estimates)
        self.health = self.monitor.step(
            self.readings, dt_s, cells_v, celsius, known, full=full, bled_as=bled
        )
        return self.health

    def charge_and_rest(self, voltage_at, celsius=25.0, rate_c=0.5, tail_c=0.05, at_600_s=None):
        self.step(6000, rate_c, 4.0, celsius)
        self.step(60, tail_c, 4.2, celsius)
        for time_s in range(5, 1700, 5):
            step = {"volts": voltage_at(time_s), "celsius": celsius}
            self.step(**{"dt_s": 5} | step | (at_600_s if at_600_s and time_s == 600 else {}))
        return self.health

    def restart(self, downtime_s=0.0):
        saved = json.dumps(self.monitor.state(), allow_nan=False)
        self.monitor = part(HealthMonitor, self.config)
        self.monitor.restore(json.loads(saved), downtime_s)
        return self


def falling(*slopes_v):
    return lambda time_s: 4.19 - np.array(slopes_v) * math.log10(time_s)


def test_nothing_is_known_at_first():
    health = Bench("lfp").step(0, soc=None)
    assert (health.soh, health.storage_loss, health.resistance_growth) == (None, None, None)


def test_the_running_loss_is_the_forecasts_even_across_a_restart():
    bench = Bench("lfp", initial_soh=1.0)
    for _ in range(200):
        bench.step(DAY_S, celsius=35.0, soc=0.8)
    health = bench.restart(165.25 * DAY_S).step(0, soc=None)
    year = Forecast(shipped_storage_law("lfp"), steady_history(35, 0.8, 1)).losses[-1]
    assert health.storage_loss == pytest.approx(year)
    assert [(s.name, s.soh) for s in health.sources] == [("storage", pytest.approx(1 - year))]
    assert health.notes == ()
    assert "2 days lie outside" in bench.step(2 * DAY_S, celsius=-10.0).notes[0]


def test_the_storage_law_alone_never_claims_a_capacity_for_a_pack_of_unknown_age():
    health = Bench("lfp").step(DAY_S)
    assert health.storage_loss > 0
    assert health.soh is None


def test_without_a_line_the_slope_stands_alone():
    health = Bench().charge_and_rest(falling(0.012))
    assert (health.slope_v_per_decade, health.soh) == (pytest.approx(0.012), None)


@pytest.mark.parametrize(
    "trouble",
    [
        {"at_600_s": {"rate_c": -0.1}},
        {"at_600_s": {"rate_c": math.nan}},
        {"at_600_s": {"volts": math.nan}},
        {"at_600_s": {"celsius": 29.0}},
        {"at_600_s": {"bled": np.ones(4)}},
        {"at_600_s": {"dt_s": 400}},
        {"tail_c": 0.4},
        {"rate_c": 0.02},
        {"voltage_at": lambda time_s: max(falling(0.012)(time_s)[0], 4.161)},
    ],
    ids=["load", "no current", "no voltage", "heat", "bleed", "gap", "cloud", "top-up", "float"],
)
def test_a_rest_that_is_not_clean_gives_no_slope(trouble):
    health = Bench().charge_and_rest(**{"voltage_at": falling(0.012)} | trouble)
    assert health.slope_v_per_decade is None


@pytest.fixture(scope="module")
def measured(data):
    """Lines fitted without one cell, and that cell's rest at 10 % loss."""
    path = data / "ageing/relaxation_ncm.csv.gz"
    with gzip.open(path, "rt") as file:
        rows = list(csv.DictReader(file))
    own = [row for row in rows if row["cell"] == rows[-1]["cell"]]
    row = next(r for r in own if float(r["capacity_ah"]) < 0.9 * float(own[0]["capacity_ah"]))
    rests, span_s, _ = relaxation_fit.read_rests(path, 120, 1560)
    found = list(relaxation_fit.trials(rests.where(rests.cell != rests.cell[-1])))
    table = tomllib.loads(relaxation_fit.lines_text(found, span_s, []))["ageing"]
    times_s = np.arange(120, 1561, 120)
    volts = [float(row[f"voltage_{time_s}s_v"]) for time_s in times_s]
    return (
        table,
        lambda t: np.interp(np.log(t), np.log(times_s), volts),
        float(row["temperature_c"]),
    )


def test_a_measured_rest_gives_the_capacity_but_only_within_the_lines_conditions(measured):
    table, voltage_at, celsius = measured
    bench = Bench(**table)
    health = bench.charge_and_rest(voltage_at, celsius)
    assert [source.name for source in health.sources] == ["relaxation"]
    assert health.soh == pytest.approx(0.9, abs=2 * health.soh_sigma)
    assert health.soh_sigma < 0.025
    assert bench.restart(DAY_S).step(0).soh == health.soh
    assert bench.restart(100 * DAY_S).step(0).soh is None
    for change, cause in (({"celsius": 10.0}, "10 °C"), ({"rate_c": 0.2}, "a charge at 0.20C")):
        health = bench.charge_and_rest(voltage_at, **{"celsius": celsius} | change)
        assert (health.soh, health.slope_v_per_decade > 0) == (None, True)
        assert health.notes == (f"the slope gives no capacity: no line covers {cause}",)


def test_sources_that_agree_narrow_the_doubt_and_those_that_differ_widen_it(measured):
    table, voltage_at, celsius = measured
    bench = Bench(**table)
    alone, rated_ah = bench.charge_and_rest(voltage_at, celsius), bench.config.pack.capacity_ah
    agreed, differed = (
        bench.step(
            60,
            cells_capacity_ah=(soh * rated_ah, *[rated_ah] * 3),
            cells_capacity_sigma_ah=(0.015 * rated_ah,) * 4,
        )
        for soh in (alone.soh, 0.75)
    )
    assert agreed.soh_sigma < alone.soh_sigma < differed.soh_sigma / 2
    assert 0.75 < differed.soh < alone.soh


def odd(health):
    return [(cell.cell, cell.quantity) for cell in health.odd_cells]


def test_odd_capacity_and_resistance_are_named_and_do_not_flicker():
    bench = Bench()

    def step(capacity_ah, sigma_ah=0.1):
        return bench.step(
            60,
            cells_capacity_ah=(20, capacity_ah, 20.2, 20),
            cells_capacity_sigma_ah=(sigma_ah,) * 4,
            cells_resistance_factor=(1.0, 1.1, math.nan, 1.9),
        )

    assert odd(step(18.2)) == odd(step(17.5, sigma_ah=1.0)) == [(4, "resistance")]
    assert odd(step(17.5)) == odd(step(18.2)) == [(2, "capacity"), (4, "resistance")]
    assert bench.monitor.findings["odd_cell"].cell == 2


def test_a_cell_that_falls_faster_in_two_rests_is_odd_unless_it_started_higher():
    bench, leaky = Bench(), falling(0.012, 0.012, 0.018, 0.0125)
    assert odd(bench.charge_and_rest(leaky)) == []
    assert odd(bench.restart().charge_and_rest(leaky)) == [(3, "self_discharge")]
    assert odd(bench.charge_and_rest(lambda t: leaky(t) + np.array([0, 0, 0.04, 0]))) == []


def test_a_leak_is_told_from_an_imbalance_that_the_balancer_is_mending():
    bench = Bench()
    bled_as = 0.005 * 3600 * bench.config.pack.capacity_ah * np.array([0, 1, 1, 1])
    for day in range(20):
        cells_soc = (0.9 + 0.005 * day, 1.0, 1 - 0.004 * day, 1.0)
        health = bench.restart(DAY_S / 2).step(
            DAY_S / 2, full=True, bled=bled_as, cells_soc=cells_soc, soc_sigma=0.005
        )
    assert [cell.text for cell in health.odd_cells] == ["cell 3 leaks 12 % a month more than most"]


def test_resistance_grows_from_the_packs_own_start_across_a_restart():
    bench = Bench(baseline_days=2.0)
    for _ in range(4):
        bench.step(DAY_S, cells_resistance_factor=(1.5,) * 4)
    bench.restart(DAY_S)
    for _ in range(100):
        health = bench.step(DAY_S, cells_resistance_factor=(1.8,) * 4)
    assert health.resistance_growth == pytest.approx(0.2, abs=0.005)


def test_gravity_needs_a_long_rest_off_the_charger_and_over_discharge_a_light_load():
    bench = Bench("lead-acid", 6)
    assert bench.step(DAY_S, volts=2.25).specific_gravity is None
    assert bench.step(3600, volts=2.13).specific_gravity is None
    assert bench.step(4 * 3600, volts=2.11).specific_gravity == pytest.approx(1.26)
    assert not bench.step(3600, -0.5, 1.9).over_discharged
    assert bench.step(3600, -0.02, 1.94).over_discharged
    assert bench.restart().step(60, 0.2, 2.2).over_discharged
    assert "over_discharged" in bench.monitor.findings
    assert not bench.step(60, 0.01, 2.4, full=True).over_discharged


@pytest.mark.parametrize(
    "damage", [{"version": 2}, {"rests": [{}]}, {"cycles": None}, {"baselines": {}}], ids=str
)
def test_a_damaged_state_is_refused_and_changes_nothing(damage):
    old, new = Bench("lfp"), Bench("lfp")
    old.step(100 * DAY_S)
    before = new.monitor.state()
    with pytest.raises(ValueError, match="cannot be used"):
        new.monitor.restore(old.monitor.state() | damage, 0.0)
    assert new.monitor.state() == before


class Relaxing(CircuitBattery):
    """After a charge, each cell falls by its own slope in log time."""

    slopes_v, rested_s = (0.008, 0.008, 0.014, 0.008), 0.0

    def step(self, current_a, bleed_a, ambient_c, dt_s):
        super().step(current_a, bleed_a, ambient_c, dt_s)
        self.rested_s = self.rested_s + dt_s if abs(current_a) < 0.01 else 0.0
        fall = math.log10(max(self.rested_s / 100, 1))
        self.cells_v = [v - s * fall for v, s in zip(self.cells_v, self.slopes_v, strict=True)]


def test_the_daemons_own_charges_find_a_leaky_cell_and_no_relay_opens(monkeypatch):
    monkeypatch.setattr("bms_daemon.emulator.plant.CircuitBattery", Relaxing)
    config = profile("nmc", pack={"cells": 4}, board={"period_s": 10.0})
    loop = Loop(config, {"soc": 0.85})
    for _ in range(2):
        loop.set(charger_a=50.0, load_a=0.0).run(6000)
        loop.set(charger_a=0.0, load_a=10.0).run(900)
    status = loop.status
    slopes_v = status.estimates.health.cells_slope_v_per_decade
    assert slopes_v == pytest.approx(Relaxing.slopes_v, abs=0.001)
    assert [(f.name, f.level, f.cell) for f in status.faults] == [("odd_cell", "warning", 3)]
    assert loop.plant.closed == Relay.CHARGE | Relay.DISCHARGE


def test_a_failure_makes_health_unknown_and_leaves_the_rest(monkeypatch):
    loop = Loop(profile("lfp"), initial_soc=0.5)
    loss = loop.run(70)[-1].estimates.health.storage_loss
    with monkeypatch.context() as patch:
        patch.setattr(HealthMonitor, "step", lambda *_, **__: 1 / 0)
        status = loop.run(12)[-1]  # a quiet pack is estimated every 10 s
    assert (status.estimates.health, status.estimates.soc > 0) == (None, True)
    assert loop.plant.closed == Relay.CHARGE | Relay.DISCHARGE
    assert loop.run(70)[-1].estimates.health.storage_loss >= loss > 0
