"""What arrives on a port. Nothing may raise, and a good frame must be read after any noise."""

import math
import re
from collections.abc import Iterator
from functools import cache

import structlog

from bms_daemon.config import Config, load_config
from bms_daemon.config.profiles import profile_path
from bms_daemon.devices import DIALECTS, daly, driver_for, jbd, jk, jk_pb, vedirect
from bms_daemon.devices.bms import envelope, modbus
from bms_daemon.devices.own import codec
from bms_daemon.devices.own.framing import MAX_BODY_BYTES, Deframer, frame
from bms_daemon.emulator import Emulator
from bms_daemon.link.counters import LinkCounters
from bms_daemon.messages import Command, Relay, Sample

NOISE, BODY, READINGS, WAIT, RESET = range(5)
"""The verbs of core.c."""
_ALL_ON = Command(relays=Relay.CHARGE | Relay.DISCHARGE)
_KINDS = list(DIALECTS)


def silence_the_log() -> None:
    structlog.configure(processors=[lambda *_: ""], logger_factory=structlog.ReturnLoggerFactory())


@cache
def _config(profile: str) -> Config:
    board = {"switch_fets": bool(DIALECTS[profile].switch)} if profile in DIALECTS else {}
    return load_config(profile_path(profile), {"pack": {"cells": 4}, "board": board})


def _record(verb: int, data: bytes) -> bytes:
    return bytes([verb, len(data)]) + data


def _records(data: bytes) -> Iterator[tuple[int, bytes]]:
    while len(data) >= 2:
        yield data[0], data[2 : 2 + data[1]]
        data = data[2 + data[1] :]


def _check_samples(samples: list[Sample]) -> None:
    times_s = [sample.time_s for sample in samples]
    assert times_s == sorted(times_s) and all(map(math.isfinite, times_s))
    for sample in samples:
        values = sample.current_a, sample.pack_v, *sample.cells_v, *sample.temperatures_c
        assert not any(math.isinf(value or 0) for value in values)


def check_wire(data: bytes) -> None:
    driver, deframer, samples = driver_for(_config("lfp"), LinkCounters()), Deframer(), []
    for verb, piece in _records(data):
        if verb % 2 == BODY and 2 <= len(piece) <= MAX_BODY_BYTES:
            body, piece = piece, frame(piece)
            assert deframer.feed(piece)[-1] == body
            _check_round_trip(body)
        else:
            deframer.feed(piece)
        samples += driver.feed(piece, 0.0)
        driver.send(_ALL_ON)
    _check_samples(samples)


def _check_round_trip(body: bytes) -> None:
    try:
        message = codec.decode(body)
    except (codec.MalformedError, codec.VersionError):
        return
    assert message is None or codec.decode(codec.encode(message)) == message


def _conversation(profile: str) -> tuple[list[bytes], list[bytes]]:
    """What a host and an emulated board say to each other."""
    emulator, driver = Emulator(_config(profile)), driver_for(_config(profile), LinkCounters())
    driver.connected()
    said, heard = [], []
    for turn in range(8):
        driver.tick(turn / 4)
        said.append(driver.take_output())
        heard.append(emulator.receive(said[-1]) + emulator.advance().data)
        if driver.feed(heard[-1], turn / 4):
            driver.send(_ALL_ON)
    return said, heard


def _bodies(pieces: list[bytes]) -> bytes:
    return b"".join(_record(BODY, body) for body in Deframer().feed(b"".join(pieces)))


def wire_seeds() -> Iterator[bytes]:
    yield from (_bodies(_conversation(name)[1]) for name in ("lfp", "lic", "impedance-rig"))


def core_seeds() -> Iterator[bytes]:
    after = _record(READINGS, b"\x80" * 140) + _record(WAIT, b"\xff" * 4) + _record(NOISE, b"\1")
    yield _bodies(_conversation("lfp")[0]) + after * 3 + _record(RESET, b"")


def _sealed(kind: str, reply: bytes) -> bytes:
    """With its length and checksum put right, which a fuzzer cannot guess."""
    reply = reply.ljust(13, b"\0")
    if kind == "jbd":
        return jbd.frame(reply[1], reply[2], reply[4:-3][:255])
    if kind == "jk":
        return jk.frame(reply[8], reply[9], reply[11:-9][:490])
    if kind == "jk-pb":
        record = jk_pb.START + reply[4:299].ljust(295, b"\0")
        return record + bytes([sum(record) & 0xFF]) + modbus.sealed(reply[-8:-2])
    if DIALECTS[kind].start == envelope.START:
        digits = re.sub(rb"[^0-9A-F]", b"0", reply[1:-5]).ljust(12, b"0")[:1000]
        body = bytes.fromhex(digits[: len(digits) // 2 * 2].decode())
        return envelope.frame(body[0], body[1], body[3], body[6:])
    parts = (reply[at : at + 13] for at in range(0, len(reply) - 12, 13))
    return b"".join(daly.frame(daly.BMS, part[2], part[4:12]) for part in parts)


def check_bms(data: bytes) -> None:
    """The first byte picks the maker. Each reply follows a `||`, and is sealed if a `+` leads."""
    kind = _KINDS[sum(data[:1]) % len(_KINDS)]
    driver, samples = driver_for(_config(kind), LinkCounters()), []
    for turn, reply in enumerate(data.split(b"||")[1:]):
        driver.tick(turn / 4)
        driver.take_output()
        if reply[:1] == b"+":
            reply = _sealed(kind, reply[1:])
        if new := driver.feed(reply, turn / 4):
            samples += new
            driver.send(_ALL_ON if len(samples) % 2 else Command())
    _check_samples(samples)


def bms_seeds() -> Iterator[bytes]:
    for number, kind in enumerate(_KINDS):
        for lead in (b"||+", b"||"):
            yield bytes([number]) + b"".join(lead + reply for reply in _conversation(kind)[1])


def check_vedirect(data: bytes) -> None:
    good = {"PID": "0xA389", "I": "-1500", "CE": "0"}
    text = b"\r\n" + data + vedirect.END
    # Once as it is, and once with the checksum that a fuzzer cannot guess.
    stream = data + text + bytes([-sum(text) & 0xFF]) + vedirect.block(good)
    whole, cut = (vedirect.Blocks(LinkCounters()) for _ in range(2))
    blocks, at = whole.feed(stream), sum(data[:2])
    assert blocks[-1] == good
    assert cut.feed(stream[:at]) + cut.feed(stream[at:]) == blocks
    assert all(math.isfinite(vedirect.current_a(block) or 0) for block in blocks)


def vedirect_seeds() -> Iterator[bytes]:
    yield vedirect.block({"PID": "0x203", "V": "12164", "I": "-2674", "CE": "---"})
    yield b"H1\t-32914\r\nI\t---:A0102000543\n\r\nCE\t5"


def check_lines(data: bytes) -> None:
    whole, cut = (driver_for(_config("lines"), LinkCounters()) for _ in range(2))
    data += b"\n1000,-1.5,3300,3301,3302,3303,21\n"
    samples, at = whole.feed(data, 0.0), data[0]
    _check_samples(samples)
    assert samples[-1].current_a == -1.5
    assert repr(cut.feed(data[:at], 0.0) + cut.feed(data[at:], 0.0)) == repr(samples)


def lines_seeds() -> Iterator[bytes]:
    yield b"".join(_conversation("lines")[1])
    yield b"ms;A;1;2;3;4;C\r\n10;-1,5;3300;3301;3302;3303;nan\r\n"
    yield "t: 10 ms\tI=2.5 A\ta:3300mV\tb:3301\tc:3302\td:3303\tT:21 °C\n".encode()
    yield b'10 1,5 3300 3301 3302 3303 21\n"20"|ovf|1e3|.5|+3|4.|5|\n'
