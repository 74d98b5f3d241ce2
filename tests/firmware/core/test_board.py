"""The part of the C core that every board has."""

import random
from binascii import crc_hqx
from dataclasses import replace
from itertools import cycle
from types import SimpleNamespace

from bms_daemon.common.parts import build
from bms_daemon.config.load import load_config
from bms_daemon.devices.own import codec, wire
from bms_daemon.devices.own.driver import BoardDriver
from bms_daemon.devices.own.wire import Channel, FaultBit, Result
from bms_daemon.emulator.board import Board
from bms_daemon.link.counters import LinkCounters
from bms_daemon.messages import Command, Relay
from firmware.sim.build import FIRMWARE
from firmware.sim.piped_core import OUTPUT_FIELDS
from tests.firmware.host_core import decoded, lines
from tests.firmware.traffic import random_hardware, random_line
from tests.support.loop import profile
from tests.support.protocol_examples import EXAMPLES

HELLO, CONFIG, SAMPLE, COMMAND = (EXAMPLES[k] for k in ("HELLO", "CONFIG", "SAMPLE", "COMMAND"))
OVERCHARGED = replace(SAMPLE, cells=(33000, 37501, 33000, 33000))
# CONFIG's limits as release 0.1.0 stores them. Every later release must be able to read this.
RECORD = bytes.fromhex(
    "01 d8590000 7c920000 e803 b641  f0230000 983a0000 e803 b641  c0f2fcff a0860100 f401 8641"
    "c8320000 20cb0000 d007 4141  f82a0000 feff0000 d007 ff00  9745"
)


def run(core, from_ms, to_ms, readings=SAMPLE):
    """Measures every 100 ms, and returns the samples sent."""
    sent = []
    for now_ms in range(from_ms, to_ms + 1, 10):
        if readings and now_ms % 100 == 0:
            core.measure(now_ms, readings)
        sent += core.poll(now_ms)
    return sent


def configure_and_store(core, config=CONFIG):
    assert core.poll(0, lines(config)) == [wire.Ack(wire.Kind.CONFIG, config.tag, Result.OK)]
    for _ in range(200):
        core.poll(0)


def test_it_agrees_with_the_emulated_board_on_random_and_corrupt_traffic(core):
    config = load_config(FIRMWARE.parent / "config" / "cell-monitor.toml")
    results, faults = set(), 0
    for seed in range(60):
        rng = random.Random(seed)
        readings = random_hardware(rng)
        now_ms = rng.choice([0, 2**31 - 5000, 2**32 - 5000])
        twin = Board(config, SimpleNamespace(advance=lambda *_, take=readings: take()), now_ms)
        (hello,) = decoded(twin.receive(lines(wire.Identify())))
        core.fill_eeprom(b"\xff")
        assert core.start(hello) == [hello]
        skipped = len(core.poll(now_ms))
        for _ in range(150):
            (expected,) = decoded(twin.advance())
            now_ms = expected.clock_ms
            core.measure(now_ms, expected)
            (sample,) = core.poll(now_ms)
            # The twin has no EEPROM, and measures too seldom to count charge in the same way.
            sample.faults &= ~FaultBit.STORAGE
            sample.sequence -= skipped
            assert replace(sample, charge=expected.charge) == expected, seed
            faults |= sample.faults

            count = rng.choice([0, 0, 1, 1, 3])
            data = b"".join(random_line(rng, now_ms, sample.config_id) for _ in range(count))
            cut = rng.randint(0, len(data))
            replies = core.poll(now_ms, data[:cut]) + core.poll(now_ms, data[cut:])
            assert replies == decoded(twin.receive(data)), seed
            assert core.outputs == {n: getattr(twin.interlock.applied, n) for n in OUTPUT_FIELDS}
            results |= {reply.result for reply in replies if isinstance(reply, wire.Ack)}
    assert results == set(Result)
    assert faults == FaultBit.LIMITS | FaultBit.DEADLINE | FaultBit.HOLDING


def test_a_reload_changes_the_hard_limits_under_closed_relays(core):
    driver = BoardDriver(profile(pack={"cells": 4}), LinkCounters())
    high, samples, relays = replace(SAMPLE, cells=(37_300, 33_000, 33_000, 33_000)), [], []
    driver.feed(lines(*core.start(HELLO)), 0.0)
    for now_ms in range(0, 10_000, 100):
        if now_ms == 3500:
            changed = profile(pack={"cells": 4}, hard_limits={"cell_max_v": 3.72})
            driver = build(BoardDriver, None, driver, spec=changed, counters=driver.counters)
        core.measure(now_ms, high if now_ms >= 7000 else SAMPLE)
        for sample in driver.feed(lines(*core.poll(now_ms, driver.take_output())), 0.0):
            samples.append(sample)
            driver.send(Command(relays=Relay.CHARGE | Relay.DISCHARGE))
        relays.append(core.outputs["relays"])
    assert set(relays[20:70]) == {0b11}
    assert relays[-1] == 0b10
    assert [sample.charge_as for sample in samples[1:]] == [-1.5] * (len(samples) - 1)


def test_the_charge_counter_loses_nothing_at_any_current(core):
    for seed in range(20):
        rng = random.Random(seed)
        core.start(HELLO)
        largest = rng.choice([1, 999, 40_000, 2**31 - 1])
        exact_ms, now_ms, current, checked = 0, 0, wire.MISSING_32, 0
        for _ in range(100):
            elapsed_ms = rng.randint(1, 500)
            now_ms += elapsed_ms
            exact_ms += 0 if current == wire.MISSING_32 else current * elapsed_ms
            for sample in core.poll(now_ms):
                error_ms = (1000 * sample.charge - exact_ms + 999) % (1000 * 2**32) - 999
                assert abs(error_ms) < 1000, seed
                checked += 1
            current = rng.choice([wire.MISSING_32, *[rng.randint(-largest, largest)] * 9])
            core.measure(now_ms, replace(SAMPLE, current=current))
        assert checked > 10


def test_readings_that_stop_coming_go_missing_and_trip_the_limits(core):
    core.start(HELLO)
    core.poll(0, lines(CONFIG, COMMAND))
    (fresh,) = run(core, 0, 1000)
    assert (fresh.cells, fresh.outputs) == (SAMPLE.cells, 0xD3)
    stale, tripped = run(core, 1010, 3000, readings=None)
    assert stale.cells == (wire.MISSING_16,) * 4
    assert stale.pack == stale.current == wire.MISSING_32
    assert wire.signed_32(tripped.charge - fresh.charge) == SAMPLE.current / 2
    assert tripped.outputs == core.outputs["relays"] == 0


def test_a_flickering_overcurrent_ends_a_hold_but_rare_spikes_do_not(core):
    over = replace(SAMPLE, current=CONFIG.limits.current.low - 1)
    for pattern, ends_ms in (("x", 600), ("xxxx.", 800), ("x.", 2100), ("x..", None)):
        core.start(HELLO)
        core.poll(0, lines(CONFIG, replace(COMMAND, deadline_ms=50)))
        ended_ms = None
        for now_ms, mark in zip(range(100, 20_000, 100), cycle(pattern)):
            core.measure(now_ms, over if mark == "x" else SAMPLE)
            core.poll(now_ms)
            if not core.outputs["relays"]:
                ended_ms = ended_ms or now_ms
        assert ended_ms == ends_ms, pattern


def test_an_open_wire_is_reported(core):
    core.start(HELLO)
    (sample,) = run(core, 0, 1000, replace(SAMPLE, faults=FaultBit.OPEN_WIRE))
    assert sample.faults & FaultBit.OPEN_WIRE


def test_samples_keep_their_beat_and_never_come_in_a_burst(core):
    core.start(replace(HELLO, channels=Channel.PACK))
    polls_ms = [999, 1007, 1999, 2000, 9500, 9501, 10_499, 10_500]
    sent_ms = [sample.clock_ms for now_ms in polls_ms for sample in core.poll(now_ms)]
    assert sent_ms == [1007, 2000, 9500, 10_500]


def test_limits_are_stored_in_the_documented_format_and_only_on_change(core):
    core.start(HELLO)
    configure_and_store(core)
    contents, first_writes = core.eeprom()
    assert contents.rstrip(b"\xff") == RECORD

    core.start(HELLO)
    configure_and_store(core, replace(CONFIG, config_id=9, period_ms=500, hold_s=1))
    assert core.eeprom() == (contents, first_writes)

    limits = CONFIG.limits._replace(cell=CONFIG.limits.cell._replace(high=37501))
    configure_and_store(core, replace(CONFIG, limits=limits))
    assert core.eeprom()[1] == first_writes + 3  # that byte and the CRC


def test_stored_limits_watch_the_cells_from_reset_but_allow_no_command(core):
    core.fill_eeprom(RECORD)
    core.start(HELLO)
    *_, sample = run(core, 0, 2000, OVERCHARGED)
    assert (sample.config_id, sample.faults) == (0, 0b10)
    for config_id in (0, COMMAND.config_id):
        (ack,) = core.poll(2000, lines(replace(COMMAND, config_id=config_id)))
        assert (ack.result, core.outputs["relays"]) == (Result.WRONG_CONFIG, 0)
    _, ack = core.poll(2000, lines(CONFIG, COMMAND))
    assert (ack.result, core.outputs["relays"]) == (Result.WITHHELD, 0b10)


def test_a_damaged_or_newer_record_is_reported_ignored_and_replaced(core):
    newer = b"\2" + RECORD[1:-2]
    records = [newer + crc_hqx(newer, 0xFFFF).to_bytes(2, "little"), bytes(63), b"\xff" * 63]
    records += [RECORD[:n] + bytes([RECORD[n] ^ 1 << n % 8]) + RECORD[n + 1 :] for n in range(63)]
    for record in records:
        core.fill_eeprom(record)
        core.start(HELLO)
        for now_ms in (0, 1000):
            core.measure(now_ms, OVERCHARGED)
        assert [sample.faults for sample in core.poll(1000)] == [FaultBit.STORAGE]
    core.start(HELLO)
    configure_and_store(core)
    assert [sample.faults for sample in run(core, 0, 1000)] == [0]


def test_a_reset_in_mid_write_never_leaves_a_mixed_record_that_passes(core):
    limits = wire.HardLimits(*[wire.HardLimit(1, 2, 3, 4, 5)] * 5)
    verdicts = set()
    for polls in range(0, 200, 7):
        core.fill_eeprom(RECORD)
        core.start(HELLO)
        core.poll(0, lines(replace(CONFIG, limits=limits)))
        for _ in range(polls):
            core.poll(0)
        core.start(HELLO)
        (sample,) = core.poll(1000)
        intact = core.eeprom()[0][1:61] in (
            RECORD[1:61],
            codec.encode(replace(CONFIG, limits=limits))[10:],
        )
        trusted = not sample.faults & FaultBit.STORAGE
        assert intact or not trusted
        verdicts.add(trusted)
    assert verdicts == {True, False}


def test_a_worn_out_byte_is_reported_and_not_written_again_and_again(core):
    core.wear_out(1)
    core.start(HELLO)
    configure_and_store(core)
    core.poll(0, lines(COMMAND))
    (sample,) = run(core, 0, 1000)
    assert (sample.faults, sample.outputs) == (FaultBit.STORAGE, 0xD3)
    assert core.eeprom()[1] == 2
