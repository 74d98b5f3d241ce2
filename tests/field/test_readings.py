"""Currents that ripple or come late, and temperature sensors that fall off or read nonsense."""

import pytest

from bms_daemon.messages import Relay, Sample
from bms_daemon.pack import Pack
from tests.support.home import home
from tests.support.other_boards import small

UNRULY = {"obey_limits": False}


@pytest.mark.parametrize("ripple", [0.8, 1.0])
@pytest.mark.parametrize("flow", [{"load_a": 85.0}, {"charger_a": 60.0}], ids=str)
def test_ripple_trips_nothing_and_costs_little_current(flow, ripple):
    loop = home("main", {"soc": 0.7 if "load_a" in flow else 0.2}, ripple=ripple, **flow)
    currents_a = loop.currents_a(1200)[60:]
    assert min(map(abs, currents_a)) >= (85 if "load_a" in flow else 42)
    assert loop.events("trip") == []


@pytest.mark.parametrize(("ripple", "least_s", "most_s"), [(0.0, 5, 8), (0.3, 100, 500)])
def test_an_overload_trips_in_seconds_if_steady_and_by_its_heat_if_it_ripples(
    ripple, least_s, most_s
):
    loop = home("separate", {"soc": 0.9}, **UNRULY)
    loop.run(10)
    loop.set(load_a=145.0, ripple=ripple)
    assert least_s <= loop.until(lambda: loop.tripped, most_s)
    assert loop.tripped == ["discharge_overcurrent"]


def test_a_short_trips_on_the_second_reading_and_a_motors_start_not_at_all():
    loop = home("lines", **UNRULY)
    loop.run(5)
    loop.set(load_a=300.0).run(3)
    loop.set(load_a=0.0, current_error_a=-3000.0).run(1)
    loop.set(current_error_a=0.0).run(20)
    assert loop.events("trip") == []
    assert loop.set(load_a=600.0).until(lambda: "short_circuit" in loop.tripped, 3) <= 3


@pytest.mark.parametrize("lag_s", [5.0, 8.0])
def test_a_current_that_is_seconds_old_latches_and_trips_nothing(lag_s):
    loop = home("fets", current_lag_s=lag_s)
    loop.run(20)
    loop.set(load_a=100.0).run(30)
    loop.set(load_a=0.0, charger_a=20.0, obey_limits=False).run(20)
    loop.set(battery_c=52.0, ambient_c=52.0).run(60)
    assert [event.name for event in loop.events("trip")] == ["charge_overtemperature"]
    assert loop.plant.closed == Relay.DISCHARGE


@pytest.mark.parametrize("name", ["separate", "main"])
def test_a_hot_pack_whose_only_sensor_falls_off_stays_off_charge_until_a_reset(name):
    tables = {"board": {"period_s": 5.0}}
    loop = home(name, {"probes": 1}, tables, ambient_c=53.0, charger_a=30.0, load_a=5.0)
    loop.run(60)
    loop.set(ambient_c=20.0, probe_faults={"1": "detached"})
    assert max(loop.currents_a(2000)) <= 0
    assert (loop.pack.latched, loop.status.discharge_limit_a.value) == (
        ["temperature_sensor_detached"],
        100,
    )
    loop.set(probe_faults={}).pack.reset_faults()
    loop.until(lambda: loop.plant.current_a > 0, 100)


def test_a_hot_pack_that_really_cools_charges_again():
    loop = home("main", {"probes": 1}, {"board": {"period_s": 5.0}}, ambient_c=53.0, charger_a=30.0)
    loop.run(60)
    loop.set(ambient_c=0.0).until(lambda: loop.plant.current_a > 0, 600)
    assert [event.name for event in loop.events("trip")] == ["charge_overtemperature"]


def test_a_sensor_that_leaps_to_an_absurd_value_while_another_denies_it_leaves_the_load_on():
    pack, statuses = Pack(small("jbd")), []
    for second, first_c in enumerate([25.0] * 10 + [100.0] * 100 + [25.0] * 40):
        readings = {"cells_v": (3.3,) * 4, "temperatures_c": (first_c, 25.0)}
        statuses.append(pack.step(Sample(time_s=second, current_a=-30.0, **readings))[1])
    assert {status.discharge_limit_a.value for status in statuses} == {100}
    assert ([fault.name for fault in statuses[100].faults], statuses[-1].faults) == (
        ["thermistor"],
        (),
    )


@pytest.mark.parametrize(
    "errors_c",
    [[{"1": 75.0, "2": 75.0}], [{"1": 20.0}, {"1": 45.0}], [{"1": 50.0}, {"1": 60.0}]],
    ids=["every sensor", "a fast rise", "a leap that goes on"],
)
def test_what_may_be_a_fire_is_believed(errors_c):
    loop = home("jbd", load_a=30.0)
    loop.run(10)
    for error_c in errors_c:
        loop.set(probe_error_c=error_c).run(1)
    loop.until(lambda: "discharge_overtemperature" in loop.tripped, 8)


def test_a_sensor_that_burns_through_keeps_the_load_off_until_a_reset():
    loop = home("jbd", load_a=30.0)
    for error_c in range(0, 70, 7):
        loop.set(probe_error_c={"1": float(error_c)}).run(2)
    assert loop.set(probe_faults={"1": "open"}).currents_a(200)[-1] == 0
    loop.pack.reset_faults()
    loop.until(lambda: loop.plant.current_a < 0, 120)


def test_a_brief_high_reading_is_no_sensor_that_fell_off():
    loop = home("jbd")
    loop.run(10)
    loop.set(probe_error_c={"1": 22.0}).run(8)
    loop.set(probe_error_c={}).run(30)
    assert loop.pack.latched == []


@pytest.mark.parametrize("conditions", [{"ripple": 0.05}, {"current_error_a": -60.0}], ids=str)
def test_neither_slight_ripple_nor_an_inrush_hides_a_gross_overload(conditions):
    loop = home("separate", {"soc": 0.9}, **UNRULY)
    loop.run(10)
    loop.set(load_a=170.0, **conditions).run(1)
    loop.set(current_error_a=0.0).until(lambda: loop.tripped, 7)


def test_an_offset_in_the_current_does_not_keep_a_main_contactor_open():
    assert home("main", load_a=20.0, current_error_a=3.5).currents_a(30)[-1] == -20


def test_a_few_wrong_readings_do_not_make_a_full_pack_ask_for_charge():
    loop = home("jbd", {"soc": 0.9}, load_a=5.0)
    loop.run(10)
    loop.set(cell_error_v={"2": -0.6}).run(4)
    loop.set(cell_error_v={}).run(2)
    assert not loop.told.wants_charge and loop.told.soc > 0.5
