"""The compiled ImpedanceRig against a scripted host."""

import math

import pytest

from bms_daemon.devices.own.units import Units
from bms_daemon.devices.own.wire import MISSING_16, MISSING_32, LockInFlag
from bms_daemon.emulator.scenario import Step
from bms_daemon.messages import Relay
from firmware.sim.bench import ImpedanceRig
from tests.firmware.scripted_host import ScriptedHost, make_bench

pytestmark = pytest.mark.usefixtures("simulator")


@pytest.fixture
def host():
    return ScriptedHost(make_bench(ImpedanceRig, start={"lag_s": 0}, load_a=3.0))


def test_the_example_config_gives_true_values(host):
    host.outputs = {"relays": 0b10, "excitation_mhz": 1_000_000}
    *_, before, raw = host.run(2)
    sample, plant = Units(host.bench.config).sample(raw, 0.0, before), host.bench.plant
    assert sample.pack_v == pytest.approx(plant.pack_v, abs=0.005)
    assert sample.current_a == pytest.approx(-3, abs=0.01)
    assert sample.charge_as == pytest.approx(-3 * (raw.clock_ms - before.clock_ms) / 1e3, abs=0.003)
    assert sample.temperatures_c == pytest.approx([25], abs=0.1)
    volts_per_ohm = 2 * math.sqrt(2) / math.pi * 0.5 * 0.05
    measured_ohm = complex(sample.lock_in.real_v, -sample.lock_in.imaginary_v) / volts_per_ohm
    assert measured_ohm == pytest.approx(plant.battery.impedance_ohm(1000), rel=0.002)


def test_it_takes_the_nearest_frequency_and_says_settled_only_when_it_is(host):
    for asked_hz, nearest_hz in ((0.001, 500), (5499, 1000), (4e6, 10_000)):
        host.outputs = {"excitation_mhz": round(1000 * asked_hz)}
        readings = [sample.lock_in for sample in host.run(1.8)]
        readings = [reading for reading in readings if reading.frequency_mhz == 1000 * nearest_hz]
        assert host.bench.outputs().excitation_hz == nearest_hz
        assert readings[0].flags & LockInFlag.SETTLED == 0
        assert readings[-1].flags == LockInFlag.SETTLED
        true_v = 50 * abs(host.bench.plant.battery.impedance_ohm(nearest_hz))
        for reading in readings:
            assert (reading.real != MISSING_16) == (nearest_hz == 1000)
            if reading.flags & LockInFlag.SETTLED:
                assert reading.amplitude / 65536 * 4.096 == pytest.approx(true_v, abs=0.001)


def test_an_overdriven_amplifier_is_flagged(host):
    host.bench.GAIN *= 3
    host.outputs = {"excitation_mhz": 500_000}
    assert host.run(1)[-1].lock_in.flags & LockInFlag.CLIPPED


def test_excitation_stops_at_the_deadline(host):
    host.outputs = {"excitation_mhz": 500_000}
    host.run(0.6)
    assert host.bench.outputs().excitation_hz == 500
    host.outputs = None
    *_, sample = host.run(0.9)
    assert host.bench.outputs().excitation_hz == 0
    assert sample.lock_in == (0, MISSING_16, MISSING_16, MISSING_16, 0)


def test_a_probe_at_zero_volts_is_missing_and_stops_everything(host):
    host.outputs = {"relays": 0b11}
    host.run(0.6)
    assert host.bench.relays == Relay.CHARGE | Relay.DISCHARGE
    host.bench.plant.apply(Step(battery_c=0.0))
    assert host.run(1.4)[-1].temperatures == (MISSING_16,)
    assert host.bench.relays == Relay.NONE


@pytest.mark.parametrize("rest_v", [0.0, 0.01, 3.5], ids=["output", "leaking pin", "ground"])
def test_an_lm35_with_a_broken_lead_is_missing(host, rest_v):
    host.mcu.wires.noise_codes = 0
    host.bench.broken_leads[2] = rest_v
    assert host.run(0.5)[-1].temperatures == (MISSING_16,)


def test_a_current_sensor_with_a_broken_lead_is_missing(host):
    host.bench.broken_leads[1] = 0.0
    assert host.run(0.5)[-1].current == MISSING_32
