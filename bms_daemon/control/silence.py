"""What equipment may still do while the board is silent."""

from dataclasses import dataclass
from typing import NamedTuple

from bms_daemon.common.parts import Part
from bms_daemon.messages import Cause, Limit, Relay, Status
from bms_daemon.protection.readings import ONLY_WARNS, Finding
from bms_daemon.protection.rules import FaultName
from bms_daemon.settings.board import Board
from bms_daemon.settings.pack import Pack

IDLE_A = 2.0
"""A BMS counts less than this as no current."""
WAKING_C, LEAST_WAKING_A = 0.02, 3.0
LONGEST_SLEEP_S = 18 * 3600.0
"""A winter's night."""
_STOPPED = Limit(0.0, FaultName.STALE_DATA)
_LOAD = Relay.DISCHARGE | Relay.BACKUP | Relay.MAIN


class Unheard(NamedTuple):
    finding: Finding
    relays: Relay = Relay.NONE
    charge_a: Limit = _STOPPED
    discharge_a: Limit = _STOPPED


@dataclass(eq=False)
class Silence(Part):
    """The board or the BMS goes on protecting the cells, so the load rides through for a time."""

    pack: Pack
    board: Board
    may_sleep: bool

    def allows(self, last: Status | None, silent_s: float) -> Unheard:
        board, text = self.board, f"no sample for {silent_s:.0f} s"
        idle = last is None or abs(last.current_a or 0.0) < IDLE_A
        if asleep := self.may_sleep and idle:
            text += "; the BMS may be asleep, so lengthen its sleep time in the maker's app"
        if last is None or board.on_silence != "hold":
            return Unheard(Finding(text))
        riding = silent_s <= board.timeout_s + board.hold_s
        waking = asleep and silent_s <= LONGEST_SLEEP_S
        if not (riding or waking):
            return Unheard(Finding(text))
        waking_a = max(WAKING_C * self.pack.capacity_ah, LEAST_WAKING_A)
        return Unheard(
            Finding(text, value=ONLY_WARNS),
            last.relays & (_LOAD | Relay.CHARGE * waking),
            _at_most(last.charge_limit_a, waking_a, Cause.WAKING) if waking else _STOPPED,
            _at_most(last.discharge_limit_a, last.discharge_limit_a.value, Cause.RIDE_THROUGH)
            if riding
            else _at_most(last.discharge_limit_a, waking_a, Cause.WAKING),
        )


def _at_most(last: Limit, most_a: float, cause: Cause) -> Limit:
    return Limit(min(last.value, most_a), cause) if last.value else last
