"""What a capacitor module remembers through a reset. Each new Module is a reset."""

from dataclasses import replace

from bms_daemon.devices.own import wire
from bms_daemon.devices.own.board_config import board_config
from bms_daemon.devices.own.wire import MISSING_32, Input, Result
from tests.firmware.core.test_board import RECORD
from tests.firmware.core.test_module import (
    BACKUP,
    BACKUP_CHARGE,
    CHARGE,
    DISCHARGE,
    OTHER,
    WELL,
    Module,
)
from tests.firmware.host_core import lines
from tests.support.loop import profile

BOTH = CHARGE | DISCHARGE
# As firmware 2 stores a weld, behind the limits. Every later release must be able to read this.
WELD_RECORD = bytes.fromhex("efefa1")


def tell(module, latched, **changes):
    """A host's CONFIG and COMMAND. With None, it is a host from before latches were sent."""
    config = board_config(profile("lic"))
    command = wire.RawCommand(tag=0, config_id=config.config_id, deadline_ms=module.now_ms + 5000)
    command = replace(command, latched=latched, **changes)
    *_, ack = module.core.poll(module.now_ms, lines(config, command))
    module.run(0.5)
    return ack.result


def trip(module, current=-90_000):
    """Returns once it would have tried again."""
    assert module.run(1.2, current=current).relays != BOTH
    return module.run(31, current=0)


def switch_ignition(module, times, every_s):
    for _ in range(times):
        module.run(every_s, inputs=WELL).run(every_s, inputs=WELL | Input.IGNITION)


def test_a_relay_that_the_host_latched_stays_open_until_the_host_says_otherwise(core):
    assert tell(Module(core).run(1), DISCHARGE | BACKUP) == Result.OK
    assert set(Module(core).run(4).history) == {0, CHARGE}
    tell(Module(core).run(1), None)
    assert tell(Module(core).run(1), 0, config_id=1) == Result.WRONG_CONFIG
    module = Module(core).run(4)
    assert module.relays == CHARGE
    tell(module, 0)
    assert Module(core).run(4).relays == BOTH


def test_the_backup_stands_in_for_a_capacitor_that_the_host_latched_off(core):
    tell(Module(core).run(1), BOTH)
    assert Module(core).run(4).relays == BACKUP | BACKUP_CHARGE


def test_a_weld_latches_and_a_host_must_release_it_in_so_many_words(core):
    module = Module(core).run(4)
    module.welded = BACKUP
    module.run(3.5)
    assert core.eeprom()[0][63:] == WELD_RECORD
    module = Module(core).run(4)
    assert (module.code, any(module.history)) == (OTHER, False)
    assert tell(module, 0, relays=BOTH) == Result.WITHHELD
    assert core.poll(module.now_ms + 500)[0].faults & wire.FaultBit.LATCHED
    module.now_ms += 500
    tell(module, wire.RELEASE)
    assert module.code == WELL
    assert Module(core).run(4).relays == BOTH


def test_a_slow_contact_a_dead_contact_reader_or_a_weld_under_a_host_latches_nothing(core):
    for lasts_s, contacts_read, has_host in (
        (2.9, True, False),
        (9, False, False),
        (9, True, True),
    ):
        module = Module(core).run(4)
        if has_host:
            tell(module, 0)
        module.welded, module.contacts_read = 0b1111, contacts_read
        module.run(lasts_s)
        assert Module(core).run(4).relays == BOTH


def test_the_third_overcurrent_latches_though_each_resets_the_board(core):
    for current, relays in ((-90_000, BOTH), (90_000, BOTH), (MISSING_32, 0)):
        assert trip(Module(core).run(4), current).relays == relays
    module = Module(core)
    module.now_ms = 3_600_000
    assert not any(module.run(4).history)


def test_trips_by_the_stored_limits_count_too(core):
    Module(core).store(profile("lic", charge={"max_current_a": 9}, discharge={"max_current_a": 9}))
    module = Module(core).run(4)
    assert [trip(module, amps).relays for amps in (-30_000, 30_000, -30_000)] == [BOTH, BOTH, 0]


def test_trips_are_forgotten_after_an_hour_and_other_faults_never_add_up(core):
    module = trip(trip(Module(core).run(4)))
    module.now_ms += 3_600_000
    assert trip(module.run(31)).relays == BOTH
    for _ in range(2):
        assert Module(core).run(4).run(2, pack=MISSING_32, current=MISSING_32).relays == 0
    assert Module(core).run(4).relays == BOTH


def test_only_five_quick_turns_of_the_ignition_release_it_with_no_host(core):
    core.fill_eeprom(b"\xff" * 63 + WELD_RECORD)
    module = Module(core).run(3)
    switch_ignition(module, 5, every_s=2.1)
    switch_ignition(module.run(3), 4, every_s=0.5)
    assert not any(module.history)
    switch_ignition(module, 1, every_s=0.5)
    assert module.run(1).relays == BOTH


def test_a_power_cut_in_mid_write_neither_loses_a_latch_nor_makes_one_up(core):
    for record, relays in (("ffefa1", 0), ("efffa1", 0), ("efefff", BOTH), ("000000", BOTH)):
        core.fill_eeprom(b"\xff" * 63 + bytes.fromhex(record))
        assert Module(core).run(4).relays == relays, record


def test_latches_leave_the_stored_limits_alone_and_are_written_only_on_change(core):
    core.fill_eeprom(RECORD)
    module = Module(core)
    module.run(4)
    assert core.eeprom() == (RECORD + b"\xff" * 3, 0)
    module.welded = BACKUP
    module.run(9)
    assert core.eeprom() == (RECORD + WELD_RECORD, 3)


def test_a_latch_that_cannot_be_stored_is_reported(core):
    core.fill_eeprom(RECORD)
    core.wear_out(64)
    module = Module(core)
    module.welded = BACKUP
    (sample,) = core.poll(module.run(4.9).now_ms + 100)
    assert sample.faults & wire.FaultBit.STORAGE
