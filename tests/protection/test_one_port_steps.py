"""The main contactor and a body diode, one sample at a time."""

import math

import pytest

from bms_daemon.messages import Relay, Sample
from bms_daemon.protection.holds import Hold
from bms_daemon.protection.one_port import BodyDiode, MainContactor
from bms_daemon.protection.rule import Urgency
from tests.support.loop import part, profile
from tests.support.readings import reading

CONFIG = profile()
FROST = Hold(Relay.CHARGE, "frost", urgency=Urgency.AFTER_STEPS)
FULL = Hold(Relay.CHARGE, "full", urgency=Urgency.IF_FLOWING, excess=0.0)
EMPTY = Hold(Relay.DISCHARGE, "empty", urgency=Urgency.IF_FLOWING, excess=0.0)
IGNORED = Hold(Relay.MAIN, "limit_ignored")


class Main:
    """The contactor does as it is told, on a pack of 52.8 V."""

    def __init__(self, config=CONFIG, is_on=True):
        self.part, self.is_on, self.time_s = part(MainContactor, config), is_on, 1000.0

    def step(self, wishes, current_a=0.0, dt_s=1.0, load_v=None, driven=Relay.MAIN):
        self.time_s += dt_s
        sample = Sample(time_s=self.time_s, current_a=current_a, load_v=load_v, driven=driven)
        hold = self.part.hold(wishes, self.is_on, sample, reading(3.3, current_a, dt_s=dt_s))
        self.is_on = hold is None or (self.is_on and not hold.opens)
        return hold

    def switches_after_s(self, wishes, current_a=0.0, dt_s=1.0, **sample):
        """None if it does not in 200 samples."""
        was_on, from_s = self.is_on, self.time_s
        for _ in range(200):
            self.step(wishes, current_a, dt_s, **sample)
            if self.is_on != was_on:
                return self.time_s - from_s
        return None

    def rest_s(self, wish, **sample):
        """After current the forbidden way has opened it."""
        assert self.switches_after_s([wish], 20.0 if wish.relay is Relay.CHARGE else -20.0)
        self.step([wish], **sample)
        return self.switches_after_s([wish], dt_s=10.0, **sample)


def test_it_opens_at_once_for_an_urgent_trip_or_trips_in_both_directions():
    short = Hold(Relay.DISCHARGE, "short")
    assert Main().step([]) is None
    assert Main().step([EMPTY, short]) == Hold(Relay.MAIN, "short")
    assert Main().step([FROST, EMPTY]) == Hold(Relay.MAIN, "empty")


@pytest.mark.parametrize(
    ("wishes", "current_a", "after_s"),
    [
        ([FULL], 3.0, 2),
        ([EMPTY], -3.0, 2),
        ([FROST], 3.0, 46),
        ([FROST, FULL], 3.0, 2),
        ([FULL], 1.5, None),
        ([FULL], -80.0, None),
        ([FROST], -80.0, None),
        ([EMPTY], 40.0, None),
    ],
)
def test_a_trip_in_one_direction_opens_it_only_if_current_flows_so(wishes, current_a, after_s):
    assert Main().switches_after_s(wishes, current_a, dt_s=2.0) == after_s


def test_current_that_has_stopped_does_not_open_it_for_a_later_trip():
    main = Main()
    assert main.step([FROST], 20.0, dt_s=30.0) is main.step([FROST, FULL], 0.0) is None


def test_each_direction_has_its_own_level_of_leakage():
    config = profile(faults={"discharge_through_open_relay": {"trip_a": 6.0}})
    assert (Main(config).step([EMPTY], -5.0), Main(config).step([FULL], 5.0)) == (None, IGNORED)


def test_a_log_has_no_contactor_to_open():
    assert Main().step([FULL], 40.0, driven=None) is None


@pytest.mark.parametrize(("pause", "left_s"), [([FROST], 16), ([], 46)])
def test_a_pause_is_forgiven_at_half_speed_and_a_release_wholly(pause, left_s):
    main = Main()
    main.step([FROST], 0.0, dt_s=100.0)
    main.step([FROST], 20.0, dt_s=40.0)
    main.step(pause, 0.0, dt_s=20.0)
    assert main.switches_after_s([FROST], 20.0) == left_s


@pytest.mark.parametrize(("first", "borne", "worse"), [(0.2, 0.29, 0.31), (-0.5, 0.09, 0.11)])
def test_a_voltage_that_worsens_opens_it_though_no_current_shows(first, borne, worse):
    main = Main()
    holds = [main.step([FROST, FULL._replace(excess=x)]) for x in (first, borne, worse)]
    assert holds == [None, None, IGNORED]


def test_rests_double_from_1_to_15_minutes_and_start_anew_after_a_release():
    main = Main()
    assert [main.rest_s(FULL) for _ in range(6)] == [60, 120, 240, 480, 900, 900]
    main.step([])
    assert main.rest_s(FULL) == 60


def test_each_trial_starts_afresh():
    main = Main()
    main.rest_s(FROST)
    assert main.switches_after_s([FROST], 20.0) == 46
    main = Main()
    main.step([EMPTY], -20.0)
    assert main.switches_after_s([EMPTY._replace(excess=0.2)]) == 61
    assert main.step([EMPTY._replace(excess=0.2)]) is None


@pytest.mark.parametrize(
    ("wish", "load_v", "rest_s"), [(EMPTY, 54.5, 60), (EMPTY, 53.5, 120), (FULL, 54.5, 120)]
)
def test_a_charger_on_the_dc_link_shortens_only_an_empty_packs_rest(wish, load_v, rest_s):
    main = Main()
    main.rest_s(wish)
    assert main.rest_s(wish, load_v=load_v) == rest_s


@pytest.mark.parametrize(
    ("under_v", "load_v", "closes"), [(0.13, None, True), (0.14, None, False), (0.2, 54.5, True)]
)
def test_trials_end_140_mv_below_the_trip_unless_a_charger_shows(under_v, load_v, closes):
    wish = EMPTY._replace(excess=under_v / (3.05 - 2.6))
    assert (Main(is_on=False).step([wish], load_v=load_v) is None) == closes


@pytest.mark.parametrize("is_on", [True, False])
def test_a_doubt_about_the_direction_that_is_left_keeps_it_as_it_is(is_on):
    doubt = Hold(Relay.DISCHARGE, "doubt", opens=False)
    for wishes in ([doubt], [FROST, doubt]):
        assert Main(is_on=is_on).step(wishes) == Hold(Relay.MAIN, "doubt", opens=False)


def spared(diode, currents_a, may_close=True, obeys=True):
    """One sample a second, with a `diode_a` of 10 A."""
    found = []
    for current_a in currents_a:
        diode.step(current_a, 10.0, 1.0, may_close, obeys and diode.spared)
        found.append(diode.spared)
    return found


def test_a_switch_closes_at_the_second_reading_above_diode_a():
    diode = BodyDiode()
    assert (diode.spared, diode.overheats) == (False, False)
    assert not any(spared(diode, [80.0, 9.0, 9.0, 80.0, 0.0, 11.0]))
    assert all(spared(diode, [11.0] * 30 + [6.0] * 30))
    assert not diode.overheats


@pytest.mark.parametrize(
    ("after_a", "closed_s"), [(4.0, 2), (0.0, 2), (-0.5, 2), (-1.5, 0), (math.nan, 0)]
)
def test_it_opens_3_s_after_the_load_stops_and_at_once_for_current_the_wrong_way(after_a, closed_s):
    diode = BodyDiode()
    spared(diode, [80.0] * 5)
    assert spared(diode, [after_a] * 5) == [True] * closed_s + [False] * (5 - closed_s)


def test_a_switch_that_may_not_close_limits_the_current_for_as_long_as_the_load_lasts():
    diode = BodyDiode()
    assert not any(spared(diode, [80.0] * 11, may_close=False))
    assert not diode.overheats
    assert not any(spared(diode, [80.0] + [10.0] * 20, may_close=False))
    assert diode.overheats
    assert spared(diode, [10.0] * 2) == [True, True]
    assert not diode.overheats


def test_a_switch_that_does_not_close_is_tried_for_10_s_in_each_minute():
    diode = BodyDiode()
    tries = spared(diode, [80.0] * 120, obeys=False)
    assert tries[1:60] == tries[61:] == [True] * 10 + [False] * 49
    assert diode.overheats
