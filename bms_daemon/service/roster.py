"""Which saved state, and which number in the history, is whose, as strings come and go.

The saved lists `roster` and `strings` have a place for each string that there has ever been.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from bms_daemon.common.state import State
from bms_daemon.config.schema import Config
from bms_daemon.outputs.history.rows import STRINGS

_BATTERY = ("pack_name", "capacity_ah")
"""What the estimators have learnt holds only while these stay the same."""


class Seat(NamedTuple):
    place: int
    state: State
    saved_at: float | None = None
    """If that was before the file's last save."""


def identities(config: Config) -> list[State]:
    names = [ids[0] for ids in config.pack.strings] or [""]
    return [
        {
            "name": name,
            "pack_name": own.pack.name,
            "capacity_ah": round(own.pack.capacity_ah, 6),
            "line": [boards, own.board.address],
        }
        for name, own, boards in zip(names, config.each, _ports(config), strict=True)
    ]


def _ports(config: Config) -> list[list[str]]:
    each, ports = config.each, config.board.ports
    if config.strings or len(each) != len(ports):
        return [own.board.ports for own in each]
    return [[port] for port in ports]


def released_roster(pack: State) -> list[State]:
    """For a file from before there was one, whose strings were all alike."""
    names = [ids[0] for ids in pack["strings"]] or [""]
    alike = {"pack_name": pack["name"], "capacity_ah": pack["capacity_ah"]}
    return [{"name": name} | alike for name in names]


class Roster:
    def __init__(self, config: Config, saved: State | None = None, saved_at: float = 0.0) -> None:
        now = identities(config)
        self._roster: list[State] = [dict(own) for own in (saved or {}).get("roster", now)]
        self._states: list[State] = list(saved["strings"]) if saved else [{} for _ in now]
        if len(self._roster) != len(self._states):
            raise ValueError("its strings do not match its roster")
        places = self._matched(now)
        self.seats = []
        for index, identity in enumerate(now):
            if index not in places:
                places[index] = self._free_place(set(places.values()))
            self.seats.append(self._seat(places[index], identity, saved_at))
        for place, entry in enumerate(self._roster):
            if place not in places.values():
                entry.setdefault("left_at", saved_at)

    def state(self, strings: Sequence[State]) -> State:
        """With those that have left, in case they come back."""
        states = list(self._states)
        for seat, own in zip(self.seats, strings, strict=True):
            states[seat.place] = own
        return {"roster": self._roster, "strings": states}

    def _matched(self, now: list[State]) -> dict[int, int]:
        """By name. Failing that it was renamed, or it was the only pack and had no name."""

        def lone(new: State, old: State) -> bool:
            return "left_at" not in old and not (new["name"] and old["name"])

        def same(*keys: str) -> Callable[[State, State], bool]:
            return lambda new, old: all(new[key] == old.get(key) for key in keys)

        rules: list[Callable[[State, State], bool]] = [
            lambda new, old: same("name")(new, old) and bool(new["name"]),
            lambda new, old: "left_at" not in old and same("line", "capacity_ah")(new, old),
            lambda new, old: lone(new, old) and same("capacity_ah")(new, old),
            lambda new, old: "left_at" not in old and same("line")(new, old),
            lone,
        ]
        places: dict[int, int] = {}
        for rule in rules:
            for index, new in enumerate(now):
                free = (p for p, old in enumerate(self._roster) if p not in places.values())
                found = next((place for place in free if rule(new, self._roster[place])), None)
                if index not in places and found is not None:
                    places[index] = found
        return places

    def _free_place(self, taken: set[int]) -> int:
        if len(self._roster) < STRINGS:
            self._roster.append({})
            self._states.append({})
            return len(self._roster) - 1
        place = min(set(range(STRINGS)) - taken)
        self._roster[place], self._states[place] = {}, {}
        return place

    def _seat(self, place: int, identity: State, saved_at: float) -> Seat:
        """Latches always stay. What was learnt is set aside, lest the change be a slip."""
        entry, state = self._roster[place], self._states[place]
        former, left_at = entry.get("former"), entry.get("left_at")
        if entry and any(entry[key] != identity[key] for key in _BATTERY):
            latches = {key: part for key, part in state.items() if key == "latched"}
            aside = {key: entry[key] for key in _BATTERY} | {"state": state}
            aside["left_at"] = saved_at if left_at is None else left_at
            is_back = former and all(former[key] == identity[key] for key in _BATTERY)
            state = (former["state"] if former and is_back else {}) | latches
            former, left_at = aside, former["left_at"] if former and is_back else None
        self._roster[place] = identity | ({"former": former} if former else {})
        return Seat(place, state, left_at)
