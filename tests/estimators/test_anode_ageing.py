"""Ways in which an aged anode can hide from the observer."""

from dataclasses import replace

import pytest

from bms_daemon.cells.electrochemistry import Trust
from tests.support.anode import Twin, crowded, fitted, on_charge_branch, slowed

NMC, LFP = fitted("nmc"), fitted("lfp")


def published(model):
    return replace(model, trust=Trust.PUBLISHED)


def lowest_v(real, seen, offset_v=0.0, end_soc=0.8):
    """The charger starts after one frame at rest, and obeys each limit a frame late."""
    seen.observer.stop()
    seen.step(0.0, 0.0, real.voltage_v + offset_v)
    lowest, obeyed_c = real.potential_v, min(seen.limit_c, 2.0)
    for _ in range(4000):
        rate_c, obeyed_c = obeyed_c, min(seen.limit_c, 2.0)
        seen.step(rate_c, 5.0, real.step(rate_c, 5.0).voltage_v + offset_v)
        lowest = min(lowest, real.potential_v)
        if real.soc > end_soc:
            return lowest
    raise AssertionError("the charge did not finish")


@pytest.mark.parametrize("temperature_c", [10.0, 25.0, 40.0])
@pytest.mark.parametrize("soc", [0.1, 0.35])
def test_a_low_voltage_and_the_charge_branch_together_do_not_hide_it(soc, temperature_c):
    real = Twin(on_charge_branch(slowed(NMC, 3)), soc, temperature_c)
    assert lowest_v(real, Twin(published(NMC), soc, temperature_c), offset_v=-0.04) > 0.003


@pytest.mark.parametrize("model", [NMC, published(NMC)], ids=["checked", "published"])
def test_the_first_step_leaves_room_for_an_anode_five_times_slower(model):
    real, seen = Twin(slowed(NMC, 5), 0.4, 40.0), Twin(model, 0.4, 40.0)
    assert lowest_v(real, seen, end_soc=0.45) > 0.003


def test_ageing_is_learnt_on_a_plateau_with_the_soc_unknown():
    seen = Twin(published(LFP), 0.5, soc_sigma=0.2)
    assert lowest_v(Twin(slowed(LFP, 5), 0.6), seen) > 0.003
    assert seen.observer.slowdown[0] > 4


@pytest.mark.parametrize("trust", [Trust.PUBLISHED, Trust.FITTED, Trust.CHECKED])
def test_a_surface_that_fills_sooner_than_the_models_does_not_plate(trust):
    new = replace(crowded(slowed(NMC, 0.1), 20), trust=trust)
    real = Twin(crowded(slowed(new, 2), 2), 0.4)
    assert lowest_v(real, Twin(new, 0.4)) > 0.003


def test_a_model_that_overruns_its_cathode_does_not_unlearn_the_ageing():
    real, seen = Twin(slowed(LFP, 3), 0.6), Twin(published(LFP), 0.95)
    seen.observer.restore({"slowdown": [3.0]})
    for rate_c in [0.0] * 5 + [0.3] * 300:
        seen.step(rate_c, 5.0, real.step(rate_c, 5.0).voltage_v)
    assert seen.voltage_v > real.voltage_v + 0.5
    assert seen.observer.slowdown[0] > 2


def test_ageing_outlives_the_jump_of_an_soc_estimate_that_it_misled():
    real, seen = Twin(slowed(LFP, 5), 0.15), Twin(LFP, 0.15)
    lowest_v(real, seen, end_soc=0.2)
    seen.soc, seen.soc_sigma = 0.7, 0.15
    for _ in range(100):
        seen.step(0.5, 5.0, real.step(0.5, 5.0).voltage_v)
    assert seen.observer.slowdown[0] > 4
