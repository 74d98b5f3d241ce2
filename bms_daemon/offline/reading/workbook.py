"""Turns a spreadsheet into one CSV file for each sheet.

calamine fills the whole rectangle between a sheet's furthest cells, and aborts when memory runs
out: two cells can ask for 500 GB. So it runs in a process of its own, under a limit.
"""

import csv
import io
import json
import re
import resource
import subprocess
import sys
import zipfile
from datetime import date, datetime, time, timedelta
from pathlib import Path

from bms_daemon.errors import InputError

MOST_MIB, MOST_UNPACKED_MIB, MOST_MEMORY_MIB = 50, 250, 1024
_ADVICE = "save the data as CSV, which has no limit"
_DAY_ZERO = datetime(1899, 12, 31)


def unpack(path: Path, data: bytes, folder: Path) -> dict[str, Path]:
    """Each sheet's name and file."""
    if len(data) > MOST_MIB * 2**20:
        raise InputError(f"{path}: over the limit of {MOST_MIB} MiB for a spreadsheet; {_ADVICE}")
    if data.startswith(b"PK"):
        _check_archive(path, data)
    command = [sys.executable, "-P", "-m", __name__, str(folder)]
    done = subprocess.run(command, input=data, capture_output=True, check=False)
    if done.returncode < 0 or re.search(rb"MemoryError|too large|limit exceeded", done.stderr):
        raise InputError(
            f"{path}: its cells need over {MOST_MEMORY_MIB} MiB of memory or {MOST_UNPACKED_MIB}"
            " MiB as text, which is the limit; delete any stray cell far from the rest,"
            f" or {_ADVICE}"
        )
    if done.returncode:
        cause = done.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        raise InputError(f"{path}: cannot read it as a spreadsheet: {cause:.200}")
    return {name: folder / str(n) for n, name in enumerate(json.loads(done.stdout))}


def _check_archive(path: Path, data: bytes) -> None:
    try:
        members = zipfile.ZipFile(io.BytesIO(data)).infolist()
    except (zipfile.BadZipFile, NotImplementedError, ValueError) as error:
        raise InputError(f"{path}: it is damaged or cut short: {error}") from error
    if not any(m.filename.lower().startswith(("xl/", "content.xml")) for m in members):
        raise InputError(f"{path}: it is a zip archive; unpack it, and give the file inside")
    if sum(member.file_size for member in members) > MOST_UNPACKED_MIB * 2**20:
        raise InputError(f"{path}: unpacks to over the limit of {MOST_UNPACKED_MIB} MiB; {_ADVICE}")


def _text(value: object) -> str:
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    if isinstance(value, date) and value.year <= 1900:  # a clock that has passed 24 hours
        moment = value if isinstance(value, datetime) else datetime.combine(value, time())
        value = moment - _DAY_ZERO
    if isinstance(value, timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return " ".join(str(value).splitlines())


def _convert(folder: Path) -> None:
    from python_calamine import CalamineWorkbook, SheetTypeEnum

    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    room = MOST_UNPACKED_MIB * 2**20
    _lower(resource.RLIMIT_AS, MOST_MEMORY_MIB * 2**20)
    book = CalamineWorkbook.from_filelike(io.BytesIO(sys.stdin.buffer.read()))
    names = [sheet.name for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    for number, name in enumerate(names):
        _lower(resource.RLIMIT_FSIZE, room)
        sheet, target = book.get_sheet_by_name(name), folder / str(number)
        with target.open("w", encoding="utf-8", newline="") as file:
            if sheet.height:
                csv.writer(file).writerows(map(_text, row) for row in sheet.iter_rows())
        room -= target.stat().st_size
        del sheet  # before the next is loaded
    print(json.dumps(names))


def _lower(limit: int, most: int) -> None:
    soft, hard = resource.getrlimit(limit)
    resource.setrlimit(limit, (most if soft == resource.RLIM_INFINITY else min(soft, most), hard))


if __name__ == "__main__":
    _convert(Path(sys.argv[1]))
