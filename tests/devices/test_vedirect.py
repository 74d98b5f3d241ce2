import json

from hypothesis import given, settings
from hypothesis import strategies as st

from bms_daemon.devices import vedirect
from bms_daemon.link.counters import LinkCounters

LIVE = {"PID": "0xA389", "V": "52000", "I": "-1500", "CE": "-20"}


def read(*pieces):
    counters = LinkCounters()
    blocks = vedirect.Blocks(counters)
    return [block for piece in pieces for block in blocks.feed(piece)], counters.bad_frames


def test_every_capture_decodes_byte_by_byte_with_hex_messages_between(data):
    entries = json.loads((data / "boards/frames-2.json").read_text())
    entries = [entry for entry in entries if entry["protocol"] == "vedirect"]
    stream = b":A0102000543\n".join(bytes.fromhex(entry["response_hex"]) for entry in entries)
    blocks, bad = read(*(bytes([byte]) for byte in stream))
    assert (blocks, bad) == ([entry["expected"]["fields"] for entry in entries], 0)
    assert list(map(vedirect.current_a, blocks)) == [0, None, -6.032, -2.674]


@settings(max_examples=50)
@given(st.binary(max_size=60), st.integers(-(10**6), 10**6), st.integers(0, 200))
def test_a_block_is_read_behind_noise_and_a_stump(noise, current_ma, cut):
    fields = LIVE | {"I": str(current_ma)}
    stream = noise + vedirect.block(LIVE)[: cut % 30] + vedirect.block(fields)
    blocks, _ = read(stream[:cut], stream[cut:])
    assert blocks == [fields]
    assert vedirect.current_a(fields) == current_ma / 1000


def test_no_flipped_bit_gives_a_current():
    block = vedirect.block(LIVE)
    for bit in range(8 * len(block)):
        assert read((int.from_bytes(block) ^ 1 << bit).to_bytes(len(block)))[0] == []


def test_a_solar_chargers_current_and_an_unknown_one_are_no_reading():
    assert vedirect.current_a({"PID": "0xA053", "V": "52000", "I": "9000"}) is None
    assert vedirect.current_a(LIVE | {"I": "---"}) is None


def test_endless_noise_is_not_hoarded():
    blocks = vedirect.Blocks(LinkCounters())
    assert not any(blocks.feed(b"\r\nV\t1" * 500) for _ in range(10))
    assert len(blocks._kept) < 1100
