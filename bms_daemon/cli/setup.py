"""bmsd setup."""

import os
import shlex
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from bms_daemon.cli.ports import WAS_RESET
from bms_daemon.commissioning.adapters import KEEP_SOCKET, adapters, has_console
from bms_daemon.commissioning.setup.dialogue import Dialogue
from bms_daemon.errors import InputError

if TYPE_CHECKING:
    from bms_daemon.commissioning.identify import Found

_NO_ANSWER = """\
no known board answers, so nothing was written. Check that:
- the BMS is awake, which may need its button, a charger or a load;
- A and B, or TX and RX, are not swapped, and the cable is in the BMS's RS-485 or UART socket;
- the BMS is set to a protocol of docs/other-boards.md, and no JK-PB is at address 0."""


def setup(
    port: Annotated[
        list[str] | None,
        typer.Option("--port", metavar="PORT", help="Try only this port. It may be repeated."),
    ] = None,
    yes: Annotated[bool, typer.Option("--yes", help="Take every default, and show it.")] = False,
    out: Annotated[Path, typer.Option(metavar="TOML", help="The config to write.")] = Path(
        "pack.toml"
    ),
) -> None:
    """Find the board, with requests that only read, and write a config for it."""
    from bms_daemon.commissioning.setup.interview import interview
    from bms_daemon.common.textfile import parse_toml
    from bms_daemon.config import make_config
    from bms_daemon.outputs.extras import missing_extras

    talk = Dialogue(takes_defaults=yes)
    replaces = _may_replace(talk, out)
    answers = _probe(_named(port) if port else _chosen(talk))
    while True:
        draft = interview(talk, answers)
        try:
            config = make_config(parse_toml(draft.text()), source="These answers make no config")
            break
        except InputError as error:
            if yes:
                raise
            print(f"\n{error}\nPlease answer again.\n")
    _write(out, draft.text(), replaces)
    print(f"\nWrote {out}, for {config.describe()}.")
    if draft.assumed:
        print(f"Assumed, so check before you charge: {', '.join(draft.assumed)}.")
    for problem in missing_extras(config):
        print(f"Warning: {problem}")
    name = shlex.quote(str(out))
    print(f"Next, `bmsd doctor --config {name}` checks the installation.")
    print(f"`bmsd run --config {name}` runs it, with a dashboard on port {config.web.port}.")


def _may_replace(talk: Dialogue, out: Path) -> bool:
    """Asked first, so that no answers are lost to a file that cannot be written."""
    folder = next(folder for folder in out.absolute().parents if os.path.exists(folder))  # noqa: PTH110
    if not (folder.is_dir() and os.access(folder, os.W_OK | os.X_OK)):
        raise InputError(f"cannot write in {folder}; use sudo, or give another --out")
    if not os.path.lexists(out):
        return False
    if not out.is_file():
        raise InputError(f"{out} is not a file; give another --out")
    if talk.takes_defaults or not talk.confirm(f"{out} exists. Replace it", default=False):
        raise InputError(f"{out} exists, and was left alone; give another --out")
    return True


def _named(ports: list[str]) -> list[str]:
    """A kernel's name gives way to one that survives a reboot."""
    known = adapters() if any(port.startswith("/dev/tty") for port in ports) else []
    stable = {adapter.device: adapter.name for adapter in known}
    return list(dict.fromkeys(stable.get(port, str(Path(port).absolute())) for port in ports))


def _chosen(talk: Dialogue) -> list[str]:
    ports = []
    if found := adapters():
        print("Trying a port resets an Arduino there, and sends read requests to whatever it is.")
    for adapter in found:
        if has_console(adapter.device):
            print(f"{adapter} has a login console, and is left out. raspi-config turns that off.")
        elif talk.confirm(f"Try {adapter}", default=True):
            ports.append(adapter.name)
            if adapter.by_socket:
                print(f"  It has no serial number of its own, so {KEEP_SOCKET}.")
    if not ports:
        raise InputError("there is no serial port to try; plug the board in, or give --port")
    return ports


def _probe(ports: list[str]) -> dict[str, "Found"]:
    from multiprocessing.pool import ThreadPool

    from bms_daemon.commissioning.identify import identify
    from bms_daemon.service.log import logging_to

    print("Listening for 14 s, then asking each RS-485 address for up to two minutes.", flush=True)
    answers, refusals = {}, []
    # Unlike an executor's, this pool's threads do not hold up a Ctrl-C.
    with logging_to(sys.stderr, "error"), ThreadPool(len(ports)) as pool:
        for port, work in [(port, pool.apply_async(identify, [port])) for port in ports]:
            try:
                if found := work.get():
                    answers[port] = found
            except InputError as error:
                hint = "; if that is the daemon, stop it first" * ("in use" in str(error))
                refusals.append(f"{error}{hint}")
    if not answers:
        raise InputError("\n".join(refusals + [_NO_ANSWER] * (len(refusals) < len(ports))))
    for text in refusals + [WAS_RESET] * any(found.was_reset for found in answers.values()):
        print(f"Note: {text}")
    return answers


def _write(out: Path, text: str, replaces: bool) -> None:
    umask = os.umask(0o022)  # the service's user must be able to read it
    try:
        out.parent.mkdir(parents=True, exist_ok=True)
        if replaces:
            names = (out.with_name(f"{out.name}.old{number or ''}") for number in range(1000))
            kept = out.rename(next(name for name in names if not os.path.lexists(name)))
            print(f"The old file is now {kept}.")
        with out.open("x", encoding="utf-8") as file:
            file.write(text)
    except OSError as error:
        raise InputError(f"cannot write {out}: {error.strerror}. It was to be:\n{text}") from error
    finally:
        os.umask(umask)
