"""Each path's relay: closing it, with precharge where there is one, and checking its effect."""

import math
from dataclasses import dataclass, field
from enum import Enum, auto

from bms_daemon.config.kinds import OWN
from bms_daemon.config.schema import Config
from bms_daemon.control.precharge import Precharge, Verdict
from bms_daemon.messages import Event, Relay, Sample
from bms_daemon.readings import Finding, Readings

LEAST_OPEN_S = 2.0
_LOAD_PATH = Relay.DISCHARGE | Relay.PRECHARGE


@dataclass(slots=True)
class Holds:
    """What keeps each relay off in this step, and why."""

    open: dict[Relay, str] = field(default_factory=dict)
    wait: dict[Relay, str] = field(default_factory=dict)
    """These may stay closed, but must not close."""

    def cause(self, relay: Relay) -> str:
        return self.open.get(relay) or self.wait.get(relay) or "relay_open"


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

    def enter(self, state: State, time_s: float, events: list[Event], why: str = "") -> None:
        if state is self.state:
            return
        self.state, self.since_s, self.wanted = state, time_s, self._wanted[state]
        if state is not State.CLOSING:
            text = state.name.lower() + (f": {why}" if why else "")
            events.append(Event(time_s, "relay", self.name, text))


class Contactors:
    def __init__(self, config: Config) -> None:
        self._precharge = Precharge(config.precharge)
        self._patience_s = config.board.timeout_s
        has_deadline = config.board.kind == OWN
        self._when_lost = "left to the board's deadline" if has_deadline else "no longer watched"
        self._fitted = Relay(sum(Relay[role.upper()] for role, number in config.relays if number))
        self._charge = _Path("charge", Relay.CHARGE, Relay.NONE)
        self._discharge = _Path("discharge", Relay.DISCHARGE, Relay.PRECHARGE & self._fitted)
        backups = self._fitted & (Relay.BACKUP | Relay.BACKUP_CHARGE)
        self._paths = [self._discharge, self._charge]
        self._paths += [_Path(str(relay.name).lower(), relay, Relay.NONE) for relay in backups]
        self._taking_over = True
        self.relays = Relay.NONE
        """Those to be driven."""
        self.closed = Relay.NONE
        """Those known to have closed."""

    def reconfigure(self, config: Config) -> None:
        self._precharge.settings = config.precharge

    def inspect(self, sample: Sample, readings: Readings) -> None:
        """Check that the relays had their physical effect, for the fault table to judge."""
        driven, fitted = sample.driven, self._fitted
        if driven is None:
            return
        charge_off = Relay.CHARGE in fitted and Relay.CHARGE not in driven
        load_off = Relay.DISCHARGE in fitted and not driven & _LOAD_PATH
        readings.charge_while_open_a = readings.charge_a * charge_off
        readings.discharge_while_open_a = readings.discharge_a * load_off
        for relay in (sample.closed ^ driven) & sample.sensed:
            path = "charge" if relay in Relay.CHARGE | Relay.BACKUP_CHARGE else "discharge"
            if relay in driven:
                name, text = f"{path}_relay_stuck_open", "reads open while driven"
            else:
                name, text = f"{path}_relay_welded", "reads closed while off"
            readings.findings[name] = Finding(f"the {str(relay.name).lower()} relay {text}")
        on = self._discharge.state is State.PRECHARGING and Relay.PRECHARGE in driven
        on_for_s = sample.time_s - self._discharge.since_s if on else None
        self._precharge.inspect(sample, readings, on_for_s)

    def step(self, sample: Sample, holds: Holds, events: list[Event]) -> None:
        if self._precharge.is_resting(sample.time_s):
            holds.wait.setdefault(Relay.DISCHARGE, "precharge_loaded")
        if self._was_dropped(sample, holds):
            cause = sample.board_fault_text or "the board gives no reason"
            events.append(Event(sample.time_s, "trip", "board_dropped_relay", cause))
        relays = closed = 0
        for path in self._paths:
            if why := holds.open.get(path.relay):
                state = State.OPEN
            else:
                state, why = self._next_state(path, sample, path.relay not in holds.wait)
            path.enter(state, sample.time_s, events, why)
            relays += path.wanted
            closed += path.relay * (state is State.CLOSED)
        self._taking_over = False
        if self._discharge.state is State.CLOSED:
            self._precharge.forget()
        if (relays, closed) != (self.relays, self.closed):
            self.relays, self.closed = Relay(relays), Relay(closed)

    def lose_contact(self, time_s: float, events: list[Event]) -> None:
        """The board's deadline now decides. A relay that it holds is taken over later."""
        for path in self._paths:
            path.enter(State.OPEN, time_s, events, self._when_lost)
        self._taking_over = True
        self.relays = self.closed = Relay.NONE

    def _was_dropped(self, sample: Sample, holds: Holds) -> bool:
        """The board has opened a relay, and no fault explains it."""
        if sample.driven is None or sample.driven == self.closed:
            return False
        return any(relay not in holds.open for relay in self.closed & self._fitted & ~sample.driven)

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
        return (state, "") if waited_s < self._patience_s else (State.OPEN, "the board withheld it")

    def _after_precharge(self, waited_s: float, may_close: bool) -> tuple[State, str]:
        verdict = self._precharge.verdict
        if verdict is Verdict.LOADED:
            return State.OPEN, "a standing load holds the load's side down"
        if verdict is Verdict.DONE and may_close:
            return State.CLOSING, ""
        if verdict is Verdict.DONE and waited_s > self._precharge.settings.timeout_s:
            return State.OPEN, "it may not close yet"
        return State.PRECHARGING, ""
