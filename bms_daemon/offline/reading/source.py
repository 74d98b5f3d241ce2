"""A file as lines of text, whatever its encoding or packing."""

import codecs
import contextlib
import gzip
import io
import os
import tempfile
from collections.abc import Callable, Iterator
from itertools import chain
from pathlib import Path
from typing import NamedTuple

from bms_daemon.common.textfile import encoding_of
from bms_daemon.errors import InputError
from bms_daemon.offline.reading import workbook
from bms_daemon.offline.reading.spool import scratch_folder

MAX_LINE_CHARACTERS = 65_536
_SPREADSHEETS = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_UNREAD = {
    b"PAR1": "a Parquet file",
    b"\x89HDF": "an HDF5 file",
    b"MATLAB 5": "a MATLAB file",
    b"MATLAB 7": "a MATLAB file",
    b"SQLite format": "an SQLite database",
    b"BIO-LOGIC MODULAR": "a binary BioLogic file",
    b"NEWARE2": "a binary Neware file",
    b"\0\1\0\0Standard": "an Access database, as Arbin writes",
    b"%PDF": "a PDF file",
    b"7z\xbc\xaf": "a 7z archive",
    b"\xfd7zXZ": "an xz archive",
    b"BZh9": "a bzip2 archive",
}
_NO_TEXT = "\0\x1a\ufeff\u200b"
"""A power cut's NULs, DOS's end mark, and the marks of files that were joined or pasted."""
# Told apart by the word for voltage.
_EASTERN = {"电压".encode("gb18030"): "gb18030", "電圧".encode("cp932"): "cp932"}


class Sheet(NamedTuple):
    name: str
    """Empty for a text file."""
    lines: Iterator[str]
    size_bytes: int
    position: Callable[[], int]


@contextlib.contextmanager
def open_sheets(path: Path) -> Iterator[list[Sheet]]:
    with contextlib.ExitStack() as stack:
        raw = stack.enter_context(io.BufferedReader(io.FileIO(path), 2**16))
        packed = raw.peek(2).startswith(b"\x1f\x8b")
        file = io.BufferedReader(gzip.GzipFile(fileobj=raw), 2**16) if packed else raw
        head = file.peek(2**16)
        if kind := next((kind for mark, kind in _UNREAD.items() if head.startswith(mark)), None):
            raise InputError(f"{path}: it is {kind}, which is not read; export the data as CSV")
        if not head.startswith(_SPREADSHEETS):
            text = stack.enter_context(io.TextIOWrapper(file, _encoding(head), errors="as_cp1252"))
            size = os.fstat(raw.fileno()).st_size
            yield [Sheet("", _lines(path, text), size, raw.tell if raw.seekable() else int)]
            return
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(dir=scratch_folder())))
        sheets = []
        unpacked = workbook.unpack(path, file.read(workbook.MOST_MIB * 2**20 + 1), folder)
        for name, source in unpacked.items():
            own = stack.enter_context(source.open("rb"))
            lines = _lines(path, stack.enter_context(io.TextIOWrapper(own, "utf-8")))
            sheets.append(Sheet(name, lines, source.stat().st_size, own.tell))
        yield sheets


def _encoding(head: bytes) -> str:
    encoding = encoding_of(head)
    if encoding == "utf-8-sig" and "\ufffd" in head.decode(errors="replace")[:-1]:
        return next((name for word, name in _EASTERN.items() if word in head), encoding)
    return encoding


def _as_cp1252(error: UnicodeError) -> tuple[str, int]:
    """What is not UTF-8 is most often Windows's, and its µ and ° decide a unit."""
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("as_cp1252", _as_cp1252)


def _lines(path: Path, text: io.TextIOBase) -> Iterator[str]:
    def batches() -> Iterator[list[str]]:
        while batch := text.read(2**16) + text.readline(MAX_LINE_CHARACTERS):
            for mark in _NO_TEXT:
                batch = batch.replace(mark, "")
            lines = io.StringIO(batch, newline="\n").readlines()
            if max(map(len, lines), default=0) >= MAX_LINE_CHARACTERS:
                raise InputError(f"{path}: a line is over {MAX_LINE_CHARACTERS} characters long")
            yield lines

    return chain.from_iterable(batches())
