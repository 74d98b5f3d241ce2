"""Whatever samples arrive, in whatever order."""

import math
from dataclasses import replace

from hypothesis import given, settings
from hypothesis import strategies as st

from bms_daemon.messages import BoardFault, Relay, Sample
from bms_daemon.pack import Pack
from tests.support.loop import profile

CONFIG = profile(pack={"cells": 4})
WIRINGS = {
    w: profile(pack={"cells": 4}, relays={"wiring": w}) for w in ("separate", "one-way", "main")
}
# Written out apart from protection/rules.py, so that a slip in that table cannot hide here.
SPARES_CHARGE = {
    "cell_undervoltage",
    "pack_undervoltage",
    "cell_spread_low",
    "precharge_timeout",
    "short_circuit",
    "board_discharge_limit",
}
SPARES_DISCHARGE = {
    "cell_overvoltage",
    "pack_overvoltage",
    "cell_spread_high",
    "open_wire",
    "voltage_sensor",
    "thermistor",
    "temperature_sensor_detached",
    "board_charge_limit",
}


def stops_charge(name):
    only_discharge = name.startswith("discharge_") and name != "discharge_overtemperature"
    return not (only_discharge or name in SPARES_CHARGE)


def stops_discharge(name):
    return not (name.startswith("charge_") or name in SPARES_DISCHARGE)


wild = st.floats()
volts = st.floats(2.2, 3.9) | wild
relays = st.integers(0, 7).map(Relay) | st.just(Relay.MAIN)
changes = st.one_of(
    st.just({}),
    st.fixed_dictionaries({"cells_v": st.tuples(volts, volts, volts, volts)}),
    st.fixed_dictionaries({"cells_v": volts.map(lambda v: (v,) * 4)}),
    st.fixed_dictionaries({"cells_v": st.lists(volts, max_size=6).map(tuple)}),
    st.fixed_dictionaries({"current_a": st.none() | st.floats(-300, 300) | wild}),
    st.fixed_dictionaries(
        {"temperatures_c": st.lists(st.floats(-40, 80) | wild, max_size=3).map(tuple)}
    ),
    st.fixed_dictionaries({"pack_v": wild, "groups_v": st.tuples(wild), "charge_as": wild}),
    st.fixed_dictionaries({"driven": relays, "sensed": relays, "closed": relays, "load_v": wild}),
    st.fixed_dictionaries({"board_faults": st.integers(0, 7).map(BoardFault)}),
    st.fixed_dictionaries({"balancing": st.integers(0, 2**32 - 1)}),
)
stretches = st.tuples(
    st.lists(changes, max_size=2),
    st.sampled_from([0.0, 0.1, 1.0, 1.0, 1.0, 4.0, 500.0]),
    st.integers(1, 20),
    st.sampled_from([None] * 6 + ["stale", "reset"]),
)


@settings(max_examples=300)
@given(st.lists(stretches, max_size=10), st.sampled_from(list(WIRINGS)))
def test_no_relay_is_ever_closed_against_a_tripped_fault(script, wiring):
    pack, time_s, driven = Pack(WIRINGS[wiring]), 0.0, Relay.NONE
    for alterations, dt_s, count, interruption in [([], 1.0, 8, None), *script]:
        if interruption == "stale":
            assert pack.stale(10).relays == Relay.NONE
        elif interruption == "reset":
            pack.reset_faults()
        for _ in range(count):
            time_s += dt_s
            sample = Sample(
                time_s=time_s,
                current_a=0.0,
                cells_v=(3.3,) * 4,
                temperatures_c=(25.0,),
                driven=driven,
            )
            for alteration in alterations:
                sample = replace(sample, **alteration)
            command, status = pack.step(sample)
            driven = command.relays
            check(command, status, wiring)
        if time_s == 8 and not alterations and dt_s == 1:
            assert driven & ~Relay.MAIN == Relay.CHARGE | Relay.DISCHARGE


def check(command, status, wiring):
    tripped = [fault.name for fault in status.faults if fault.level != "warning"]
    assert status.relays == command.relays
    current_a = (status.current_a or 0.0) * (wiring == "one-way")  # a diode may be spared
    if any(map(stops_charge, tripped)):
        assert Relay.CHARGE not in command.relays or (wiring == "one-way" and current_a < 1)
        assert command.charge_limit_a == 0
    if any(map(stops_discharge, tripped)):
        assert Relay.DISCHARGE not in command.relays or (wiring == "one-way" and current_a > -1)
        assert Relay.PRECHARGE not in command.relays or wiring == "main"
        assert command.discharge_limit_a == 0
    if any(map(stops_charge, tripped)) and any(map(stops_discharge, tripped)):
        assert command.relays == Relay.NONE
    assert 0 <= command.charge_limit_a <= CONFIG.charge.max_current_a
    assert 0 <= command.discharge_limit_a <= CONFIG.discharge.max_current_a
    assert 4 * 3.0 < command.charge_voltage_v <= 4 * CONFIG.charge.top_cell_v
    assert not status.estimates.failed
    assert status.estimates.soc is None or 0 <= status.estimates.soc <= 1
    assert status.estimates.anode_v is None or math.isfinite(status.estimates.anode_v)


@given(st.lists(st.floats(3.651, 9) | st.just(math.nan), min_size=8, max_size=8))
def test_a_cell_that_is_too_high_or_unreadable_stops_charge_within_eight_samples(readings_v):
    pack, driven = Pack(CONFIG), Relay.NONE
    for second, voltage_v in enumerate([3.4] * 10 + readings_v):
        cells_v = (3.4, voltage_v, 3.4, 3.4)
        sample = Sample(
            time_s=second, current_a=0.0, cells_v=cells_v, temperatures_c=(25.0,), driven=driven
        )
        driven = pack.step(sample)[0].relays
        assert second != 9 or Relay.CHARGE in driven
    assert Relay.CHARGE not in driven
