"""Stages, limits and balancing in closed loop, with a charger and load that lag 3 s."""

from itertools import groupby, pairwise

import pytest

from tests.support.loop import Loop, profile

NO_ANODE = {"enabled": False}


def reversals(values, size):
    """Changes of direction that travel further than `size`."""
    count, direction, extreme = 0, 0, values[0]
    for value in values:
        if direction * (value - extreme) > 0:
            extreme = value
        elif abs(value - extreme) > size:
            count, direction, extreme = count + bool(direction), 1 if value > extreme else -1, value
    return count


def stages(loop):
    return [stage for stage, _ in groupby(status.stage for status in loop.statuses)]


@pytest.mark.parametrize(("name", "soc"), [("lfp", 0.96), ("nmc", 0.9), ("lead-acid", 0.95)])
def test_a_charge_goes_through_its_stages_without_a_warning(name, soc):
    config = profile(name, pack={"cells": 4}, balancing={"enabled": False})
    loop = Loop(config, {"soc": soc}, charger_a=100.0)
    loop.until(lambda: loop.status.stage == "float", 3 * 3600)
    assert loop.plant.battery.soc > 0.95
    assert loop.status.estimates.soc == pytest.approx(loop.plant.battery.soc, abs=0.02)
    voltages_v = [status.charge_voltage_v.value for status in loop.run(900)]
    assert max(a - b for a, b in pairwise(voltages_v)) < 0.001 * 4
    assert voltages_v[-1] == pytest.approx(4 * config.charge.float_v, abs=0.02)
    loop.set(charger_a=0.0, load_a=config.pack.capacity_ah / 2)
    loop.until(lambda: loop.status.stage == "bulk", 900)
    assert stages(loop) == ["bulk", "absorption", "float", "bulk"]
    assert loop.events("warning") == loop.events("trip") == []


@pytest.mark.parametrize(("ambient_c", "expected_v"), [(5.0, 14.88), (25.0, 14.4), (40.0, 14.04)])
def test_lead_acid_is_compensated_for_temperature(ambient_c, expected_v):
    loop = Loop(profile("lead-acid"), ambient_c=ambient_c)
    assert loop.run(5)[-1].charge_voltage_v.value == pytest.approx(expected_v, abs=0.03)


def test_losing_the_sun_in_absorption_is_not_a_full_charge():
    loop = Loop(profile("lead-acid"), {"soc": 0.85}, charger_a=5.0)
    loop.until(lambda: loop.status.stage == "absorption", 3600)
    loop.set(charger_a=0.0).run(1500)
    assert loop.events("soc") == []
    assert "float" not in stages(loop)


def test_a_high_resistance_cell_cuts_the_current_and_is_not_taken_for_full():
    start = {"soc": 0.7, "resistance_factor": {"3": 12.0}}
    loop = Loop(profile(anode=NO_ANODE), start, initial_soc=0.7, charger_a=50.0)
    assert reversals([status.charge_limit_a.value for status in loop.run(600)[20:]], 3) <= 1
    assert loop.status.charge_limit_a.cause == "top_cell"
    assert 10 < loop.plant.current_a < 45
    assert loop.status.estimates.soc < 0.8
    assert loop.events("trip") == []


@pytest.mark.parametrize("current_a", [50.0, 100.0])
def test_a_runaway_cell_is_held_without_a_trip_or_oscillation(current_a):
    config = profile(charge={"max_current_a": current_a}, anode=NO_ANODE)
    loop = Loop(config, {"soc": 0.9, "soc_offset": {"5": 0.05}}, charger_a=current_a)
    statuses = loop.run(1500)[20:]
    assert 3.55 < max(status.cells_v[4] for status in statuses) < 3.62
    assert reversals([s.charge_limit_a.value for s in statuses], 0.1 * current_a) <= 2
    assert loop.events("trip") == []


def test_a_charger_that_leaks_at_zero_is_stopped_by_its_voltage():
    start = {"soc": 0.94, "soc_offset": {"5": 0.05}}
    loop = Loop(profile(anode=NO_ANODE), start, charger_a=20.0, charger_leak_a=2.0)
    statuses = loop.run(1800)
    assert loop.status.charge_voltage_v.cause in ("top_cell", "limit_ignored")
    assert loop.plant.current_a < 0.5
    assert max(status.cells_v[4] for status in statuses) < 3.62
    assert loop.events("trip") == []


def test_the_discharge_limit_lands_an_empty_cell_softly():
    loop = Loop(start={"soc": 0.1, "soc_offset": {"2": -0.04}}, load_a=90.0)
    statuses = loop.run(1800)[20:]
    assert min(min(status.cells_v) for status in statuses) > 2.85
    assert loop.status.discharge_limit_a.cause == "bottom_cell"
    assert reversals([status.discharge_limit_a.value for status in statuses], 5) <= 1
    assert loop.events("trip") == []


@pytest.mark.parametrize(("ambient_c", "cause"), [(5.0, "cold"), (45.0, "hot")])
def test_the_charge_limit_is_derated_near_a_temperature_trip(ambient_c, cause):
    limit = Loop(profile(anode=NO_ANODE), ambient_c=ambient_c).run(20)[-1].charge_limit_a
    assert (limit.value, limit.cause) == (pytest.approx(25, abs=5), cause)


def test_a_limit_falls_at_once_and_recovers_slowly():
    loop = Loop(profile(anode=NO_ANODE), {"channels": ["cells"]})
    loop.run(10)
    assert loop.set(cell_error_v={"1": 0.27}).run(1)[0].charge_limit_a.value == 0
    limits_a = [status.charge_limit_a.value for status in loop.set(cell_error_v={}).run(40)]
    assert limits_a[:5] == [0] * 5
    assert max(b - a for a, b in pairwise(limits_a)) == pytest.approx(50 / 30)
    assert limits_a[-1] == 50


def test_the_negative_potential_limits_a_cold_fast_charge_but_not_a_warm_slow_one():
    cold = Loop(profile("nmc"), {"soc": 0.6}, charger_a=20.0, ambient_c=11.0)
    cold.run(300)
    assert cold.status.charge_limit_a.cause == "anode_potential"
    assert cold.plant.current_a < 15
    assert cold.status.estimates.anode_v > 0
    warm = Loop(profile("nmc", charge={"max_current_a": 5}), {"soc": 0.2}, charger_a=20.0)
    assert warm.run(300)[-1].charge_limit_a.cause == "maximum"


def test_balancing_bleeds_the_high_cell_with_pauses_until_it_matches():
    config = profile(
        "nmc",
        pack={"cells": 4, "capacity_ah": 4},
        charge={"max_current_a": 2},
        discharge={"max_current_a": 4},
    )
    loop = Loop(config, {"soc": 0.94, "soc_offset": {"3": 0.025}})
    statuses = loop.run(4000)
    assert {status.balancing for status in statuses} == {0, 0b0100}
    spells = [(bool(mask), len(list(run))) for mask, run in groupby(s.balancing for s in statuses)]
    assert set(spells[1:-2]) == {(True, 30), (False, 3)}
    cells_v = loop.plant.battery.cells_v
    assert max(cells_v) - min(cells_v) < 0.012
    assert loop.status.balancing == 0


def test_a_bled_cell_closes_its_lead_at_the_rate_of_its_resistor():
    loop = Loop(start={"soc": 0.99, "soc_offset": {"9": 0.008}})
    loop.until(lambda: loop.status.balancing, 60)
    cells = loop.plant.battery.cells
    before_ah = (cells[8].soc - min(cell.soc for cell in cells)) * cells[8].capacity_ah
    loop.run(660)
    after_ah = (cells[8].soc - min(cell.soc for cell in cells)) * cells[8].capacity_ah
    bleed_a = loop.plant.battery.cells_v[8] / 33 * 30 / 33  # 33 Ω, on for 30 s in every 33
    assert before_ah - after_ah == pytest.approx(bleed_a * 660 / 3600, rel=0.05)


def test_a_bled_cell_is_reported_without_its_sense_wires_drop():
    loop = Loop(start={"soc": 0.99, "soc_offset": {"9": 0.008}})
    loop.until(lambda: loop.status.balancing, 60)
    loop.run(10)
    assert loop.status.cells_v == pytest.approx(loop.plant.battery.cells_v, abs=0.004)


@pytest.mark.parametrize(
    ("soc", "conditions"),
    [(0.5, {}), (0.99, {"ambient_c": 47.0}), (0.99, {"ambient_c": -3.0}), (0.99, {"load_a": 5.0})],
    ids=["on the plateau", "hot", "cold", "under load"],
)
def test_no_balancing(soc, conditions):
    loop = Loop(start={"soc": soc, "soc_offset": {"9": 0.008}}, **conditions)
    assert not any(status.balancing for status in loop.run(90)[12:])
