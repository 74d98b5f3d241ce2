"""The BMS's side of the JBD, Daly and JK protocols. It shares their framing with the drivers."""

import struct
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum
from typing import Protocol

from bms_daemon.devices import daly, jbd, jk
from bms_daemon.devices.bms.dialect import Scanner
from bms_daemon.messages import Relay

SOC_PCT = 50
"""The daemon has its own, so a BMS's gauge is not emulated."""
JK_PASSWORD = b"s3cr3t"


class Trip(Enum):
    """Its bit for JBD, Daly and JK."""

    HIGH = 0, 1, 10
    LOW = 1, 3, 11
    COLD = 5, 11, 9
    CHARGE_CURRENT = 8, 17, 5
    DISCHARGE_CURRENT = 9, 19, 6


@dataclass(kw_only=True)
class State:
    cells_mv: list[int]
    pack_v: float
    current_a: float
    true_a: float
    """With the right sign, whatever the BMS reports."""
    temperatures_c: list[float]
    fets: Relay
    locked: Relay
    trips: set[Trip]

    def trip_bits(self, maker: int) -> int:
        return sum(1 << trip.value[maker] for trip in self.trips)


class Speaker(Protocol):
    scanner: Scanner
    reads: tuple[bytes, ...]

    def answer(self, request: bytes, state: State) -> tuple[bytes, Relay | None]:
        """The reply, and the FETs that are now locked off if the request was a write."""


class Jbd:
    def __init__(self) -> None:
        self.scanner, self.reads = Scanner(jbd.START, 4, self._size, jbd.is_intact), jbd.READS

    @staticmethod
    def _size(header: bytes) -> int:
        return 7 + header[3] if header[1] in (jbd.READ, jbd.WRITE) else 0

    def answer(self, request: bytes, state: State) -> tuple[bytes, Relay | None]:
        verb, register = request[1:3]
        if (verb, register, len(request)) == (jbd.WRITE, jbd.FETS, 9):
            return jbd.frame(register, 0), Relay(request[5] & 3)
        data = {
            jbd.BASIC: self._basic(state),
            jbd.CELLS: _words(*state.cells_mv),
            jbd.MODEL: b"EMULATED",
        }.get(register)
        if verb != jbd.READ or data is None:
            return jbd.frame(register, 0x80), None
        return jbd.frame(register, 0, data), None

    @staticmethod
    def _basic(state: State) -> bytes:
        current = min(max(round(100 * state.current_a), -0x8000), 0x7FFF) % 0x10000
        protection = state.trip_bits(0) | bool(state.locked) << 12
        counts = len(state.cells_mv), len(state.temperatures_c)
        return (
            _words(100 * state.pack_v, current, 0, 0, 0, 0, 0, 0, protection)
            + bytes([0x10, SOC_PCT, state.fets, *counts])
            + _words(*(2731 + 10 * probe_c for probe_c in state.temperatures_c))
        )


class Daly:
    def __init__(self) -> None:
        self.scanner, self.reads = Scanner(daly.START, 4, self._size, daly.is_intact), daly.READS

    @staticmethod
    def _size(header: bytes) -> int:
        return 13 * (header[1] == daly.HOST)

    def answer(self, request: bytes, state: State) -> tuple[bytes, Relay | None]:
        command, on = request[2], request[4]
        for fet, switch in daly.SWITCHES.items():
            if command == switch:
                locked = state.locked & ~fet if on else state.locked | fet
                return daly.frame(daly.BMS, command, bytes([on])), locked
        direction = 0 if abs(state.true_a) < 0.5 else 1 if state.true_a > 0 else 2
        probes = bytes(min(max(round(probe_c + 40), 0), 255) for probe_c in state.temperatures_c)
        parts = {
            daly.TOTALS: [
                _words(10 * state.pack_v, 0, 30_000 - 10 * state.current_a, 10 * SOC_PCT)
            ],
            daly.FETS: [bytes([direction, *(fet in state.fets for fet in daly.SWITCHES)])],
            daly.COUNTS: [bytes([len(state.cells_mv), len(probes)])],
            # As on many real boards, all 16 frames come, with a leftover in the spare byte.
            daly.CELLS: [part + b"\x40" for part in _numbered(_words(*state.cells_mv), 6, 16)],
            daly.PROBES: _numbered(probes, 7, 2),
            daly.FAULTS: [state.trip_bits(1).to_bytes(8, "little")],
        }.get(command, [])
        return b"".join(daly.frame(daly.BMS, command, part) for part in parts), None


class Jk:
    def __init__(self) -> None:
        self.scanner, self.reads = jk.DIALECT.scanner(), jk.READS
        self._unlocked = False

    def answer(self, request: bytes, state: State) -> tuple[bytes, Relay | None]:
        command, (tag, on) = request[8], request[11:13]
        unlocked, self._unlocked = self._unlocked, command == jk.PASSWORD
        if command == jk.READ_ALL:
            return jk.frame(command, jk.FROM_BMS, self._everything(state)), None
        for fet, switch in jk.SWITCHES.items():
            if (command, tag) == (jk.WRITE, switch) and unlocked:
                locked = state.locked & ~fet if on else state.locked | fet
                return jk.frame(command, jk.FROM_BMS, bytes([tag])), locked
        return b"", None

    @staticmethod
    def _everything(state: State) -> bytes:
        cells = b"".join(bytes([n]) + _words(mv) for n, mv in enumerate(state.cells_mv, start=1))
        # It has no way to say more than 100 °C, nor that a probe is absent.
        box, battery = (
            _words(min(probe_c, 100) if probe_c > -0.5 else 100 - probe_c)
            for probe_c in [*state.temperatures_c, -200, -200][:2]
        )
        current = min(round(100 * abs(state.current_a)), 0x7FFF) | (state.current_a > 0) << 15
        tags = {
            0x79: bytes([len(cells)]) + cells,
            0x80: box,
            0x81: box,
            0x82: battery,
            0x83: _words(100 * state.pack_v),
            0x84: _words(current),
            0x85: bytes([SOC_PCT]),
            0x87: _words(0),
            0x8A: _words(len(state.cells_mv)),
            0x8B: _words(state.trip_bits(2)),
            0x8C: _words(state.fets),
            0xAA: _words(0, 0),
            0xAB: bytes([Relay.CHARGE not in state.locked]),
            0xAC: bytes([Relay.DISCHARGE not in state.locked]),
            0xB2: JK_PASSWORD.ljust(10, b"\0"),
            0xC0: b"\x01",
        }
        return b"".join(bytes([tag]) + value for tag, value in tags.items())


def _words(*values: float) -> bytes:
    return struct.pack(f">{len(values)}H", *(min(max(round(v), 0), 0xFFFF) for v in values))


def _numbered(data: bytes, size: int, count: int) -> list[bytes]:
    return [bytes([n + 1]) + data[n * size :][:size].ljust(size, b"\0") for n in range(count)]


SPEAKERS: dict[str, Callable[[], Speaker]] = {"jbd": Jbd, "daly": Daly, "jk": Jk}
