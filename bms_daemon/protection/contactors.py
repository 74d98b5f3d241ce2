"""All switch logic: whose wish counts, how each path closes, and whether it obeyed."""

import math
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Self

from bms_daemon.common.parts import Part
from bms_daemon.messages import Cause, Event, Relay, Sample
from bms_daemon.protection.holds import Hold
from bms_daemon.protection.one_port import WAYS, BodyDiode, MainContactor
from bms_daemon.protection.precharge import Precharge, Verdict
from bms_daemon.protection.readings import ONLY_WARNS, Finding, Findings, Readings
from bms_daemon.protection.rule import Urgency
from bms_daemon.protection.rules import RULES, FaultName
from bms_daemon.settings import control
from bms_daemon.settings.board import Board, Relays
from bms_daemon.settings.faults import Faults

LEAST_OPEN_S = 2.0
IDLE_A, LIVE_SHARE = 0.5, 0.9
_OTHER = {Relay.CHARGE: Relay.DISCHARGE, Relay.DISCHARGE: Relay.CHARGE}
_LEAKS = {
    Relay.CHARGE: FaultName.CHARGE_THROUGH_OPEN_RELAY,
    Relay.DISCHARGE: FaultName.DISCHARGE_THROUGH_OPEN_RELAY,
}


class State(Enum):
    OPEN = auto()
    PRECHARGING = auto()
    CLOSING = auto()
    CLOSED = auto()


class _Path:
    def __init__(self, relay: Relay, precharge: Relay, has_switch: bool) -> None:
        self._has_switch = has_switch
        self.name, self.relay = str(relay.name).lower(), relay
        self.precharge, self.conducting = precharge, precharge | relay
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
        if state is State.CLOSING or not self._has_switch:
            return []
        return [Event(time_s, "relay", self.name, state.name.lower() + (f": {why}" if why else ""))]


@dataclass(eq=False)
class Contactors(Part):
    relays: Relays
    precharge: control.Precharge
    faults: Faults
    board: Board
    has_command_timeout: bool
    hands_over: bool
    commanded: Relay = Relay.NONE
    closed: Relay = Relay.NONE
    """Those known to have closed."""
    _taking_over: bool = True
    _holds: dict[Relay, Hold] = field(default_factory=dict)
    _paths: dict[Relay, _Path] = field(default_factory=dict)
    _diodes: dict[Relay, BodyDiode] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self._is_settled, self._all_driven = False, Relay.NONE
        self._precharge, self._main = Precharge(self.precharge), MainContactor(self.faults)
        fitted = self._fitted = Relay(sum(self.relays.numbers))
        self._feeder = Relay.MAIN if self.relays.main else Relay.DISCHARGE
        """The switch that the load is precharged for."""
        backups = fitted & (Relay.BACKUP | Relay.BACKUP_CHARGE)
        for relay in (self._feeder, Relay.DISCHARGE, Relay.CHARGE, *backups):
            precharge = fitted & Relay.PRECHARGE * (relay is self._feeder)
            self._paths[relay] = _Path(relay, precharge, relay in fitted)
        if self.relays.wiring == "one-way":
            self._diodes = {way: BodyDiode() for way in WAYS if way in fitted}

    def carry_on(self, old: Self) -> None:
        super().carry_on(old)
        self._precharge.carry_on(old._precharge)
        self._main.carry_on(old._main)

    def inspect(self, sample: Sample, readings: Readings) -> Findings:
        """Check that the switches had their physical effect, for the fault table to judge."""
        if (driven := sample.driven) is None:
            return {}
        is_obeyed = driven == self._all_driven and sample.closed == driven & sample.sensed
        if self._is_settled and is_obeyed and not math.isnan(readings.current_a):
            return {}
        feeder = self._paths[self._feeder]
        on = feeder.state is State.PRECHARGING and Relay.PRECHARGE in driven
        on_for_s = sample.time_s - feeder.since_s if on else None
        found = self._precharge.inspect(sample, readings, on_for_s)
        unknown = math.isnan(readings.current_a)
        # Behind an open main contactor, a dead DC link shows that a current is the sensor's offset.
        is_apart = self._feeder is Relay.MAIN and _is_dead(sample.load_v, readings.pack_v)
        for way, leak in _LEAKS.items():
            if unknown or (self.blocks(way, driven) and not is_apart):
                found[leak] = Finding(value=readings.flow_a(way))
        hold = self._holds.get(Relay.CHARGE)
        if hold and hold.opens and hold.cause in RULES and not self.blocks(Relay.CHARGE, driven):
            found[FaultName.CHARGE_LIMIT_IGNORED] = Finding(value=readings.charge_a)
        if sample.closed != driven:
            found |= self._disobedient(sample, driven, readings)
        return found

    def step(self, sample: Sample, readings: Readings, wishes: list[Hold]) -> list[Event]:
        # Nearly every step ends here: all is closed, and nothing wants it otherwise.
        if self._is_settled and not wishes and sample.driven in (None, self._all_driven):
            return []
        # 1. A wish to open beats one to wait. Among equals, the first names the cause.
        if self._precharge.is_resting(sample.time_s):
            wishes = [*wishes, Hold(Relay.DISCHARGE, FaultName.PRECHARGE_LOADED, opens=False)]
        holds = self._holds = {}
        for hold in wishes:
            if hold.relay not in holds or hold.opens > holds[hold.relay].opens:
                holds[hold.relay] = hold
        # 2. On one port, the other direction has a say.
        if self._feeder is Relay.MAIN:
            is_on = self._paths[Relay.MAIN].state is not State.OPEN or (
                self._taking_over and Relay.MAIN in (sample.driven or Relay.NONE)
            )
            if main := self._main.hold(wishes, is_on, sample, readings):
                holds[Relay.MAIN] = main
        for way, diode in self._diodes.items():
            may_close = _may_spare(way, wishes) and _OTHER[way] in self.closed
            passing_a = readings.flow_a(_OTHER[way])
            diode.step(passing_a, self.relays.diode_a, readings.dt_s, may_close, way in self.closed)
        # 3. Each path opens, or goes on closing.
        events = []
        if self._was_dropped(sample):
            cause = sample.board_fault_text or "the board gives no reason"
            events.append(Event(sample.time_s, "trip", "board_dropped_relay", cause))
        commanded = closed = 0
        for relay, path in self._paths.items():
            held = None if self._is_spared(relay) else holds.get(relay)
            if held and held.opens:
                state, why = State.OPEN, held.cause
            else:
                state, why = self._next_state(path, sample, may_start=not held)
            events += path.enter(state, sample.time_s, why)
            commanded += path.wanted
            closed += relay * (state is State.CLOSED)
            if relay is Relay.MAIN and state is not State.CLOSED:
                cause = held.cause if held else Cause.RELAY_OPEN
                holds |= {w: Hold(w, cause) for w in WAYS if not (w in holds and holds[w].opens)}
        self._taking_over = False
        if closed & self._feeder.value:
            self._precharge.forget()
        if (commanded, closed) != (self.commanded, self.closed):
            self.commanded, self.closed = Relay(commanded), Relay(closed)
        all_closed = all(path.state is State.CLOSED for path in self._paths.values())
        self._is_settled = all_closed and not wishes
        if self._is_settled:
            self._diodes = {way: BodyDiode() for way in self._diodes}
        self._all_driven = self.closed & self._fitted
        return events

    def stopped_by(self, way: Relay) -> str | None:
        """None if current may flow that way."""
        if self._is_settled:
            return None
        hold = self._holds.get(way)
        if self._paths[way].state is State.CLOSED and not (hold and self._is_spared(way)):
            return None
        return hold.cause if hold else Cause.RELAY_OPEN

    def diode_limit_a(self, way: Relay) -> float:
        """The most that may flow that way through the other switch. A BMS minds its own FETs."""
        diode = None if self._is_settled else self._diodes.get(_OTHER[way])
        overheats = diode and diode.overheats and self.has_command_timeout
        return self.relays.diode_a if overheats else math.inf

    def blocks(self, way: Relay, driven: Relay) -> bool:
        """Whether a switch that is off should be stopping current that way."""
        switch = self._feeder if self._feeder is Relay.MAIN else way
        return switch in self._fitted and not driven & self._paths[switch].conducting

    def lose_contact(self, time_s: float) -> list[Event]:
        """The board's command timeout now decides. A relay that it holds is taken over later."""
        why = "left to the command timeout" if self.has_command_timeout else "no longer watched"
        self._taking_over, self._is_settled = True, False
        self.commanded = self.closed = Relay.NONE
        self._diodes = {way: BodyDiode() for way in self._diodes}
        paths = self._paths.values()
        return [event for path in paths for event in path.enter(State.OPEN, time_s, why)]

    def _is_spared(self, relay: Relay) -> bool:
        return relay in self._diodes and self._diodes[relay].spared

    def _disobedient(self, sample: Sample, driven: Relay, readings: Readings) -> Findings:
        found: Findings = {}
        for relay in (sample.closed ^ driven) & sample.sensed:
            if relay in Relay.CHARGE | Relay.BACKUP_CHARGE:
                stuck, welded = FaultName.CHARGE_RELAY_STUCK_OPEN, FaultName.CHARGE_RELAY_WELDED
            else:
                stuck = FaultName.DISCHARGE_RELAY_STUCK_OPEN
                welded = FaultName.DISCHARGE_RELAY_WELDED
            name = f"the {str(relay.name).lower()} switch"
            if relay in driven:
                if relay is self._feeder and self._is_feeding(sample, readings):
                    text = f"{name} conducts, but its contact reads open"
                    found.setdefault(stuck, Finding(text, value=ONLY_WARNS))
                else:
                    found[stuck] = Finding(f"{name} reads open while driven")
            elif relay is Relay.PRECHARGE and self._feeder in self.closed:  # which bridges it
                found[welded] = Finding(f"{name} reads closed while off", value=ONLY_WARNS)
            # Some BMSs spare their diodes by themselves.
            elif not (relay in self._diodes and readings.flow_a(_OTHER[relay]) > IDLE_A):
                found[welded] = Finding(f"{name} reads closed while off")
        return found

    def _is_feeding(self, sample: Sample, readings: Readings) -> bool:
        """By the current or, where nothing else can be holding it up, by the DC link."""
        if self._feeder not in self.closed:
            return False
        is_live = (sample.load_v or 0.0) > LIVE_SHARE * readings.pack_v and not self.hands_over
        return is_live or readings.discharge_a > self.faults.discharge_through_open_relay.trip_a

    def _was_dropped(self, sample: Sample) -> bool:
        """The board has opened a relay, and no fault explains it."""
        if sample.driven is None or sample.driven == self.closed:
            return False
        dropped = (self._holds.get(relay) for relay in self.closed & self._fitted & ~sample.driven)
        return any(not (hold and hold.opens) for hold in dropped)

    def _next_state(self, path: _Path, sample: Sample, may_start: bool) -> tuple[State, str]:
        state, waited_s = path.state, sample.time_s - path.since_s
        if sample.driven is None or path.relay not in self._fitted:
            # A permission, with no coil. Behind a contactor that is taken over, it is in use.
            in_use = self._taking_over and Relay.MAIN in (sample.driven or Relay.NONE)
            return (State.CLOSED if may_start or in_use else state), ""
        if (
            path.relay is Relay.CHARGE
            and self._paths[Relay.DISCHARGE].state is State.PRECHARGING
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
            if path.precharge and not self._is_spared(path.relay):  # or the link is live already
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
            return State.OPEN, "a parasitic load holds the DC link down"
        if verdict is Verdict.DONE and may_close:
            return State.CLOSING, ""
        if verdict is Verdict.DONE and waited_s > self.precharge.timeout_s:
            return State.OPEN, "it may not close yet"
        return State.PRECHARGING, ""


def _may_spare(way: Relay, wishes: list[Hold]) -> bool:
    """Not against a fault of the switches, a voltage past its trip, or trips in both ways."""
    trips = (hold for hold in wishes if hold.opens)
    return all(h.relay is way and h.urgency < Urgency.AT_ONCE and h.excess <= 0 for h in trips)


def _is_dead(link_v: float | None, pack_v: float) -> bool:
    return link_v is not None and link_v < LIVE_SHARE * pack_v
