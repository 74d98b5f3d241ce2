"""A new config in a running loop."""

from dataclasses import replace

import pytest

from bms_daemon.cells.cell_file import cell_file_text
from bms_daemon.cells.presets import preset
from bms_daemon.service.session import GRACE_S
from tests.support.loop import Loop, profile


@pytest.mark.parametrize(
    "tables",
    [
        {"charge": {"max_current_a": 40.0}},
        {"soc": {"method": "bands"}},
        {"anode": {"enabled": False}},
        {"pack": {"cell": "a123-26650"}},
    ],
    ids=lambda tables: next(iter(tables)),
)
def test_no_estimate_is_lost_and_no_relay_moves(tables):
    loop = Loop(start={"soc": 0.55}, initial_soc=0.55, load_a=30.0)
    loop.run(200)
    before, relay_events, config = loop.status.estimates, loop.events("relay"), profile(**tables)
    loop.reload(config)
    after = loop.run(2)[-1].estimates
    assert after.soc == pytest.approx(before.soc, abs=0.002)
    assert after.soc_sigma == pytest.approx(before.soc_sigma, rel=0.1)
    assert after.shown_soc == pytest.approx(before.shown_soc, abs=0.002)
    assert after.health.storage_loss >= before.health.storage_loss > 0
    assert (after.anode_v is None) == ("anode" in tables)
    loop.run(100)
    assert loop.events("relay") == relay_events
    assert loop.status.charge_limit_a.value <= config.charge.max_current_a


@pytest.mark.parametrize(("way", "flow"), [("discharge", "load_a"), ("charge", "charger_a")])
def test_equipment_gets_time_to_obey_a_lower_maximum_but_no_more(way, flow):
    loop = Loop(start={"soc": 0.5}, initial_soc=0.5, **{flow: 45.0})
    loop.run(200)
    relay_events = loop.events("relay")
    for maximum_a in (20.0, 10.0):  # a second reload must not end the first one's grace
        loop.reload(profile(**{way: {"max_current_a": maximum_a}}))
    loop.run(GRACE_S + 3)
    assert (abs(loop.plant.current_a), loop.events("relay")) == (10, relay_events)
    loop.set(obey_limits=False).until(lambda: f"board_{way}_limit" in loop.tripped, 4)


def test_a_new_plating_margin_keeps_the_model_and_moves_the_limit():
    rate = {"charge": {"max_current_a": profile("nmc").pack.capacity_ah}}
    loop = Loop(profile("nmc", **rate), {"soc": 0.3}, initial_soc=0.3, charger_a=1000.0)
    before = loop.run(900)[-1].estimates
    loop.reload(profile("nmc", anode={"margin_v": 0.05}, **rate))
    after = loop.run(1)[-1].estimates
    assert after.anode_v == pytest.approx(before.anode_v, abs=0.002)
    assert after.anode_limit_a < 0.9 * before.anode_limit_a


def test_a_new_sensor_error_replaces_what_was_learnt_of_the_offset():
    def sigma_after_an_hour(current_error_a):
        loop = Loop(profile(pack={"cells": 4}), {"soc": 0.5}, initial_soc=0.5)
        loop.run(5)
        config = profile(pack={"cells": 4}, soc={"current_error_a": current_error_a})
        loop.reload(config)
        return loop.run(3600)[-1].estimates.soc_sigma

    assert sigma_after_an_hour(5.0) > 1.3 * sigma_after_an_hour(0.1)


def test_a_refitted_resistance_reaches_the_limits_as_it_does_at_a_restart(tmp_path):
    def with_resistance(factor):
        cell = preset("lfp")
        rows = tuple(tuple(factor * r for r in row) for row in cell.dynamics.resistance_ohm_ah)
        refitted = replace(cell, dynamics=replace(cell.dynamics, resistance_ohm_ah=rows))
        (tmp_path / "cell.toml").write_text(cell_file_text(refitted, []))
        return profile(pack={"cells": 4, "cell": str(tmp_path / "cell.toml")})

    def allowed_a(loop):
        return loop.run(20)[-1].discharge_limit_a.value

    reloaded = Loop(with_resistance(1), {"soc": 0.04})
    before_a = allowed_a(reloaded)
    reloaded.reload(with_resistance(6))
    restarted_a = allowed_a(Loop(with_resistance(6), {"soc": 0.04}))
    assert allowed_a(reloaded) == pytest.approx(restarted_a, rel=0.05)
    assert 0 < restarted_a < before_a / 4
