"""bmsd tuning."""

import time
from collections.abc import Iterator
from itertools import takewhile
from pathlib import Path
from typing import Annotated, Any

import typer

from bms_daemon.cli.options import SocketPath
from bms_daemon.errors import InputError
from bms_daemon.service.client import ask


def tuning(
    now: Annotated[bool, typer.Option("--now", help="Try a fit now, and wait for it.")] = False,
    undo: Annotated[bool, typer.Option("--undo", help="Go back to the cell before.")] = False,
    out: Annotated[
        Path | None, typer.Option(metavar="TOML", help="Write the tuned cell as a cell file.")
    ] = None,
    string: Annotated[
        int | None, typer.Option(metavar="N", min=1, help="For --undo and --out: which string.")
    ] = None,
    socket: SocketPath = None,
) -> None:
    """Show what the running daemon has learnt of its cells by itself, or undo it."""
    if now and undo:
        raise InputError("give either --now or --undo")
    found = ask("tuning", socket)
    numbers = found["numbers"]
    chosen = string or numbers[0]
    if chosen not in numbers or (string is None and len(numbers) > 1 and (undo or out)):
        raise InputError(f"give --string, as one of {', '.join(map(str, numbers))}")
    if now or undo:
        found = ask("tune" if now else f"undo {chosen}", socket)
    while now and found["busy"]:
        time.sleep(0.5)
        found = ask("tuning", socket)
    for number, record in zip(numbers, found["strings"], strict=True):
        if string in (None, number):
            print(f"String {number}\n" * (len(numbers) > 1) + "\n".join(_lines(record)))
    if out:
        _write(out, found["strings"][numbers.index(chosen)])


def _lines(record: dict[str, Any]) -> Iterator[str]:
    yield _sentence(record["summary"])
    if record["adopted"] and not record["off"]:
        head = takewhile(bool, record["adopted"][-1]["cell"].splitlines())
        yield from (f"  {line.removeprefix('# ')}" for line in head)
        if record["last"]:
            yield f"Since then, {record['last']}"


def _sentence(text: str) -> str:
    return f"Self-tuning is {text}" if text.startswith("off") else text[:1].upper() + text[1:]


def _write(out: Path, record: dict[str, Any]) -> None:
    if not record["adopted"]:
        raise InputError("there is no tuned cell to write")
    try:
        with out.open("x", encoding="utf-8") as file:
            file.write(record["adopted"][-1]["cell"])
    except OSError as error:
        raise InputError(f"cannot write {out}: {error.strerror}") from error
    print(f"Wrote {out}")
