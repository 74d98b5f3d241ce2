"""The capacitor module's part of the C core. pipe_port.c has its limits."""

import random
from dataclasses import replace
from itertools import groupby

from bms_daemon.devices.own import wire
from bms_daemon.devices.own.board_config import board_config
from bms_daemon.devices.own.wire import MISSING_16, MISSING_32, Channel, Input
from tests.firmware.host_core import lines
from tests.support.loop import profile

CHARGE, DISCHARGE, BACKUP, BACKUP_CHARGE = 1, 2, 4, 8
WELL = Input.CHAIN
OVERCHARGE, OVER_DISCHARGE, OTHER = (WELL & ~(0x10 << n) for n in range(3))
HELLO = wire.Hello(
    board_id="m",
    firmware=1,
    reset_cause=1,
    cells=0,
    groups=4,
    temperatures=1,
    channels=Channel.PACK | Channel.CURRENT | Channel.INPUTS | Channel.BACKUP,
)
HEALTHY = wire.RawSample(
    groups=(13_000,) * 4,
    temperatures=(32_768,),
    pack=52_000,
    current=0,
    inputs=WELL | Input.IGNITION,
    backup=50_000,
)


class Module:
    main_contactor, contacts_read = False, True

    def __init__(self, core, **readings):
        self.core, self.now_ms, self.readings = core, 0, replace(HEALTHY, **readings)
        self.relays, self.welded, self.history = 0, 0, []
        core.start(HELLO)

    def run(self, duration_s, **changes):
        self.readings = replace(self.readings, **changes)
        for _ in range(round(10 * duration_s)):
            self.now_ms += 100
            self.core.poll(self.now_ms)
            readings = replace(self.readings, feedback=self.relays | self.welded)
            self.code = self.core.measure_module(
                self.now_ms, readings, self.main_contactor, self.contacts_read
            )
            self.core.poll(self.now_ms)
            self.relays = self.core.outputs["relays"]
            self.history.append(self.relays)
        return self

    def store(self, config):
        self.store_message(board_config(config))

    def store_message(self, message):
        self.core.poll(self.now_ms, lines(message))
        for _ in range(200):
            self.core.poll(self.now_ms)


def test_each_trouble_takes_its_permission_away_after_a_second_or_from_the_start(core):
    for trouble, code in (
        ({"pack": 60_801}, OVERCHARGE),
        ({"pack": 35_199}, OVER_DISCHARGE),
        ({"pack": MISSING_32}, 0),
        ({"groups": (13_000, 13_400, 12_699, 13_000)}, OTHER),
        ({"groups": (MISSING_16,) * 4}, OTHER),
        ({"current": 80_001}, OTHER),
        ({"current": -80_001}, OTHER),
        ({"current": MISSING_32}, OTHER),
        ({"temperatures": (6999,)}, OTHER),
        ({"temperatures": (MISSING_16,)}, OTHER),
    ):
        core.fill_eeprom(b"")  # or the overcurrents would add up
        assert Module(core, **trouble).run(0.1).code == code, trouble
        module = Module(core).run(1)
        assert module.run(1, **trouble).code == WELL, trouble
        assert module.run(0.1).code == code, trouble


def test_a_voltage_fault_is_released_only_well_inside_its_limit(core):
    for beyond, near, inside in ((61_000, 59_201, 59_200), (35_000, 38_399, 38_400)):
        module = Module(core, pack=beyond).run(1)
        assert module.run(3, pack=near).code != WELL
        assert module.run(1.1, pack=inside).code == WELL


def test_the_worst_of_its_own_and_the_heard_status_is_passed_on(core):
    for heard in range(0, 0x80, 0x10):
        assert Module(core, inputs=heard).run(0.1).code == heard
        assert Module(core, inputs=heard, pack=61_000).run(0.1).code == heard & OVERCHARGE
    module = Module(core).run(1)
    assert module.run(0.1, inputs=0).code == module.run(0.1, inputs=WELL).code == WELL


def test_alone_it_changes_over_with_hysteresis_a_dwell_and_a_break(core):
    module = Module(core).run(2.9)
    assert not any(module.history)
    assert module.run(0.2).relays == CHARGE | DISCHARGE
    assert module.run(1, pack=38_000).relays == CHARGE | BACKUP
    assert module.run(40, pack=47_900).relays == CHARGE | BACKUP
    assert module.run(1, pack=48_100).relays == CHARGE | DISCHARGE
    assert module.run(28, pack=38_000).relays == CHARGE | DISCHARGE
    assert module.run(2).relays == CHARGE | BACKUP
    gaps = [len(list(run)) for relays, run in groupby(module.history) if relays == CHARGE]
    assert gaps == [2, 2, 2]


def test_alone_it_charges_the_capacitor_and_then_the_backup(core):
    module = Module(core).run(4)
    assert module.run(1, pack=59_600).relays == BACKUP_CHARGE | DISCHARGE
    assert module.run(40, pack=57_700).relays == BACKUP_CHARGE | DISCHARGE
    assert module.run(1, pack=57_500).relays == CHARGE | DISCHARGE
    assert module.run(1, pack=59_600).relays == BACKUP_CHARGE | DISCHARGE
    assert module.run(1, backup=MISSING_32).relays == DISCHARGE


def test_alone_it_spares_an_empty_or_broken_backup(core):
    module = Module(core, pack=38_000).run(4)
    assert module.run(1, backup=41_900).relays == CHARGE | DISCHARGE
    assert module.run(40, backup=47_900).relays == CHARGE | DISCHARGE
    assert module.run(1, backup=48_100).relays == CHARGE | BACKUP
    assert module.run(1, backup=63_000).relays == CHARGE | DISCHARGE
    assert module.run(2, pack=35_000).relays == CHARGE


def test_alone_it_obeys_the_chain_and_rests_after_a_fault(core):
    assert Module(core, inputs=OVERCHARGE).run(4).relays == BACKUP_CHARGE | DISCHARGE
    assert Module(core, inputs=OVER_DISCHARGE).run(4).relays == CHARGE | BACKUP
    module = Module(core).run(4)
    assert module.run(1.1, current=-90_000).relays == 0
    assert module.run(29.5, current=0).relays == 0
    assert module.run(1).relays == CHARGE | DISCHARGE


def test_alone_it_rides_out_one_wrong_contact_reading(core):
    module = Module(core).run(4)
    module.welded = 0b1111
    assert module.run(0.1).relays == CHARGE | DISCHARGE


def test_alone_it_balances_only_with_the_ignition_and_charge_to_spare(core):
    for readings, bleeds in (
        ({}, 1),
        ({"inputs": WELL}, 0),
        ({"pack": 47_999}, 0),
        ({"inputs": OVER_DISCHARGE | Input.IGNITION}, 0),
        ({"temperatures": (6000,)}, 0),
    ):
        Module(core, **readings).run(1)
        assert core.outputs["balancing"] == bleeds, readings


def test_alone_it_never_closes_onto_the_other_store_whatever_happens(core):
    seen = set()
    for seed in range(8):
        core.fill_eeprom(b"")
        rng, module = random.Random(seed), Module(core)
        for _ in range(25):
            module.welded = module.relays & rng.choice([0, 0, 0, 15]) | module.welded * (seed % 2)
            module.run(
                rng.choice([0.1, 0.4, 2, 12]),
                pack=rng.choice([35_000, 38_000, 50_000, 59_600, 61_000]),
                backup=rng.choice([50_000] * 5 + [41_000, MISSING_32]),
            )
            live = module.relays | module.welded
            assert all(live & pair != pair for pair in (CHARGE | BACKUP_CHARGE, DISCHARGE | BACKUP))
        seen |= set(module.history)
    assert seen >= {CHARGE | DISCHARGE, CHARGE | BACKUP, BACKUP_CHARGE | DISCHARGE}


def test_a_config_ends_its_own_switching_until_the_next_reset(core):
    module = Module(core).run(4)
    module.store(profile("lic"))
    assert module.run(0.9).relays == CHARGE | DISCHARGE
    assert not any(module.run(40).history[-399:])
    assert Module(core).run(4).relays == CHARGE | DISCHARGE


def test_alone_it_keeps_the_stored_limits_and_leaves_other_roles_alone(core):
    Module(core).store(profile("lic", discharge={"max_current_a": 10}))
    assert Module(core).run(4).run(1.1, current=-30_000).relays == CHARGE
    for relays in ({"precharge": 4, "backup_charge": 0}, {"charge": 4, "backup_charge": 1}):
        Module(core).store(profile("lic", relays=relays))
        assert not any(Module(core).run(5).history)
