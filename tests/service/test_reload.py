"""A new config in a running loop."""

import pytest

from bms_daemon.config.load import cell_of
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
    loop.session.reconfigure(config, cell_of(config) if "pack" in tables else None)
    after = loop.run(2)[-1].estimates
    assert after.soc == pytest.approx(before.soc, abs=0.002)
    assert after.soc_sigma == pytest.approx(before.soc_sigma, rel=0.1)
    assert after.shown_soc == pytest.approx(before.shown_soc, abs=0.002)
    assert after.health.storage_loss >= before.health.storage_loss > 0
    assert (after.anode_v is None) == ("anode" in tables)
    loop.run(100)
    assert loop.events("relay") == relay_events
    assert loop.status.charge_limit_a.value <= config.charge.max_current_a
