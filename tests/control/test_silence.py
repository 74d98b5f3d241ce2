"""What a silence leaves. The timeout is 5 s, and the ride-through 120 s more."""

import pytest

from bms_daemon.control.silence import Silence
from bms_daemon.messages import Limit, Relay
from bms_daemon.protection.readings import ONLY_WARNS
from tests.support.loop import part, profile
from tests.support.readings import status

HOLD = profile(board={"on_silence": "hold"})
STOPPED, RIDING, WAKING = Limit(0, "stale_data"), Limit(100, "ride_through"), Limit(3, "waking")
OFF = (False, Relay.NONE, STOPPED, STOPPED)
BOTH, HOUR_S = Relay.CHARGE | Relay.DISCHARGE, 3600


def allows(last, silent_s, may_sleep=False, config=HOLD):
    """Whether it only warns, the switches, the CCL and the DCL."""
    finding, *rest = part(Silence, config, may_sleep=may_sleep).allows(last, silent_s)
    return finding.value == ONLY_WARNS, *rest


def test_all_goes_off_without_hold_or_before_the_first_sample():
    assert allows(status(current_a=0.0), 6, True, profile()) == allows(None, 6, True) == OFF


def test_the_load_rides_through_for_hold_s_and_charging_stops():
    assert allows(status(), 125) == (True, Relay.DISCHARGE, STOPPED, RIDING)
    assert allows(status(), 126) == allows(status(current_a=0.0), 126) == OFF


@pytest.mark.parametrize("relay", list(Relay))
def test_only_a_closed_switch_that_feeds_the_load_is_kept(relay):
    feeds = relay in (Relay.DISCHARGE, Relay.BACKUP, Relay.MAIN)
    assert allows(status(relays=relay), 6)[1] == (relay if feeds else Relay.NONE)


@pytest.mark.parametrize("current_a", [None, 1.5, -1.5])
def test_a_bms_that_fell_silent_at_rest_is_left_current_to_wake_it_for_18_hours(current_a):
    last = status(current_a=current_a)
    assert allows(last, 125, may_sleep=True) == (True, BOTH, WAKING, RIDING)
    assert allows(last, 18 * HOUR_S, may_sleep=True) == (True, BOTH, WAKING, WAKING)
    assert allows(last, 18 * HOUR_S + 1, may_sleep=True) == OFF


@pytest.mark.parametrize(("current_a", "asleep"), [(0.0, True), (2.5, False), (-2.5, False)])
def test_a_bms_under_current_is_not_taken_to_sleep(current_a, asleep):
    unheard = part(Silence, HOLD, may_sleep=True).allows(status(current_a=current_a), 200)
    assert unheard.finding.text.startswith("no sample for 200 s")
    assert ("asleep" in unheard.finding.text) == (unheard.charge_a == WAKING) == asleep


def test_a_large_pack_is_woken_with_c_over_50():
    config = profile(board={"on_silence": "hold"}, pack={"capacity_ah": 300})
    assert allows(status(current_a=0.0), 200, True, config)[2:] == (Limit(6, "waking"),) * 2


def test_no_limit_rises_and_a_trip_keeps_its_name():
    frost, low = Limit(0.0, "charge_undertemperature"), Limit(1.0, "bottom_cell")
    last = status(current_a=0.0, charge_limit_a=frost, discharge_limit_a=low)
    assert allows(last, 200, may_sleep=True)[2:] == (frost, Limit(1, "waking"))
