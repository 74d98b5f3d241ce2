"""The stored form of a sample. Numbers are scaled to integers, which SQLite keeps in few bytes."""

import math
import struct
from collections.abc import Iterable
from typing import Any, NamedTuple

from bms_daemon.messages import Sample, Status

STRINGS = 64
"""A row's id is its time in ms × STRINGS + its string's index, so the table is its own index."""
_UNKNOWN = 0xFFFF


class Packing(NamedTuple):
    """Readings as little-endian u16: count = value × scale + zero."""

    scale: int
    zero: int = 0

    def pack(self, values: Iterable[float]) -> bytes:
        scale, zero = self
        counts = [min(max(value * scale + zero, 0), _UNKNOWN - 1) for value in values]
        return _join([_UNKNOWN if math.isnan(count) else round(count) for count in counts])

    def unpack(self, blob: bytes) -> list[float | None]:
        scale, zero = self
        return [None if count == _UNKNOWN else (count - zero) / scale for count in _split(blob)]


CELLS, GROUPS, PROBES = Packing(10_000), Packing(1000), Packing(100, 20_000)


class Row(NamedTuple):
    """The columns of every table of samples, in order."""

    id: int
    unix_ms: int
    current_ua: int | None
    pack_mv: int | None
    soc_bp: int | None
    soc_sigma_bp: int | None
    anode_uv: int | None
    charge_limit_ma: int | None
    discharge_limit_ma: int | None
    cell_min_uv: int | None
    cell_max_uv: int | None
    probe_min_mc: int | None
    probe_max_mc: int | None
    relays: int | None
    cells: bytes
    groups: bytes
    probes: bytes

    @property
    def layout(self) -> tuple[int, int, int]:
        return len(self.cells) // 2, len(self.groups) // 2, len(self.probes) // 2


BLOBS = Row._fields[-3:]
COLUMNS = "id INTEGER PRIMARY KEY, " + ", ".join(
    f"{name} {'BLOB' if name in BLOBS else 'INTEGER'}" for name in Row._fields[1:]
)


def row_of(row_id: int, unix_ms: int, status: Status) -> Row:
    estimates = status.estimates
    return Row(
        id=row_id,
        unix_ms=unix_ms,
        soc_bp=_scaled(estimates.soc, 1e4),
        soc_sigma_bp=_scaled(estimates.soc_sigma, 1e4),
        anode_uv=_scaled(estimates.anode_v, 1e6),
        charge_limit_ma=_scaled(status.charge_limit_a.value, 1e3),
        discharge_limit_ma=_scaled(status.discharge_limit_a.value, 1e3),
        relays=int(status.relays),
        **_readings(status),
    )


def raw_row(row: Row, sample: Sample | None) -> Row:
    """The row with the readings as the board sent them, believed or not."""
    return row._replace(**_readings(sample)) if sample else row


def _readings(source: Status | Sample) -> dict[str, Any]:
    cells_v = [v for v in source.cells_v if not math.isnan(v)]
    probes_c = [c for c in source.temperatures_c if not math.isnan(c)]
    return {
        "current_ua": _scaled(source.current_a, 1e6),
        "pack_mv": _scaled(source.pack_v, 1e3),
        "cell_min_uv": _scaled(min(cells_v, default=None), 1e6),
        "cell_max_uv": _scaled(max(cells_v, default=None), 1e6),
        "probe_min_mc": _scaled(min(probes_c, default=None), 1e3),
        "probe_max_mc": _scaled(max(probes_c, default=None), 1e3),
        "cells": CELLS.pack(source.cells_v),
        "groups": GROUPS.pack(source.groups_v),
        "probes": PROBES.pack(source.temperatures_c),
    }


class MeanOfChannels:
    """An SQL aggregate over packed readings. If their number changes, the newer ones count."""

    def __init__(self) -> None:
        self._blobs: list[bytes] = []

    def step(self, blob: bytes) -> None:
        if self._blobs and len(blob) != len(self._blobs[0]):
            self._blobs.clear()
        self._blobs.append(blob)

    def finalize(self) -> bytes:
        channels = zip(*map(_split, self._blobs), strict=True)
        known = ([count for count in channel if count != _UNKNOWN] for channel in channels)
        return _join([round(sum(counts) / len(counts)) if counts else _UNKNOWN for counts in known])


def _scaled(value: float | None, scale: float) -> int | None:
    # The bound keeps out NaN, and whatever would overflow a sum in SQLite.
    return round(value * scale) if value is not None and abs(value) < 1e9 else None


def _join(counts: list[int]) -> bytes:
    return struct.pack(f"<{len(counts)}H", *counts)


def _split(blob: bytes) -> tuple[int, ...]:
    return struct.unpack_from(f"<{len(blob) // 2}H", blob)
