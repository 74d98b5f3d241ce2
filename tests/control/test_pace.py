"""Working out less while nothing happens must change nothing that matters."""

import random
from itertools import pairwise

import pytest

from bms_daemon.config.load import one_cell_config
from bms_daemon.control.pace import MOST_S, MOST_SOC, Pace
from bms_daemon.messages import OwnLimits, Sample
from bms_daemon.pack import Pack

QUIET = {"current_a": -10.0, "cell_v": 3.29, "temperature_c": 20.0}


def statuses(stretches, seed=0):
    """Each stretch is its seconds, and what differs from a quiet house."""
    pack = Pack(one_cell_config("lfp", {"pack": {"cells": 4, "capacity_ah": 100}}), initial_soc=0.6)
    gauss, found = random.Random(seed).gauss, []
    for seconds, changes in stretches:
        values = QUIET | changes
        current_a, cell_v, temperature_c = (values.pop(name) for name in QUIET)
        for _ in range(seconds):
            sample = Sample(
                time_s=float(len(found)),
                current_a=gauss(current_a, 0.05),
                cells_v=tuple(gauss(cell_v, 0.0003) for _ in range(4)),
                temperatures_c=(temperature_c,),
                **values,
            )
            found.append(pack.step(sample)[1])
    return found


def paced_and_not(stretches, monkeypatch):
    paced = statuses(stretches)
    monkeypatch.setattr(Pace, "holds", lambda *_: False)
    return paced, statuses(stretches)


def test_a_quiet_pack_is_estimated_a_few_times_a_minute_and_loses_no_charge(monkeypatch):
    stretches = [(200, {}), (97, {"current_a": -30.0, "cell_v": 3.27}), (203, {})]
    paced, every = paced_and_not(stretches, monkeypatch)
    worked_s = [b.time_s for a, b in pairwise(paced) if a.estimates is not b.estimates]
    assert sum(time_s >= 400 for time_s in worked_s) < 20
    assert max(b - a for a, b in pairwise(worked_s)) <= MOST_S
    for ours, theirs in zip(paced, every, strict=True):
        assert ours.estimates.soc == pytest.approx(theirs.estimates.soc, abs=2 * MOST_SOC)


@pytest.mark.parametrize("after_s", [150, 154])
@pytest.mark.parametrize(
    "change",
    [
        {"cell_v": 2.85},
        {"cell_v": 3.7},
        {"temperature_c": 54.0},
        {"current_a": -190.0},
        {"current_a": float("nan")},
        {"own_limits": OwnLimits(discharge_a=5.0)},
    ],
    ids=str,
)
def test_limits_fall_and_switches_open_at_the_same_sample(change, after_s, monkeypatch):
    paced, every = paced_and_not([(after_s, {}), (12, change)], monkeypatch)
    assert paced[-1].faults or paced[-1].discharge_limit_a != paced[after_s - 1].discharge_limit_a
    for ours, theirs in zip(paced[after_s:], every[after_s:], strict=True):
        assert (ours.relays, ours.faults) == (theirs.relays, theirs.faults)
        assert ours.discharge_limit_a.value == pytest.approx(
            theirs.discharge_limit_a.value, rel=0.03
        )
        # The plating limit rises in steps of its dead band of 4 A, which need not coincide.
        assert ours.charge_limit_a.value == pytest.approx(theirs.charge_limit_a.value, abs=5.0)
