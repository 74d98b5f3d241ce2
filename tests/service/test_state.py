"""What survives a restart, through the real file."""

import json
import os
import random
import signal
import time

import pytest

from bms_daemon.common.state import Downtime
from bms_daemon.config import make_config
from bms_daemon.messages import Relay
from bms_daemon.service.keeper import downtime_of
from bms_daemon.service.store import Saved, Store
from tests.support.loop import Loop, profile

FOUR = {"cells": 4}


def restarted(loop, downtime=None, config=None, **inputs):
    """A new daemon on the same battery. The state goes through JSON, as on disk."""
    state = json.loads(json.dumps(loop.session.supervisor.state(), allow_nan=False))
    soc = loop.plant.battery.soc
    again = Loop(config or loop.config, {"soc": soc} | inputs.pop("start", {}), **inputs)
    assert again.session.supervisor.restore(state, downtime or Downtime()) == []
    return again


@pytest.mark.parametrize("method", ["model", "bands"])
def test_soc_and_energy_survive_and_downtime_widens_the_sigma(method):
    loop = Loop(
        profile(pack=FOUR, soc={"method": method}), {"soc": 0.6}, initial_soc=0.6, load_a=50.0
    )
    loop.run(300)
    before, sigmas = loop.status.estimates, []
    for downtime in (Downtime(), Downtime(86_400), Downtime(86_400, 600)):
        again = restarted(loop, downtime)
        again.run(2)
        assert again.status.estimates.soc == pytest.approx(before.soc, abs=0.004)
        assert again.overview.discharged_wh == pytest.approx(4 * 3.25 * 50 / 12, rel=0.06)
        sigmas.append(again.status.estimates.soc_sigma)
    assert sigmas[0] == pytest.approx(before.soc_sigma, rel=0.1)
    assert 0.04 < sigmas[1] < 0.06 < 0.08 < sigmas[2] < 0.12


def test_a_pack_that_was_emptied_while_the_daemon_was_down_is_found_out_in_minutes():
    loop = Loop(profile("nmc", pack=FOUR), {"soc": 0.9}, initial_soc=0.9)
    loop.run(100)
    again = restarted(loop, Downtime(60), start={"soc": 0.3})
    again.run(400)
    assert again.status.estimates.soc == pytest.approx(0.3, abs=0.06)


@pytest.mark.parametrize("name", ["lfp", "lead-acid", "lic", "lfp-strings"])
def test_every_part_comes_back_as_it_was_saved(name):
    loop = Loop(profile(name), load_a=2.0)
    loop.run(130)
    saved, back = (
        dict(flat(json.loads(json.dumps(run.session.supervisor.state()))))
        for run in (loop, restarted(loop))
    )
    # The SOC is laid out anew over the filters, and a capacitor's level is measured anew.
    for key in saved.keys() | back.keys():
        if key.endswith("current_a") or "covariance" in key:
            continue
        if ".soc." in key:
            assert back[key] == pytest.approx(saved[key], abs=0.03, rel=0.15), key
        else:
            assert back[key] == pytest.approx(saved[key]), key


def flat(value, path=""):
    if isinstance(value, dict | list | tuple):
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            yield from flat(item, f"{path}.{key}")
    else:
        yield path, value


def test_a_latch_outlives_a_restart_until_it_is_reset():
    config = profile(pack=FOUR, faults={"discharge_overcurrent": {"latch_after": 1}})
    loop = Loop(config, load_a=140.0, obey_limits=False)
    loop.until(lambda: loop.session.supervisor.latched, 120)
    again = restarted(loop, load_a=5.0)
    again.run(200)
    assert Relay.DISCHARGE not in again.plant.closed
    assert again.session.supervisor.reset_faults() == ["discharge_overcurrent"]
    again.until(lambda: Relay.DISCHARGE in again.plant.closed, 200)


def test_an_unusable_part_spoils_no_other():
    loop = Loop(profile(pack=FOUR), load_a=50.0)
    loop.run(30)
    state = loop.session.supervisor.state()
    state["strings"][0]["soc"]["cells"] = [[0.5], [0.1]]
    again = Loop(loop.config)
    (problem,) = again.session.supervisor.restore(state, Downtime())
    again.run(3)
    assert problem.startswith("soc")
    assert again.overview.discharged_wh > 1
    assert again.status.estimates.soc_sigma > 0.05


def config_of(**pack):
    return make_config(
        {
            "pack": {"chemistry": "lfp", "cells": 4, "capacity_ah": 100} | pack,
            "board": {"port": "x"},
        }
    )


@pytest.mark.parametrize(
    "spoil",
    [
        lambda data: b"",
        lambda data: data[: len(data) // 2],
        lambda data: bytes(len(data)),
        lambda data: data.replace(b'"n": 2', b'"n": 3'),
        lambda data: data.replace(b'"version": 1', b'"version": 2'),
        lambda data: b"[1, 2]",
    ],
    ids=["empty", "half", "zeros", "one digit", "newer", "other JSON"],
)
def test_a_damaged_file_yields_to_the_previous_copy_and_is_kept(tmp_path, spoil):
    store = Store(tmp_path, config_of())
    store.save({"n": 1}, final=True), store.save({"n": 2}, final=True)
    store.path.write_bytes(damaged := spoil(store.path.read_bytes()))
    saved = store.load()
    assert (saved.state, saved.final) == ({"n": 1}, False)
    assert [path.read_bytes() for path in tmp_path.glob("*.unreadable")] == [damaged]


@pytest.mark.parametrize("other", [{"cells": 8}, {"chemistry": "nmc"}])
def test_another_pack_neither_inherits_the_state_nor_destroys_it(tmp_path, other):
    Store(tmp_path, config_of()).save({"n": 1}, final=True)
    theirs = Store(tmp_path, config_of(**other))
    assert theirs.load() is None
    theirs.save({"n": 2}, final=True)
    assert Store(tmp_path, config_of()).load().state == {"n": 1}


def test_a_clock_that_has_gone_back_counts_as_a_long_stop(tmp_path, monkeypatch):
    store = Store(tmp_path, config_of())
    store.save({}, final=False)
    assert store.load().age_s < 3600
    monkeypatch.setattr(time, "time", lambda: 0.0)
    assert store.load().age_s == 3600


def test_current_may_have_flowed_only_while_the_relays_could_stay_closed():
    def flowing_s(final, **board):
        return downtime_of(Saved({}, 5000, final), profile(board=board)).flowing_s

    assert flowing_s(True) == 0
    assert flowing_s(False) == 605
    assert flowing_s(True, on_silence="hold") == 120
    assert downtime_of(Saved({}, 5000, True), profile("jbd")).flowing_s == 5000


@pytest.mark.filterwarnings("ignore:.*fork")
def test_200_kills_at_random_moments_lose_at_most_the_save_under_way(tmp_path):
    store, moments, state = Store(tmp_path, config_of()), random.Random(1), {"bulk": [0.1] * 3000}
    store.save(state | {"n": 0}, final=False)
    for _ in range(200):
        reader, writer = os.pipe()
        if (child := os.fork()) == 0:
            try:
                for n in range(store.load().state["n"] + 1, 10**9):
                    os.write(writer, b"%d " % n)
                    store.save(state | {"n": n}, final=False)
            finally:
                os._exit(1)
        os.close(writer)
        with os.fdopen(reader, "rb") as begun:
            assert begun.peek()
            time.sleep(moments.uniform(0, 0.015))
            os.kill(child, signal.SIGKILL), os.waitpid(child, 0)
            last_begun = int(begun.read().split()[-1])
        assert store.load().state["n"] in (last_begun - 1, last_begun)
    assert store.load().state["n"] > 0
    assert not list(tmp_path.glob("*.unreadable"))
