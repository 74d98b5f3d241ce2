"""Which readings are believed."""

from dataclasses import asdict
from math import isnan, nan
from types import SimpleNamespace

import pytest

from bms_daemon.messages import BoardFault, Relay, Sample
from bms_daemon.protection.plausibility import Screen
from bms_daemon.protection.probe import Probe
from bms_daemon.protection.sense_wires import SenseWires
from tests.support.loop import Loop, part, profile

HEALTHY, SPLIT = (3.3,) * 4, (3.3, 3.62, 2.98, 3.3)
EIGHT = profile(pack={"cells": 8})
NEARLY_EMPTY, NEARLY_EMPTY_SPLIT = (3.0,) * 4, (3.0, 3.35, 2.65, 3.0)


def screened(*frames, config=None, **fields):
    """The readings and findings of the last of these frames of cell voltages."""
    screen = part(Screen, config or profile(pack={"cells": 4}))
    fields = {"current_a": 0.0, "temperatures_c": (25.0,)} | fields
    for second, cells_v in enumerate(frames):
        readings, findings = screen.apply(Sample(time_s=second, cells_v=cells_v, **fields), 1.0)
    return SimpleNamespace(**asdict(readings), findings=findings)


def test_a_wire_that_is_open_from_the_start_lets_no_charge_in():
    loop = Loop(cell_error_v={"5": 0.32, "6": -0.32})
    assert not any(Relay.CHARGE in status.relays for status in loop.run(20))
    assert [(f.name, f.cell) for f in loop.status.faults] == [("open_wire", 5)]


def test_a_tap_that_drifts_off_slowly_is_an_open_wire():
    drift = [(3.3, 3.3 - 0.002 * n, 3.3 + 0.002 * n, 3.3) for n in range(155)]
    assert not screened(*drift[:149]).findings
    assert screened(*drift).findings["open_wire"].cell == 2


@pytest.mark.parametrize(
    "between", [(nan,) * 4, (3.0, nan, 2.65, 3.0), (0.0,) * 4, (), NEARLY_EMPTY], ids=str
)
def test_one_odd_frame_does_not_clear_an_open_wire(between):
    readings = screened(NEARLY_EMPTY, NEARLY_EMPTY_SPLIT, between, NEARLY_EMPTY_SPLIT)
    assert list(readings.findings) == ["open_wire", "no_voltage"]
    assert [isnan(v) for v in readings.cells_v] == [False, True, True, False]


def test_a_wire_that_breaks_during_an_unreadable_frame_is_found():
    assert "open_wire" in screened(NEARLY_EMPTY, (nan,) * 4, NEARLY_EMPTY_SPLIT).findings


def test_an_open_wire_ends_when_its_cells_agree_again():
    assert not screened(HEALTHY, SPLIT, HEALTHY).findings


def test_an_open_wire_stays_one_until_both_cells_agree_or_someone_has_looked():
    screen = part(Screen, profile(pack={"cells": 4}))

    def found(cells_v):
        sample = Sample(time_s=0, current_a=0.0, cells_v=cells_v, temperatures_c=(25.0,))
        return "open_wire" in screen.apply(sample, 1.0)[1]

    one_low, one_high = (3.3, 3.3, 2.98, 3.3), (3.3, 3.62, 3.3, 3.3)
    assert all(map(found, [SPLIT, one_low, one_high]))
    screen.forget()
    assert not found(one_low)


@pytest.mark.parametrize("cells_v", [NEARLY_EMPTY_SPLIT, (3.3, 3.62, 2.7, 3.3)], ids=str)
def test_cells_that_may_really_be_so_far_apart_are_believed(cells_v):
    assert screened(cells_v, cells_v).cells_v == cells_v


def beliefs(values_c, period_s=1.0):
    probe = Probe()
    return [probe.believes(value_c, n * period_s) for n, value_c in enumerate(values_c)]


@pytest.mark.parametrize("period_s", [0.1, 1.0, 10.0])
@pytest.mark.parametrize("before", [0, 100])
def test_two_high_readings_do_not_discredit_a_probe(period_s, before):
    assert all(beliefs([25.0] * before + [45.0] * 2 + [25.0] * 20, period_s))


@pytest.mark.parametrize("rise_c_per_s", [1, 4, 28])
def test_a_fall_after_a_fast_rise_is_not_believed(rise_c_per_s):
    rise_c = [min(25.0 + rise_c_per_s * n, 53.0) for n in range(28 // rise_c_per_s + 6)]
    believed = beliefs([25.0] * 10 + rise_c + [25.0] * 60)
    assert all(believed[:-60])
    assert not any(believed[-60:])


def test_a_fall_is_believed_once_the_pack_could_have_cooled_so_far():
    assert beliefs([40.0] * 10 + [25.0] * 200).index(True, 10) == pytest.approx(150, abs=1)


def test_a_probe_that_falls_off_a_hot_pack_does_not_let_charging_resume():
    loop = Loop()
    loop.run(10)
    loop.set(battery_c=53.0).run(8)
    assert not any(Relay.CHARGE in status.relays for status in loop.set(battery_c=25.0).run(120))


@pytest.mark.parametrize("cell_v", [1.4, 4.5])
def test_cells_that_agree_on_an_impossible_voltage_are_not_believed(cell_v):
    readings = screened((cell_v,) * 4)
    assert "voltage_sensor" in readings.findings
    assert all(map(isnan, readings.cells_v))


def test_a_mended_wire_is_forgotten():
    drift = [(3.0, 3.0 + 0.05 * n, 3.0 - 0.05 * n, 3.0) for n in range(8)]
    assert not screened(HEALTHY, SPLIT, *drift).findings


def test_the_boards_own_open_wire_check_is_believed():
    findings = screened(HEALTHY, board_faults=BoardFault.OPEN_WIRE).findings
    assert list(findings) == ["open_wire", "no_voltage"]


@pytest.mark.parametrize(("current_a", "believed"), [(-3900.0, True), (-4100.0, False)])
def test_a_current_is_believed_up_to_twenty_times_the_larger_hard_limit(current_a, believed):
    readings = screened(HEALTHY, current_a=current_a)
    assert (readings.discharge_a == -current_a, not readings.findings) == (believed, believed)


def test_the_spread_is_measured_from_the_median():
    readings = screened((3.0, 3.2, 3.3, 3.4))
    assert (readings.above_median_v, readings.below_median_v) == pytest.approx((0.15, 0.25))


@pytest.mark.parametrize(
    ("fields", "mismatch_v"),
    [
        ({"pack_v": 26.0}, 0.05),
        ({"groups_v": (13.6, 12.8)}, 0.1),
        ({"groups_v": (13.4, 13.0)}, 0.05),
        ({"groups_v": (13.2, 13.2), "pack_v": 26.0}, 0.05),
        ({"groups_v": (13.2, 13.2), "pack_v": 26.4}, 0.0),
    ],
)
def test_cells_groups_and_total_are_compared_per_cell(fields, mismatch_v):
    readings = screened((3.3,) * 8, config=profile(pack={"cells": 8}), **fields)
    assert (readings.pack_v, readings.mismatch_v) == pytest.approx((26.4, mismatch_v))


@pytest.mark.parametrize(
    ("name", "cells_v", "fields", "cause"),
    [
        ("lfp", (3.3,) * 16, {"pack_v": 0.0}, "the whole pack reads 0 V"),
        ("lead-acid", (), {}, "the whole pack has no reading"),
        ("lead-acid", (2.1,), {"pack_v": 12.6}, "1 of 6 cells are measured"),
        ("lic", (), {"pack_v": 50.0}, "no groups are measured"),
    ],
)
def test_a_voltage_that_is_needed_and_missing_is_named(name, cells_v, fields, cause):
    readings = screened(cells_v, config=profile(name), **fields)
    assert readings.findings["voltage_sensor"].text == cause


def test_a_block_or_a_single_cell_needs_only_its_total():
    for config, pack_v in ((profile("lead-acid"), 12.6), (profile(pack={"cells": 1}), 3.3)):
        readings = screened((), config=config, pack_v=pack_v)
        assert (readings.findings, readings.highest_v) == ({}, pack_v / config.pack.cells)


def test_a_capacitor_groups_departure_is_not_divided_among_its_cells():
    readings = screened((), config=profile("lic"), groups_v=(12.0, 12.5, 11.2, 12.0))
    assert (readings.above_median_v, readings.below_median_v) == pytest.approx((0.5, 0.8))


def test_the_coldest_and_hottest_believed_probes_count():
    readings = screened(HEALTHY, temperatures_c=(20.0, -40.0, 30.0))
    assert (readings.coldest_c, readings.hottest_c) == readings.temperatures_c[::2] == (20, 30)
    assert readings.findings["thermistor"].text == "temperature sensor 2 reads -40 °C"


@pytest.mark.parametrize(
    ("steps_v", "corrected"),
    [((0.01, -0.02, 0.01, 0), True), ((0.02,) * 4, False), ((0.1, -0.1, 0, 0), False)],
)
def test_only_a_step_that_bleeding_can_explain_is_taken_out(steps_v, corrected):
    wires, bled_v = SenseWires(), tuple(3.3 + step_v for step_v in steps_v)
    wires.corrected(HEALTHY, 0)
    for _ in range(2):
        assert wires.corrected(bled_v, 0b10) == pytest.approx(HEALTHY if corrected else bled_v)
    assert wires.corrected(bled_v, 0) == bled_v


def test_an_open_wire_stays_one_as_it_creeps_back_towards_the_last_believed_readings():
    before, after = (3.0, 3.1, 2.9, 3.0), (3.0, 3.5, 2.5, 3.0)
    assert "open_wire" in screened(before, after, NEARLY_EMPTY_SPLIT).findings


def test_opposite_swings_are_an_open_wire_at_once_if_one_is_impossible():
    assert list(screened((3.0, 4.5, 1.6, 3.0)).findings) == ["open_wire", "no_voltage"]


@pytest.mark.parametrize(
    "frames",
    [[(3.0, 3.35, 3.0, 3.0), NEARLY_EMPTY_SPLIT], [(3.0, 3.0, 3.25, 2.6), (3.0, 3.4, 2.9, 2.6)]],
    ids=["one jumps", "one is near the median"],
)
def test_an_open_wire_needs_both_of_its_cells(frames):
    assert not screened(*frames).findings


def test_an_unbelievable_cell_is_named():
    assert screened((3.3, 3.3, 0.5, 3.3)).findings["voltage_sensor"][:2] == (
        "cell 3 reads 0.5 V",
        3,
    )


def test_a_high_start_of_under_five_seconds_does_not_discredit_a_probe():
    probe = Probe()
    assert all(probe.believes(c, 100.0 + n) for n, c in enumerate([45.0] * 5 + [25.0] * 9))


def test_sound_readings_are_passed_on():
    found = screened((3.3, 3.4, 3.0, 3.2), current_a=7.0, backup_v=50.0, groups_v=(12.9,))
    assert (found.charge_a, found.discharge_a, found.backup_v, found.groups_v) == (
        7,
        -7,
        50,
        (12.9,),
    )
    assert (found.cell_min_v, found.cell_max_v, found.findings) == (3.0, 3.4, {})
    assert (found.above_median_v, found.below_median_v) == pytest.approx((0.15, 0.25))


def test_the_other_cells_still_count_beside_one_that_is_unreadable():
    found = screened((3.3, nan, 3.7, 3.2))
    assert (found.cell_min_v, found.cell_max_v) == (3.2, 3.7)


@pytest.mark.parametrize(
    ("fields", "name"),
    [({"temperatures_c": (nan,)}, "no_temperature"), ({"alarms": ("hot",)}, "bms_alarm")],
)
def test_no_temperature_and_a_bms_alarm_are_found(fields, name):
    assert name in screened(HEALTHY, **fields).findings


def after_heat(before_c, now_c, reset=False):
    screen = part(Screen, profile(pack={"cells": 4}))
    for second, values_c in enumerate([before_c] * 8 + [now_c]):
        if reset and values_c is now_c:
            screen.forget()
        sample = Sample(time_s=second, current_a=0.0, cells_v=HEALTHY, temperatures_c=values_c)
        readings, findings = screen.apply(sample, 1.0)
    return readings.hottest_c, "temperature_sensor_detached" in findings


def test_a_sensor_lost_above_50_c_keeps_its_last_reading_until_a_reset():
    assert after_heat((55.0, 30.0), (nan, 30.0)) == (55, False)
    assert after_heat((48.0, 30.0), (nan, 30.0)) == (30, False)
    assert after_heat((55.0, 30.0), (nan, 30.0), reset=True) == (30, False)


def test_a_sensor_that_falls_off_matters_if_it_alone_said_that_the_pack_was_hot():
    assert after_heat((48.0, 30.0), (25.0, 30.0)) == (30, True)
    assert after_heat((48.0, 47.0), (25.0, 47.0)) == (47, False)
    assert after_heat((40.0, 30.0), (25.0, 30.0)) == (30, False)


def test_one_impossibly_high_cell_is_not_believed_however_near_the_others():
    highest_v = profile().pack.traits.plausible_v[1]
    assert "voltage_sensor" in screened((highest_v - 0.1,) * 3 + (highest_v + 0.1,)).findings


def test_groups_in_parallel_branches_give_the_packs_voltage():
    config = profile("lic", pack={"parallel": 2})
    assert screened((), config=config, groups_v=(12.0,) * 8).pack_v == 48


def test_a_lithium_pack_needs_its_cells_although_the_total_is_sound():
    assert "voltage_sensor" in screened((), pack_v=13.2).findings


def crossed(changes, groups=(0, 0), total_v=0.0, **given):
    """Of eight cells at 3.3 V: `changes` are to their readings, and the rest to the witnesses'."""
    screen = part(Screen, EIGHT, **given)
    sample = Sample(
        time_s=0,
        current_a=0.0,
        temperatures_c=(25.0,),
        cells_v=tuple(changes.get(cell, 3.3) for cell in range(1, 9)),
        groups_v=tuple(13.2 + error_v for error_v in groups),
        pack_v=None if total_v is None else 26.4 + total_v,
    )
    readings, findings = screen.apply(sample, 1.0)
    if "no_voltage" in findings or readings.mismatch_v > 0.1:
        return "off"
    (finding,) = findings.values()
    return "load only" if finding.value == 1 else "warned", round(readings.lowest_v, 2)


@pytest.mark.parametrize(
    ("changes", "groups", "total_v", "expected"),
    [
        ({2: nan}, (0, 0), 0, ("load only", 3.23)),
        ({2: 0.0}, (), 0, ("load only", 3.17)),
        ({2: nan}, (-0.3, 0), -0.3, ("load only", 2.94)),
        ({2: nan}, (-0.5, 0), -0.5, "off"),
        ({2: 0.5}, (-2.8, 0), -2.8, "off"),  # it is true
        ({2: nan}, (0.15, 0), 0.15, ("load only", 3.3)),
        ({2: nan}, (0.2, 0), 0.2, "off"),
        ({2: nan}, (0, -0.5), 0, "off"),
        ({2: nan}, (), None, "off"),
        ({2: 3.7, 3: 2.9}, (0, 0), 0, ("load only", 3.23)),
        ({4: 3.7, 5: 2.9}, (), -0.2, ("load only", 2.97)),
        ({1: nan, 3: nan, 5: nan}, (0, 0), 0, "off"),
        ({2: 2.7}, (0, 0), 0, ("load only", 3.23)),
        ({2: 2.4}, (), 0, ("load only", 2.4)),  # the total may have stuck
        ({2: 2.7}, (0, 0), -0.6, ("warned", 2.7)),  # the group has
        ({2: 4.2}, (), 0, ("load only", 3.17)),
        ({2: 4.2}, (0, -0.5), 0, "off"),
        ({}, (-0.5, 0), -0.5, "off"),  # an empty cell's reading has stuck
        ({}, (-0.5, 0), -0.38, "off"),
        ({}, (-0.5, 0), None, "off"),
        ({}, (), -0.9, "off"),
        ({}, (0.5, 0), 0.5, ("load only", 3.3)),  # a full cell's has
        ({}, (), 0.9, ("load only", 3.3)),
        ({}, (), -26.4, ("load only", 3.3)),
        ({}, (-0.5, 0), 0, ("warned", 3.3)),
        ({}, (0, -13.2), 0, ("warned", 3.3)),
        ({}, (0, 0), -3, ("warned", 3.3)),
        ({}, (0, 0), nan, ("warned", 3.3)),
        ({}, (-0.5, -0.5), 0, "off"),
        ({}, (0.5, -0.3), 0.2, ("warned", 3.3)),
        ({}, (0.5, -0.3), 0.5, ("load only", 3.3)),
        ({2: nan}, (0, nan), 0, ("load only", 3.17)),
        ({2: nan}, (0,), 0, ("load only", 3.17)),
        ({2: nan, 8: 3.1}, (0, -0.2), -0.2, ("load only", 3.1)),
        ({2: nan, 3: nan, 8: 3.4}, (0, 0.1), 0.1, ("load only", 3.13)),
        ({2: 2.7, 8: 3.55}, (0, 0.25), 0.25, ("load only", 3.23)),
        ({2: 4.2, 8: 3.0}, (0, -0.3), -0.3, ("load only", 3.0)),
    ],
    ids=str,
)
def test_the_load_stays_on_while_the_other_voltages_show_that_no_cell_is_empty(
    changes, groups, total_v, expected
):
    assert crossed(changes, groups, total_v) == expected


def test_a_string_that_can_be_switched_out_and_done_without_is():
    assert crossed({2: nan}, hands_over=True) == "off"
    assert crossed({2: nan}, hands_over=True, relays=profile("jk").relays) == ("load only", 3.23)


def test_a_misread_cell_is_named_and_left_out_of_the_packs_voltage():
    readings = screened((3.3, 3.3, 3.85, 3.3), pack_v=13.2)
    assert readings.findings["voltage_sensor"][:2] == ("cell 3 reads 3.850 V, unlike the total", 3)
    assert (readings.pack_v, readings.highest_v) == (13.2, 3.3)


def test_another_finding_casts_no_doubt_on_the_voltages():
    assert list(screened(HEALTHY, pack_v=13.2, alarms=("hot",)).findings) == ["bms_alarm"]
