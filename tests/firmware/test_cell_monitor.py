"""The compiled CellMonitor against its chips' failures."""

import pytest

from bms_daemon.devices.own import wire
from bms_daemon.devices.own.units import Units
from bms_daemon.devices.own.wire import MISSING_16, MISSING_32, FaultBit
from bms_daemon.emulator.scenario import Step
from bms_daemon.messages import Relay
from firmware.sim.bench import CellMonitor
from firmware.sim.ltc681x import pec
from tests.firmware.scripted_host import ScriptedHost, make_bench

pytestmark = pytest.mark.usefixtures("simulator")


def monitor(cells=16, **conditions):
    """Every cell is at a voltage of its own."""
    start = {
        "soc": 0.02,
        "soc_offset": {str(n): 0.001 * n for n in range(1, cells + 1)},
        "lag_s": 0,
    }
    host = ScriptedHost(make_bench(CellMonitor, {"pack": {"cells": cells}}, start, **conditions))
    host.run(0.3)
    return host


def missing_cells(sample):
    return {cell for cell, count in enumerate(sample.cells, start=1) if count == MISSING_16}


def assert_cells_true(host, sample):
    true_v = host.bench.plant.battery.cells_v
    assert [count / 1e4 for count in sample.cells] == pytest.approx(true_v, abs=2e-4)


def test_the_model_has_the_pecs_that_other_drivers_publish():
    for frame in ("00013d6e", "00022b0a", "000407c2", "000ac304", "0711c9c0"):
        assert pec(bytes.fromhex(frame[:4])).hex() == frame[4:]


@pytest.mark.parametrize("cells", [4, 12, 13, 16, 24])
def test_each_cell_is_read_and_bled_at_its_own_place(cells):
    host = monitor(cells)
    for pattern in (0x5A5A5A5A, 0xC6C6C6C6, 0xFFFFFFFF):
        host.outputs = {"balancing": pattern}
        *_, sample = host.run(0.7)
        fitted = pattern % 2**cells
        seen = set()
        for _ in range(6):
            host.run(0.01)
            seen.add(host.bench.chain.bleeding())
        assert seen - {0} == {fitted}
        assert sample.balancing == fitted
        assert sample.faults == 0
        assert_cells_true(host, sample)  # though bleeding drops 100 mV in the model's wires


def test_the_example_config_gives_true_values():
    host = monitor(load_a=80.0, ambient_c=35.0)
    host.outputs = {"relays": 0b10}
    *_, before, raw = host.run(1.5)
    sample, plant = Units(host.bench.config).sample(raw, 0.0, before), host.bench.plant
    assert sample.current_a == pytest.approx(-80, abs=0.01)
    assert sample.charge_as == pytest.approx(-80 * (raw.clock_ms - before.clock_ms) / 1e3, abs=0.02)
    assert (sample.pack_v, sample.load_v) == pytest.approx([plant.pack_v] * 2, abs=0.05)
    assert sample.temperatures_c == pytest.approx([35, 35], abs=0.1)
    assert (sample.sensed, sample.closed) == (Relay.CHARGE | Relay.DISCHARGE, Relay.DISCHARGE)


def test_the_charge_limit_output_never_exceeds_the_limit():
    host = monitor()
    for limit_a in (0.3, 0.4, 33.3, 99.9, 100, 4e6, 0):
        host.outputs = {"charge_limit_ma": round(1000 * limit_a)}
        host.run(0.25)
        assert min(limit_a, 100) - 0.6 <= host.bench.outputs().charge_limit_a <= limit_a


def test_a_welded_contact_shows_in_the_feedback():
    host = monitor()
    host.bench.plant.apply(Step(welded=["charge"]))
    assert host.run(0.5)[-1].feedback == 0x31


@pytest.mark.parametrize(
    ("chip", "wire_number", "cells"),
    [(0, 0, {1}), (0, 3, {3, 4}), (0, 8, {8}), (1, 1, {9, 10}), (1, 7, {15, 16})],
)
def test_an_open_wire_is_found_while_balancing_and_forgotten_once_mended(chip, wire_number, cells):
    host = monitor()
    host.outputs = {"balancing": 0xFFFF}
    host.bench.chain.chips[chip].open_wires.add(wire_number)
    *_, sample = host.run(2.6)
    assert sample.faults & FaultBit.OPEN_WIRE
    assert missing_cells(sample) == cells
    host.bench.chain.chips[chip].open_wires.clear()
    *_, sample = host.run(2.6)
    assert not sample.faults & FaultBit.OPEN_WIRE
    assert_cells_true(host, sample)


def test_one_bad_open_wire_check_is_not_believed():
    host = monitor()
    chip = host.bench.chain.chips[0]
    chip.open_wires.add(0)
    pulls_down = chip.pulls_down
    while chip.pulls_down == pulls_down:
        host.run(0.01)
    chip.open_wires.clear()  # the pull-up half, which finds this wire, has seen it open
    assert {sample.faults for sample in host.run(1)} == {0}


def test_a_bad_pec_makes_only_its_three_cells_missing_and_trips_nothing():
    host = monitor()
    host.outputs = {"relays": 0b11}
    host.bench.chain.chips[1].garbled_codes = {0x006}
    assert missing_cells(host.run(0.4)[-1]) == {12, 13, 14}
    host.bench.chain.chips[1].garbled_codes = set()
    samples = host.run(1.4)
    assert {(sample.outputs, sample.faults) for sample in samples} == {(0b11, 0)}
    assert_cells_true(host, samples[-1])


def test_a_chip_that_stops_converting_gives_no_old_values():
    host = monitor()
    host.bench.chain.chips[0].ignores_conversions = True
    assert missing_cells(host.run(0.4)[-1]) == set(range(1, 9))


def test_a_cut_chain_opens_the_relays_and_the_lost_chip_stops_bleeding_and_wakes_again():
    host = monitor()
    host.outputs = {"relays": 0b11, "balancing": 0x8001}
    host.run(0.4)
    while not host.bench.chain.bleeding():
        host.run(0.01)
    host.bench.chain.connected = 1
    *_, sample = host.run(2)
    assert missing_cells(sample) == set(range(9, 17))
    assert (host.bench.relays, host.bench.chain.bleeding()) == (Relay.NONE, 0)
    host.bench.chain.connected = 2
    assert_cells_true(host, host.run(0.5)[-1])


def stick_the_bus(bench, failing):
    bench.mcu.wires.i2c_stuck = failing


def unplug_the_monitor(bench, failing):
    bench.mcu.i2c_devices[0x40] = None if failing else bench.pack_monitor


def overload_the_shunt(bench, failing):
    bench.SHUNT_OHM = 1.0 if failing else CellMonitor.SHUNT_OHM


def stall_the_converter(bench, failing):
    bench.pack_monitor.stalled = failing


@pytest.mark.parametrize(
    "fail", [stick_the_bus, unplug_the_monitor, overload_the_shunt, stall_the_converter]
)
def test_a_failed_current_reading_is_missing_then_trips_and_then_recovers(fail):
    host = monitor(load_a=10.0)
    host.outputs = {"relays": 0b10}
    assert host.run(0.6)[-1].current == -1000
    fail(host.bench, True)
    _, *samples = host.run(1.0)
    assert {sample.current for sample in samples} == {MISSING_32}
    assert len({sample.charge for sample in samples}) == 1
    assert host.bench.relays == Relay.DISCHARGE
    host.run(0.4)
    assert host.bench.relays == Relay.NONE
    fail(host.bench, False)
    assert host.run(0.5)[-1].current == 0
    assert sum(isinstance(message, wire.Hello) for message in host.heard) == 1


def test_a_monitor_that_lost_power_is_set_up_again():
    host = monitor()
    settings = host.bench.pack_monitor.settings
    host.bench.pack_monitor.lose_power()
    assert host.bench.pack_monitor.settings != settings
    assert host.run(0.5)[-1].current == 0
    assert host.bench.pack_monitor.settings == settings
