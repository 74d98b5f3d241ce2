"""Samples on disk: each batch is one compressed row, a third of the size of plain ones."""

import sqlite3
import struct
import zlib
from collections import defaultdict
from collections.abc import Iterator

from bms_daemon.outputs.history.rows import COLUMNS, Row

SCHEMA = """CREATE TABLE batches (id INTEGER PRIMARY KEY, unix_ms INTEGER, first_unix_ms INTEGER,
                                  cells INTEGER, groups INTEGER, probes INTEGER, data BLOB);"""
_NULL = -(2**63)


def save(db: sqlite3.Connection, rows: list[Row]) -> None:
    alike = defaultdict(list)
    for row in rows:
        alike[row.layout].append(row)
    for layout, batch in alike.items():
        record = _record(*layout)
        data = b"".join([record.pack(*[_NULL if v is None else v for v in row]) for row in batch])
        # Byte by byte across the rows, nearly all of it repeats.
        data = b"".join([data[n :: record.size] for n in range(record.size)])
        labels_ms = [row.unix_ms for row in batch]
        db.execute(
            "INSERT INTO batches VALUES (?, ?, ?, ?, ?, ?, ?)",
            (max(batch).id, max(labels_ms), min(labels_ms), *layout, zlib.compress(data)),
        )


def load(db: sqlite3.Connection, schema: str, where: str) -> int:
    """Unpack some batches into a new table `samples`. Returns how many were damaged."""
    db.execute(f"CREATE TABLE {schema}.samples ({COLUMNS})")
    insert, damaged = f"INSERT INTO samples VALUES ({','.join('?' * len(Row._fields))})", 0
    for *layout, data in db.execute(
        f"SELECT cells, groups, probes, data FROM batches WHERE {where}"
    ):
        try:
            db.executemany(insert, _unpack(_record(*layout), zlib.decompress(data)))
        except (zlib.error, struct.error, TypeError):
            damaged += 1
    return damaged


def _unpack(record: struct.Struct, data: bytes) -> Iterator[list[object]]:
    count = len(data) // record.size
    for n in range(count):
        yield [None if value == _NULL else value for value in record.unpack(data[n::count])]


def _record(cells: int, groups: int, probes: int) -> struct.Struct:
    return struct.Struct(f"<{len(Row._fields) - 3}q{2 * cells}s{2 * groups}s{2 * probes}s")
