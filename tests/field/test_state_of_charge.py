"""Ways in which the SOC has gone wrong in other systems."""

import math
import random

import pytest

from bms_daemon.emulator.battery import CircuitBattery
from bms_daemon.emulator.scenario import Start
from bms_daemon.messages import Sample
from bms_daemon.outputs.inverter.frames import frames_for
from bms_daemon.outputs.inverter.view import View
from bms_daemon.pack import Pack
from tests.support.loop import Loop, part, profile

METHODS = pytest.mark.parametrize("method", ["bands", "model"])
STEP_S = 600


def small(method="model", **tables):
    return profile(pack={"cells": 4}, soc={"method": method}, anode={"enabled": False}, **tables)


def for_days(method, soc, days, current_a, reading_a):
    """The status and the true SOC of a 100 Ah pack, whose current sensor gives `reading_a`."""
    config, gauss = small(method), random.Random(1).gauss
    battery, pack = CircuitBattery(config, Start(soc=soc)), Pack(config, initial_soc=soc)
    for time_s in range(0, days * 86_400, STEP_S):
        true_a = current_a(time_s, battery.soc)
        battery.step(true_a, [0.0] * 4, 22.0, STEP_S)
        sample = Sample(
            time_s=time_s,
            current_a=reading_a(true_a),
            cells_v=tuple(gauss(cell_v, 0.0005) for cell_v in battery.cells_v),
            temperatures_c=(battery.temperature_c,),
        )
        yield pack.step(sample)[1], battery.soc


@METHODS
def test_a_months_drift_is_corrected_or_admitted(method):
    def solar_a(time_s, soc):
        current_a = 15 * max(-math.cos(2 * math.pi * time_s / 86_400), 0) - 4
        return current_a * (soc < 0.8 if current_a > 0 else soc > 0.35)

    for status, true_soc in for_days(method, 0.6, 30, solar_a, lambda true_a: true_a - 0.1):
        assert abs(status.estimates.soc - true_soc) <= 2 * status.estimates.soc_sigma


def unseen_for_a_week(method):
    """0.2 A, read in steps of 0.5 A."""
    *_, (status, true_soc) = for_days(method, 0.6, 7, lambda *_: -0.2, lambda a: round(2 * a) / 2)
    assert true_soc < 0.3
    return status.estimates, true_soc


def test_a_load_too_small_to_read_still_brings_the_soc_down():
    estimates, true_soc = unseen_for_a_week("model")
    assert estimates.soc == pytest.approx(true_soc, abs=min(0.1, 2 * estimates.soc_sigma))


def test_the_band_method_misses_that_load_on_the_plateau_but_admits_it():
    estimates, true_soc = unseen_for_a_week("bands")
    assert 0.3 < estimates.soc - true_soc < 2 * estimates.soc_sigma


@pytest.mark.parametrize(
    "stop", [{"charger_a": 0.0}, {"battery_c": 52.0}], ids=["no sun", "our own limit of 0 A"]
)
def test_a_current_that_stops_in_absorption_is_not_a_full_charge(stop):
    start = {"soc": 0.8, "resistance_factor": dict.fromkeys("1234", 6.0)}
    loop = Loop(small(), start, initial_soc=0.8, charger_a=50.0)
    loop.until(lambda: loop.status.stage == "absorption", 600)
    statuses = loop.set(**stop).run(1.5 * loop.config.charge.tail_s)
    assert max(abs(status.current_a) for status in statuses[10:]) < 0.2
    assert {status.stage for status in statuses} == {"absorption"}
    assert loop.status.estimates.soc == pytest.approx(loop.plant.battery.soc, abs=0.01)
    assert loop.plant.battery.soc < 0.9


@METHODS
def test_a_start_with_no_saved_state_is_not_taken_for_full_and_never_passes_100(method):
    config = small(method, inverter={"profile": "victron", "port": "can0"}, board={"period_s": 2})
    loop, view, told = Loop(config, {"soc": 0.75}), part(View, config), []
    estimates = loop.run(20)[-1].estimates
    assert estimates.soc < 0.9
    assert abs(estimates.soc - 0.75) < 2 * estimates.soc_sigma
    loop.set(charger_a=50.0)
    while loop.plant.time_s < 3000:
        loop.step()
        frames = dict(frames_for(view.of(loop.overview, 2.0), config.inverter))
        told.append(int.from_bytes(frames[0x355][:2], "little"))
        assert 0 <= loop.status.estimates.soc <= 1
        assert told[-1] < 100 or loop.plant.battery.soc > 0.97
    assert max(told) == told[-1] == 100
