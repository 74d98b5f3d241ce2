"""The pack before its kernels are compiled, and the moment at which the estimators join."""

import json

import pytest

from bms_daemon.common.state import Downtime
from bms_daemon.config.strings import strings_of
from bms_daemon.messages import Sample
from bms_daemon.pack import Pack
from tests.support.loop import profile

(SPEC,) = strings_of(profile("nmc", pack={"cells": 4, "capacity_ah": 20}))


def run(pack, seconds, current_a=-10.0, cell_v=3.75):
    readings = {"current_a": current_a, "cells_v": (cell_v,) * 4, "temperatures_c": (15.0,)}
    return [pack.step(Sample(time_s=float(second), **readings))[1] for second in seconds][-1]


def saved():
    pack = Pack(SPEC, initial_soc=0.62)
    run(pack, range(5))
    return json.loads(json.dumps(pack.state()))


def test_it_protects_and_gives_a_cautious_limit_and_a_rough_soc():
    pack = Pack(SPEC, estimating=False)
    status = run(pack, range(5), 0.0)
    assert (status.charge_limit_a.value, status.charge_limit_a.cause) == (4, "anode_unknown")
    assert status.estimates.shown_soc == pytest.approx(0.5, abs=0.02)
    assert status.estimates.soc_sigma > 0.2
    assert run(pack, range(5, 10), 0.0, 4.3).charge_limit_a.cause == "cell_overvoltage"


def test_the_estimators_join_as_if_they_had_been_there_all_along():
    late, prompt = Pack(SPEC, estimating=False), Pack(SPEC)
    for pack in (late, prompt):
        pack.restore(saved(), Downtime())
    assert run(late, range(300)).estimates.shown_soc == pytest.approx(0.62 - 10 / 20 / 12, abs=0.01)
    run(prompt, range(300))
    assert late.start_estimating(SPEC) == []
    joined, expected = (run(pack, [300]).estimates for pack in (late, prompt))
    assert joined.soc == pytest.approx(expected.soc, abs=0.01)
    assert joined.anode_v == pytest.approx(expected.anode_v, abs=0.01)


def test_a_stop_before_they_join_keeps_the_state_and_allows_for_the_time():
    def sigma_after(seconds):
        waiting, again = Pack(SPEC, estimating=False), Pack(SPEC)
        waiting.restore(saved(), Downtime())
        run(waiting, range(0, seconds, 5))
        assert again.restore(json.loads(json.dumps(waiting.state())), Downtime()) == []
        return again.state()["soc"]["cells"][1][0]

    assert sigma_after(10) < 0.05 < 0.2 < sigma_after(2400)
