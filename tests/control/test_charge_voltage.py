"""The CVL of 16 LFP cells: 56 V in bulk and 54 V in float. The pack has 12.8 mΩ."""

import math

import pytest
from pytest import approx

from bms_daemon.control.charge_voltage import ChargeVoltage
from bms_daemon.messages import Cause, Limit
from tests.support.loop import part, profile
from tests.support.readings import reading, status

CONFIG = profile()
BULK = Limit(56.0, Cause.BULK)


def follow(cvl, samples, readings, stage=Cause.BULK, target_v=3.5):
    for _ in range(samples):
        cvl.follow(readings, stage, target_v)
    return cvl.limit.value, cvl.limit.cause


def in_bulk(**given):
    cvl = part(ChargeVoltage, CONFIG, **given)
    follow(cvl, 1, reading())
    return cvl


def enforce(cvl, currents_a, allowed_a=20.0, cell_v=3.35, dt_s=1.0, blocked=False, ripples=False):
    for current_a in currents_a:
        cvl.enforce(reading(cell_v, current_a, dt_s=dt_s), allowed_a, blocked, ripples)
    return cvl.limit


def capped(**given):
    cvl = in_bulk(**given)
    assert enforce(cvl, [70.0] * 2).cause == "limit_ignored"
    return cvl


def test_it_is_the_float_voltage_until_the_first_sample():
    assert part(ChargeVoltage, CONFIG).limit == Limit(54.0, Cause.FLOAT)
    assert in_bulk().limit == BULK


def test_it_comes_down_to_float_slowly_and_goes_back_up_faster():
    cvl, readings = in_bulk(), reading(dt_s=10.0)
    assert follow(cvl, 1, readings, Cause.ABSORPTION) == (56.0, "absorption")
    assert follow(cvl, 10, readings, Cause.FLOAT, 3.375) == (approx(55.68), "float")
    assert follow(cvl, 60, readings, Cause.FLOAT, 3.375) == (54.0, "float")
    assert follow(cvl, 10, readings) == (approx(54.8), "bulk")
    assert follow(cvl, 20, readings) == (56.0, "bulk")


@pytest.mark.parametrize(
    ("mean_v", "top_v", "limit"),
    [
        (3.45, 3.565, (56.0, "bulk")),
        (3.45, 3.58, (approx(55.18), "top_cell")),
        (3.5, 3.58, (approx(55.98), "top_cell")),
        (3.55, 3.58, (56.0, "bulk")),  # it is below the pack already
        (3.2, 3.58, (approx(52.8), "top_cell")),  # no lower than rebulk_v
    ],
)
def test_a_cell_10_mv_past_the_top_drops_it_below_the_pack(mean_v, top_v, limit):
    assert follow(in_bulk(), 1, reading(mean_v, top_v=top_v)) == limit


def test_it_stays_down_until_that_cell_is_10_mv_below_the_top():
    cvl = in_bulk()
    follow(cvl, 1, reading(3.45, top_v=3.58))
    for top_v in (3.565, 3.555, math.nan):
        assert follow(cvl, 10, reading(3.45, top_v=top_v)) == (approx(55.18), "top_cell")
    assert follow(cvl, 10, reading(3.45, top_v=3.54)) == (approx(55.26), "top_cell")
    assert follow(cvl, 100, reading(3.45, top_v=3.54)) == (56.0, "bulk")


@pytest.mark.parametrize(
    ("currents_a", "options", "ignored"),
    [
        ([25.0] * 60, {}, False),
        ([28.0] * 20, {}, True),
        ([60.0] * 8, {}, False),
        ([60.0] * 9, {}, True),
        ([60.0] * 8 + [20.0] * 20, {}, False),  # obeyed just in time
        (([40.0] * 5 + [10.0] * 10) * 5, {}, False),
        ([0.8] * 60, {"allowed_a": 0.0}, False),  # the sensor's offset
        ([1.5] * 20, {"allowed_a": 0.0}, True),
        ([40.0], {"dt_s": 10.0}, False),
        ([40.0] * 2, {"dt_s": 10.0}, True),
        ([40.0] * 16, {"dt_s": 0.5}, False),
        ([63.0, 20.0, 63.0], {}, False),  # the trip is at 62.5 A
        ([63.0, 63.0], {}, True),
        ([63.0, 63.0], {"allowed_a": 50.0}, True),
        ([63.0, 63.0], {"ripples": True}, False),
        ([40.0] * 60, {"ripples": True}, False),
        ([50.0] * 20, {"ripples": True}, True),
        ([math.nan] + [60.0] * 9, {}, True),
    ],
)
def test_when_a_ccl_of_20_a_counts_as_ignored(currents_a, options, ignored):
    cvl = in_bulk()
    *before, last = (enforce(cvl, [current_a], **options) for current_a in currents_a)
    if ignored:
        assert (last.cause, last.value < 53.6) == ("limit_ignored", True)
    else:
        assert {*before, last} == {BULK}


def test_the_first_drop_takes_away_half_of_the_excess():
    assert capped().limit.value == approx(53.6 - 25 * 0.0128)
    assert enforce(in_bulk(), [60.0] * 9).value == approx(53.6 - 20 * 0.0128, abs=0.03)


@pytest.mark.parametrize("offset_v", [0.0, 0.5])
def test_it_finds_the_voltage_that_gives_the_allowed_current(offset_v):
    cvl, current_a, currents_a = in_bulk(), 0.0, []
    for _ in range(200):
        wanted_a = min(max((cvl.limit.value + offset_v - 53.0) / 0.0128, 0.0), 60.0)
        current_a += (wanted_a - current_a) / 2
        enforce(cvl, [current_a], cell_v=(53.0 + 0.0128 * current_a) / 16, dt_s=2.0)
        currents_a.append(current_a)
    assert currents_a[-20:] == approx([20.0] * 20, abs=0.5)
    assert min(currents_a) > 15


@pytest.mark.parametrize(("cell_v", "least_v"), [(3.35, 52.0), (3.1, 48.8)])
def test_the_search_ends_100_mv_a_cell_below_the_pack_or_at_the_release_level(cell_v, least_v):
    assert enforce(in_bulk(), [60.0] * 40, cell_v=cell_v, dt_s=10.0).value == approx(least_v)


def test_it_is_given_back_once_the_charger_is_gone_and_slowly_at_a_ccl_of_0():
    def moved_v(current_a, allowed_a):
        cvl = capped()
        before_v = enforce(cvl, [0.0] * 3, allowed_a=100.0).value
        return enforce(cvl, [current_a], allowed_a).value - before_v

    assert moved_v(10.0, 20.0) == approx(10 * moved_v(-10.0, 0.0))
    assert moved_v(10.0, 0.0) == approx(-moved_v(10.0, 20.0))
    cvl = capped()
    assert enforce(cvl, [0.0] * 10, dt_s=10.0).cause == "limit_ignored"
    assert enforce(cvl, [0.0] * 60, dt_s=10.0) == BULK
    assert enforce(cvl, [24.0] * 600, dt_s=10.0) == BULK  # the search is over


def test_an_unknown_reading_changes_nothing():
    cvl = capped()
    before = cvl.limit
    assert enforce(cvl, [math.nan]) == enforce(cvl, [70.0], cell_v=math.nan) == before


def test_the_lower_of_the_two_drops_counts_and_a_high_cell_is_named_first():
    for mean_v, limit_v in ((3.45, 53.28), (3.31, 52.94)):
        assert follow(capped(), 1, reading(mean_v, top_v=3.58)) == (approx(limit_v), "top_cell")


@pytest.mark.parametrize(
    ("hands_over", "blocked", "current_a", "given_back"),
    [
        (True, True, 0.0, True),
        (True, True, 60.0, False),
        (True, False, 0.0, False),
        (False, True, 0.0, False),
    ],
)
def test_a_string_that_is_switched_out_does_not_hold_the_others_down(
    hands_over, blocked, current_a, given_back
):
    limit = enforce(capped(hands_over=hands_over), [current_a] * 5, blocked=blocked)
    assert (limit == BULK) == given_back


@pytest.mark.parametrize(
    ("cause", "pack_v", "limit"),
    [
        ("charge_undertemperature", 53.0, (53.0, "charge_undertemperature")),
        ("charge_undertemperature", 45.0, (approx(48.8), "charge_undertemperature")),
        ("cell_overvoltage", 57.0, (56.0, "bulk")),
        ("voltage_sensor", None, (56.0, "bulk")),
        ("top_cell", 53.0, (56.0, "bulk")),
    ],
)
def test_in_a_silence_after_a_trip_it_falls_to_the_last_voltage(cause, pack_v, limit):
    cvl = in_bulk()
    found = cvl.in_silence(status(pack_v=pack_v, charge_limit_a=Limit(0.0, cause)))
    assert (found.value, found.cause) == limit
    assert cvl.in_silence(None) == BULK


def test_a_surge_during_the_search_is_taken_back_in_full_at_its_first_reading():
    cvl = in_bulk()
    enforce(cvl, [70.0] * 2, 50.0)
    assert cvl.limit.value == approx(53.6 - 20 * 0.0128 / 2)
    enforce(cvl, [50.0, 70.0], 50.0)
    assert cvl.limit.value == approx(53.6 - 20 * 0.0128)
