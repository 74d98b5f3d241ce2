"""What an emulated BMS knows, and what each protocol must make of it."""

import struct
from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from enum import Enum, auto
from typing import ClassVar

from bms_daemon.devices.bms.dialect import Scanner
from bms_daemon.devices.device import Device
from bms_daemon.messages import Relay

SOC_PCT = 50
"""The daemon has its own, so a BMS's gauge is not emulated."""
OPEN_C = -40.0
"""At or below this, a temperature sensor is open or absent."""


class Trip(Enum):
    HIGH = auto()
    LOW = auto()
    COLD = auto()
    CHARGE_CURRENT = auto()
    DISCHARGE_CURRENT = auto()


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
    current_failed: bool = False
    capacity_ah: float = 100.0
    cell_max_v: float = 3.65
    cell_min_v: float = 2.5
    charge_max_a: float = 100.0
    discharge_max_a: float = 100.0
    """Its own settings, for a protocol that tells them."""

    def trip_bits(self, bits: Mapping[Trip, int]) -> int:
        return sum(1 << bits[trip] for trip in self.trips)

    def sensors_c(self, absent_c: float) -> list[float]:
        return [absent_c if value_c <= OPEN_C else value_c for value_c in self.temperatures_c]

    def locked_after(self, fet: Relay, on: object) -> Relay:
        return self.locked & ~fet if on else self.locked | fet


class Speaker(ABC):
    device: ClassVar[Device]
    known_quirks: ClassVar[tuple[str, ...]] = ()
    """Ways in which some real boards of this kind differ, for start.quirks."""
    scanner: Scanner
    reads: tuple[bytes, ...]

    def __init__(self, quirks: Collection[str] = (), address: int | None = None) -> None:
        self.quirks = quirks
        self.address = next(iter(self.device.addresses), 0) if address is None else address

    @abstractmethod
    def answer(self, request: bytes, state: State) -> tuple[bytes, Relay | None]:
        """The reply, and the FETs that are now locked off if the request was a write."""


def words(*values: float) -> bytes:
    return struct.pack(f">{len(values)}H", *(min(max(round(v), 0), 0xFFFF) for v in values))


def signed(value: float) -> int:
    """As one of `words`."""
    return min(max(round(value), -0x8000), 0x7FFF) % 0x10000
