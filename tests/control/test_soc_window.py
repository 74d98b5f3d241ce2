import json

import pytest

from bms_daemon.common.state import Downtime
from bms_daemon.control.soc_window import DAY_S
from tests.support.banks import bank
from tests.support.home import home

WINDOW = {"charge": {"max_soc": 0.9, "full_every_days": 7}, "discharge": {"min_soc": 0.3}}


def test_a_bank_stops_at_its_floor_and_may_still_charge():
    loop = bank({"soc": 0.305}, {"load_a": 200.0}, initial_soc=0.305, **WINDOW)
    loop.until(lambda: loop.overview.discharge_limit_a.cause == "soc_floor", 150)
    assert loop.currents_a(10)[-1] == pytest.approx(0, abs=0.01)
    assert loop.overview.soc == pytest.approx(0.3, abs=0.005)
    assert (loop.told.charge_limit_a > 50, loop.told.alarms, loop.events("trip")) == (
        True,
        set(),
        [],
    )


def test_the_ceiling_holds_until_a_full_charge_is_due_even_across_a_restart():
    tables = WINDOW | {"board": {"period_s": 10}}
    loop = home("read-only", {"soc": 0.88}, tables, charger_a=50.0, load_a=5.0, initial_soc=0.88)
    loop.run(400)
    assert (loop.status.charge_limit_a.cause, loop.plant.current_a) == ("soc_ceiling", 0)
    assert loop.plant.battery.soc == pytest.approx(0.9, abs=0.01)
    state = json.loads(json.dumps(loop.session.supervisor.state()))
    loop.start_daemon()
    assert loop.session.supervisor.restore(state, Downtime(7 * DAY_S)) == []
    loop.until(lambda: loop.status.stage == "float", 9000)
    assert loop.plant.battery.soc > 0.98
    assert [event.name for event in loop.events("soc")].count("full_charge") == 1
    loop.run(30)
    assert loop.status.charge_limit_a.cause == "soc_ceiling"


def test_one_pack_that_is_due_lifts_the_ceiling_of_all():
    loop = bank({"soc": 0.92}, {"charger_a": 50.0}, initial_soc=0.92, **WINDOW)
    loop.run(10)
    assert loop.told.charge_limit_a == 0
    loop.session.supervisor.packs[2].restore({"since_full_s": [8 * DAY_S]}, Downtime())
    loop.until(lambda: loop.told.charge_limit_a > 20, 60)


@pytest.mark.parametrize("name", ["main", "fets"])
def test_an_inverter_that_draws_on_below_the_floor_as_in_a_power_cut_gets_the_reserve(name):
    loop = home(name, {"soc": 0.25}, WINDOW, initial_soc=0.25)
    loop.run(10)
    assert set(loop.set(load_a=30.0, obey_limits=False).currents_a(100)) == {-30}
    assert (loop.status.discharge_limit_a.cause, loop.status.faults) == ("soc_floor", ())
    assert loop.told.may_discharge
