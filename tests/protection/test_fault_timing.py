"""The fault table's delays, releases and latches, one reading at a time."""

import math

import pytest

from bms_daemon.messages import Relay
from bms_daemon.protection.faults import FaultTable
from bms_daemon.protection.readings import Finding, Readings
from bms_daemon.protection.rule import CHARGE, Urgency
from tests.support.loop import part, profile

HOT, WARM, MILD, COOL = ({"hottest_c": celsius} for celsius in (52.0, 47.0, 44.0, 30.0))
SURGE, NO_SURGE = {"findings": {"charge_overcurrent": Finding(value=70.0)}}, {}


def leaking(current_a):
    return {"findings": {"charge_through_open_relay": Finding(value=current_a)}}


LEAK = leaking(30.0)


class Bench:
    def __init__(self, config=None):
        self.table, self.time_s, self.events = part(FaultTable, config), 10_000.0, []

    def levels(self, *stretches):
        """After each of these (seconds, readings) in turn."""
        for seconds, values in stretches:
            for _ in range(seconds):
                self.time_s += 1
                measured = {key: value for key, value in values.items() if key != "findings"}
                readings = Readings(self.time_s, 1.0, **measured)
                self.events += self.table.update(readings, values.get("findings", {}))
        return [fault.level for fault in self.table.active]

    @property
    def opened(self):
        """Each switch that must open, with the first cause given."""
        return {hold.relay: hold.cause for hold in reversed(self.table.trips)}


@pytest.mark.parametrize(
    ("stretches", "levels"),
    [
        ([(5, HOT)], []),
        ([(6, HOT)], ["tripped"]),
        ([(4, HOT), (2, COOL), (2, HOT)], []),
        ([(4, HOT), (2, COOL), (3, HOT)], ["tripped"]),
        ([(4, WARM), (20, COOL), (4, WARM)], []),
        ([(6, WARM), (31, MILD)], []),
        ([(6, HOT), (99, MILD)], ["tripped"]),
        ([(6, HOT), (30, COOL)], ["tripped"]),
        ([(6, HOT), (31, COOL)], []),
        ([(6, HOT), (20, COOL), (1, MILD), (20, COOL)], ["tripped"]),
        ([(6, HOT), (20, COOL), (1, {"hottest_c": math.nan}), (20, COOL)], ["tripped"]),
        ([(99, HOT), (31, COOL), (1, HOT)], []),
    ],
)
def test_a_trip_takes_its_delay_and_a_release_an_unbroken_one(stretches, levels):
    assert Bench().levels(*stretches) == levels


@pytest.mark.parametrize(("between_s", "level"), [(1700, "latched"), (1900, "tripped")])
def test_only_trips_within_an_hour_latch_and_a_reset_starts_the_count_anew(between_s, level):
    bench = Bench()
    for _ in range(2):
        bench.levels((6, SURGE), (61, NO_SURGE))
        bench.time_s += between_s
    assert bench.levels((6, SURGE)) == [level]
    assert bench.events[-1].text.endswith("(latched)") == (level == "latched")
    if level == "latched":
        bench.table.unlatch()
        assert bench.levels((61, NO_SURGE), (6, SURGE)) == ["tripped"]


def test_a_reset_leaves_a_warning_a_warning():
    bench = Bench()
    bench.levels((6, WARM))
    bench.table.unlatch()
    assert bench.levels() == ["warning"]


def test_a_fault_that_stops_nothing_only_warns():
    assert Bench().levels((9, {"findings": {"estimator_failed": Finding("")}})) == ["warning"]


def test_a_weld_latches_although_its_direction_was_stopped_already():
    welded = HOT | {"findings": {"charge_relay_welded": Finding("")}}
    assert Bench().levels((6, HOT), (4, welded)) == ["tripped", "latched"]


def test_each_relay_names_a_trip_that_stops_it_and_stays_in_doubt_until_the_release():
    bench = Bench()
    bench.levels(
        (6, HOT), (6, MILD | {"findings": {"discharge_overcurrent": Finding(value=140.0)}})
    )
    causes = {Relay.CHARGE: "charge_overtemperature", Relay.DISCHARGE: "discharge_overcurrent"}
    assert bench.opened == causes
    assert bench.table.doubted & CHARGE


def test_the_load_is_cut_only_while_a_leak_and_a_harm_have_both_tripped():
    bench = Bench()
    bench.levels((9, LEAK | WARM))
    assert Relay.DISCHARGE not in bench.opened
    assert bench.levels((20, LEAK | HOT)) == ["latched"] * 2
    assert sum("the other switch" in event.text for event in bench.events) == 1
    assert bench.opened[Relay.DISCHARGE] == "charge_through_open_relay"


@pytest.mark.parametrize("name", ["charge_through_open_relay", "charge_overcurrent"])
def test_a_restart_with_only_one_of_them_latched_leaves_the_load_on(name):
    bench = Bench()
    bench.table.restore({name: {}})
    assert list(bench.opened) == [Relay.CHARGE]


def test_after_a_reset_the_load_returns_as_soon_as_the_harm_has_gone():
    bench = Bench()
    bench.levels((20, LEAK | HOT))
    bench.table.unlatch()
    assert bench.levels((31, COOL | leaking(1.5))) == ["tripped"]
    assert list(bench.opened) == [Relay.CHARGE]


def test_a_restart_with_both_latched_keeps_the_load_off():
    bench = Bench()
    bench.table.restore({"charge_through_open_relay": {}, "charge_overcurrent": {}})
    bench.levels((3, NO_SURGE))
    assert bench.opened[Relay.DISCHARGE] == "charge_through_open_relay"


def test_a_leak_that_has_stopped_does_not_cut_the_load_of_a_pack_that_heats_up():
    bench = Bench()
    bench.levels((9, LEAK), (20, HOT | leaking(0.0)))
    assert list(bench.opened) == [Relay.CHARGE]


def test_a_bad_first_sample_leaves_no_doubt_behind():
    bench = Bench()
    bench.table.update(Readings(0.0, 0.0, **HOT), {})
    assert bench.table.doubted & CHARGE
    bench.levels((1, COOL))
    assert not bench.table.doubted


def cells(*cells_v):
    known_v = [v for v in cells_v if not math.isnan(v)]
    return {"cells_v": cells_v, "cell_max_v": max(known_v), "cell_min_v": min(known_v)}


@pytest.mark.parametrize(
    ("values", "text"),
    [
        (cells(math.nan, 3.3, 3.7), "cell 3 at 3.700 V"),
        (cells(3.3, 2.5, 3.4), "cell 2 at 2.500 V"),
        ({"groups_v": (9.0, 8.0), "below_median_v": 0.8}, "group 2 is 0.800 V below the median"),
    ],
)
def test_a_trip_names_the_cell_or_group_at_fault(values, text):
    bench = Bench()
    bench.levels((1, COOL), (11, values))
    assert [(event.kind, event.text) for event in bench.events] == [("trip", text)]


def test_a_warning_opens_nothing_and_faults_are_listed_oldest_first():
    bench = Bench()
    assert (bench.levels((6, WARM)), bench.opened, bench.table.doubts) == (["warning"], {}, ())
    assert bench.levels((6, WARM | cells(3.7))) == ["warning", "tripped"]
    assert [hold.relay for hold in bench.table.doubts] == [Relay.CHARGE]


def test_a_hold_says_how_far_a_voltage_is_past_its_trip():
    bench = Bench()
    bench.levels((6, cells(2.55) | HOT), (1, cells(2.51) | HOT))
    found = [(hold.excess, hold.urgency) for hold in bench.table.trips]
    assert found == [(pytest.approx(0.2), Urgency.IF_FLOWING), (-math.inf, Urgency.AFTER_STEPS)]


@pytest.mark.parametrize(
    ("name", "saved", "relays", "urgency"),
    [
        ("cell_undervoltage", {}, Relay.DISCHARGE, Urgency.AT_ONCE),
        ("charge_overcurrent", {}, Relay.CHARGE | Relay.BACKUP_CHARGE, Urgency.IF_FLOWING),
        ("board_charge_limit", {"spares_backup": True}, Relay.CHARGE, Urgency.AFTER_STEPS),
    ],
)
def test_what_a_latch_keeps_open_until_the_reset(name, saved, relays, urgency):
    table = part(FaultTable)
    table.restore({name: {"cause": "", "cell": None, **saved}})
    table = part(FaultTable, old=table)
    assert (table.latched_relays, table.trips[0].urgency) == (relays, urgency)
    assert bool(table.backup_trips) == (Relay.BACKUP_CHARGE in relays)
    table.unlatch()
    assert table.latched_relays == Relay.NONE


@pytest.mark.parametrize(
    "values", [cells(2.5), {"findings": {"board_charge_limit": Finding(spares_backup=True)}}]
)
def test_a_trip_for_the_packs_own_voltage_spares_the_backup(values):
    bench = Bench()
    assert (bench.levels((6, values)), bench.table.backup_trips) == (["tripped"], ())


def test_stale_data_opens_both_at_once():
    bench = Bench()
    bench.table.trip_stale(0.0, Finding())
    assert bench.opened == {Relay.CHARGE: "stale_data", Relay.DISCHARGE: "stale_data"}


@pytest.mark.parametrize(("surges", "cut"), [(False, False), (True, True)])
def test_on_one_port_only_an_overcurrent_that_leaks_opens_the_other_switch(surges, cut):
    bench = Bench(profile(relays={"wiring": "one-way"}))
    bench.levels((7, HOT | {"findings": LEAK["findings"] | (SURGE["findings"] if surges else {})}))
    assert (
        (Relay.DISCHARGE in bench.opened) == (Relay.DISCHARGE in bench.table.latched_relays) == cut
    )


def test_a_leak_that_starts_once_the_harm_is_easing_does_not_cut_the_load():
    bench = Bench()
    bench.levels((6, HOT), (9, WARM | LEAK))
    assert list(bench.opened) == [Relay.CHARGE]


def test_trips_while_that_direction_is_stopped_already_do_not_add_up_to_a_latch():
    bench = Bench()
    assert bench.levels((6, HOT), *[(61, HOT), (6, HOT | SURGE)] * 4) == ["tripped"] * 2


@pytest.mark.parametrize(("period_s", "delay_s"), [(1, 4), (2, 6), (5, 8)])
def test_default_levels_follow_the_pack(period_s, delay_s):
    faults = profile(pack={"cells": 4}, board={"period_s": period_s}).faults
    assert faults.pack_overvoltage.levels == pytest.approx((14.48, 14.6, 13.8))
    assert faults.discharge_overcurrent.levels == pytest.approx((110, 125, 100))
    assert faults.short_circuit.levels == (500, 500, 100)
    assert faults.unmeasured_current.delay_s == delay_s
