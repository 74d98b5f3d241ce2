"""The JK-PB, PACE, Seplos and Pylontech parsers, against captures and against anything at all."""

import contextlib
import json
import math
import struct

import pylontech as peer
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bms_daemon.devices import DEVICES, jk_pb, pace, pylontech, seplos
from bms_daemon.devices.bms import envelope, modbus
from bms_daemon.devices.bms.dialect import BOTH, BadReplyError
from bms_daemon.emulator import Emulator, make_scenario
from bms_daemon.emulator.speakers import SPEAKERS, State, Trip
from bms_daemon.messages import OwnLimits, Relay
from tests.support.frames import assert_reports, decoded
from tests.support.other_boards import ADDRESSED, running, small

each_kind = pytest.mark.parametrize("kind", ADDRESSED)
few = settings(max_examples=30)
STEPS = {"pace": pace.STEPS, "seplos": seplos.STEPS, "pylontech": pylontech.STEPS}


@pytest.fixture(scope="module")
def captures(data):
    found = {}
    for entry in json.loads((data / "boards/frames-2.json").read_text()):
        frames = (bytes.fromhex(entry.get(key) or "") for key in ("request_hex", "response_hex"))
        kind = entry["protocol"].removesuffix("-v2")
        found.setdefault(kind, []).append((*frames, dict(entry["expected"])))
    return found


def assert_has(report, expected):
    """Every expected value that the driver has a use for; at least two."""
    values = report.get("notes", {}) | report
    shared = expected.keys() & values.keys()
    assert len(shared) >= 2
    assert {key: values[key] for key in shared} == {key: expected[key] for key in shared}


def plain(values_c):
    return [None if math.isnan(value_c) else value_c for value_c in values_c]


def test_every_jk_pb_record_decodes_wherever_it_is_cut(captures):
    assert len(captures["jk-pb"]) == 8
    for request, reply, expected in captures["jk-pb"]:
        if expected["record"] == jk_pb.LIVE:
            expected["temperatures_c"] = [c for c in expected["temperatures_c"] if c is not None]
        if "address" not in expected:  # taken over Bluetooth, with nothing behind the record
            assert_has(jk_pb.live(reply, {}), expected)
            continue
        ours = jk_pb.trigger(expected["address"], expected["record"])
        assert request in (ours, b"")
        for cut in range(0, len(reply), 7):
            pieces = [ours + reply[:cut], reply[cut:]]
            assert_has(decoded("jk-pb", ours, pieces, address=expected["address"]), expected)


def test_a_jk_pbs_settings_become_limits_and_its_reminder_is_no_alarm(captures):
    _, (request, settings_reply, _), (live_request, healthy, _), *_ = captures["jk-pb"]
    limits = decoded("jk-pb", request, [settings_reply], address=1)["limits"]
    assert (limits.charge_a, limits.discharge_a) == (142.5, 142.5)
    assert limits.charge_voltage_v == pytest.approx(8 * 3.62)
    assert decoded("jk-pb", live_request, [healthy], address=1)["alarms"] == []


def test_a_jk_pbs_third_sensor_counts_once_it_has_been_seen(captures):
    record = captures["jk-pb"][-1][1]
    assert len(jk_pb.live(record, {})["temperatures_c"]) == 2
    seen = jk_pb.live(record, {"earlier_c": [17.0] * 3})
    assert plain(seen["temperatures_c"]) == [17.1, 17.1, None]


def test_modbus_captures_are_intact_and_our_writes_are_the_published_ones(captures):
    for request, reply, _ in captures["jk-modbus"]:
        assert modbus.is_intact(reply)
        assert not modbus.is_intact(reply[:-1] + b"?")
        if request[1:2] == b"\x10":
            assert modbus.write(1, 0x100C, (3600).to_bytes(4)) == request
    on = {"charge_fet": True, "discharge_fet": True}
    (write,) = jk_pb.dialect(1).switch({Relay.CHARGE: False}, on)
    assert write.hex() == "0110107000020400000000394b"
    off = on | {"charge_fet": False, "charge_switch": False}
    assert jk_pb.dialect(1).switch({Relay.CHARGE: False}, off) == []


@pytest.mark.parametrize(("kind", "count"), [("seplos", 5), ("pace", 7), ("pylontech", 7)])
def test_every_enveloped_capture_decodes(captures, kind, count):
    assert len(captures[kind]) == count
    for request, reply, expected in captures[kind]:
        assert DEVICES[kind].dialect.scanner().feed(request + reply) == [request, reply]
        asked, (version, address, code, data) = envelope.opened(request), envelope.opened(reply)
        assert envelope.frame(*asked) == request
        assert [version, address, code] == [
            *map(expected.get, ("version", "address", "return_code"))
        ]
        if asked.code == envelope.VALUES:
            expected = expected.get("packs", [expected])[0]
            all_c = [None if c == -60 else c for c in expected.pop("temperatures_c")]
            assert plain(envelope.values(data, STEPS[kind])[0]["temperatures_c"]) == all_c
            report = decoded(kind, request, [request, reply], address=address)
            assert plain(report["temperatures_c"]) == all_c[kind == "pylontech" :][:4]
            assert_has(report, expected)
        elif asked.code == envelope.STATUS:
            report = decoded(kind, request, [request, reply], address=address)
            assert_has(report, expected)
            assert report["alarms"] == []


def test_pylontechs_limits_whichever_sign_they_have(captures):
    request, reply, _ = captures["pylontech"][3]
    limits = decoded("pylontech", request, [reply], address=2)["limits"]
    assert limits == OwnLimits(charge_voltage_v=28.4, charge_a=55.5, discharge_a=55.5)
    barred = envelope.frame(0x20, 2, 0, b"\2" + struct.pack(">HHhhB", 0, 0, 500, 500, 0x60))
    limits = decoded("pylontech", request, [barred], address=2)["limits"]
    assert limits == OwnLimits(charge_a=0, discharge_a=50, wants_charge=True)


def test_a_paces_writes_are_the_captured_ones_and_free_a_fet_first(captures):
    charge_off, charge_on, discharge_off = (request for request, _, _ in captures["pace"][2:5])
    switch = pace.dialect(0).switch
    assert switch({Relay.DISCHARGE: False, Relay.CHARGE: True}, {}) == [charge_on, discharge_off]
    assert switch({Relay.DISCHARGE: False, Relay.CHARGE: False}, {}) == [charge_off, discharge_off]


@pytest.mark.parametrize(("kind", "taken_for"), [("seplos", "pylontech"), ("pylontech", "seplos")])
def test_the_wrong_maker_is_named_and_not_misread(captures, kind, taken_for):
    request, reply, expected = captures[kind][0]
    with pytest.raises(BadReplyError, match=r"see board\.kind"):
        decoded(taken_for, request, [reply], address=expected["address"])


states = st.builds(
    State,
    cells_mv=st.lists(st.integers(2000, 4000), min_size=4, max_size=16),
    pack_v=st.integers(130, 400).map(lambda tenths: tenths / 10),
    current_a=st.integers(-3000, 3000).map(lambda tenths: tenths / 10),
    true_a=st.just(0.0),
    temperatures_c=st.lists(st.integers(1, 99) | st.integers(-39, -1), min_size=4, max_size=4),
    fets=st.integers(0, 3).map(Relay),
    locked=st.just(Relay.NONE),
    trips=st.sets(st.sampled_from(Trip)),
)


def test_a_seplos_that_charges_through_its_limiter_is_not_taken_to_be_off():
    status = bytes([0, 1, 1, 0, 1, 0, 0, 0, 20, *bytes(6), 0b101])
    reply, request = envelope.frame(0x20, 0, 0, status), seplos.dialect(0).reads[1]
    assert decoded("seplos", request, [reply])["charge_fet"]


@each_kind
@few
@given(states, st.integers(2, 15), st.integers(1, 300), st.binary(max_size=30))
def test_any_state_is_read_back_behind_echo_and_noise(kind, state, address, size, noise):
    report = {}
    for request in DEVICES[kind].dialect_at(address).reads:
        stream = noise + request + SPEAKERS[kind]((), address).answer(request, state)[0]
        pieces = [stream[at : at + size] for at in range(0, len(stream), size)]
        report |= decoded(kind, request, pieces, address=address)
    assert_reports(report, state)


@each_kind
@few
@given(states, st.integers(0, 10**6))
def test_no_reply_passes_for_another_pack_or_read_and_no_flipped_bit_for_any(kind, state, bit):
    own, other = (DEVICES[kind].dialect_at(address).reads for address in (2, 3))
    for request in own:
        reply, _ = SPEAKERS[kind]((), 2).answer(request, state)
        assert not any(decoded(kind, read, [reply], address=2) for read in own if read != request)
        assert not any(decoded(kind, read, [reply], address=3) for read in other)
        damaged = (int.from_bytes(reply) ^ 1 << bit % (8 * len(reply))).to_bytes(len(reply))
        assert decoded(kind, request, [damaged], address=2) is None


@each_kind
@few
@given(st.binary(max_size=295) | st.lists(st.integers(0, 4), max_size=60).map(bytes))
def test_an_intact_frame_of_nonsense_is_read_or_refused(kind, payload):
    dialect = DEVICES[kind].dialect_at(2)
    for number, request in enumerate(dialect.reads):
        reply = envelope.frame(0x20, 2, 0, payload)
        if kind == "jk-pb":
            record = (jk_pb.START + bytes([2 - number]) + payload).ljust(299, b"\0")[:299]
            reply = record + bytes([sum(record) & 0xFF]) + modbus.sealed(request[:6])
        assert dialect.scanner().feed(reply) == [reply]
        with contextlib.suppress(BadReplyError):
            dialect.decode(request, [reply], {})


def test_python_pylontech_reads_the_emulated_pylontech(tmp_path):
    config = small("pylontech")
    emulator = Emulator(
        config, make_scenario({"step": [{"load_a": 20, "obey_limits": False}]}, config)
    )
    emulator.advance()
    with running(emulator, tmp_path / "line", speed=1e-3):
        host = peer.Pylontech(str(tmp_path / "line"))
        host.s.timeout, host.s.readline = 60, lambda: host.s.read_until(b"\r")  # it awaits a LF
        one, stack, limits = (
            host.get_values_single(2),
            host.get_values(),
            host.get_management_info(2),
        )
        host.s.close()
    for values in (one, *stack.Module):
        assert list(values.CellVoltages) == pytest.approx(emulator.plant.battery.cells_v, abs=0.004)
        assert values.Current == pytest.approx(-20, abs=0.2)
        assert values.Voltage == pytest.approx(emulator.plant.pack_v, abs=0.03)
        assert list(values.GroupedCellsTemperatures) == pytest.approx([25] * 4, abs=1)
        assert (values.RemainingCapacity, values.TotalCapacity) == (50, 100)
    assert limits.DischargeCurrentLimit == -config.hard_limits.discharge_current_a
    assert (limits.status.ChargeEnable, limits.status.ShouldCharge) == (True, False)
    assert emulator.plant.closed == BOTH
