import re
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bms_daemon.devices.own import codec, wire
from bms_daemon.devices.own.framing import MAX_BODY_BYTES, frame
from tests.support.protocol_examples import EXAMPLES

u8, u16, u32 = (st.integers(0, 2**bits - 1) for bits in (8, 16, 32))
i32 = st.integers(-(2**31), 2**31 - 1)
samples = st.builds(
    wire.RawSample,
    sequence=u16,
    clock_ms=u32,
    config_id=u16,
    outputs=u8,
    faults=u16,
    cells=st.lists(u16, max_size=wire.MAX_CELLS).map(tuple),
    groups=st.lists(u16, max_size=wire.MAX_GROUPS).map(tuple),
    temperatures=st.lists(u16, max_size=wire.MAX_TEMPERATURES).map(tuple),
    pack=st.none() | i32,
    current=st.none() | i32,
    charge=st.none() | u32,
    load=st.none() | i32,
    feedback=st.none() | u8,
    balancing=st.none() | u32,
    inputs=st.none() | u8,
    backup=st.none() | i32,
    lock_in=st.none() | st.builds(wire.RawLockIn, u32, u16, u16, u16, u8),
)


@pytest.mark.parametrize("name", EXAMPLES)
def test_the_documented_bytes_are_the_real_ones(name):
    page = (Path(__file__).parents[3] / "docs/protocol.md").read_text()
    found = re.search(rf"\*\*{name}\.\*\*.*?body(.*?)line(.*?)```", page, re.DOTALL)
    body, line = map(bytes.fromhex, found.groups())
    assert codec.encode(EXAMPLES[name]) == body
    assert codec.decode(body) == EXAMPLES[name]
    assert frame(body) == line


@given(samples, st.binary(max_size=8))
def test_a_sample_round_trips_and_later_fields_are_ignored(sample, appended):
    body = codec.encode(sample)
    assert len(body) <= MAX_BODY_BYTES
    assert codec.decode(body + appended) == sample


@given(samples, st.data())
def test_a_short_sample_is_malformed(sample, data):
    body = codec.encode(sample)
    with pytest.raises(codec.MalformedError):
        codec.decode(body[: data.draw(st.integers(2, len(body) - 1))])


@given(st.sampled_from(wire.Kind), st.binary(max_size=188))
def test_any_payload_decodes_to_its_kind_or_is_malformed(kind, payload):
    try:
        message = codec.decode(bytes([1, kind]) + payload)
    except codec.MalformedError:
        return
    assert codec.encode(message)[1] == kind


def test_an_unknown_kind_is_ignored_and_another_version_is_named():
    assert codec.decode(b"\x01\x7fanything") is None
    with pytest.raises(codec.VersionError, match="version 2"):
        codec.decode(b"\x02\x02")
