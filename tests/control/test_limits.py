"""The limits' arithmetic, one reading at a time."""

import math

import pytest
from pytest import approx

from benchmarks.campaign.trial import config_of
from bms_daemon.bank.sharing import shared_limit, shared_voltage
from bms_daemon.control.charge_voltage import ChargeVoltage
from bms_daemon.control.headroom import Headroom
from bms_daemon.control.limits import Limits, Stress
from bms_daemon.control.recovering import Recovering
from bms_daemon.messages import Limit
from bms_daemon.protection.readings import Readings
from tests.support.loop import Loop, part, profile

CONFIG = profile(faults={"charge_undertemperature": {"trip_c": 2.0}})
OHM = 0.001


def reading(cell_v=3.3, current_a=0.0, celsius=25.0, pack_v=16 * 3.3, dt_s=1.0):
    cells = dict.fromkeys(["highest_v", "lowest_v", "cell_max_v"], cell_v)
    flow = {"charge_a": current_a, "discharge_a": -current_a}
    return Readings(0.0, dt_s, pack_v=pack_v, coldest_c=celsius, hottest_c=celsius, **cells, **flow)


def rounded(limit):
    return round(limit.value, 3), limit.cause


@pytest.mark.parametrize(
    ("values", "anode_a", "expected"),
    [
        ({}, 99.0, (50, "maximum")),
        ({}, 7.0, (7, "anode_potential")),
        ({"celsius": 4.0}, 99.0, (10, "cold")),
        ({"celsius": 47.0}, 99.0, (15, "hot")),
        ({"cell_v": 3.54, "current_a": 5.0}, 99.0, (15, "top_cell")),
        ({"cell_v": 3.6}, 99.0, (0, "top_cell")),
        ({"celsius": 4.0}, None, (5, "anode_unknown")),
        ({"celsius": 15.0}, None, (20, "anode_unknown")),
    ],
)
def test_the_charge_limit_is_the_least_candidate(values, anode_a, expected):
    limits = part(Limits, CONFIG, step_resistance_ohm=OHM)
    limits.limit_charge(reading(**values), anode_a)
    assert rounded(limits.charge_a) == expected


@pytest.mark.parametrize("config", [profile(anode={"enabled": False}), profile("lead-acid")])
def test_without_a_plating_guard_there_is_no_fallback(config):
    limits = part(Limits, config, step_resistance_ohm=OHM)
    limits.limit_charge(reading(2.0, celsius=12.0), None)
    assert limits.charge_a.cause == "maximum"


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        ({"celsius": -18.0}, (20, "cold")),
        ({"celsius": 57.0}, (30, "hot")),
        ({"cell_v": 2.92, "current_a": -5.0}, (15, "bottom_cell")),
    ],
)
def test_the_discharge_limit_falls_on_the_second_sample(values, expected):
    limits = part(Limits, CONFIG, step_resistance_ohm=OHM)
    for each in (reading(current_a=-5.0), reading(**values)):
        limits.limit_discharge(each)
    assert limits.discharge_a == Limit(100, "maximum")
    limits.limit_discharge(reading(**values))
    assert rounded(limits.discharge_a) == expected


@pytest.mark.parametrize(("cell_v", "expected_a"), [(3.552, 4 - 3 / math.e), (3.54, 10)])
def test_in_its_last_10_mv_the_top_cell_is_followed_with_a_time_constant(cell_v, expected_a):
    limits = part(Limits, CONFIG, step_resistance_ohm=OHM)
    limits.limit_charge(reading(3.558), 99.0)
    limits.limit_charge(reading(cell_v, dt_s=60.0), 99.0)
    assert limits.charge_a.value == approx(expected_a)
    limits.limit_charge(reading(3.559), 99.0)
    assert limits.charge_a.value == approx(0.5)


@pytest.mark.parametrize(
    ("name", "at_once"), [("lfp", False), ("lfp-strings", True), ("lic", True)]
)
def test_a_limit_resumes_at_once_only_where_it_takes_over_from_another(name, at_once):
    limits = part(Limits, profile(name), step_resistance_ohm=OHM)
    limits.limit_discharge(reading())
    limits.stop_discharge("relay_open")
    limits.limit_discharge(reading())
    assert bool(limits.discharge_a.value) == at_once


def test_the_voltage_limit_ramps_but_ducks_under_a_runaway_cell_at_once():
    voltage = part(ChargeVoltage, CONFIG)
    assert voltage.limit.value == 54

    def after(target_v, **values):
        voltage.follow(reading(dt_s=10.0, **values), "stage", target_v)
        return rounded(voltage.limit)

    assert after(3.5) == (56, "stage")
    assert after(3.4) == (55.968, "stage")
    assert after(3.55) == (56.048, "stage")
    assert after(3.5, cell_v=3.565, pack_v=55.0) == (56.016, "stage")
    assert after(3.5, cell_v=3.6, pack_v=57.0) == (56, "stage")
    assert after(3.5, cell_v=3.6, pack_v=55.0) == (54.96, "top_cell")
    assert after(3.5, cell_v=3.555) == (54.96, "top_cell")
    assert after(3.5, cell_v=3.54) == (55.04, "top_cell")
    assert after(3.5, cell_v=3.6, pack_v=40.0) == (52.8, "top_cell")
    assert after(3.3) == (52.8, "stage")


def test_headroom_allows_for_cold_and_learns_a_higher_resistance_within_bounds():
    assert Headroom(OHM, 100, 0.0).allowed_a(-5.0, 0.1, 10.0) == approx(25)
    for true_ohm, used_ohm in ((0.0, OHM), (0.005, 0.005), (0.1, 20 * OHM)):
        headroom = Headroom(OHM, 100, 0.0)
        for current_a in (10.0, 50.0) * 3 + (10.0,):
            allowed_a = headroom.allowed_a(current_a, 0.1 - true_ohm * (current_a - 10), 25.0)
        assert allowed_a == approx(10 + 0.1 / (2 * used_ohm))


def test_a_step_of_a_twentieth_of_the_capacity_counts_half():
    headroom = Headroom(OHM, 100, 0.0)
    headroom.allowed_a(0.0, 0.115, 25.0)
    assert headroom.allowed_a(5.0, 0.1, 25.0) == approx(5 + 0.1 / (2 * 0.002))


def followed(*targets_a):
    limit = Recovering(100.0, 10.0)
    return [limit.follow(a, "cause", 2.0) or rounded(limit.limit) for a in targets_a]


def test_a_limit_waits_after_each_fall_and_then_ramps():
    seen = followed(80, 30, 71, 71, 71, 71, 71, 60, 71, -5)
    assert [value for value, _ in seen] == [80, 30, 30, 30, 50, 70, 71, 60, 60, 0]
    assert [cause for _, cause in seen[1:7]] == ["cause", *["recovering"] * 4, "cause"]


@pytest.mark.parametrize(
    ("now_a", "target_a", "end_a"), [(50, 51, 50), (50, 53, 53), (99, 100, 100), (0.5, 2, 2)]
)
def test_a_small_gain_is_ignored_except_at_either_end(now_a, target_a, end_a):
    assert followed(now_a, *[target_a] * 5)[-1] == (end_a, "cause")


HALVES = [0.625] * 2


@pytest.mark.parametrize(
    ("currents_a", "expected"),
    [
        ((0, 0), (80, "sharing")),
        ((40, 10), (66, "sharing")),
        ((50, 50), (100, "maximum")),
        ((100, 20), (60, "sharing")),
        ((30, -10), (52, "sharing")),
        ((-10, -10), (80, "sharing")),
    ],
)
def test_strings_share_until_the_tightest_reaches_its_limit(currents_a, expected):
    assert (
        rounded(shared_limit([(Limit(50, "maximum"), a) for a in currents_a], HALVES)) == expected
    )


def test_the_tightest_string_names_the_shared_limit():
    assert shared_limit([(Limit(50, "maximum"), 20), (Limit(10, "hot"), 5)], HALVES) == Limit(
        33, "hot"
    )
    assert shared_limit([(Limit(10, "hot"), 5)], [1]) == Limit(10, "hot")


def test_a_runaway_cell_in_any_string_sets_the_shared_voltage():
    stages = [Limit(54, "float"), Limit(56, "bulk")]
    assert shared_voltage(stages).value == 56
    assert shared_voltage([*stages, Limit(55.5, "top_cell"), Limit(55, "top_cell")]).value == 55


@pytest.mark.parametrize("seed", range(3))
def test_a_capacitor_at_full_load_is_landed_by_its_limit_without_a_trip(seed):
    config = config_of("lic", "open")
    loop = Loop(config, {"soc": 0.6, "seed": seed}, load_a=100.0)
    statuses = loop.run(80)
    assert loop.events("trip") == []
    assert loop.status.pack_v / 16 == approx(config.discharge.bottom_cell_v, abs=0.05)
    assert statuses[20].charge_limit_a.cause == "maximum"


def test_a_steeply_climbing_cell_lowers_the_ccl_only_above_the_float_voltage():
    # At 2 mV/s, 40 A would use the 238 mV to the trip in two thirds of three minutes.
    for from_v, expected in ((3.4, (26.444, "top_cell")), (3.3, (50, "maximum"))):
        limits = part(Limits, CONFIG)
        for second in range(0, 8, 2):
            limits.limit_charge(reading(from_v + 0.002 * second, 40.0, dt_s=2.0), 99.0)
        assert rounded(limits.charge_a) == expected


def test_a_ripple_near_its_trip_lowers_the_limit():
    limits = part(Limits, CONFIG)
    limits.limit_charge(reading(), 99.0, Stress(heat_share=0.97))
    assert rounded(limits.charge_a) == (40, "ripple")


def test_a_reload_keeps_both_limits_and_a_silence_ends_both():
    limits = part(Limits, CONFIG)
    limits.limit_charge(reading(), 7.0)
    limits.limit_discharge(reading())
    limits = part(Limits, CONFIG, limits)
    assert (limits.charge_a.value, limits.discharge_a.value) == (7, 100)
    limits.lose_contact("stale_data")
    assert limits.charge_a == limits.discharge_a == Limit(0, "stale_data")


def test_a_reload_keeps_the_resistance_that_steps_have_shown():
    limits = part(Limits, CONFIG, step_resistance_ohm=OHM)
    for current_a in (40.0, 0.0) * 5:
        limits.limit_charge(reading(3.3 + 0.003 * current_a, current_a), 99.0)
        limits.limit_discharge(reading(3.3 - 0.003 * current_a, -current_a))
    limits = part(Limits, CONFIG, limits, step_resistance_ohm=OHM)
    limits.limit_charge(reading(3.56 - 0.18), 99.0)
    for _ in range(2):
        limits.limit_discharge(reading(2.9 + 0.4))
    assert limits.discharge_a.value == approx(0.4 / 0.006, rel=0.02)
    assert limits.charge_a.value == approx(0.18 / 0.006, rel=0.02)


@pytest.mark.parametrize(("celsius", "limit_a"), [(25.0, 38.5), (10.0, 45.1)])
def test_the_knee_goes_by_the_voltage_at_rest_and_outlasts_a_reload(celsius, limit_a):
    config = profile(charge={"derate_span_c": 1})
    limits = part(Limits, config, step_resistance_ohm=OHM)
    limits.limit_charge(reading(3.46, 30.0, celsius), 99.0)
    assert limits.charge_a.value == approx(limit_a, abs=0.1)
    limits = part(Limits, config, limits, step_resistance_ohm=OHM)
    assert limits._knee.allowed_a(0.0, 3.3, 1.0) < math.inf
