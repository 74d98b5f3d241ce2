"""The JBD, Daly and JK parsers, against published frames and against anything at all."""

import contextlib
import json
import random

import pytest
from hypothesis import given
from hypothesis import strategies as st
from structlog.testing import capture_logs

from bms_daemon.devices import DIALECTS, daly, driver_for, jbd, jk
from bms_daemon.devices.bms.dialect import BOTH, BadReplyError
from bms_daemon.emulator.speakers import SPEAKERS, State, Trip
from bms_daemon.link.counters import LinkCounters
from bms_daemon.messages import Relay
from bms_daemon.pack import Pack
from tests.support.frames import assert_reports, decoded
from tests.support.other_boards import BMSS, small

each_kind = pytest.mark.parametrize("kind", BMSS)


@pytest.fixture(scope="module")
def captures(data):
    entries = json.loads((data / "boards/frames.json").read_text())
    for entry in entries:
        entry["kind"] = entry["protocol"].removesuffix("-nw")
        entry["request"], entry["reply"] = (
            bytes.fromhex(entry[key]) for key in ("request_hex", "response_hex")
        )
    assert len(entries) == 30
    return entries


def assert_decodes(entry, pieces):
    expected = dict(entry["expected"])
    known = {}
    if entry["kind"] == "daly":  # it gives the counts in an earlier reply
        known["cell_count"] = len(expected.get("cells_mv", [0]))
        known["sensor_count"] = len(expected.get("temperatures_c", [0]))
    report = decoded(entry["kind"], entry["request"], pieces, known)
    if expected.get("reject"):
        assert report is None, entry["note"]
        return
    if "current_wire_a" in expected:
        expected["current_a"] = -expected.pop("current_wire_a")
    values = report.get("notes", {}) | report
    assert {key: values[key] for key in expected} == expected


def test_every_capture_decodes_or_is_rejected_as_marked_wherever_it_is_split(captures):
    for entry in captures:
        reply = entry["reply"]
        for cut in range(len(reply) + 1):
            assert_decodes(entry, [reply[:cut], reply[cut:]])
        assert_decodes(entry, [bytes([byte]) for byte in reply])


def test_every_capture_survives_noise_false_starts_and_the_echo_of_its_request(captures):
    chance = random.Random(9)
    for entry in captures:
        reply = entry["reply"]
        false_starts = [b"\xdd\x03\x00\xff", b"NW\x01\xf0", b"\xa5\x01\x90\x08", entry["request"]]
        for _ in range(30):
            before, after = (
                chance.randbytes(chance.randrange(40))
                + chance.choice([*false_starts, reply[: chance.randrange(min(len(reply), 6))]])
                for _ in range(2)
            )
            stream = before + reply + after
            cut = chance.randrange(len(stream))
            assert_decodes(entry, [stream[:cut], stream[cut:]])


def test_no_flipped_bit_gives_other_values(captures):
    for entry in captures:
        known = {"cell_count": 8, "sensor_count": 1} if entry["kind"] == "daly" else {}
        reply = entry["reply"]
        good = decoded(entry["kind"], entry["request"], [reply], known)
        for bit in range(8 * len(reply)) if good else ():
            damaged = (int.from_bytes(reply) ^ 1 << bit).to_bytes(len(reply))
            assert decoded(entry["kind"], entry["request"], [damaged], known) in (None, good)


def test_our_reads_are_the_published_requests(captures):
    published = {entry["request"] for entry in captures} | {daly.frame(daly.HOST, daly.FAULTS)}
    assert {request for kind in BMSS for request in DIALECTS[kind].reads} <= published


JK_PASSWORD_STEP = "4e570014000000000502000000000000006800000128"


@pytest.mark.parametrize(
    ("kind", "wanted", "requests"),
    [
        ("jbd", {Relay.CHARGE: True}, "dd5ae1020000ff1d77"),
        ("jbd", {Relay.CHARGE: False}, "dd5ae1020001ff1c77"),
        ("jbd", {Relay.DISCHARGE: False}, "dd5ae1020002ff1b77"),
        ("jbd", dict.fromkeys(BOTH, False), "dd5ae1020003ff1a77"),
        ("daly", {Relay.CHARGE: True}, "a540da080100000000000000c8"),
        ("daly", {Relay.DISCHARGE: False}, "a540d9080000000000000000c6"),
        ("jk", {Relay.CHARGE: True}, ""),
        (
            "jk",
            {Relay.CHARGE: False},
            f"{JK_PASSWORD_STEP} 4e57001400000000020200ab000000000068000001d0",
        ),
    ],
)
def test_the_requests_that_switch_fets(kind, wanted, requests):
    known = dict.fromkeys(
        ("charge_fet", "discharge_fet", "charge_switch", "discharge_switch"), True
    )
    known["notes"] = {"protection_bits": 0}
    assert [request.hex() for request in DIALECTS[kind].switch(wanted, known)] == requests.split()


def polled(kind, replies, config):
    """The sample from one round with these replies."""
    driver = driver_for(config, LinkCounters())
    for now_s, reply in enumerate(replies):
        driver.tick(now_s)
        samples = driver.feed(reply, now_s)
    return samples[0]


def test_intact_frames_with_impossible_values_become_sensor_faults(captures):
    replies = [entry["reply"] for entry in captures if "valid checksum, yet" in entry["note"]]
    config = small("jbd", pack={"cells": 16})
    sample, pack = polled("jbd", replies, config), Pack(config)
    for sample.time_s in range(15):
        command, status = pack.step(sample)
        assert command.charge_limit_a == command.discharge_limit_a == 0
    faults = {fault.name: fault.cause for fault in status.faults if fault.level == "tripped"}
    assert faults["voltage_sensor"] == "cell 16 has no reading"
    assert "no_temperature" in faults
    assert "cell_undervoltage" not in faults


def test_a_jks_password_leaves_the_parser_in_no_form(captures):
    for entry in captures:
        if entry["kind"] != "jk":
            continue
        assert b"123456" in entry["reply"]
        cut_short = jk.frame(jk.READ_ALL, jk.FROM_BMS, entry["reply"][11:-40])
        driver = driver_for(small("jk"), LinkCounters())
        with capture_logs() as lines:
            for now_s, reply in enumerate([cut_short, entry["reply"], entry["reply"][:-1] + b"?"]):
                driver.tick(now_s)
                lines.append(driver.feed(reply, now_s))
        lines.append(decoded("jk", entry["request"], [entry["reply"]]))
        assert "damaged frame" in repr(lines)
        for secret in ("123456", b"123456".hex(), "49, 50, 51"):
            assert secret not in repr(lines)


@pytest.mark.parametrize(
    ("changes", "key", "expected"),
    [
        ({b"\x81\x00\x13": b"\x81\x00\x69"}, "temperatures_c", [-5, 19]),
        ({b"\x84\x00\x00": b"\x84\x2a\xf8", b"\xc0\x01": b"\xc0\x00"}, "current_a", -10),
    ],
)
def test_jk_frost_and_its_older_current(captures, changes, key, expected):
    data = next(entry for entry in captures if entry["kind"] == "jk")["reply"][11:-9]
    for old, new in changes.items():
        data = data.replace(old, new)
    assert decoded("jk", jk.READS[0], [jk.frame(jk.READ_ALL, jk.FROM_BMS, data)])[key] == expected


def test_daly_frames_may_count_from_0_but_none_may_be_missing():
    def cells(*numbers):
        frames = [daly.frame(daly.BMS, daly.CELLS, bytes([n, 0, n, 0, n, 0, n])) for n in numbers]
        return decoded("daly", daly.READS[-1], frames, {"cell_count": 4})

    assert cells(0, 1) == {"cells_mv": [0, 0, 0, 1]}
    assert cells(1, 2, 3) == {"cells_mv": [1, 1, 1, 2]}
    assert cells(1, 3, 4) is None


def test_a_jbd_refusal_is_named():
    with pytest.raises(BadReplyError, match="refused register 0x03"):
        decoded("jbd", jbd.READS[0], [jbd.frame(jbd.BASIC, 0x80)])


states = st.builds(
    State,
    cells_mv=st.lists(st.integers(0, 5000), min_size=1, max_size=32),
    pack_v=st.integers(0, 1500).map(lambda tenths: tenths / 10),
    current_a=st.integers(-3000, 3000).map(lambda tenths: tenths / 10),
    true_a=st.just(0.0),
    temperatures_c=st.lists(st.integers(-29, 99), min_size=2, max_size=2),
    fets=st.integers(0, 3).map(Relay),
    locked=st.just(Relay.NONE),
    trips=st.sets(st.sampled_from(Trip)),
)


@each_kind
@given(state=states, size=st.integers(1, 300))
def test_any_state_is_read_back_in_pieces_of_any_size(kind, state, size):
    report = {}
    for request in DIALECTS[kind].reads:
        reply, _ = SPEAKERS[kind]().answer(request, state)
        pieces = [reply[at : at + size] for at in range(0, len(reply), size)]
        report |= decoded(kind, request, pieces, report)
    assert_reports(report, state)


@each_kind
@given(choice=st.integers(0, 5), payload=st.binary(max_size=120), count=st.integers(0, 255))
def test_an_intact_frame_of_nonsense_is_read_or_refused(kind, choice, payload, count):
    reads = DIALECTS[kind].reads
    request = reads[choice % len(reads)]
    reply = {
        "jbd": jbd.frame(request[2], 0, payload),
        "daly": daly.frame(daly.BMS, request[2], payload[:8]),
        "jk": jk.frame(jk.READ_ALL, jk.FROM_BMS, b"\x79" + payload),
    }[kind]
    assert DIALECTS[kind].scanner().feed(reply) == [reply]
    with contextlib.suppress(BadReplyError):
        decoded(kind, request, [reply], {"cell_count": count, "sensor_count": count})


@each_kind
def test_endless_false_starts_are_not_hoarded(kind):
    scanner = DIALECTS[kind].scanner()
    for _ in range(100):
        assert scanner.feed(b"\xdd\x03\x00\xffNW\x01\xf0\xa5\x01\x90\x08" * 10) == []
    assert len(scanner._kept) <= 512
