"""One string as the bank sees it: whether current can reach it, and how much may."""

from dataclasses import dataclass, field

from bms_daemon.config.strings import StringSpec
from bms_daemon.messages import BoardFault, Cause, Limit, Relay, Sample, Status
from bms_daemon.protection.rule import CHARGE, DISCHARGE
from bms_daemon.protection.rules import RULES, FaultName

BOTH = Relay.CHARGE | Relay.DISCHARGE
_OWN_FET = {
    Relay.CHARGE: (BoardFault.CHARGE_LIMIT, FaultName.BOARD_CHARGE_LIMIT),
    Relay.DISCHARGE: (BoardFault.DISCHARGE_LIMIT, FaultName.BOARD_DISCHARGE_LIMIT),
}
_STUCK = {
    Relay.CHARGE: {FaultName.CHARGE_RELAY_WELDED, FaultName.CHARGE_THROUGH_OPEN_RELAY},
    Relay.DISCHARGE: {FaultName.DISCHARGE_RELAY_WELDED, FaultName.DISCHARGE_THROUGH_OPEN_RELAY},
}
_STOPS = {Relay.CHARGE: CHARGE, Relay.DISCHARGE: DISCHARGE}
_LASTING = {Cause.COLD, Cause.HOT, Cause.BMS_LIMIT, *RULES} - {
    *(fault for _, fault in _OWN_FET.values()),
    *(name for name, rule in RULES.items() if rule.spares_backup),
}
"""What the other strings cannot vouch for. They do show the voltage, which all share."""


def limit_of(status: Status, way: Relay) -> Limit:
    return status.charge_limit_a if way is Relay.CHARGE else status.discharge_limit_a


def _is_stuck_against_a_trip(way: Relay, status: Status) -> bool:
    """Then only the bank's limit can protect it. A stuck switch alone does no harm."""
    tripped = {fault.name for fault in status.faults if fault.level != "warning"}
    others = tripped - _STUCK[way]
    return others != tripped and any(RULES[name].stops & _STOPS[way] for name in others)


@dataclass(eq=False)
class Member:
    spec: StringSpec
    status: Status | None = None
    is_alive: bool = False
    conducts: set[Relay] = field(default_factory=lambda: set(BOTH))
    """As it last reported. One that has never been heard may be on the bus."""
    _heard: Status | None = None
    _silent_s: float = 0.0

    def heard(self, sample: Sample, status: Status) -> None:
        self.status = self._heard = status
        self.is_alive, self._silent_s = not status.stale, 0.0
        self.conducts = {way for way in _OWN_FET if self._conducts(way, sample, status)}

    def silent(self, status: Status, silent_s: float) -> None:
        self.status, self.is_alive, self._silent_s = status, False, silent_s

    def most_a(self, way: Relay) -> float:
        return (self.spec.charge if way is Relay.CHARGE else self.spec.discharge).max_current_a

    def rides_a(self, way: Relay) -> float:
        """What it allows through a silence."""
        riding = self.status and way in self.conducts and way & self.status.relays
        return limit_of(self.status, way).value if self.status and riding else 0.0

    def unwatched_limit(self, way: Relay) -> Limit | None:
        """For a silent string that may still be on the bus. Its own BMS goes on protecting it."""
        spec, board = self.spec, self.spec.board
        if ride_a := self.rides_a(way):
            return Limit(ride_a, limit_of(self.status, way).cause if self.status else "")
        if spec.has_command_timeout or way not in self.conducts:
            return None
        waited = self._silent_s > board.timeout_s + board.hold_s
        unguarded = not spec.device.has_fets or board.on_silence != "hold"
        if (way is Relay.CHARGE and (unguarded or not waited)) or not spec.device.has_fets:
            return Limit(0.0, FaultName.STALE_DATA)
        last = self._heard and limit_of(self._heard, way)
        return last if last and last.cause in _LASTING else Limit(self.most_a(way), Cause.UNHEARD)

    def _conducts(self, way: Relay, sample: Sample, status: Status) -> bool:
        cause, (fet_is_off, its_fault) = limit_of(status, way).cause, _OWN_FET[way]
        if self.spec.device.has_fets and fet_is_off & sample.board_faults:
            return False
        if not self.spec.relays.can_stop(way):  # so its trips stop the whole bank
            return cause != its_fault
        if status.faults and _is_stuck_against_a_trip(way, status):
            return True
        # A switch that is still closing, or closed only for its diode, must not limit the others.
        stopped = cause in RULES or cause in (Cause.RELAY_OPEN, Cause.NOT_MATCHED)
        return bool(way & status.relays) and not stopped
