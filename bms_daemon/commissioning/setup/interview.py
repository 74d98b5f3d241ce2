"""The course of `bmsd setup`: which board, then the battery, then what it is connected to."""

import socket
from collections.abc import Mapping

from bms_daemon.commissioning import adapters
from bms_daemon.commissioning.identify import SHUNT, Found
from bms_daemon.commissioning.setup.bought import ask_bought, title
from bms_daemon.commissioning.setup.dialogue import Dialogue
from bms_daemon.commissioning.setup.draft import Draft
from bms_daemon.commissioning.setup.own import ask_own
from bms_daemon.commissioning.setup.sketch import ask_sketch
from bms_daemon.errors import InputError
from bms_daemon.settings.outputs import Web

_NONE = "none"


def interview(talk: Dialogue, answers: Mapping[str, Found]) -> Draft:
    """`answers` has what was found on each port."""
    for port, found in answers.items():
        for about in map(title, found.members) if found.members else [_title(found)]:
            print(f"On {port}: {about}.")
    print()
    draft = Draft()
    boards = {port: own for port, own in answers.items() if own.members or own.hello or own.rows}
    if not boards:
        raise InputError("what answers is no board that can be used, so nothing was written")
    _ask_inverter(talk, draft)
    _ask_board(talk, draft, boards)
    for port, found in answers.items():
        question = f"Does the shunt on {port} carry this battery's whole current"
        if found.kind == SHUNT and talk.confirm(question, default=True):
            draft.set("shunt.port", port)
            break
    _ask_network(talk, draft)
    return draft


def _title(found: Found) -> str:
    if found.hello:
        return f"a board of this project's, with {found.detail}"
    return f"a sketch that prints {found.detail}" if found.rows else found.detail


def _ask_board(talk: Dialogue, draft: Draft, boards: Mapping[str, Found]) -> None:
    packs = [(port, member) for port, found in boards.items() for member in found.members]
    others = [(port, None) for port, found in boards.items() if not found.members]
    alike = len(packs) > 1 and len({member.cells for _, member in packs}) == 1
    if alike and talk.confirm(f"Are these {len(packs)} packs in parallel", default=True):
        return ask_bought(talk, draft, packs)
    choices = [*packs, *others]
    if len(choices) > 1:
        for number, (port, member) in enumerate(choices, start=1):
            print(f"  {number}  {title(member) if member else _title(boards[port])}, on {port}")
        choices = [choices[int(talk.number("Which one is this for", "", None, len(choices))) - 1]]
    port, member = choices[0]
    if member:
        return ask_bought(talk, draft, [(port, member)])
    if hello := boards[port].hello:
        return ask_own(talk, draft, port, boards[port], hello)
    return ask_sketch(talk, draft, port, boards[port])


def _ask_inverter(talk: Dialogue, draft: Draft) -> None:
    print("An inverter on CAN can obey the limits. Deye and Growatt take pylontech, and Solis sma.")
    profile = talk.choice("Inverter", [_NONE, "pylontech", "sma", "victron"], _NONE)
    if profile != _NONE:
        present = sorted(path.name for path in adapters.ROOT.glob("sys/class/net/can*"))
        question, wanted = "Its CAN interface, or an slcan adapter's path", "a name such as can0"
        draft.set("inverter.profile", profile)
        draft.set("inverter.port", talk.text(question, [*present, "can0"][0], r"[^@\s]+", wanted))


def _is_free(port: int) -> bool:
    try:
        socket.create_server(("127.0.0.1", port)).close()
    except OSError:
        return False
    return True


def _ask_network(talk: Dialogue, draft: Draft) -> None:
    shared = talk.confirm("Show the read-only dashboard to the whole network", default=False)
    draft.set("web.host", "0.0.0.0" if shared else "127.0.0.1", "0.0.0.0 is the whole network")
    usual = Web().port
    if (port := next(filter(_is_free, range(usual, usual + 20)), usual)) != usual:
        draft.set("web.port", port, f"another program had {usual}")
    wanted = "a host name or address alone, without mqtt:// or a port"
    host = talk.text("MQTT broker, for Home Assistant", _NONE, r"[\w-]+(\.[\w-]+)*", wanted)
    if host.lower() == _NONE:
        return
    draft.set("mqtt.host", host)
    if (user := talk.text("Its user name", _NONE, r".{1,256}", "a name")).lower() != _NONE:
        question, beside = "A file that will hold its password", "/etc/bmsd/mqtt-password"
        draft.set("mqtt.username", user)
        path = talk.text(question, beside, r"/.+", "a full path")
        draft.set("mqtt.password_file", path, "its first line is the password")
