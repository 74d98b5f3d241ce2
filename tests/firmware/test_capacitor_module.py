"""The compiled CapacitorModule: alone, in a daisy chain, and against a scripted host."""

from itertools import groupby

import pytest

from bms_daemon.config.load import make_config
from bms_daemon.devices.own.units import Units
from bms_daemon.devices.own.wire import MISSING_16
from bms_daemon.emulator.scenario import Step, make_scenario
from bms_daemon.messages import Relay
from firmware.sim.bench import STEP_S
from firmware.sim.capacitor_module import (
    ALL_WELL_PIN,
    BALANCING_PIN,
    GREEN_PIN,
    RED_PIN,
    CapacitorModule,
)
from firmware.sim.mcu import BROWN_OUT, POWER_ON
from tests.firmware.scripted_host import ScriptedHost, make_bench

pytestmark = pytest.mark.usefixtures("simulator")
BOTH = Relay.CHARGE | Relay.DISCHARGE
WELL, OVERCHARGE, OVER_DISCHARGE, OTHER = 0b111, 0b110, 0b101, 0b011


def module(changes=None, settings=None, soc=0.7, **conditions):
    return make_bench(CapacitorModule, changes, {"soc": soc, "lag_s": 0}, settings, **conditions)


def until(benches, condition, within_s):
    """How long it took."""
    for steps in range(round(within_s / STEP_S) + 1):
        if condition():
            return steps * STEP_S
        for bench in benches:
            bench.step()
    raise AssertionError(f"not in {within_s} s; the codes are {[b.code for b in benches]}")


def set_cells(bench, cell_v):
    bench.plant.battery.rest_v[:] = [cell_v] * 16


def flashes(benches, *leds):
    """How often each (bench, pin) comes on in one round of the LEDs."""
    levels = []
    for _ in range(round(2.048 / STEP_S) + 1):
        levels.append([bench.mcu.is_high(pin) for bench, pin in leds])
        for bench in benches:
            bench.step()
    return [len(list(groupby(led))) // 2 for led in zip(*levels, strict=True)]


@pytest.fixture
def chain():
    first, middle, last = benches = [module() for _ in range(3)]
    middle.upstream, last.upstream = first, middle
    until(benches, lambda: last.mcu.is_high(ALL_WELL_PIN), 0.4)
    return benches


def codes_become(chain, codes, within_s):
    taken_s = until(chain, lambda: [bench.code for bench in chain] == codes, within_s)
    assert chain[-1].mcu.is_high(ALL_WELL_PIN) == (codes[-1] == WELL)
    return taken_s


def test_three_boards_pass_a_fault_along_and_the_worst_wins(chain):
    first, middle, last = chain
    set_cells(first, 3.85)
    print(f"overcharge reaches the end in {codes_become(chain, [OVERCHARGE] * 3, 1.4):.2f} s")
    set_cells(middle, 2.1)
    both = OVERCHARGE & OVER_DISCHARGE
    codes_become(chain, [OVERCHARGE, both, both], 1.4)
    leds = (first, RED_PIN), (middle, RED_PIN), (last, RED_PIN), (last, GREEN_PIN)
    assert flashes(chain, *leds) == [1, 2, 0, 4]
    assert last.relays == Relay.BACKUP | Relay.BACKUP_CHARGE
    set_cells(first, 3.3)
    set_cells(middle, 3.3)
    codes_become(chain, [WELL] * 3, 1.4)
    assert last.mcu.is_high(GREEN_PIN)


def test_three_boards_notice_each_cut_wire_and_a_dead_board(chain):
    first, middle, last = chain
    for wires in (0b001, 0b010, 0b100, 0b111):
        middle.cut_wires = wires
        taken_s = codes_become(chain, [WELL, WELL & ~wires, WELL & ~wires], 0.1)
        print(f"a cut reaches the end in {taken_s:.2f} s")
        middle.cut_wires = 0
        codes_become(chain, [WELL] * 3, 0.1)
    first.mcu.hang(with_interrupts=True)
    print(f"a hang reaches the end in {codes_become(chain, [0, 0, 0], 0.4):.2f} s")
    codes_become(chain, [WELL] * 3, 0.4)
    first.mcu.reset(POWER_ON)  # and it is not run again: its supply has failed
    until([middle, last], lambda: last.code == 0, 0.1)


def test_with_no_host_it_powers_the_load_changes_over_and_charges_both_stores():
    bench = module(settings={"DWELL_S": 1}, load_a=5.0)
    plant = bench.plant
    assert until([bench], lambda: plant.current_a == -5, 3.4) > 3
    assert bench.mcu.is_high(BALANCING_PIN)
    plant.apply(Step(ignition=False))
    until([bench], lambda: not bench.mcu.is_high(BALANCING_PIN), 0.2)
    set_cells(bench, 2.39)
    until([bench], lambda: plant.current_a == 0, 0.6)
    print(f"no supply for {until([bench], lambda: plant.backup.current_a == -5, 0.5):.2f} s")
    set_cells(bench, 3.65)
    plant.apply(Step(charger_a=25.0))
    until([bench], lambda: plant.current_a > 15, 0.1)
    until([bench], lambda: plant.backup.current_a == 2, 3)
    assert plant.closed == Relay.DISCHARGE | Relay.BACKUP_CHARGE
    assert (plant.backup.worst_join_v, bench.code) == (0, WELL)


def test_built_for_one_main_contactor_it_precharges_closes_and_opens_on_overcharge():
    pack = {"chemistry": "lic", "cells": 16, "capacitance_f": 1000}
    currents = {"charge": {"max_current_a": 25}, "discharge": {"max_current_a": 40}}
    config = make_config({"pack": pack, "board": {"port": "unused"}} | currents)
    scenario = make_scenario({"start": {"soc": 0.7, "lag_s": 0}, "step": [{"load_a": 5.0}]}, config)
    bench = CapacitorModule(config, scenario, MAIN_CONTACTOR=1)
    bench.ROLES = (BOTH, Relay.NONE, Relay.PRECHARGE)
    plant = bench.plant
    until([bench], lambda: bench.relays == BOTH and plant.current_a == -5, 6)
    assert plant.worst_inrush_v < 0.02 * plant.pack_v
    set_cells(bench, 3.85)
    until([bench], lambda: bench.relays == Relay.NONE, 1.4)


def test_a_weld_stays_latched_through_a_power_cut():
    bench = module(welded=["backup"])
    until([bench], lambda: bench.mcu.wires.eeprom_writes == 3, 3.5)
    bench.plant.apply(Step(welded=[]))
    bench.mcu.reset(POWER_ON)
    assert flashes([bench], (bench, RED_PIN)) == [4]
    until([bench], lambda: bench.mcu.time_s > 7, 4)
    assert (bench.code, bench.relays) == (OTHER, Relay.NONE)


def test_a_reset_in_mid_read_does_not_leave_the_bus_stuck():
    bench = module()
    mcu = bench.mcu
    until([bench], lambda: bench.code == WELL, 0.2)
    while not mcu.is_reading_i2c:
        mcu.run(50e-6)
    mcu.reset(BROWN_OUT)
    assert mcu.wires.sda_held_pulses
    until([bench], lambda: bench.code == WELL, 0.4)


def test_built_for_a_host_it_reports_but_switches_nothing():
    bench = module(settings={"STANDALONE": 0})
    assert flashes([bench] * 2, (bench, RED_PIN)) == [0]  # stepped twice over, so for 4 s
    assert (bench.code, bench.relays, bench.outputs().balancing) == (WELL, Relay.NONE, 0)


@pytest.mark.parametrize(
    "trouble",
    [
        lambda bench: bench.plant.apply(Step(battery_c=81.0, ambient_c=81.0)),
        lambda bench: bench.plant.apply(Step(battery_c=-16.0, ambient_c=-16.0)),
        lambda bench: bench.plant.apply(Step(welded=["backup"])),
        lambda bench: bench.plant.battery.rest_v.__setitem__(5, 2.5),
        lambda bench: bench.mcu.i2c_devices.pop(0x41),
        lambda bench: bench.mcu.i2c_devices.pop(0x20),
    ],
    ids=["hot", "cold", "welded", "bad cell", "dead monitor", "dead contact reader"],
)
def test_other_faults_are_reported(trouble):
    bench = module()
    until([bench], lambda: bench.code == WELL, 0.2)
    trouble(bench)
    assert until([bench], lambda: bench.code == OTHER, 1.4) > 0.9


@pytest.mark.parametrize("pack", [{}, {"cells": 8, "parallel": 2}], ids=["16s", "8s2p"])
def test_the_example_config_gives_true_values_and_a_broken_tap_is_missing(pack):
    host = ScriptedHost(module({"pack": pack}, load_a=1.0))
    host.outputs = {"relays": 0b10, "balancing": 0xFFFF}
    plant = host.bench.plant
    plant.battery.rest_v[9] += 0.2
    raw = host.run(0.9)[-1]
    sample, cells_v = Units(host.bench.config).sample(raw, 0.0, None), plant.battery.cells_v
    groups_v = [sum(cells_v[first : first + 4]) for first in range(0, 16, 4)]
    assert sample.groups_v == pytest.approx(groups_v, abs=0.01)
    assert sample.pack_v == pytest.approx(plant.pack_v, abs=0.01)
    assert sample.backup_v == pytest.approx(plant.backup.voltage_v, abs=0.01)
    assert sample.current_a == pytest.approx(-1, abs=0.01)
    assert sample.temperatures_c == pytest.approx([25], abs=0.1)
    assert (sample.ignition, sample.balancing, sample.board_faults) == (True, 1, 0)
    assert (sample.sensed, sample.closed) == (sum(host.bench.ROLES), Relay.DISCHARGE)
    host.bench.broken_tap = 1
    assert host.run(0.4)[-1].groups[1] == MISSING_16
