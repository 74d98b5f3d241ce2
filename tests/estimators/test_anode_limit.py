"""The look-ahead charge limit. A second copy of the model plays the cell."""

import math
from collections import deque

import numpy as np
import pytest

from bms_daemon.cells.generic import generic_electrochemistry
from bms_daemon.estimators.anode import AnodeObserver
from bms_daemon.settings.anode import Anode
from tests.support.anode import Twin, fitted, slowed
from tests.support.loop import Loop, profile

NMC = fitted("nmc")


def charge(real, seen, duration_s, lag_s=3):
    """The true potential under a 2C charger that jumps to each limit, but late."""
    on_the_way, potentials_v = deque([0.0] * lag_s), []
    for _ in range(duration_s):
        on_the_way.append(min(seen.limit_c, 2.0))
        rate_c = on_the_way.popleft()
        seen.step(rate_c, voltage_v=real.step(rate_c).voltage_v)
        potentials_v.append(real.potential_v)
    return np.array(potentials_v)


def test_there_is_no_limit_while_there_is_room():
    assert Twin(NMC, 0.1, max_c=0.5).run(0.5, 60).limit_c == math.inf


@pytest.mark.parametrize("factor", [1, 3])
@pytest.mark.parametrize(("soc", "temperature_c"), [(0.2, 25), (0.7, 25), (0.5, 0)])
@pytest.mark.parametrize("chemistry", ["nmc", "lfp"])
def test_a_lagging_charger_uses_the_room_and_never_plates(chemistry, soc, temperature_c, factor):
    model = fitted(chemistry)
    real = Twin(slowed(model, factor), soc, temperature_c)
    potentials_v = charge(real, Twin(model, soc, temperature_c), 600)
    assert potentials_v.min() > (0.008 if factor == 1 else 0.0)
    assert potentials_v[100:].min() < 0.020


def test_the_margin_is_the_configured_one():
    potentials_v = charge(Twin(NMC, 0.5), Twin(NMC, 0.5, margin_v=0.03), 300)
    assert potentials_v[-1] == pytest.approx(0.03, abs=0.002)


def test_the_plain_method_holds_its_own_estimate_at_the_margin():
    seen = Twin(NMC, 0.4, method="plain").step(0.0, voltage_v=Twin(NMC, 0.4).voltage_v)
    assert charge(Twin(NMC, 0.4), seen, 600).min() > 0.010
    assert seen.potential_v == pytest.approx(0.010, abs=0.004)


def test_generic_parameters_keep_a_wider_margin():
    generic = generic_electrochemistry("nmc")
    held_v = [charge(Twin(NMC, 0.5), Twin(model, 0.5), 300)[-1] for model in (generic, NMC)]
    assert held_v[0] > held_v[1] + 0.008


def test_a_cell_that_is_already_plating_gets_no_current():
    assert Twin(NMC, 0.7, temperature_c=-20).run(2.0, 400).limit_c == 0


@pytest.mark.parametrize("worst", range(3))
def test_the_worst_cell_sets_the_limit(worst):
    soc = np.full(3, 0.3)
    soc[worst] = 0.8
    observer = AnodeObserver(NMC, Anode(), 3, 10 * NMC.capacity_ah, 20 * NMC.capacity_ah)
    estimate = observer.step(0.0, 0.0, 0.0, NMC.ocv_v(soc), 25.0, soc, np.full(3, 0.01))
    alone_c = Twin(NMC, 0.8).limit_c
    assert estimate.charge_limit_a == pytest.approx(alone_c * 10 * NMC.capacity_ah, rel=0.02)
    assert estimate.potential_v.argmin() == worst


def test_an_soc_estimate_far_too_high_does_not_stop_the_charge():
    cell = Twin(generic_electrochemistry("lfp"), 0.9, soc_sigma=0.3)
    assert cell.run(0.3, 2 * 3600, dt_s=10).limit_c > 0.2


def emulated_charge(chemistry, ambient_c):
    current_a = 0.5 * profile(chemistry).pack.capacity_ah
    config = profile(chemistry, charge={"max_current_a": current_a})
    return Loop(config, start={"soc": 0.8}, charger_a=current_a, ambient_c=ambient_c)


@pytest.mark.parametrize("chemistry", ["lfp", "nmc", "lnmo"])
def test_a_pack_unlike_its_generic_model_still_fills(chemistry):
    loop = emulated_charge(chemistry, 25.0)
    loop.until(lambda: loop.plant.battery.soc > (0.94 if chemistry == "nmc" else 0.99), 2400)
    assert all(0.01 < status.estimates.anode_v < 0.15 for status in loop.statuses[2:])


@pytest.mark.parametrize("chemistry", ["lfp", "lnmo"])
def test_an_early_knee_is_not_taken_for_ageing(chemistry):
    real, seen = Twin(fitted(chemistry), 0.8), Twin(generic_electrochemistry(chemistry), 0.74)
    for _ in range(2370):
        seen.step(0.3, voltage_v=real.step(0.3).voltage_v)
    assert real.voltage_v > generic_electrochemistry(chemistry).upper_v - 0.05
    assert seen.observer.slowdown[0] < 1.5
    assert seen.potential_v == pytest.approx(real.potential_v, abs=0.015)


def test_in_the_cold_the_potential_binds():
    status = emulated_charge("lfp", 10.0).run(120)[-1]
    assert status.charge_limit_a.cause == "anode_potential"
    assert 0.1 < status.current_a / profile("lfp").pack.capacity_ah < 0.3
