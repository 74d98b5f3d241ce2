"""A precharge's verdict, and the order in which relays close, one sample at a time."""

import pytest

from bms_daemon.messages import Relay, Sample
from bms_daemon.protection.contactors import Contactors
from bms_daemon.protection.holds import Hold
from bms_daemon.protection.precharge import Precharge, Verdict
from bms_daemon.protection.readings import Readings
from tests.support.loop import part, profile

CONFIG = profile()
RISING_V = [1.0 + 3 * second for second in range(12)]


@pytest.mark.parametrize(
    ("loads_v", "current_a", "verdict"),
    [
        ([50.0] * 2, 0.0, Verdict.UNDER_WAY),
        ([0.0, 30.0, 45.5], 0.0, Verdict.DONE),
        ([0.0, 30.0, 44.0], 0.0, Verdict.UNDER_WAY),
        ([0.0, 38.9, 39.0], 0.0, Verdict.DONE),
        ([0.0, 37.0, 37.0], 0.0, Verdict.LOADED),
        ([0.5, 0.5, 0.5], 0.0, Verdict.FAILED),
        (RISING_V[:-1], 0.0, Verdict.UNDER_WAY),
        (RISING_V, 0.0, Verdict.LOADED),
        ([None] * 3, -0.2, Verdict.DONE),
        ([None] * 11, -0.3, Verdict.UNDER_WAY),
        ([None] * 12, -0.3, Verdict.FAILED),
    ],
)
def test_the_verdict_on_a_pack_of_50_v(loads_v, current_a, verdict):
    precharge = Precharge(CONFIG.precharge)
    for second, load_v in enumerate(loads_v):
        readings = Readings(100.0 + second, 1.0, current_a=current_a, pack_v=50.0)
        sample = Sample(time_s=readings.time_s, current_a=current_a, load_v=load_v)
        findings = precharge.inspect(sample, readings, second)
    assert precharge.verdict is verdict
    assert ("precharge_timeout" in findings) == (verdict is Verdict.FAILED)
    assert precharge.is_resting(sample.time_s + 59) == (verdict is Verdict.LOADED)


def attempt(precharge, from_s, loads_v, period_s=1.0, pack_v=50.0):
    """The last findings' texts."""
    precharge.inspect(Sample(time_s=from_s, current_a=0.0), Readings(from_s, 1.0), None)
    assert precharge.verdict is Verdict.UNDER_WAY
    for number, load_v in enumerate(loads_v):
        readings = Readings(from_s + number * period_s, period_s, -0.3, pack_v, discharge_a=0.3)
        sample = Sample(time_s=readings.time_s, current_a=-0.3, load_v=load_v)
        findings = precharge.inspect(sample, readings, number * period_s)
    return {name: finding.text for name, finding in findings.items()}


def test_a_parasitic_load_is_tried_again_after_rests_of_1_to_5_minutes():
    precharge, time_s = Precharge(CONFIG.precharge), 0.0
    for rest_s in (60, 120, 240, 300, 300):
        assert "at 20.0 of 50.0 V" in attempt(precharge, time_s, [20.0] * 3)["precharge_loaded"]
        time_s += 2 + rest_s
        assert (precharge.is_resting(time_s - 1), precharge.is_resting(time_s)) == (True, False)
    precharge.forget()
    assert attempt(precharge, time_s, [0.0]) == {}
    attempt(precharge, time_s, [20.0] * 3)
    assert not precharge.is_resting(time_s + 62)


def test_the_warning_of_a_load_stays_between_attempts_until_a_short_replaces_it():
    precharge = Precharge(CONFIG.precharge)
    attempt(precharge, 0.0, [20.0] * 3)
    assert list(attempt(precharge, 100.0, [0.0])) == ["precharge_loaded"]
    assert attempt(precharge, 200.0, [None] * 12) == {"precharge_timeout": "0.30 A still flows"}
    assert attempt(precharge, 300.0, [0.0]) == {}


def test_an_attempt_does_not_count_as_settled_because_the_last_one_did():
    precharge = Precharge(profile(precharge={"min_s": 0.5}).precharge)
    attempt(precharge, 0.0, [20.0] * 2)
    attempt(precharge, 100.0, [20.0, 25.0], period_s=0.5)
    assert precharge.verdict is Verdict.UNDER_WAY


@pytest.mark.parametrize(
    ("loads_v", "period_s", "pack_v", "verdict"),
    [
        ([39.0, 39.9], 4.0, 50.0, Verdict.DONE),  # it has settled at under 0.25 V/s
        ([39.0, 40.1], 4.0, 50.0, Verdict.UNDER_WAY),
        ([7.0] * 3, 1.0, 13.0, Verdict.DONE),
        ([6.0] * 3, 1.0, 13.0, Verdict.LOADED),  # within 12 V, but under half
    ],
)
def test_the_verdict_of_a_slow_board_or_a_small_pack(loads_v, period_s, pack_v, verdict):
    precharge = Precharge(CONFIG.precharge)
    attempt(precharge, 100.0, loads_v, period_s, pack_v)
    assert precharge.verdict is verdict


class Bench:
    """Contactors on a board that obeys, unless told what it drives."""

    def __init__(self, config=CONFIG):
        self.contactors, self.time_s, self.events = part(Contactors, config), 1000.0, []

    def run(self, seconds, wait=(), **fields):
        seen = []
        for _ in range(seconds):
            self.time_s += 1
            usual = {"driven": self.contactors.commanded, "load_v": 50.0}
            sample = Sample(time_s=self.time_s, current_a=0.0, **usual | fields)
            self.readings = Readings(self.time_s, 1.0, 0.0, 50.0, charge_a=7.0, discharge_a=9.0)
            self.findings = self.contactors.inspect(sample, self.readings)
            holds = [Hold(relay, "test", opens=False) for relay in wait]
            self.events += self.contactors.step(sample, self.readings, holds)
            seen.append(self.contactors.commanded & ~Relay.CHARGE)
        return seen


PRE, MAIN = Relay.PRECHARGE, Relay.DISCHARGE


def test_the_resistor_gets_its_least_time_and_overlaps_the_main_relay():
    bench = Bench()
    assert bench.run(4) == [PRE, PRE, PRE | MAIN, MAIN]
    told = [(event.name, event.text) for event in bench.events]
    assert told == [("discharge", "precharging"), ("charge", "closed"), ("discharge", "closed")]


def test_a_reload_changes_that_time():
    bench = Bench()
    bench.contactors = part(Contactors, profile(precharge={"min_s": 3.0}), bench.contactors)
    assert bench.run(4) == [PRE, PRE, PRE, PRE | MAIN]


def test_a_precharge_that_may_not_finish_spares_its_resistor():
    bench = Bench()
    seen = bench.run(1) + bench.run(15, wait=[MAIN])
    assert seen == [PRE] * 11 + [Relay.NONE] * 5


def test_a_relay_that_the_board_withholds_is_given_up_and_rested():
    assert Bench().run(8, driven=Relay.NONE) == [PRE] * 5 + [Relay.NONE] * 2 + [PRE]


def test_a_relay_counts_as_closed_only_once_its_contact_says_so():
    bench = Bench()
    bench.run(8, sensed=MAIN)
    assert bench.contactors.closed == Relay.CHARGE
    bench.run(1, sensed=MAIN, closed=MAIN)
    assert bench.contactors.closed == Relay.CHARGE | MAIN


def test_a_driven_relay_is_taken_over_only_in_the_first_sample():
    assert Bench().run(1, driven=MAIN) == [MAIN]
    bench = Bench()
    bench.run(1, wait=[MAIN])
    assert bench.run(1, driven=MAIN) == [PRE]


def test_after_a_silence_a_relay_that_has_opened_is_precharged_again():
    bench = Bench()
    bench.run(5)
    bench.events += bench.contactors.lose_contact(bench.time_s)
    assert bench.events[-1].text == "open: left to the command timeout"
    assert bench.run(2) == [Relay.NONE, PRE]
    assert all(event.kind == "relay" for event in bench.events)


def test_a_board_with_no_deadline_is_not_said_to_have_one():
    bench = Bench(profile("jbd", board={"switch_fets": True}))
    bench.run(2)
    bench.events += bench.contactors.lose_contact(bench.time_s)
    assert bench.events[-1].text == "open: no longer watched"


@pytest.mark.parametrize(
    ("driven", "expected_a"),
    [(Relay.NONE, (7, 9)), (Relay.CHARGE | PRE, (0, 0)), (MAIN, (7, 0)), (Relay.CHARGE, (0, 9))],
)
def test_current_is_a_leak_only_while_its_own_path_is_off(driven, expected_a):
    bench = Bench()
    bench.run(1, driven=driven)
    leaks = (bench.findings.get(f"{way}_through_open_relay") for way in ("charge", "discharge"))
    assert tuple(leak.value if leak else 0 for leak in leaks) == expected_a
