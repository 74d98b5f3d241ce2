"""What the sketches share on the ATmega328P: timing, the serial line, resets and memory."""

import random
from dataclasses import replace

import pytest

from bms_daemon.devices.own import wire
from bms_daemon.devices.own.wire import ResetCause, Result
from bms_daemon.messages import Relay
from firmware.sim.bench import CellMonitor, ImpedanceRig
from firmware.sim.build import BOOTLOADERS, make
from firmware.sim.capacitor_module import CapacitorModule
from firmware.sim.mcu import BROWN_OUT, POWER_ON, RESET_PIN, Mcu
from tests.firmware.host_core import decoded, lines
from tests.firmware.scripted_host import ScriptedHost, make_bench, only

pytestmark = pytest.mark.usefixtures("simulator")
both_sketches = pytest.mark.parametrize("circuit", [CellMonitor, ImpedanceRig])
RELAY_PINS = 0xF0


def unlimited(config, seed):
    """Limits that stop nothing, and differ from seed to seed in most bytes."""
    rng = random.Random(seed)
    rows = (wire.HardLimit(-rng.getrandbits(31), rng.getrandbits(31), 0, 0, 0) for _ in range(5))
    return replace(config, period_ms=100, limits=wire.HardLimits(*rows))


@pytest.mark.parametrize(
    ("circuit", "trouble"),
    [(ImpedanceRig, "none"), (CapacitorModule, "none")]
    + [(CellMonitor, trouble) for trouble in ("none", "stuck i2c", "eeprom writes", "flood")],
)
def test_a_deadline_is_met_within_10_ms_and_the_ram_stays_a_quarter_free(circuit, trouble):
    host = ScriptedHost(make_bench(circuit))
    mcu, rng = host.mcu, random.Random(1)
    mcu.wires.i2c_stuck = trouble == "stuck i2c"
    if circuit is CapacitorModule:  # it permits nothing before its first readings
        mcu.run(0.2)
    high_until_s = []
    mcu.pin_watchers.append(lambda: high_until_s.append((mcu.time_s, mcu.high_pins & RELAY_PINS)))
    late_ms = []
    for trial in range(70):
        config = unlimited(host.config, trial if trouble == "eeprom writes" else 0)
        deadline_ms = round(1000 * mcu.time_s) + rng.randint(35, 55)
        host.send(config, host.command(deadline_ms))
        mcu.run(0.018)
        host.send(host.command(deadline_ms, relays=0x0F, balancing=0xFFFF))
        mcu.run(0.012)
        assert mcu.high_pins & RELAY_PINS == RELAY_PINS
        if trouble == "flood":
            host.send(*[wire.Identify()] * 20)
        high_until_s.clear()
        mcu.run(deadline_ms / 1000 + 0.011 - mcu.time_s)
        late_ms.append(1000 * next(t for t, relays in high_until_s if not relays) - deadline_ms)
        assert not host.bench.outputs().balancing
        mcu.run(0.02 * (trouble == "flood"))
    print(f"late by {min(late_ms):.1f} to {max(late_ms):.1f} ms; {mcu.ram_used_bytes()} B of RAM")
    assert 0 <= min(late_ms) <= max(late_ms) <= 10
    assert mcu.ram_used_bytes() <= 0.75 * 2048
    assert mcu.wires.eeprom_writes > 500 or trouble != "eeprom writes"


def test_a_config_and_command_back_to_back_survive_at_any_point_of_the_cycle():
    host = ScriptedHost(make_bench(CellMonitor))
    host.mcu.run(0.05)
    host.listen()
    for trial in range(150):
        command = host.command(round(1000 * host.mcu.time_s) + 1000)
        host.send(unlimited(host.config, trial), command)
        host.mcu.run(0.0171)
    host.mcu.run(0.05)
    assert [ack.result for ack in only(wire.Ack, host.listen())] == [Result.OK] * 300


@both_sketches
def test_no_output_pin_goes_high_from_reset_until_a_command(circuit):
    bench = make_bench(circuit)
    mcu, ever_high = bench.mcu, set()
    mcu.pin_watchers.append(lambda: ever_high.update(filter(mcu.is_high, range(14))))
    ScriptedHost(bench).run(0.6)
    mcu.reset(RESET_PIN)
    mcu.run(2)
    assert 13 in ever_high  # the bootloader's LED
    assert ever_high <= {10, 13}


@both_sketches
@pytest.mark.parametrize("with_interrupts", [True, False])
def test_the_watchdog_ends_a_hang_and_lets_go_of_every_output(circuit, with_interrupts):
    host = ScriptedHost(make_bench(circuit))
    host.outputs = {"relays": 3, "balancing": 1, "charge_limit_ma": 9000, "excitation_mhz": 1}
    host.run(0.7)
    assert host.bench.relays == Relay.CHARGE | Relay.DISCHARGE
    host.mcu.hang(with_interrupts=with_interrupts)
    host.mcu.run(0.27)
    outputs = host.bench.outputs()
    assert (outputs.relays, outputs.balancing, outputs.excitation_hz) == (Relay.NONE, 0, 0)
    assert host.mcu.d9_duty() == 0
    (hello,) = only(wire.Hello, host.listen())
    assert hello.reset_cause == (ResetCause.WATCHDOG if with_interrupts else ResetCause.UNKNOWN)


def causes_reported(bootloader):
    mcu, causes = Mcu(make("ImpedanceRig.hex", BOARD_ID="rig"), bootloader), []
    for cause in (POWER_ON, RESET_PIN, BROWN_OUT, None):
        if cause:
            mcu.reset(cause)
        else:
            mcu.hang(with_interrupts=True)
        mcu.run(2 if cause == RESET_PIN else 0.4)
        causes += [ResetCause(h.reset_cause).name for h in only(wire.Hello, decoded(mcu.read()))]
    return causes


def test_reset_causes_without_a_bootloader():
    assert causes_reported(None) == ["POWER_ON", "EXTERNAL", "BROWN_OUT", "WATCHDOG"]


def test_reset_causes_behind_the_unos_bootloader():
    assert causes_reported(make("optiboot.hex")) == ["POWER_ON", "UNKNOWN", "UNKNOWN", "WATCHDOG"]


def test_behind_the_old_nano_bootloader_a_hang_is_final_but_safe():
    old = BOOTLOADERS / "atmega" / "ATmegaBOOT_168_atmega328.hex"
    mcu = Mcu(make("ImpedanceRig.hex", BOARD_ID="rig"), old)
    while not only(wire.Hello, decoded(mcu.read())):
        assert mcu.time_s < 5
        mcu.run(0.5)
    mcu.hang(with_interrupts=True)
    mcu.run(0.3)
    mcu.read()
    mcu.write(lines(wire.Identify()))
    mcu.run(3)
    assert decoded(mcu.read()) == []
    assert mcu.high_pins & RELAY_PINS == 0
