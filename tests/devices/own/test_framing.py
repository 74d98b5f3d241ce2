import pytest
from hypothesis import given
from hypothesis import strategies as st

from bms_daemon.devices.own.framing import MAX_BODY_BYTES, Deframer, frame

bodies = st.binary(min_size=2, max_size=MAX_BODY_BYTES)


def test_crc_is_the_published_check_value():
    assert frame(b"123456789") == b"\0\x0c123456789\xb1\x29\0"


@given(st.lists(st.tuples(st.binary(max_size=600), bodies), max_size=5), st.integers(1, 300))
def test_every_whole_frame_survives_any_garbage_and_any_cut(parts, cut):
    stream = b"".join(garbage + frame(body) for garbage, body in parts)
    deframer = Deframer()
    found = [b for i in range(0, len(stream), cut) for b in deframer.feed(stream[i : i + cut])]
    assert found == [body for _, body in parts]


@given(bodies, st.data())
def test_a_flipped_bit_never_passes(body, data):
    damaged = bytearray(frame(body))
    damaged[data.draw(st.integers(1, len(damaged) - 2))] ^= 1 << data.draw(st.integers(0, 7))
    deframer = Deframer()
    assert deframer.feed(bytes(damaged)) == []
    assert deframer.bad_frames >= 1


def test_endless_garbage_takes_bounded_memory_and_counts_once():
    deframer = Deframer()
    for _ in range(1000):
        deframer.feed(b"\x55" * 1000)
    assert len(deframer._partial) < 200
    assert deframer.feed(frame(b"ok")) == [b"ok"]
    assert deframer.bad_frames == 1


@pytest.mark.parametrize("size", [0, 1, MAX_BODY_BYTES + 1])
def test_a_body_of_the_wrong_size_is_dropped(size):
    assert Deframer().feed(frame(b"\x01" * size)) == []
