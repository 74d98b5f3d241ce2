"""A BMS's two FETs in the place of relays: which to switch, and what their state means."""

from typing import NamedTuple

from bms_daemon.devices.bms.dialect import BOTH, Report, alarms_against, fet_is_on
from bms_daemon.messages import BoardFault, Relay
from bms_daemon.settings.board import BoardSpec

TRIES = 3
SLOW_RETRY_ROUNDS = 30
"""Some boards store each write, and some turn a FET back on for current the other way."""
_FAULTS = {Relay.CHARGE: BoardFault.CHARGE_LIMIT, Relay.DISCHARGE: BoardFault.DISCHARGE_LIMIT}


class Observed(NamedTuple):
    """As the fields of a `Sample`."""

    driven: Relay
    sensed: Relay
    closed: Relay
    faults: BoardFault
    cause: str


class Fets:
    """A FET that the BMS itself turns off is never forced on: that could undo a protection."""

    def __init__(self, spec: BoardSpec) -> None:
        roles = {Relay.CHARGE: spec.relays.charge, Relay.DISCHARGE: spec.relays.discharge}
        self._ours = [fet for fet, number in roles.items() if number and spec.board.switch_fets]
        self._wanted: dict[Relay, bool] = {}
        self._rounds_waited: dict[Relay, int] = {}
        """Has the FETs that have yet to follow a command."""

    def forget(self) -> None:
        """The next report is taken as it stands."""
        self._wanted.clear()
        self._rounds_waited.clear()

    def observe(self, report: Report) -> Observed:
        driven = sensed = closed = Relay.NONE
        faults, causes = BoardFault.NONE, []
        for fet in BOTH:
            on, alarms = fet_is_on(report, fet), alarms_against(report, fet)
            wanted = self._wanted.setdefault(fet, on) if fet in self._ours else True
            if on == wanted:
                self._rounds_waited.pop(fet, None)
            elif on or fet in self._rounds_waited:
                self._rounds_waited[fet] = self._rounds_waited.get(fet, -1) + 1
            if fet in self._ours:
                driven |= fet * wanted
                closed |= fet * on
                sensed |= fet * (on or not wanted)  # one that stays off is the BMS's doing
            given_up = self._rounds_waited.get(fet, TRIES) >= TRIES
            if not on and (alarms or (wanted and given_up)):
                faults |= _FAULTS[fet]
                why = f": {', '.join(alarms)}" if alarms else ", and gives no reason"
                causes.append(f"the BMS has its {str(fet.name).lower()} FET off{why}")
        return Observed(driven, sensed, closed, faults, "; ".join(causes))

    def command(self, relays: Relay, report: Report) -> dict[Relay, bool]:
        """What to write now. Once anything is, every FET that must stay off is named too."""
        due = {}
        for fet in self._ours:
            on = fet in relays
            if on != self._wanted.get(fet):
                self._wanted[fet], self._rounds_waited[fet] = on, 0
            rounds = self._rounds_waited.get(fet)
            if rounds is None or on == fet_is_on(report, fet):
                continue
            if not on and (rounds < TRIES or rounds % SLOW_RETRY_ROUNDS == 0):
                due[fet] = False
            elif on and rounds < TRIES and not alarms_against(report, fet):
                due[fet] = True
        return due and {fet: False for fet, on in self._wanted.items() if not on} | due
