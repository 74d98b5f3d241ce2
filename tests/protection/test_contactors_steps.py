"""Each wiring's switches, one sample at a time."""

import math
from dataclasses import replace

import pytest

from bms_daemon.messages import Relay, Sample
from bms_daemon.protection.contactors import Contactors
from bms_daemon.protection.holds import Hold
from bms_daemon.protection.rule import Urgency
from tests.support.loop import part, profile
from tests.support.readings import reading

CHARGE, DISCHARGE, MAIN, PRE = Relay.CHARGE, Relay.DISCHARGE, Relay.MAIN, Relay.PRECHARGE
BOTH, NONE = CHARGE | DISCHARGE, Relay.NONE
CONFIGS = {name: profile(relays={"wiring": name}) for name in ("separate", "one-way", "main")}
CONFIGS |= {"backup": profile("lic"), "none": profile("jk")}
FROST = Hold(CHARGE, "charge_undertemperature", urgency=Urgency.AFTER_STEPS)
COLD = Hold(DISCHARGE, "discharge_undertemperature", urgency=Urgency.AFTER_STEPS)
EMPTY = Hold(DISCHARGE, "cell_undervoltage", urgency=Urgency.IF_FLOWING, excess=1.0)
FULL = Hold(CHARGE, "cell_overvoltage", urgency=Urgency.IF_FLOWING)
DOUBT = Hold(CHARGE, "relay_open", opens=False)


class Bench:
    """A board that drives what it is told to, on a pack of 52.8 V."""

    def __init__(self, wiring, started=True, **given):
        self.config, self.time_s = CONFIGS[wiring], 1000.0
        self.contactors = part(Contactors, self.config, **given)
        self.run(6 * started)

    def run(self, seconds, wishes=(), current_a=0.0, **fields):
        """The relays that are then commanded, among those that are fitted."""
        contactors, fitted, self.events = (
            self.contactors,
            Relay(sum(self.config.relays.numbers)),
            [],
        )
        for _ in range(seconds):
            self.time_s += 1
            sample = Sample(time_s=self.time_s, current_a=current_a, load_v=52.8)
            sample = replace(sample, **{"driven": contactors.commanded & fitted} | fields)
            self.findings = contactors.inspect(sample, reading(3.3, current_a))
            self.events += contactors.step(sample, reading(3.3, current_a), list(wishes))
        return contactors.commanded & fitted

    @property
    def stopped_by(self):
        return self.contactors.stopped_by(CHARGE), self.contactors.stopped_by(DISCHARGE)


@pytest.mark.parametrize("wishes", [(DOUBT, FROST), (FROST, DOUBT, FROST._replace(cause="later"))])
def test_the_first_wish_to_open_counts_and_a_doubt_opens_nothing(wishes):
    bench = Bench("separate")
    assert (bench.run(1, [DOUBT]), bench.stopped_by) == (BOTH, (None, None))
    assert (bench.run(5, wishes, -80.0), bench.stopped_by) == (DISCHARGE, (FROST.cause, None))
    assert bench.contactors.diode_limit_a(DISCHARGE) == math.inf


def test_no_current_is_allowed_until_the_main_contactor_has_closed():
    bench = Bench("main", started=False)
    assert (bench.run(1), bench.stopped_by) == (PRE, ("relay_open",) * 2)
    assert (bench.run(5), bench.stopped_by) == (MAIN, (None, None))


def test_a_main_contactor_opens_for_charge_in_a_frost_after_45_s_even_across_a_reload():
    bench = Bench("main")
    assert (bench.run(40, [FROST], 20.0), bench.stopped_by) == (MAIN, (FROST.cause, None))
    assert bench.findings["charge_limit_ignored"].value == 20
    bench.contactors = part(Contactors, bench.config, bench.contactors)
    assert bench.run(5, [FROST], 20.0) == MAIN
    assert bench.run(1, [FROST, DOUBT._replace(relay=DISCHARGE)], 20.0) == NONE
    assert bench.stopped_by == (FROST.cause, "limit_ignored")
    assert bench.run(50, [FROST], driven=MAIN) == NONE


@pytest.mark.parametrize(
    ("wiring", "wish"),
    [("separate", FROST), ("main", FROST._replace(opens=False)), ("main", Hold(CHARGE, "sharing"))],
)
def test_only_a_trip_with_no_open_switch_behind_it_can_be_ignored(wiring, wish):
    bench = Bench(wiring)
    bench.run(1, [wish._replace(urgency=Urgency.AFTER_STEPS)], 20.0)
    bench.run(1, [wish], 20.0)
    assert "charge_limit_ignored" not in bench.findings


@pytest.mark.parametrize(("driven", "kept"), [(MAIN, MAIN), (NONE, NONE), (None, NONE)])
def test_a_main_contactor_of_an_empty_pack_is_taken_over_but_not_closed(driven, kept):
    bench = Bench("main")
    bench.contactors.lose_contact(bench.time_s)
    assert bench.run(1, [EMPTY, DOUBT], driven=driven) == kept
    assert (bench.stopped_by[0] is None) == bool(kept)


def test_a_main_contactor_that_is_found_open_is_not_blamed_for_a_current():
    assert Bench("main", started=False).run(1, [FULL], 20.0) == PRE


def test_a_permission_that_is_in_doubt_is_not_given_anew():
    bench = Bench("main")
    bench.run(1, [FROST])
    assert (bench.run(3, [DOUBT]), bench.stopped_by) == (MAIN, ("relay_open", None))
    bench = Bench("none", started=False)
    assert (bench.run(1, [DOUBT]), bench.stopped_by) == (NONE, ("relay_open", None))
    bench.run(1, current_a=20.0)
    assert (bench.stopped_by, bench.findings) == ((None, None), {})


@pytest.mark.parametrize(
    ("wiring", "load_v", "leaks"),
    [("main", 52.8, True), ("main", None, True), ("main", 45.0, False), ("separate", 0.0, True)],
)
def test_current_with_a_dead_dc_link_behind_a_main_contactor_is_no_leak(wiring, load_v, leaks):
    bench = Bench(wiring, started=False)
    bench.run(1, current_a=-5.0, load_v=load_v)
    assert ("discharge_through_open_relay" in bench.findings) == leaks


def test_an_unknown_current_is_no_news_of_a_leak():
    bench = Bench("separate")
    bench.run(1, current_a=math.nan)
    assert math.isnan(bench.findings["charge_through_open_relay"].value)


@pytest.mark.parametrize(
    ("wish", "current_a", "left"), [(FROST, -80, DISCHARGE), (COLD, 40, CHARGE)]
)
def test_a_one_way_switch_closes_for_current_the_other_way_but_allows_none(wish, current_a, left):
    bench = Bench("one-way")
    assert bench.run(3, [wish]) == left
    assert bench.run(2, [wish], current_a) & BOTH == bench.run(20, [wish], current_a) == BOTH
    assert bench.contactors.stopped_by(wish.relay) == wish.cause
    assert bench.contactors.diode_limit_a(left) == math.inf
    assert (bench.run(1, [], current_a), bench.stopped_by) == (BOTH, (None, None))
    assert bench.run(3, [wish]) == left


@pytest.mark.parametrize(
    "wishes", [[FROST._replace(excess=0.1)], [Hold(CHARGE, "charge_relay_welded")], [FROST, COLD]]
)
def test_it_never_closes_against_a_voltage_a_faulty_switch_or_trips_both_ways(wishes):
    bench = Bench("one-way")
    bench.run(3, [FROST], -80.0)
    assert CHARGE not in bench.run(1, wishes, -80.0) | bench.run(5, wishes, -80.0)


def test_nor_while_the_other_switch_is_open_nor_on_the_current_before_a_silence():
    bench = Bench("one-way", started=False)
    assert bench.run(5, [FROST, DOUBT._replace(relay=DISCHARGE)], -80.0) == NONE
    bench = Bench("one-way")
    bench.run(3, [FROST], -80.0)
    bench.contactors.lose_contact(bench.time_s)
    assert bench.run(2, [FROST], -7.0, driven=DISCHARGE) == DISCHARGE
    assert bench.run(9, [FROST], -7.0) == DISCHARGE


@pytest.mark.parametrize(("ours", "limit_a"), [(True, 10), (False, math.inf)])
def test_only_our_boards_then_limit_the_current_through_the_diode(ours, limit_a):
    bench = Bench("one-way", has_command_timeout=ours)
    bench.run(15, [FROST._replace(excess=0.1)], -80.0)
    assert bench.contactors.diode_limit_a(DISCHARGE) == limit_a


@pytest.mark.parametrize(
    ("wiring", "relay", "driven", "current_a", "fault"),
    [
        ("separate", CHARGE, True, 0.0, "charge_relay_stuck_open"),
        ("separate", CHARGE, False, -20.0, "charge_relay_welded"),
        ("separate", DISCHARGE, True, 0.0, "discharge_relay_stuck_open"),
        ("main", MAIN, False, 0.0, "discharge_relay_welded"),
        ("backup", Relay.BACKUP_CHARGE, False, 0.0, "charge_relay_welded"),
        ("one-way", CHARGE, False, 0.0, "charge_relay_welded"),
        ("one-way", CHARGE, False, -20.0, None),  # a BMS that spares its own diode
    ],
)
def test_a_contact_that_disagrees_with_its_coil(wiring, relay, driven, current_a, fault):
    bench = Bench(wiring)
    bench.run(
        1, (), current_a, driven=relay * driven | PRE, closed=relay * (not driven), sensed=relay
    )
    assert [name for name in bench.findings if "through" not in name] == [fault] * bool(fault)


@pytest.mark.parametrize(
    ("wishes", "reason", "told"),
    [([], "hot", ["hot"]), ([DOUBT], "", ["the board gives no reason"]), ([FROST], "cold", [])],
)
def test_a_relay_that_the_board_drops_is_reported_unless_a_trip_explains_it(wishes, reason, told):
    bench = Bench("separate")
    assert bench.run(1, wishes, driven=DISCHARGE, board_fault_text=reason) == DISCHARGE
    assert [event.text for event in bench.events if event.kind == "trip"] == told


def test_a_contact_or_a_coil_that_fails_after_a_quiet_spell_is_seen_in_that_sample():
    bench = Bench("separate")
    bench.run(9, sensed=BOTH, closed=BOTH)
    assert bench.findings == {}
    for sensed in (BOTH, CHARGE):
        bench.run(1, sensed=sensed, closed=sensed & DISCHARGE)
        assert list(bench.findings) == ["charge_relay_stuck_open"]
    bench.run(1, current_a=20.0, driven=DISCHARGE)
    assert bench.findings["charge_through_open_relay"].value == 20


def test_a_load_during_an_earlier_trip_does_not_keep_a_one_way_switch_closed():
    bench = Bench("one-way")
    bench.run(3, [FROST], -80.0)
    bench.run(60, [], -80.0)
    assert bench.run(1, [FROST], 0.0) == DISCHARGE


def test_a_relay_that_the_board_withholds_is_not_taken_for_closed():
    bench = Bench("separate", started=False)
    for _ in range(12):
        bench.run(1, driven=NONE, load_v=0.0)
        assert (bench.contactors.closed, "precharge_timeout" in bench.findings) == (NONE, False)


def test_without_a_dc_link_reading_the_charger_waits_for_the_precharge():
    bench = Bench("separate", started=False)
    assert bench.run(2, load_v=None) == PRE
    assert bench.run(4, load_v=None) == BOTH


def test_a_parasitic_load_is_rested_across_a_reload_and_forgotten_once_connected():
    bench = Bench("separate", started=False)
    assert bench.run(4, load_v=20.0) == CHARGE
    bench.contactors = part(Contactors, bench.config, bench.contactors)
    assert (bench.run(50), "precharge_loaded" in bench.findings) == (CHARGE, True)
    assert bench.run(15) == BOTH
    assert (bench.run(2, [DOUBT]), bench.findings) == (BOTH, {})


def test_a_log_has_no_relays_to_wait_for():
    bench = Bench("separate", started=False)
    bench.run(2, driven=None)
    assert bench.stopped_by == (None, None)


def test_a_board_that_drops_every_relay_ends_both_permissions():
    bench = Bench("separate")
    assert (bench.run(1, driven=NONE), bench.stopped_by) == (NONE, ("relay_open",) * 2)


@pytest.mark.parametrize(
    ("hands_over", "load_v", "current_a", "trips"),
    [(False, 52.8, 0, False), (False, 45, -1, True), (True, 52.8, 0, True), (True, 0, -5, False)],
)
def test_a_contact_that_reads_open_only_warns_while_the_load_is_fed(
    hands_over, load_v, current_a, trips
):
    bench = Bench("separate", hands_over=hands_over)
    bench.run(1, (), current_a, load_v=load_v, sensed=DISCHARGE)
    assert (bench.findings["discharge_relay_stuck_open"].value == 1) == trips


def test_a_precharge_contact_that_reads_closed_trips_only_once_the_load_is_off():
    bench = Bench("separate")
    for wishes, trips in (((), False), ([EMPTY], True)):
        bench.run(2, wishes, sensed=PRE, closed=PRE)
        assert (bench.findings["discharge_relay_welded"].value == 1) == trips


@pytest.mark.parametrize(("wiring", "names"), [("none", set()), ("main", {"main"})])
def test_only_a_switch_that_exists_is_said_to_move(wiring, names):
    bench = Bench(wiring, started=False)
    bench.run(6)
    assert ({event.name for event in bench.events}, bench.stopped_by) == (names, (None, None))


def test_a_live_dc_link_does_not_vouch_for_the_chargers_contactor():
    bench = Bench("separate")
    bench.run(1, sensed=CHARGE)
    assert bench.findings["charge_relay_stuck_open"].value == 1
