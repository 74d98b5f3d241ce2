"""The bytes of the low-voltage battery frames, after Pylontech's V1.2 and SMA's Sunny Island text.

All are little-endian, with 11-bit ids. Limits are sent positive and rounded down.
"""

import math
import struct
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from bms_daemon.protection.rule import Condition
from bms_daemon.settings.inverter import Inverter

_UNUSED_U16, _UNUSED_S16 = 0xFFFF, -0x8000
NEUTRAL_C = 25.0
"""Pylontech's layout has no mark for unknown, and a blank would read as frost."""


class Frame(NamedTuple):
    id: int
    data: bytes


_PLACES = {
    Condition.GENERAL: (0, None),
    Condition.HIGH_VOLTAGE: (1, 1),
    Condition.LOW_VOLTAGE: (2, 2),
    Condition.HOT: (3, 3),
    Condition.COLD: (4, 4),
    Condition.HOT_CHARGE: (5, 3),
    Condition.COLD_CHARGE: (6, 4),
    Condition.DISCHARGE_CURRENT: (7, 7),
    Condition.CHARGE_CURRENT: (8, 8),
    Condition.CONTACTOR: (9, None),
    Condition.INTERNAL: (11, 11),
    Condition.IMBALANCE: (12, None),
}
"""Each one's pair of bits in 0x35A, and its bit in 0x359 if it has one of its own."""


@dataclass(frozen=True, kw_only=True)
class Battery:
    """What an inverter is told."""

    charge_voltage_v: float
    charge_limit_a: float
    discharge_limit_a: float
    discharge_voltage_v: float
    may_charge: bool = True
    may_discharge: bool = True
    """These follow trips only. Following a limit that hovers at 0 A, they would chatter."""
    wants_charge: bool = False
    soc: float | None = None
    soh: float | None = None
    voltage_v: float | None = None
    current_a: float | None = None
    cell_range_v: tuple[float, float] | None = None
    temperature_range_c: tuple[float, float] | None = None
    alarms: frozenset[Condition] = frozenset()
    warnings: frozenset[Condition] = frozenset()
    modules: int = 1
    capacity_ah: float = 0.0


def frames_for(battery: Battery, settings: Inverter) -> list[Frame]:
    """A frame with nothing known to say is left out."""
    profile = settings.profile
    own = _pylontech(battery) if profile == "pylontech" else _sma(battery, profile == "victron")
    name = settings.name or ("PYLON" if profile == "pylontech" else "BMSD")
    frames = [
        *_values(battery, settings),
        *own,
        Frame(0x35E, name.encode().ljust(8, b" " if profile == "pylontech" else b"\0")),
    ]
    if settings.pad_frames or profile != "pylontech":
        filler = b"\xff" if profile == "sma" else b"\0"
        frames = [Frame(can_id, data.ljust(8, filler)) for can_id, data in frames]
    return sorted(frames)


def _values(battery: Battery, settings: Inverter) -> Iterator[Frame]:
    charge, discharge = (
        _s16(math.floor(10 * max(limit_a, settings.least_limit_a) + 1e-6))
        for limit_a in (battery.charge_limit_a, battery.discharge_limit_a)
    )
    # Told to charge to 0 V, some inverters discharge as hard as they can.
    top, bottom = (
        max(_u16(10 * battery.charge_voltage_v), 1),
        _u16(10 * battery.discharge_voltage_v),
    )
    yield Frame(0x351, struct.pack("<HhhH", top, charge, discharge, bottom))
    sma = settings.profile == "sma"
    if battery.soc is not None:
        soh = (_UNUSED_U16 if sma else 100) if battery.soh is None else _percent(battery.soh)
        fine = struct.pack("<H", min(_u16(10_000 * battery.soc), 10_000)) if sma else b""
        yield Frame(0x355, struct.pack("<HH", _percent(battery.soc), soh) + fine)
    if battery.voltage_v is not None and battery.current_a is not None:
        current = _s16((-10 if settings.reverse_current else 10) * battery.current_a)
        temperature = _UNUSED_S16 if sma else _s16(10 * NEUTRAL_C)
        if battery.temperature_range_c:
            # The probe that is further from comfort is the one that limits.
            worst_c = max(battery.temperature_range_c, key=lambda c: abs(c - NEUTRAL_C))
            temperature = _s16(10 * worst_c)
        yield Frame(0x356, struct.pack("<hhh", _s16(100 * battery.voltage_v), current, temperature))


def _pylontech(battery: Battery) -> Iterator[Frame]:
    # A trip with no bit of its own is a system error. As a warning that bit means a lost link.
    alarms = {c if _PLACES[c][1] else Condition.INTERNAL for c in battery.alarms}
    flags = _flags(alarms), _flags(battery.warnings)
    yield Frame(0x359, struct.pack("<HHB", *flags, battery.modules) + b"PN")
    # Makers heed one or the other of the two requests for a forced charge.
    requests = (
        0x80 * battery.may_charge | 0x40 * battery.may_discharge | 0x30 * battery.wants_charge
    )
    yield Frame(0x35C, bytes([requests, 0]))


def _flags(conditions: Iterable[Condition]) -> int:
    return sum({1 << bit for condition in conditions if (bit := _PLACES[condition][1])})


def _sma(battery: Battery, victron: bool) -> Iterator[Frame]:
    yield Frame(0x35A, struct.pack("<II", _pairs(battery.alarms), _pairs(battery.warnings)))
    yield Frame(0x35F, struct.pack("<HHHH", 0, 0, _u16(battery.capacity_ah), 0))
    if victron and battery.cell_range_v and battery.temperature_range_c:
        cells_mv = [_u16(1000 * cell_v) for cell_v in battery.cell_range_v]
        probes_k = [_u16(probe_c + 273.15) for probe_c in battery.temperature_range_c]
        yield Frame(0x373, struct.pack("<HHHH", *cells_mv, *probes_k))


def _pairs(active: frozenset[Condition]) -> int:
    """1 is active and 2 is cleared; 0 would say neither."""
    flipped: int = sum(0b11 << 2 * _PLACES[condition][0] for condition in active)
    return 0xAAAAAAAA ^ flipped


def _percent(fraction: float) -> int:
    """100 only when it is, since inverters stop charging there."""
    return 100 if fraction >= 1 else min(_u16(100 * fraction), 99)


def _u16(value: float) -> int:
    return min(max(round(value), 0), _UNUSED_U16 - 1)


def _s16(value: float) -> int:
    return min(max(round(value), _UNUSED_S16 + 1), 0x7FFF)
