"""Every fault in closed loop: the plant goes wrong, and we judge the plant's own relays."""

import pytest

from bms_daemon.messages import BoardFault, Relay, Sample
from bms_daemon.pack import Pack
from bms_daemon.protection.rules import RULES
from tests.support.loop import Loop, profile

CHARGE, DISCHARGE = Relay.CHARGE, Relay.DISCHARGE
BOTH = CHARGE | DISCHARGE
UNRULY = {"obey_limits": False}
LEAD = {"name": "lead-acid"}


def case(stops, cause, cure, start=None, config=None, at_start=False, latches=False):
    return stops, cause, cure, start or {}, config or {}, at_start, latches


NO_CROSS_CHECK = {"channels": ["cells", "load", "feedback"]}
ONE_WITNESS = {"channels": ["cells", "pack", "load", "feedback"]}
NO_FEEDBACK = {"channels": ["cells", "load"]}
MILD = {"battery_c": 20.0, "ambient_c": 20.0}
CASES = {
    "stale_data": case(BOTH, {"silent": True}, {"silent": False}),
    "open_wire": case(BOTH, {"open_wire": 5}, {"open_wire": 0}),
    "voltage_sensor": case(BOTH, {"cell_error_v": {"3": -2.8}}, {"cell_error_v": {}}),
    "current_sensor": case(BOTH, {"unreadable": ["current"]}, {"unreadable": []}),
    "unmeasured_current": case(
        BOTH, UNRULY | {"load_a": 150.0, "current_gain": 0.0}, {"load_a": 0.0, "current_gain": 1.0}
    ),
    "thermistor": case(CHARGE, {"probe_faults": {"1": "open"}}, {"probe_faults": {}}),
    "no_temperature": case(
        BOTH, {"probe_faults": {"1": "open", "2": "open"}}, {"probe_faults": {}}
    ),
    "no_voltage": case(BOTH, {"unreadable": ["cells"]}, {"unreadable": []}),
    "voltage_mismatch": case(BOTH, {"pack_error_v": -3.0}, {"pack_error_v": 0.0}, ONE_WITNESS),
    "cell_overvoltage": case(
        CHARGE, UNRULY | {"charger_a": 30.0}, {"charger_a": 0.0, "load_a": 50.0}, {"soc": 0.99}
    ),
    "cell_undervoltage": case(
        DISCHARGE, UNRULY | {"load_a": 30.0}, {"load_a": 0.0, "charger_a": 50.0}, {"soc": 0.02}
    ),
    "pack_overvoltage": case(
        CHARGE, UNRULY | {"charger_a": 3.0}, {"charger_a": 0.0, "load_a": 5.0}, {"soc": 0.95}, LEAD
    ),
    "pack_undervoltage": case(
        DISCHARGE, UNRULY | {"load_a": 8.0}, {"load_a": 0.0, "charger_a": 3.0}, {"soc": 0.02}, LEAD
    ),
    "short_circuit": case(DISCHARGE, {"load_short": True}, {"load_short": False}),
    "charge_overcurrent": case(CHARGE, UNRULY | {"charger_a": 70.0}, {"charger_a": 0.0}),
    "discharge_overcurrent": case(DISCHARGE, UNRULY | {"load_a": 140.0}, {"load_a": 0.0}),
    "charge_overtemperature": case(CHARGE, {"battery_c": 52.0}, {"ambient_c": 0.0}),
    "charge_undertemperature": case(CHARGE, {"ambient_c": -50.0}, MILD),
    "discharge_overtemperature": case(BOTH, {"battery_c": 62.0}, {"ambient_c": -10.0}),
    "discharge_undertemperature": case(BOTH, {"ambient_c": -60.0}, MILD),
    "cell_spread_high": case(
        CHARGE,
        {"cell_error_v": {"2": 0.12}},
        {"cell_error_v": {}},
        config={"faults": {"cell_spread_high": {"trip_v": 0.1}}},
    ),
    "cell_spread_low": case(
        DISCHARGE,
        {"cell_error_v": {"2": -0.75}},
        {"cell_error_v": {}},
        NO_CROSS_CHECK,
        {"name": "nmc"},
    ),
    "charge_relay_welded": case(
        CHARGE, {"welded": ["charge"]}, {"welded": []}, None, None, True, True
    ),
    "discharge_relay_welded": case(
        DISCHARGE, {"welded": ["discharge"]}, {"welded": []}, at_start=True, latches=True
    ),
    "charge_through_open_relay": case(
        CHARGE,
        UNRULY | {"welded": ["charge"], "charger_a": 10.0},
        {"welded": []},
        NO_FEEDBACK,
        at_start=True,
        latches=True,
    ),
    "discharge_through_open_relay": case(
        DISCHARGE,
        UNRULY | {"welded": ["discharge"], "load_a": 10.0},
        {"welded": []},
        NO_FEEDBACK,
        at_start=True,
        latches=True,
    ),
    "charge_relay_stuck_open": case(CHARGE, {"stuck_open": ["charge"]}, {"stuck_open": []}),
    "discharge_relay_stuck_open": case(
        DISCHARGE, {"stuck_open": ["discharge"]}, {"stuck_open": []}
    ),
    "precharge_timeout": case(
        DISCHARGE, {"load_short": True}, {"load_short": False}, at_start=True
    ),
    "board_charge_limit": case(CHARGE, UNRULY | {"charger_a": 120.0}, {"charger_a": 0.0}),
    "board_discharge_limit": case(DISCHARGE, {"load_short": True}, {"load_short": False}),
}


def test_every_fault_that_can_trip_has_a_case():
    elsewhere = {"temperature_sensor_detached", "charge_limit_ignored"}  # in tests/field
    assert set(CASES) | elsewhere == {name for name, rule in RULES.items() if rule.stops}


@pytest.mark.parametrize("name", CASES)
def test_it_trips_opens_its_relays_and_releases(name):
    stops, cause, cure, start, config, at_start, latches = CASES[name]
    loop = Loop(profile(**config), start, **(cause if at_start else {}))
    if not at_start:
        loop.run(10)
        assert (loop.plant.closed, loop.status.faults) == (BOTH, ())
        loop.set(**cause)
    loop.until(lambda: name in loop.tripped, 1800)
    loop.run(6)
    assert loop.emulator.board.outputs.relays == BOTH & ~stops
    for relay, limit in (
        (CHARGE, loop.status.charge_limit_a),
        (DISCHARGE, loop.status.discharge_limit_a),
    ):
        if relay in stops:
            assert limit.value == 0
            assert limit.cause in loop.tripped
    loop.set(**cure)
    if latches:
        assert all(name in [f.name for f in status.faults] for status in loop.run(200))
        loop.pack.reset_faults()
    loop.until(lambda: not loop.tripped and loop.plant.closed == BOTH, 1800)
    assert name in [event.name for event in loop.events("release")]


def test_a_trip_keeps_its_first_cause():
    loop = Loop(start=NO_CROSS_CHECK)
    loop.run(10)
    loop.set(cell_error_v={"7": 0.37}).run(5)
    (first,) = loop.status.faults
    assert (first.name, first.cell) == ("cell_overvoltage", 7)
    assert first.cause.startswith("cell 7 at 3.66")
    loop.set(cell_error_v={"2": 0.4}, battery_c=52.0).run(20)
    assert loop.status.faults[0] == first
    assert "charge_overtemperature" in loop.tripped
    assert loop.status.charge_limit_a.cause == "cell_overvoltage"


def test_a_warning_comes_first_and_stops_nothing():
    loop = Loop(ambient_c=47.0)
    loop.run(20)
    assert [(f.name, f.level) for f in loop.status.faults] == [
        ("charge_overtemperature", "warning")
    ]
    assert loop.plant.closed == BOTH


def test_between_trip_and_release_it_stays_tripped():
    loop = Loop(ambient_c=52.0)
    loop.run(20)
    loop.set(battery_c=46.0, ambient_c=46.0).run(200)
    assert loop.tripped == ["charge_overtemperature"]


@pytest.mark.parametrize("period_s", [0.1, 1.0, 2.5])
def test_delays_are_in_seconds_whatever_the_sample_rate(period_s):
    loop = Loop(profile(board={"period_s": period_s}))
    loop.run(20)
    loop.set(battery_c=53.0)
    assert 5 <= loop.until(lambda: loop.tripped, 20) <= 5 + 2 * period_s


@pytest.mark.parametrize(
    "glitch",
    [
        {"cell_error_v": {"4": -2.8}},
        {"cell_error_v": {"4": 0.4}},
        {"cell_error_v": {"4": -0.8}},
        {"current_error_a": 150.0},
        {"open_wire": 3},
        {"unreadable": ["cells", "current"]},
        {"probe_faults": {"1": "short", "2": "open"}},
        {"damaged_frames": 1.0},
    ],
    ids=str,
)
def test_one_bad_frame_opens_nothing(glitch):
    loop = Loop(load_a=30.0)
    loop.run(10)
    healthy = {key: getattr(loop.plant.conditions, key) for key in glitch}
    statuses = loop.set(**glitch).run(1) + loop.set(**healthy).run(30)
    assert all(s.relays == BOTH and s.discharge_limit_a.value > 30 for s in statuses)
    assert loop.events("trip") == []


def test_a_reading_that_flickers_across_the_level_still_trips():
    loop = Loop(start=NO_CROSS_CHECK)
    loop.run(10)
    for second in range(12):
        loop.set(cell_error_v={"4": 0.4 * (second % 2)}).run(1)
    assert loop.tripped == ["cell_overvoltage"]


def test_a_fault_that_keeps_coming_back_latches():
    loop = Loop(load_a=140.0, obey_limits=False)
    loop.run(600)
    assert [event.name for event in loop.events("trip")] == ["discharge_overcurrent"] * 3
    assert loop.status.faults[0].level == "latched"


def test_a_reset_does_not_release_a_fault_whose_cause_remains():
    loop = Loop(welded=["charge"])
    loop.run(10)
    loop.pack.reset_faults()
    assert all(CHARGE not in status.relays for status in loop.run(100))


def test_an_open_wire_is_named_although_the_groups_agree_and_stops_balancing():
    loop = Loop(start={"soc": 0.99, "soc_offset": {"9": 0.008}})
    loop.until(lambda: loop.status.balancing, 60)
    statuses = loop.set(open_wire=2).run(30)
    assert not any(status.balancing for status in statuses)
    assert "open_wire" in loop.tripped
    assert not {"cell_overvoltage", "cell_undervoltage"} & set(loop.tripped)


def test_a_sudden_fall_in_temperature_is_a_sensor_fault_and_not_frost():
    loop = Loop()
    loop.run(10)
    loop.set(battery_c=-20.0).run(8)
    assert "thermistor" in loop.tripped
    assert "charge_undertemperature" not in loop.tripped


def test_nothing_closes_while_a_lithium_packs_cells_are_unmeasured():
    loop = Loop(start={"channels": ["pack"]})
    assert not any(status.relays for status in loop.run(30))
    assert loop.status.faults[0].cause == "0 of 16 cells are measured"


def fed(changes):
    """The statuses of a pack whose board obeys, given changes to a healthy sample each second."""
    pack, driven, statuses = Pack(profile(pack={"cells": 4})), Relay.NONE, []
    healthy = {"current_a": 0.0, "cells_v": (3.3,) * 4, "temperatures_c": (25.0,), "load_v": 13.2}
    for second, change in enumerate(changes):
        statuses.append(
            pack.step(Sample(time_s=second, **healthy | {"driven": driven} | change))[1]
        )
        driven = statuses[-1].relays
    return statuses


def test_a_bad_first_sample_does_not_keep_the_relays_open():
    assert fed([{"cells_v": (3.3, 0.5, 3.3, 3.3)}] + [{}] * 10)[-1].relays == BOTH


def test_a_board_that_dithers_at_its_frost_limit_does_not_latch_charging_off():
    frost = {"temperatures_c": (-2.0,)}
    night = ([frost] * 70 + [frost | {"board_faults": BoardFault.CHARGE_LIMIT}]) * 8
    assert fed(night + [{}] * 80)[-1].relays == BOTH


def test_cells_that_drift_apart_are_not_an_open_wire_and_may_recharge():
    drift = [
        {"cells_v": (3.0 - 0.005 * n, 3.0 + 0.004 * n, 3.0, 3.0), "load_v": 12.0}
        for n in range(100)
    ]
    last = fed(drift)[-1]
    assert last.relays == CHARGE
    assert last.discharge_limit_a.cause == "cell_undervoltage"


def test_overcharge_through_the_loads_relay_opens_that_too():
    statuses = fed([{}] * 10 + [{"cells_v": (3.7,) * 4, "current_a": 30.0}] * 12)
    assert (statuses[9].relays, statuses[-1].relays) == (BOTH, Relay.NONE)


def common_port(loop, charger_a, seconds):
    """A charger behind both relays, each of which conducts both ways."""
    statuses = []
    for _ in range(seconds):
        joined = DISCHARGE in loop.emulator.board.outputs.relays
        statuses += loop.set(welded=["charge"] * joined, charger_a=charger_a).run(1)
    return statuses


def test_overcharge_through_the_loads_relay_latches_it_open_until_a_reset():
    loop = Loop(profile(pack={"cells": 4}), NO_FEEDBACK | {"soc": 0.995}, **UNRULY)
    loop.run(10)
    closed = [DISCHARGE in status.relays for status in common_port(loop, 40.0, 100)]
    assert (closed[0], closed[-1]) == (True, False)
    for cell in loop.plant.battery.cells:  # as if it had relaxed
        cell.soc = 0.9
    assert not any(status.relays for status in common_port(loop, 40.0, 200))
    saved = loop.pack._faults.state()
    loop.start_daemon()
    loop.pack._faults.restore(saved)
    assert not any(status.relays for status in common_port(loop, 40.0, 50))
    loop.pack.reset_faults()
    assert common_port(loop, 0.0, 80)[-1].relays == BOTH


def test_overcurrent_through_the_loads_relay_opens_that_too():
    assert fed([{}] * 10 + [{"current_a": 70.0}] * 15)[-1].relays == Relay.NONE


def test_an_old_leak_does_not_cost_the_load_on_a_cold_night():
    leak = [{"current_a": 30.0, "temperatures_c": (4.0,), "driven": DISCHARGE}] * 6
    last = fed(leak + [{"temperatures_c": (-1.0,)}] * 20)[-1]
    assert [(f.name, f.level) for f in last.faults] == [
        ("charge_through_open_relay", "latched"),
        ("charge_undertemperature", "tripped"),
    ]
    assert last.relays == DISCHARGE


def test_a_relay_that_the_board_drops_is_explained_once():
    loop = Loop()
    loop.run(10)
    loop.set(reset=True).run(10)
    assert [event.name for event in loop.events("trip")] == ["board_dropped_relay"]


def test_a_brief_high_temperature_reading_leaves_the_load_on():
    statuses = fed([{}] * 10 + [{"temperatures_c": (58.0,)}] * 3 + [{}] * 30)
    assert all(status.relays == BOTH for status in statuses[9:])


def test_a_precharge_that_is_seen_finished_late_is_no_timeout():
    loop = Loop(profile(board={"period_s": 5.0}, precharge={"timeout_s": 4.0}))
    loop.run(40)
    assert (loop.plant.closed, loop.events("trip")) == (BOTH, [])


def test_behind_an_open_wire_the_load_is_fed_until_a_cell_that_is_unseen_runs_out():
    start = {"soc": 0.3, "soc_offset": {"2": -0.25}}
    loop = Loop(profile(pack={"cells": 4}), start, load_a=60.0, obey_limits=False)
    loop.run(10)
    loop.set(cell_error_v={"2": 0.55, "3": -0.55}).run(30)
    assert (loop.tripped, loop.plant.current_a) == (["open_wire"], -60)
    loop.until(lambda: not loop.plant.current_a, 300)
    assert min(loop.plant.battery.cells_v) > 2.7
