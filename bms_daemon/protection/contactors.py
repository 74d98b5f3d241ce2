"""All switch logic: whose wish counts, how each path closes, and whether it obeyed."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Self

from bms_daemon.common.parts import Part
from bms_daemon.messages import Cause, Event, Relay, Sample
from bms_daemon.protection.holds import Hold
from bms_daemon.protection.precharge import Precharge, Verdict
from bms_daemon.protection.readings import Finding, Findings, Readings
from bms_daemon.protection.rules import FaultName
from bms_daemon.settings import control
from bms_daemon.settings.board import Board, Relays

LEAST_OPEN_S = 2.0
_LOAD_PATH = Relay.DISCHARGE | Relay.PRECHARGE


class State(Enum):
    OPEN = auto()
    PRECHARGING = auto()
    CLOSING = auto()
    CLOSED = auto()


class _Path:
    def __init__(self, name: str, relay: Relay, precharge: Relay) -> None:
        self.name, self.relay = name, relay
        self.state = State.OPEN
        self.since_s = -math.inf
        self._wanted = {
            State.OPEN: Relay.NONE,
            State.PRECHARGING: precharge,
            State.CLOSING: precharge | relay,
            State.CLOSED: relay,
        }
        self.wanted = Relay.NONE

    def enter(self, state: State, time_s: float, why: str) -> list[Event]:
        if state is self.state:
            return []
        self.state, self.since_s, self.wanted = state, time_s, self._wanted[state]
        if state is State.CLOSING:
            return []
        return [Event(time_s, "relay", self.name, state.name.lower() + (f": {why}" if why else ""))]


@dataclass(eq=False)
class Contactors(Part):
    relays: Relays
    precharge: control.Precharge
    board: Board
    has_command_timeout: bool
    commanded: Relay = Relay.NONE
    closed: Relay = Relay.NONE
    """Those known to have closed."""
    _taking_over: bool = True
    _holds: dict[Relay, Hold] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self._precharge = Precharge(self.precharge)
        self._fitted = Relay(sum(Relay[role.upper()] for role, number in self.relays if number))
        self._charge = _Path("charge", Relay.CHARGE, Relay.NONE)
        self._discharge = _Path("discharge", Relay.DISCHARGE, Relay.PRECHARGE & self._fitted)
        backups = self._fitted & (Relay.BACKUP | Relay.BACKUP_CHARGE)
        self._paths = [self._discharge, self._charge]
        self._paths += [_Path(str(relay.name).lower(), relay, Relay.NONE) for relay in backups]

    def carry_on(self, old: Self) -> None:
        super().carry_on(old)
        self._precharge.carry_on(old._precharge)
        self._charge, self._discharge, self._paths = old._charge, old._discharge, old._paths

    def inspect(self, sample: Sample, readings: Readings) -> Findings:
        """Check that the switches had their physical effect, for the fault table to judge."""
        driven, fitted = sample.driven, self._fitted
        if driven is None:
            return {}
        on = self._discharge.state is State.PRECHARGING and Relay.PRECHARGE in driven
        on_for_s = sample.time_s - self._discharge.since_s if on else None
        found = self._precharge.inspect(sample, readings, on_for_s)
        unknown = math.isnan(readings.current_a)
        if unknown or (Relay.CHARGE in fitted and Relay.CHARGE not in driven):
            found[FaultName.CHARGE_THROUGH_OPEN_RELAY] = Finding(value=readings.charge_a)
        if unknown or (Relay.DISCHARGE in fitted and not driven & _LOAD_PATH):
            found[FaultName.DISCHARGE_THROUGH_OPEN_RELAY] = Finding(value=readings.discharge_a)
        for relay in (sample.closed ^ driven) & sample.sensed:
            if relay in Relay.CHARGE | Relay.BACKUP_CHARGE:
                stuck, welded = FaultName.CHARGE_RELAY_STUCK_OPEN, FaultName.CHARGE_RELAY_WELDED
            else:
                stuck = FaultName.DISCHARGE_RELAY_STUCK_OPEN
                welded = FaultName.DISCHARGE_RELAY_WELDED
            text = "reads open while driven" if relay in driven else "reads closed while off"
            finding = Finding(f"the {str(relay.name).lower()} relay {text}")
            found[stuck if relay in driven else welded] = finding
        return found

    def step(self, sample: Sample, wishes: Iterable[Hold]) -> list[Event]:
        """A wish to open beats one to wait. Among equals, the first names the cause."""
        holds = self._holds = {}
        for hold in wishes:
            if hold.relay not in holds or hold.opens > holds[hold.relay].opens:
                holds[hold.relay] = hold
        if self._precharge.is_resting(sample.time_s):
            resting = Hold(Relay.DISCHARGE, FaultName.PRECHARGE_LOADED, opens=False)
            holds.setdefault(Relay.DISCHARGE, resting)
        events = []
        if self._was_dropped(sample):
            cause = sample.board_fault_text or "the board gives no reason"
            events.append(Event(sample.time_s, "trip", "board_dropped_relay", cause))
        commanded = closed = 0
        for path in self._paths:
            held = holds.get(path.relay)
            if held and held.opens:
                state, why = State.OPEN, held.cause
            else:
                state, why = self._next_state(path, sample, may_start=not held)
            events += path.enter(state, sample.time_s, why)
            commanded += path.wanted
            closed += path.relay * (state is State.CLOSED)
        self._taking_over = False
        if self._discharge.state is State.CLOSED:
            self._precharge.forget()
        if (commanded, closed) != (self.commanded, self.closed):
            self.commanded, self.closed = Relay(commanded), Relay(closed)
        return events

    def stopped_by(self, relay: Relay) -> str | None:
        """None if current may flow through it."""
        if relay in self.closed:
            return None
        return self._holds[relay].cause if relay in self._holds else Cause.RELAY_OPEN

    def lose_contact(self, time_s: float) -> list[Event]:
        """The board's command timeout now decides. A relay that it holds is taken over later."""
        why = "left to the board's deadline" if self.has_command_timeout else "no longer watched"
        self._taking_over = True
        self.commanded = self.closed = Relay.NONE
        return [event for path in self._paths for event in path.enter(State.OPEN, time_s, why)]

    def _was_dropped(self, sample: Sample) -> bool:
        """The board has opened a relay, and no fault explains it."""
        if sample.driven is None or sample.driven == self.closed:
            return False
        dropped = (self._holds.get(relay) for relay in self.closed & self._fitted & ~sample.driven)
        return any(not (hold and hold.opens) for hold in dropped)

    def _next_state(self, path: _Path, sample: Sample, may_start: bool) -> tuple[State, str]:
        state, waited_s = path.state, sample.time_s - path.since_s
        if sample.driven is None or path.relay not in self._fitted:
            return (State.CLOSED if may_start else state), ""  # a permission, with no coil
        if (
            path is self._charge
            and self._discharge.state is State.PRECHARGING
            and sample.load_v is None
        ):
            return State.OPEN, "a charger's current would hide the precharge's"
        driven = path.relay in sample.driven
        if state is State.CLOSED:
            return (state, "") if driven else (State.OPEN, "the board dropped it")
        if state is State.OPEN:
            if self._taking_over and driven:
                return State.CLOSED, "taken over from the board"
            if not may_start or waited_s < LEAST_OPEN_S:
                return state, ""
            if path is self._discharge and Relay.PRECHARGE in self._fitted:
                return State.PRECHARGING, ""
            # A relay that the deadline has dropped must be commanded off once, before it obeys.
            return (state if self._taking_over else State.CLOSING), ""
        if state is State.CLOSING and driven:
            unconfirmed = path.relay in sample.sensed and path.relay not in sample.closed
            return (state if unconfirmed else State.CLOSED), ""
        if state is State.PRECHARGING and Relay.PRECHARGE in sample.driven:
            return self._after_precharge(waited_s, may_start)
        return (
            (state, "")
            if waited_s < self.board.timeout_s
            else (State.OPEN, "the board withheld it")
        )

    def _after_precharge(self, waited_s: float, may_close: bool) -> tuple[State, str]:
        verdict = self._precharge.verdict
        if verdict is Verdict.LOADED:
            return State.OPEN, "a standing load holds the load's side down"
        if verdict is Verdict.DONE and may_close:
            return State.CLOSING, ""
        if verdict is Verdict.DONE and waited_s > self.precharge.timeout_s:
            return State.OPEN, "it may not close yet"
        return State.PRECHARGING, ""
