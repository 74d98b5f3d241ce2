"""The kinds of board, and the defaults and limits of those that are not this project's own."""

from collections.abc import Iterator
from typing import NamedTuple

from bms_daemon.config.tables import Table, leaves, lookup, merged


class Kind(NamedTuple):
    title: str
    baud: int
    bms: bool = False
    """A BMS in its own right, with FETs, limits and a balancer."""


OWN = "bmsd"
KINDS = {
    OWN: Kind("this project's board", 115_200),
    "jbd": Kind("a JBD BMS", 9600, bms=True),
    "daly": Kind("a Daly BMS", 9600, bms=True),
    "jk": Kind("a JK BMS", 115_200, bms=True),
    "lines": Kind("a sketch that prints lines", 115_200),
}
_ONLY_OUR_OWN = ("board.id", "board.hold_s", "boards", "hard_limits", "precharge", "sensors")
_SENSORS_OF_ANY = ("sensors.current.reverse", "sensors.current.offset_a")


def with_kind_defaults(user: Table) -> Table:
    """Anything in `user` may be wrong."""
    name = _kind_in(user)
    if name == OWN:
        return user
    switched = lookup(user, "board.switch_fets") is True
    # A BMS retries by itself, so only our own retries of its FETs are worth a latch.
    its_limit = {"delay_s": 2.0} | ({} if switched else {"latch_after": 0})
    defaults: Table = {
        # Without a deadline, the load does stay on while the daemon is away.
        "board": {"baud": KINDS[name].baud, "on_silence": "hold"},
        "relays": {"charge": 1 * switched, "discharge": 2 * switched, "precharge": 0},
        "faults": {"board_charge_limit": its_limit, "board_discharge_limit": its_limit},
        "balancing": {"enabled": False},
        "impedance": {"enabled": False},
    }
    if name == "lines" and lookup(user, "lines.temperatures_c") is None:
        defaults["sensors"] = {"temperature": {"kind": "none"}}
    return merged(defaults, user)


def idle_keys(user: Table) -> Iterator[str]:
    """Refuses what the kind of board would ignore, lest its author rely on it."""
    name = _kind_in(user)
    for key, value in leaves(user):
        if _is_idle(name, key, value):
            yield f'{key} has no effect with board.kind = "{name}"'


def _is_idle(name: str, key: str, value: object) -> bool:
    if key in ("board.switch_fets", "board.probes"):
        return bool(value) and not KINDS[name].bms
    if (
        name == OWN
        or key in _SENSORS_OF_ANY
        or (key, value) == ("sensors.temperature.kind", "none")
    ):
        return False
    if key in ("balancing.enabled", "impedance.enabled"):
        return bool(value)
    return any(f"{key}.".startswith(f"{table}.") for table in _ONLY_OUR_OWN)


def _kind_in(user: Table) -> str:
    name = str(lookup(user, "board.kind")).lower()
    return name if name in KINDS else OWN
