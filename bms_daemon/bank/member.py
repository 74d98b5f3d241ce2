"""One string as the bank sees it: whether current can reach it, and how much may."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

from bms_daemon.bank.division import Smoothed
from bms_daemon.config.strings import StringSpec
from bms_daemon.control.limits import cautious_charge
from bms_daemon.control.own_limits import UNSTATED
from bms_daemon.messages import BoardFault, Cause, Limit, OwnLimits, Relay, Sample, Status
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
_LASTING = {*RULES} - {
    *(fault for faults in _STUCK.values() for fault in faults),
    *(fault for _, fault in _OWN_FET.values()),
    *(name for name, rule in RULES.items() if rule.spares_backup),
}
"""What the other strings cannot vouch for. They do show the voltage, which all share."""
END_SOC = 0.15
"""So near to full or empty, a BMS's own limit is taken to be for that reason, which passes."""


def limit_of(status: Status, way: Relay) -> Limit:
    return status.charge_limit_a if way is Relay.CHARGE else status.discharge_limit_a


def is_charged(spec: StringSpec, status: Status | None) -> bool:
    """Whether every cell is well clear of empty."""
    least_v = max(spec.faults.cell_undervoltage.release_v, spec.discharge.bottom_cell_v)
    cells_v = (status.cells_v or [(status.pack_v or 0.0) / spec.pack.cells]) if status else [0.0]
    return all(cell_v > least_v for cell_v in cells_v)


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
    current: Smoothed = field(default_factory=Smoothed)
    stated: OwnLimits = UNSTATED
    _left_on: set[Relay] = field(default_factory=lambda: set(BOTH))
    """What a silence would find on, such as a FET that is closed against a trip for its diode."""
    _heard: Status | None = None
    _silent_s: float = 0.0

    def heard(self, sample: Sample, status: Status) -> None:
        self.status = self._heard = status
        self.is_alive, self._silent_s = not status.stale, 0.0
        self.conducts = {way for way in _OWN_FET if self._conducts(way, sample, status)}
        self._left_on = self.conducts
        if len(self.conducts) < len(_OWN_FET):
            self._left_on = self.conducts | set(BOTH & sample.closed)
            self._left_on |= {way for way in BOTH & status.relays if self.spec.relays.can_stop(way)}
        self.stated = sample.own_limits or UNSTATED
        self.current.take(status.current_a, self.spec.pack.capacity_ah)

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
        if spec.has_command_timeout or way not in self._left_on:
            return None
        waited = self._silent_s > board.timeout_s + board.hold_s
        unguarded = not spec.device.has_fets or board.on_silence != "hold"
        if (way is Relay.CHARGE and (unguarded or not waited)) or not spec.device.has_fets:
            return Limit(0.0, FaultName.STALE_DATA)
        lasting = self._lasting(way, self._heard) if self._heard else ()
        most_a, cause = min([(self.most_a(way), Cause.UNHEARD), *lasting], key=lambda own: own[0])
        return Limit(max(most_a, 0.0), cause)

    def _lasting(self, way: Relay, last: Status) -> Iterator[tuple[float, str]]:
        """Each is worked out anew, since the last limit named only the least of its causes."""
        spec, charging = self.spec, way is Relay.CHARGE
        for fault in last.faults:
            stops = fault.level != "warning" and RULES[fault.name].stops & _STOPS[way]
            if stops and fault.name in _LASTING:
                yield 0.0, fault.name
        if known_c := [c for c in last.temperatures_c if not math.isnan(c)]:
            name, settings = ("charge", spec.charge) if charging else ("discharge", spec.discharge)
            cold, hot = (getattr(spec.faults, f"{name}_{s}temperature") for s in ("under", "over"))
            per_c = settings.max_current_a / settings.derate_span_c
            yield per_c * (min(known_c) - cold.trip_c), Cause.COLD
            yield per_c * (hot.trip_c - max(known_c)), Cause.HOT
        if charging and spec.anode.enabled and spec.pack.traits.plates:
            yield cautious_charge(spec.pack, min(known_c, default=math.nan))
        stated_a = self.stated.charge_a if charging else self.stated.discharge_a
        if stated_a is not None:
            soc = last.estimates.shown_soc
            at_end = soc is not None and (1 - soc if charging else soc) < END_SOC
            yield max(stated_a, at_end * self.most_a(way) / 2), Cause.BMS_LIMIT

    def _conducts(self, way: Relay, sample: Sample, status: Status) -> bool:
        cause, (fet_is_off, its_fault) = limit_of(status, way).cause, _OWN_FET[way]
        if self.spec.device.has_fets and fet_is_off & sample.board_faults:
            return False
        if not self.spec.relays.can_stop(way):  # so its trips stop the whole bank
            return cause != its_fault
        if status.faults and _is_stuck_against_a_trip(way, status):
            return True
        # A switch that is still closing, or closed only for its diode, must not limit the others.
        stopped = cause in RULES or cause in (Cause.RELAY_OPEN, Cause.NOT_MATCHED, Cause.SPENT)
        return bool(way & status.relays) and not stopped
