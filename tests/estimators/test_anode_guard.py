"""Parameters that are wrong, several sets of them, and a cell that is not the model at all."""

import math
from dataclasses import replace

import numpy as np
import pytest

from bms_daemon.cells.electrochemistry import Trust
from bms_daemon.cells.generic import generic_electrochemistry
from bms_daemon.config import make_config
from bms_daemon.estimators.anode import AnodeObserver
from bms_daemon.messages import Sample
from bms_daemon.pack import Pack
from bms_daemon.settings.anode import Anode
from tests.support.anode import Guarded, Twin, fitted, read_log, slowed

NMC = fitted("nmc")


@pytest.mark.parametrize("temperature_c", [25.0, 10.0])
@pytest.mark.parametrize(("at_rest_v", "in_charge_v"), [(-0.025, -0.025), (0.0, -0.025)])
def test_a_file_that_overstates_the_voltage_does_not_hide_an_aged_anode(
    at_rest_v, in_charge_v, temperature_c
):
    real = Twin(slowed(NMC, 3), 0.2, temperature_c)
    seen = Guarded([replace(NMC, trust=Trust.PUBLISHED)], 0.2, temperature_c)
    for _ in range(10):
        seen.step(0.0, 5.0, real.voltage_v + at_rest_v)
    lowest_v = math.inf
    while real.soc < 0.8:
        rate_c = min(seen.verdict.limit_a, 2.0)
        verdict = seen.step(rate_c, 5.0, real.step(rate_c, 5.0).voltage_v + in_charge_v)
        assert verdict.lowest_v - 2 * verdict.sigma_v < real.potential_v
        lowest_v = min(lowest_v, real.potential_v)
    assert 0.005 < lowest_v < 0.035


def test_the_worst_set_gives_the_limit_and_their_spread_widens_the_uncertainty():
    slow = slowed(NMC, 3)
    fast, worst, both = (Guarded(m, 0.6).step(0.5, 5.0) for m in ([NMC], [slow], [NMC, slow]))
    assert both.limit_a == worst.limit_a < fast.limit_a
    assert both.lowest_v == worst.lowest_v
    assert both.sigma_v > max(worst.sigma_v, (fast.lowest_v - worst.lowest_v) / 2)


@pytest.mark.parametrize("seed", range(20))
def test_cells_that_are_spared_the_look_ahead_never_need_a_lower_limit(seed):
    random = np.random.default_rng(seed)
    soc = random.uniform(0.1, 0.9) + random.normal(0, 0.02, 6)
    slowdown, temperature_c = 1 + random.exponential(0.2, 6), random.uniform(0, 30)

    def limit_a(cells):
        count = len(soc[cells])
        observer = AnodeObserver(NMC, Anode(), count, 1.0, 5.0)
        observer.restore({"slowdown": slowdown[cells]})
        frame = np.full(count, np.nan), temperature_c, soc[cells], np.full(count, 0.01)
        return [observer.step(dt_s, 0.2, 0.2, *frame) for dt_s in (0.0, 5.0)][-1].charge_limit_a

    alone_a = min(limit_a(slice(n, n + 1)) for n in range(6))
    assert limit_a(slice(None)) == pytest.approx(alone_a, rel=0.02)


def test_gathered_frames_lose_no_charge_and_a_charge_is_answered_at_once():
    exact, seen = Twin(NMC, 0.7), Guarded([NMC], 0.7)
    for rate_c in [-2.0] * 98 + [0.0] * 4 + [1.0]:
        verdict = seen.step(rate_c, 1.0)
        exact.step(rate_c)
    assert verdict.lowest_v == pytest.approx(exact.potential_v, abs=0.001)
    assert verdict.limit_a == pytest.approx(exact.limit_c, rel=0.02)


def test_a_lost_temperature_is_unknown_at_once_also_at_rest():
    seen = Guarded([NMC], 0.5)
    seen.temperature_c = math.nan
    assert seen.step(0.0, 1.0).limit_a is None


def cycled(real_model, size, seen):
    """Empties and fills a cell of `size` times the configured capacity."""
    real = Twin(real_model, 0.95)
    for rate_c in (-0.3, 0.3):
        while (real.soc > 0.1) if rate_c < 0 else (real.soc < 0.9):
            seen.step(rate_c * size, 60.0, real.step(rate_c, 60.0).voltage_v)
            seen.soc = real.soc
    return " ".join(finding.text for finding in seen.guard.findings.values())


@pytest.mark.parametrize("chemistry", ["nmc", "lfp"])
@pytest.mark.parametrize(("slower", "size"), [(1, 1.1), (3, 0.6), (30, 1.0)])
def test_no_ageing_lifts_the_limit(chemistry, slower, size):
    seen = Guarded([fitted(chemistry)], 0.95)
    said = cycled(slowed(fitted(chemistry), slower), size, seen)
    assert seen.verdict.limit_a is not None
    assert ("times slower" in said) == (slower / size > 4)


def test_a_mismatch_outlives_a_restart_but_not_a_new_model_or_cycles_that_agree():
    seen = Guarded([NMC], 0.95)
    assert "does not follow the cell model" in cycled(NMC, 1.6, seen)
    same, other = Guarded([NMC], 0.5), Guarded([fitted("lfp")], 0.5)
    for restarted in (same, other):
        restarted.guard.restore(seen.guard.state())
    assert same.step(0.1, 1.0).limit_a is None
    assert other.step(0.1, 1.0).limit_a > 0
    assert [bool(cycled(NMC, 1.0, same)) for _ in range(3)] == [True, True, False]
    assert same.verdict.limit_a > 0


def test_a_current_offset_in_standby_is_no_mismatch():
    seen = Guarded([generic_electrochemistry("nmc")], 0.9)
    for _ in range(1000):
        seen.step(-0.02, 600.0, 4.1)
        seen.soc = 0.9
    assert not seen.guard.findings


def test_a_leaf_cell_on_the_nmc_preset_is_named_and_gets_the_plain_limit(data):
    table = {"chemistry": "nmc", "cells": 1, "capacity_ah": 33.1}
    rates = {"charge": {"max_current_a": 33.1}, "discharge": {"max_current_a": 100}}
    pack = Pack(make_config({"board": {"port": "unused"}, "pack": table} | rates))
    log = read_log(data / "makes/nmc_leaf/hppc_P25.csv.gz")
    for time_s, current_a, cell_v, celsius in np.transpose(log[:4])[log.time_s < 50_400].tolist():
        cell = {"cells_v": (cell_v,), "temperatures_c": (celsius,)}
        _, status = pack.step(Sample(time_s=time_s, current_a=current_a, **cell))
        if 1800 < time_s < 10_000:  # in its first charge, which only the anode holds back
            assert [fault.name for fault in status.faults] == ["anode_model"]
    assert [(fault.name, fault.level) for fault in status.faults] == [("anode_model", "warning")]
    assert status.charge_limit_a.cause == "anode_unknown"
    assert status.charge_limit_a.value == pytest.approx(33.1 / 2)
