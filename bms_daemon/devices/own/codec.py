"""Wire messages to frame bodies and back."""

import struct
from collections.abc import Callable
from struct import Struct

from bms_daemon.devices.own import wire
from bms_daemon.devices.own.wire import Channel, Kind

_HELLO = Struct("<8sHBBBBH")
_SAMPLE = Struct("<HIHBHBBBH")
_ACK = Struct("<BBB")
_CONFIG = Struct("<BHHBH")
_LIMIT = Struct("<iiHBB")
_COMMAND = Struct("<BHIBIIIII")
_BLOCKS = (
    (Channel.PACK, "pack", Struct("<i")),
    (Channel.CURRENT, "current", Struct("<i")),
    (Channel.CHARGE, "charge", Struct("<I")),
    (Channel.LOAD, "load", Struct("<i")),
    (Channel.FEEDBACK, "feedback", Struct("<B")),
    (Channel.BALANCING, "balancing", Struct("<I")),
    (Channel.LOCK_IN, "lock_in", Struct("<IHHHB")),
    (Channel.INPUTS, "inputs", Struct("<B")),
    (Channel.BACKUP, "backup", Struct("<i")),
)


class MalformedError(ValueError):
    """The frame was intact, but its payload is too short or has impossible counts."""


class VersionError(ValueError):
    """The frame was intact, but of a protocol version that this code does not speak."""


def channels_of(sample: wire.RawSample) -> int:
    return sum(bit for bit, name, _ in _BLOCKS if getattr(sample, name) is not None)


def encode(message: wire.Message) -> bytes:
    match message:
        case wire.RawSample():
            kind, payload = Kind.SAMPLE, _encode_sample(message)
        case wire.RawCommand():
            kind, payload = Kind.COMMAND, _encode_command(message)
        case wire.Ack():
            kind, payload = Kind.ACK, _ACK.pack(message.kind, message.tag, message.result)
        case wire.Hello():
            kind, payload = Kind.HELLO, _encode_hello(message)
        case wire.BoardConfig():
            kind, payload = Kind.CONFIG, _encode_config(message)
        case wire.Identify():
            kind, payload = Kind.IDENTIFY, b""
    return bytes((wire.VERSION, kind)) + payload


def decode(body: bytes) -> wire.Message | None:
    """The message, or None for a kind that a later release has added. Extra bytes are ignored."""
    if body[0] != wire.VERSION:
        raise VersionError(f"protocol version {body[0]}, where {wire.VERSION} is needed")
    decoder = _DECODERS.get(body[1])
    try:
        return decoder(body[2:]) if decoder else None
    except struct.error as error:
        raise MalformedError(f"{Kind(body[1]).name} is too short") from error


def _encode_hello(m: wire.Hello) -> bytes:
    counts = m.cells, m.groups, m.temperatures
    return _HELLO.pack(m.board_id.encode("ascii"), m.firmware, m.reset_cause, *counts, m.channels)


def _decode_hello(payload: bytes) -> wire.Hello:
    name, firmware, cause, cells, groups, temperatures, channels = _HELLO.unpack_from(payload)
    return wire.Hello(
        board_id="".join(chr(b) if 32 <= b < 127 else "?" for b in name.rstrip(b"\0")),
        firmware=firmware,
        reset_cause=cause,
        cells=cells,
        groups=groups,
        temperatures=temperatures,
        channels=channels,
    )


def _encode_sample(m: wire.RawSample) -> bytes:
    counts = len(m.cells), len(m.groups), len(m.temperatures)
    head = m.sequence, m.clock_ms, m.config_id, m.outputs, m.faults
    parts = [
        _SAMPLE.pack(*head, *counts, channels_of(m)),
        struct.pack(f"<{sum(counts)}H", *m.cells, *m.groups, *m.temperatures),
    ]
    for _, name, layout in _BLOCKS:
        if (value := getattr(m, name)) is not None:
            parts.append(layout.pack(*value) if name == "lock_in" else layout.pack(value))
    return b"".join(parts)


def _decode_sample(payload: bytes) -> wire.RawSample:
    sequence, clock_ms, config_id, outputs, faults, cells, groups, temperatures, channels = (
        _SAMPLE.unpack_from(payload)
    )
    if cells > wire.MAX_CELLS or groups > wire.MAX_GROUPS or temperatures > wire.MAX_TEMPERATURES:
        raise MalformedError("SAMPLE has more channels than the protocol allows")
    readings = struct.unpack_from(f"<{cells + groups + temperatures}H", payload, _SAMPLE.size)
    sample = wire.RawSample(
        sequence=sequence,
        clock_ms=clock_ms,
        config_id=config_id,
        outputs=outputs,
        faults=faults,
        cells=readings[:cells],
        groups=readings[cells : cells + groups],
        temperatures=readings[cells + groups :],
    )
    offset = _SAMPLE.size + 2 * len(readings)
    for bit, name, layout in _BLOCKS:
        if channels & bit:
            values = layout.unpack_from(payload, offset)
            setattr(sample, name, wire.RawLockIn(*values) if name == "lock_in" else values[0])
            offset += layout.size
    return sample


def _encode_config(m: wire.BoardConfig) -> bytes:
    head = _CONFIG.pack(m.tag, m.config_id, m.period_ms, m.hold_outputs, m.hold_s)
    return head + b"".join(_LIMIT.pack(*limit) for limit in (*m.limits, m.one_port) if limit)


def _decode_config(payload: bytes) -> wire.BoardConfig:
    tag, config_id, period_ms, hold_outputs, hold_s = _CONFIG.unpack_from(payload)
    limits = (
        wire.HardLimit(*_LIMIT.unpack_from(payload, _CONFIG.size + row * _LIMIT.size))
        for row in range(len(wire.HardLimits._fields))
    )
    rest = payload[_CONFIG.size + len(wire.HardLimits._fields) * _LIMIT.size :]
    return wire.BoardConfig(
        tag=tag,
        config_id=config_id,
        period_ms=period_ms,
        hold_outputs=hold_outputs,
        hold_s=hold_s,
        limits=wire.HardLimits(*limits),
        one_port=wire.HardLimit(*_LIMIT.unpack_from(rest)) if len(rest) >= _LIMIT.size else None,
    )


def _encode_command(m: wire.RawCommand) -> bytes:
    limits = m.charge_voltage_mv, m.charge_limit_ma, m.discharge_limit_ma
    fixed = _COMMAND.pack(
        m.tag, m.config_id, m.deadline_ms, m.relays, m.balancing, *limits, m.excitation_mhz
    )
    return fixed if m.latched is None else fixed + bytes([m.latched])


def _decode_command(payload: bytes) -> wire.RawCommand:
    tag, config_id, deadline_ms, relays, balancing, voltage, charge, discharge, excitation = (
        _COMMAND.unpack_from(payload)
    )
    return wire.RawCommand(
        tag=tag,
        config_id=config_id,
        deadline_ms=deadline_ms,
        relays=relays,
        balancing=balancing,
        charge_voltage_mv=voltage,
        charge_limit_ma=charge,
        discharge_limit_ma=discharge,
        excitation_mhz=excitation,
        latched=payload[_COMMAND.size] if len(payload) > _COMMAND.size else None,
    )


_DECODERS: dict[int, Callable[[bytes], wire.Message]] = {
    Kind.HELLO: _decode_hello,
    Kind.SAMPLE: _decode_sample,
    Kind.ACK: lambda payload: wire.Ack(*_ACK.unpack_from(payload)),
    Kind.IDENTIFY: lambda _: wire.Identify(),
    Kind.CONFIG: _decode_config,
    Kind.COMMAND: _decode_command,
}
