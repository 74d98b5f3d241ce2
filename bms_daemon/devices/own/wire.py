"""The messages of docs/protocol.md, in the board's raw integer units."""

from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

VERSION = 1
MAX_CELLS, MAX_GROUPS, MAX_TEMPERATURES = 32, 8, 8
MISSING_16, MISSING_32 = 0xFFFF, -(2**31)
MAX_DEADLINE_MS = 60_000
PERIOD_RANGE_MS = (100, 10_000)


class Kind(IntEnum):
    HELLO = 0x01
    SAMPLE = 0x02
    ACK = 0x03
    IDENTIFY = 0x81
    CONFIG = 0x82
    COMMAND = 0x83


class ResetCause(IntEnum):
    UNKNOWN = 0
    POWER_ON = 1
    EXTERNAL = 2
    BROWN_OUT = 3
    WATCHDOG = 4


class Result(IntEnum):
    OK = 0
    MALFORMED = 1
    WRONG_CONFIG = 2
    BAD_DEADLINE = 3
    WITHHELD = 4


class Channel:
    """Bits of `channels`: the optional blocks of a sample."""

    PACK, CURRENT, CHARGE, LOAD, FEEDBACK, BALANCING = (1 << n for n in range(6))
    LOCK_IN, INPUTS, BACKUP = (1 << n for n in range(6, 9))


class Input:
    """Bits of `inputs`. The chain's three are permissions, so a dead link reads as a fault."""

    IGNITION = 0x01
    NO_OVERCHARGE, NO_OVER_DISCHARGE, NO_OTHER_FAULT = 0x10, 0x20, 0x40
    CHAIN = 0x70


class Output:
    """Bits of an output mask."""

    RELAYS = 0x0F
    BALANCING, EXCITATION, CHARGE_LIMIT, DISCHARGE_LIMIT = (1 << n for n in range(4, 8))
    HOLDABLE = RELAYS | DISCHARGE_LIMIT


class FaultBit:
    """Bits of `faults`. Bits 2n and 2n + 1 are hard limit n's low and high sides."""

    LIMITS = 0x03FF
    OPEN_WIRE, DEADLINE, HOLDING, STORAGE, LATCHED = (1 << n for n in range(10, 15))


class LockInFlag:
    SETTLED, CLIPPED = 1, 2


class RawLockIn(NamedTuple):
    frequency_mhz: int
    amplitude: int
    real: int
    imaginary: int
    flags: int


class HardLimit(NamedTuple):
    """A window on raw readings, and the outputs that leaving it on each side switches off."""

    low: int
    high: int
    delay_ms: int
    blocks_below: int
    blocks_above: int


class HardLimits(NamedTuple):
    cell: HardLimit
    pack: HardLimit
    current: HardLimit
    charge_temperature: HardLimit
    discharge_temperature: HardLimit


@dataclass(slots=True, frozen=True, kw_only=True)
class Hello:
    board_id: str
    firmware: int
    reset_cause: int
    cells: int
    groups: int
    temperatures: int
    channels: int


@dataclass(slots=True, kw_only=True)
class RawSample:
    """A block that the board does not have is None."""

    sequence: int = 0
    clock_ms: int = 0
    config_id: int = 0
    outputs: int = 0
    faults: int = 0
    cells: tuple[int, ...] = ()
    groups: tuple[int, ...] = ()
    temperatures: tuple[int, ...] = ()
    pack: int | None = None
    current: int | None = None
    charge: int | None = None
    load: int | None = None
    feedback: int | None = None
    balancing: int | None = None
    lock_in: RawLockIn | None = None
    inputs: int | None = None
    backup: int | None = None


@dataclass(slots=True, frozen=True)
class Ack:
    kind: int
    tag: int
    result: int


@dataclass(slots=True, frozen=True)
class Identify:
    pass


@dataclass(slots=True, frozen=True, kw_only=True)
class BoardConfig:
    tag: int
    config_id: int
    period_ms: int
    hold_outputs: int
    hold_s: int
    limits: HardLimits
    one_port: HardLimit | None = None
    """Rule 7 in docs/protocol.md. None is left off the wire."""


@dataclass(slots=True, kw_only=True)
class RawCommand:
    tag: int
    config_id: int
    deadline_ms: int
    relays: int = 0
    balancing: int = 0
    charge_voltage_mv: int = 0
    charge_limit_ma: int = 0
    discharge_limit_ma: int = 0
    excitation_mhz: int = 0
    latched: int | None = None
    """Relay bits, and RELEASE. None is left off the wire."""


RELEASE = 0x80
Message = Hello | RawSample | Ack | Identify | BoardConfig | RawCommand


def signed_32(difference: int) -> int:
    """The difference of two wrapping 32-bit counters, taken the short way round."""
    return (difference + 2**31) % 2**32 - 2**31
