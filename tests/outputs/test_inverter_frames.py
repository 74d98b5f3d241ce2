import struct

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bms_daemon.outputs.inverter.frames import _PLACES, Battery, Condition, frames_for
from bms_daemon.settings.inverter import Inverter


def battery(limits=(56.0, 50, 100, 44.8), soc=0.5, measured=(53.0, -10.0, 20.0), **more):
    names = ("charge_voltage_v", "charge_limit_a", "discharge_limit_a", "discharge_voltage_v")
    voltage_v, current_a, probe_c = measured
    return Battery(
        **dict(zip(names, limits, strict=True)),
        soc=soc,
        voltage_v=voltage_v,
        current_a=current_a,
        temperature_range_c=None if probe_c is None else (probe_c, probe_c),
        **more,
    )


def frames(state, profile="pylontech", **settings):
    made = frames_for(state, Inverter(profile=profile, port="can0", **settings))
    return {can_id: data.hex(" ").upper() for can_id, data in made}


PYLON = {0x35C: "C0 00", 0x35E: "50 59 4C 4F 4E 20 20 20"}


def test_capture_a():
    """A Pylontech, as quoted in hoylabs/OpenDTU-OnBattery pull request 1213."""
    state = battery((53.2, 370, 370, 46.0), 0.26, (48.66, 0.0, 33.0), soh=1.0, modules=10)
    assert frames(state) == PYLON | {
        0x351: "14 02 74 0E 74 0E CC 01",
        0x355: "1A 00 64 00",
        0x356: "02 13 00 00 4A 01",
        0x359: "00 00 00 00 0A 50 4E",
    }


def test_capture_b():
    """A Pylontech's candump from a public script."""
    state = battery((53.2, 120, 160, 45.0), 0.9, (49.96, -1.5, 5.5), soh=1.0, modules=4)
    assert frames(state) == PYLON | {
        0x351: "14 02 B0 04 40 06 C2 01",
        0x355: "5A 00 64 00",
        0x356: "84 13 F1 FF 37 00",
        0x359: "00 00 00 00 04 50 4E",
    }


def test_capture_c():
    """A BYD LVS on a Victron, from dfch/BydCanProtocol."""
    state = battery((58.4, 128, 128, 43.0), 0.67, (53.10, -0.7, 14.0), soh=1.0)
    captured = {
        0x351: "48 02 00 05 00 05 AE 01",
        0x355: "43 00 64 00 00 00 00 00",
        0x356: "BE 14 F9 FF 8C 00 00 00",
        0x35A: "AA AA AA AA AA AA AA AA",
    }
    assert captured.items() <= frames(state, "victron").items()
    # SMA's text gives the padding a meaning: a fine SOC, and FFFF for what is unused.
    for_sma = {0x355: "43 00 64 00 2C 1A FF FF", 0x356: "BE 14 F9 FF 8C 00 FF FF"}
    assert (captured | for_sma).items() <= frames(state, "sma").items()


def test_a_victron_also_gets_the_extremes_as_a_byd_sends_them():
    state = Battery(
        **vars(battery()) | {"cell_range_v": (3.306, 3.329), "temperature_range_c": (14, 17)}
    )
    assert frames(state, "victron")[0x373] == "EA 0C 01 0D 1F 01 22 01"


@pytest.mark.parametrize(
    ("condition", "pylontech", "sma"),
    [
        (Condition.GENERAL, "00 08", "A9 AA AA AA"),
        (Condition.HIGH_VOLTAGE, "02 00", "A6 AA AA AA"),
        (Condition.LOW_VOLTAGE, "04 00", "9A AA AA AA"),
        (Condition.HOT, "08 00", "6A AA AA AA"),
        (Condition.COLD, "10 00", "AA A9 AA AA"),
        (Condition.HOT_CHARGE, "08 00", "AA A6 AA AA"),
        (Condition.COLD_CHARGE, "10 00", "AA 9A AA AA"),
        (Condition.DISCHARGE_CURRENT, "80 00", "AA 6A AA AA"),
        (Condition.CHARGE_CURRENT, "00 01", "AA AA A9 AA"),
        (Condition.CONTACTOR, "00 08", "AA AA A6 AA"),
        (Condition.INTERNAL, "00 08", "AA AA 6A AA"),
        (Condition.IMBALANCE, "00 08", "AA AA AA A9"),
    ],
)
def test_each_condition_has_the_makers_bits(condition, pylontech, sma):
    alarm, warning = (battery(**{key: frozenset({condition})}) for key in ("alarms", "warnings"))
    assert frames(alarm)[0x359] == f"{pylontech} 00 00 01 50 4E"
    assert frames(alarm, "sma")[0x35A] == f"{sma} AA AA AA AA"
    assert frames(warning, "sma")[0x35A] == f"AA AA AA AA {sma}"
    if _PLACES[condition][1]:
        assert frames(warning)[0x359] == f"00 00 {pylontech} 01 50 4E"


def test_what_is_unknown_is_marked_or_left_out():
    assert frames(battery(soc=None, measured=(None, None, None))).keys() == {0x351, 0x359, *PYLON}
    sent = frames(battery(measured=(53.0, 0.0, None)), "sma")
    assert (sent[0x355][6:11], sent[0x356][12:17]) == ("FF FF", "00 80")


def test_the_settings_for_odd_inverters():
    state = battery((56.0, 0, 100, 44.8), may_charge=False)
    sent = frames(state, pad_frames=True, reverse_current=True, least_limit_a=0.1, name="X")
    assert sent[0x351] == "30 02 01 00 E8 03 C0 01"
    assert sent[0x356] == "B4 14 64 00 C8 00 00 00"
    assert sent[0x35C] == "40 00 00 00 00 00 00 00"
    assert sent[0x35E] == "58 20 20 20 20 20 20 20"


@given(
    limits=st.tuples(*[st.floats(0, 1e5)] * 4),
    soc=st.floats(-0.1, 1.1),
    measured=st.tuples(*[st.floats(-1e6, 1e6)] * 3),
    profile=st.sampled_from(["pylontech", "sma", "victron"]),
)
def test_no_value_gives_0_v_too_much_current_or_over_100_per_cent(limits, soc, measured, profile):
    sent = frames(battery(limits, soc, measured, soh=soc), profile)
    volts, *amps, _ = struct.unpack("<HhhH", bytes.fromhex(sent[0x351]))
    assert volts > 0
    for tenths, limit_a in zip(amps, limits[1:3], strict=True):
        assert min(limit_a - 0.1, 3276) <= tenths / 10 <= limit_a + 1e-6
        assert tenths >= 0
    percents = struct.unpack_from("<HH", bytes.fromhex(sent[0x355]))
    assert all(percent <= 100 and (percent == 100) == (soc >= 1) for percent in percents)
