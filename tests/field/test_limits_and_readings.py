"""Chargers that misbehave, and readings that are wrong or missing."""

import random

import pytest

from bms_daemon.config import make_config
from bms_daemon.devices.own.units import Units
from bms_daemon.devices.own.wire import RawSample
from bms_daemon.emulator import Emulator
from bms_daemon.messages import Relay
from bms_daemon.outputs.inverter.view import View
from bms_daemon.pack import Pack
from tests.support.loop import Loop, part, profile

BOTH = Relay.CHARGE | Relay.DISCHARGE
NO_ANODE = {"enabled": False}


def test_float_does_not_dump_the_battery_through_an_inverter_that_follows_the_voltage():
    config = profile(pack={"cells": 4}, anode=NO_ANODE, balancing={"enabled": False})
    # With 100 A to export, this inverter pulls the pack down to whatever voltage it is given.
    loop = Loop(config, {"soc": 0.98}, charger_a=150.0, load_a=100.0)
    loop.until(lambda: loop.status.stage == "float", 3600)
    full_soc, statuses = loop.plant.battery.soc, loop.run(700)
    assert loop.status.charge_voltage_v.value == pytest.approx(4 * config.charge.float_v)
    assert -15 < min(status.current_a for status in statuses) < 0
    assert full_soc - loop.plant.battery.soc < 0.02


def test_a_charger_that_leaks_whatever_it_is_told_is_cut_off_before_the_hard_limit():
    config = profile(anode=NO_ANODE)
    start = {"soc": 0.945, "soc_offset": {"5": 0.05}}
    loop, peak_v = Loop(config, start, charger_a=2.0, obey_limits=False), 0.0
    while not loop.events("trip"):
        loop.run(5)
        peak_v = max(peak_v, *loop.plant.battery.cells_v)
        assert loop.plant.time_s < 3600
    last = [status for status in loop.statuses if Relay.CHARGE in status.relays][-1]
    assert (last.charge_limit_a.value, last.charge_voltage_v.cause) == (0, "top_cell")
    assert last.charge_voltage_v.value < last.pack_v
    assert loop.tripped == ["cell_overvoltage"]
    loop.run(2)
    assert loop.plant.closed == Relay.DISCHARGE
    assert peak_v < config.hard_limits.cell_max_v


def test_only_a_lasting_impossible_reading_alarms_the_inverter():
    loop = Loop(load_a=30.0)
    view, half_a_volt = part(View, loop.config), {"cell_error_v": {"4": -2.8}}

    def told(seconds, **conditions):
        loop.set(**{"damaged_frames": 0.0, "cell_error_v": {}} | conditions)
        return [view.of(loop.overview, 1.0) for _ in range(seconds) if loop.run(1)]

    loop.run(10)
    glitches = told(1, damaged_frames=1.0) + told(1, **half_a_volt) + told(10)
    assert loop.counters.bad_frames == 1
    for battery in glitches:
        assert not battery.alarms | battery.warnings
        assert battery.discharge_limit_a > 30
        assert battery.voltage_v > 52 and battery.cell_range_v[0] > 3.2
    assert told(6, **half_a_volt)[-1].alarms
    assert "voltage_sensor" in loop.tripped
    assert "cell_undervoltage" not in loop.tripped


@pytest.mark.parametrize("trouble", ["starts late", "has too few cells"])
def test_nothing_is_made_up_or_closed_while_a_board_is_missing(trouble):
    def chain(cells):
        pack = {"chemistry": "lfp", "cells": cells, "capacity_ah": 100, "strings": [["a", "b"]]}
        return make_config({"pack": pack, "board": {"port": ["/dev/a", "/dev/b"]}})

    loop = Loop(chain(16), silent_boards=["b"] * (trouble == "starts late"))
    if trouble == "has too few cells":
        loop.emulator = Emulator(chain(14))
        loop.plant = loop.emulator.plant
        loop.start_daemon()
    statuses = loop.run(10)
    assert statuses and not any(board.commands for board in loop.emulator.boards)
    for status in statuses:
        assert (status.cells_v, status.pack_v, status.estimates.soc) == ((), None, None)
        assert [fault.name for fault in status.faults] == ["stale_data"]
    if trouble == "starts late":
        loop.set(silent_boards=[]).until(lambda: loop.plant.closed == BOTH, 15)
        assert [event.name for event in loop.events("trip")] == ["stale_data"]
    else:
        assert "board 'a' is not driven: it measures 7 cells" in loop.session.warnings[0]


@pytest.mark.parametrize("rail", ["low", "high"])
def test_a_thermistor_with_noise_near_a_rail_is_a_sensor_fault_and_no_temperature(rail):
    config, noise = profile(pack={"cells": 4}), random.Random(1)
    pack, units, sensors = Pack(config), Units(config), config.sensors
    healthy, full_scale = round(sensors.temperature.raw(20)), 0xFFFE
    for second in range(600):
        off_the_rail = round(noise.uniform(0, 0.02) * full_scale)
        count = off_the_rail if rail == "low" else full_scale - off_the_rail
        raw = RawSample(cells=(33_000,) * 4, current=0, temperatures=(healthy, count))
        sample = units.sample(raw, second, None)
        sample.driven = None  # as in a log: no relay has to follow
        command, status = pack.step(sample)
        assert {fault.name for fault in status.faults} <= {"thermistor"}
    assert status.charge_limit_a.cause == "thermistor"
    assert command.relays == Relay.DISCHARGE
