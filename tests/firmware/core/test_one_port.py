"""One main contactor for both directions: under a host, and on a module that has none."""

from dataclasses import replace
from itertools import groupby

from bms_daemon.devices.own import wire
from bms_daemon.devices.own.wire import Output, Result
from tests.firmware.core.test_board import COMMAND, CONFIG, HELLO, OVERCHARGED, SAMPLE, run
from tests.firmware.core.test_latches import tell
from tests.firmware.core.test_module import OTHER, Module
from tests.firmware.host_core import lines

MAIN, PRECHARGE = 1, 4
BOTH = MAIN | PRECHARGE


class OnePort(Module):
    main_contactor = True


def one_port_config(below=BOTH, above=BOTH):
    masks = {
        "blocks_below": below | Output.DISCHARGE_LIMIT,
        "blocks_above": above | Output.CHARGE_LIMIT,
    }
    wide = wire.HardLimit(0, 65_000, 1000, **masks)
    cell, current = (row._replace(**masks) for row in (CONFIG.limits.cell, CONFIG.limits.current))
    limits = wire.HardLimits(cell, wide, current, wide, wide)
    return replace(CONFIG, hold_outputs=MAIN | Output.DISCHARGE_LIMIT, limits=limits)


def command(core, now_ms, relays):
    *_, ack = core.poll(now_ms, lines(replace(COMMAND, relays=relays, deadline_ms=now_ms + 9000)))
    return ack.result, core.outputs["relays"]


def test_either_direction_opens_it_and_it_closes_only_when_both_are_clear_and_it_is_rearmed(core):
    empty = replace(SAMPLE, cells=(22_000, 33_000, 33_000, 33_000))
    unbalanced = replace(SAMPLE, cells=(22_000, 37_501, 33_000, 33_000))
    for first, last, limit_left in (
        (OVERCHARGED, empty, "discharge_limit_ma"),
        (empty, OVERCHARGED, "charge_limit_ma"),
    ):
        core.start(HELLO)
        core.poll(0, lines(one_port_config()))
        assert command(core, 0, MAIN) == (Result.OK, MAIN)
        run(core, 0, 1100, first)
        assert (core.outputs["relays"], bool(core.outputs[limit_left])) == (0, True)
        run(core, 1110, 2500, unbalanced)
        run(core, 2510, 4000, last)
        command(core, 4000, 0)
        assert command(core, 4000, BOTH) == (Result.WITHHELD, 0)
        run(core, 4010, 5500)
        assert command(core, 5500, MAIN) == (Result.WITHHELD, 0)
        assert command(core, 5500, PRECHARGE) == (Result.OK, PRECHARGE)
        assert command(core, 5500, BOTH) == (Result.OK, BOTH)


def test_a_hold_keeps_it_closed_until_a_charger_goes_too_far(core):
    core.start(HELLO)
    core.poll(0, lines(one_port_config(), replace(COMMAND, relays=MAIN, deadline_ms=50)))
    run(core, 0, 2000)
    assert (core.outputs["relays"], core.outputs["charge_limit_ma"]) == (MAIN, 0)
    run(core, 2010, 3200, OVERCHARGED)
    run(core, 3210, 6000)
    assert core.outputs["relays"] == 0


def spells(module):
    """Each state of the relays, and for how many seconds."""
    return [(relays, len(list(run)) / 10) for relays, run in groupby(module.history)]


def test_alone_it_precharges_until_the_current_has_died_away(core):
    assert spells(OnePort(core).run(6)) == [(0, 2.9), (PRECHARGE, 2), (BOTH, 0.3), (MAIN, 0.8)]
    module = OnePort(core).run(3).run(4, current=-101)
    assert module.relays == PRECHARGE
    assert module.run(0.5, current=-100).relays == MAIN


def test_alone_it_never_closes_onto_a_short_and_lets_the_resistor_cool(core):
    module = OnePort(core, current=-1500).run(69)
    assert spells(module)[1:4] == [(PRECHARGE, 5), (0, 60), (PRECHARGE, 1.1)]


def test_alone_it_stays_closed_when_full_and_opens_for_any_fault(core):
    assert OnePort(core).run(6).run(3, pack=60_000).relays == MAIN
    for trouble in ({"pack": 60_801}, {"pack": 35_199, "current": 500}, {"inputs": OTHER}):
        assert OnePort(core).run(6).run(1.1, **trouble).relays == 0, trouble


def test_alone_it_sheds_the_load_of_a_low_module_and_closes_again_for_a_charger(core):
    module = OnePort(core).run(6).run(2.2, pack=38_000, current=-5000)
    assert module.relays == 0
    module.run(61, current=0).run(60, current=600)
    assert [relays for relays, _ in spells(module)[4:]] == [0, PRECHARGE, 0, PRECHARGE, BOTH, MAIN]
    assert spells(module)[5] == (PRECHARGE, 0.3)
    assert module.run(2, pack=48_100).run(3, current=-5000).relays == MAIN


def test_alone_it_heeds_what_a_host_left(core):
    for below, above, relays in ((BOTH, BOTH, MAIN), (2 | PRECHARGE, MAIN, 0), (3, 3, 0)):
        OnePort(core).store_message(one_port_config(below, above))
        assert OnePort(core).run(6).relays == relays
    tell(OnePort(core), MAIN)
    OnePort(core).store_message(one_port_config())
    assert not any(OnePort(core).run(6).history)


def test_alone_it_precharges_anew_after_a_stored_limit_has_opened_it(core):
    config = one_port_config()
    low = config.limits.current._replace(low=-9000)
    OnePort(core).store_message(replace(config, limits=config.limits._replace(current=low)))
    module = OnePort(core).run(6).run(0.7, current=-10_000).run(61, current=0)
    assert [relays for relays, _ in spells(module)[3:]] == [MAIN, 0, PRECHARGE]


def test_frost_opens_it_only_once_charge_has_flowed_for_the_delay(core):
    config, frozen = (
        one_port_config(),
        replace(SAMPLE, temperatures=(65_001,) * len(SAMPLE.temperatures)),
    )
    limits = config.limits._replace(discharge_temperature=wire.HardLimit(0, 65_534, 0, 0, 0))
    gate = wire.HardLimit(-(2**31) + 1, 2000, 3000, 0, BOTH)
    core.start(HELLO)
    core.poll(0, lines(replace(config, limits=limits, one_port=gate)))
    command(core, 0, MAIN)
    run(core, 0, 4000, replace(frozen, current=-9000))
    assert (core.outputs["relays"], core.outputs["charge_limit_ma"]) == (MAIN, 0)
    run(core, 4010, 6800, replace(frozen, current=2001))
    assert core.outputs["relays"] == MAIN
    run(core, 6810, 7300, replace(frozen, current=2001))
    assert core.outputs["relays"] == 0
