"""Runs the fault table: delays, warnings, trips, latching and release."""

import math
from collections import deque
from dataclasses import dataclass, field, replace
from functools import reduce
from operator import attrgetter, gt, mul, or_
from typing import Literal, Self

from bms_daemon.common.parts import Part
from bms_daemon.common.state import State
from bms_daemon.messages import Cause, Event, Fault, Relay
from bms_daemon.protection.holds import Hold
from bms_daemon.protection.readings import ONLY_WARNS, Finding, Findings, Readings
from bms_daemon.protection.rule import CHARGE, DISCHARGE, Urgency
from bms_daemon.protection.rules import FaultName
from bms_daemon.settings.board import Relays
from bms_daemon.settings.faults import Faults, Levels, Timing

LATCH_WINDOW_S = 3600.0
_AT_ONCE = Timing(delay_s=0, release_delay_s=0)
_RELAYS = {CHARGE: Relay.CHARGE, DISCHARGE: Relay.DISCHARGE}
_BACKUP_RELAYS = {CHARGE: Relay.BACKUP_CHARGE, DISCHARGE: Relay.BACKUP}


class _Lasting:
    """Tells when a condition has lasted for a delay.

    Time within the level is forgiven at half speed, so a reading that flickers across it still
    adds up. One sample alone never passes a delay above zero, however long the step.
    """

    def __init__(self) -> None:
        self.elapsed_s = 0.0

    def update(self, holds: bool, dt_s: float, delay_s: float) -> bool:
        if not holds:
            self.elapsed_s = max(0.0, self.elapsed_s - dt_s / 2)
            return False
        self.elapsed_s += dt_s if self.elapsed_s else min(dt_s, delay_s)
        return self.elapsed_s > delay_s or delay_s == 0


@dataclass(eq=False)
class _Monitor(Part):
    """One fault. Values are signed so that larger is always worse; a plain finding counts as 1."""

    name: FaultName
    timing: Timing
    fault: Fault | None = None
    spares_backup: bool = False
    beyond_trip: bool = False
    _value: float = -math.inf
    quiet: bool = True
    """Nothing is active or being timed."""
    _warning: _Lasting = field(default_factory=_Lasting)
    _tripping: _Lasting = field(default_factory=_Lasting)
    _clear_s: float | None = None
    _trips_s: deque[float] = field(default_factory=deque)

    def __post_init__(self) -> None:
        rule = self.rule = self.name.rule
        self.field = rule.measure.field if rule.measure else None
        self.sign = -1 if rule.measure and rule.measure.below else 1
        levels = self.timing.levels if isinstance(self.timing, Levels) else (0.0, ONLY_WARNS, 0.0)
        self.warn, self._trip, self._release = (self.sign * level for level in levels)
        if not rule.stops:
            self._trip = math.inf

    @property
    def tripped(self) -> bool:
        return self.fault is not None and self.fault.level != "warning"

    def update(self, readings: Readings, finding: Finding | None, stopped: int) -> Event | None:
        if self.field:
            value = self.sign * getattr(readings, self.field)
        else:
            value = finding.value if finding else 0.0
        self.beyond_trip = value > self._trip
        if self.quiet and not value > self.warn:
            return None
        if math.isnan(value):  # no news: neither trip nor release on it
            self._clear_s = None
            return None
        self._value = value
        warns = self._warning.update(value > self.warn, readings.dt_s, self.timing.delay_s)
        trips = self._tripping.update(self.beyond_trip, readings.dt_s, self.timing.delay_s)
        level, event = self.fault and self.fault.level, None
        if trips and level in (None, "warning"):
            event = self._raise(
                self._trip_level(readings.time_s, stopped), value, readings, finding
            )
        elif warns and level is None:
            event = self._raise("warning", value, readings, finding)
        elif level in ("warning", "tripped"):
            clear = value <= (self.warn if level == "warning" else self._release)
            event = self._release_when_due(clear, readings)
        self.quiet = not (self.fault or self._warning.elapsed_s or self._tripping.elapsed_s)
        return event

    def holds(self) -> list[Hold]:
        """While it has tripped."""
        rule, urgency, excess = self.rule, self.rule.urgency, -math.inf
        if rule.measure and rule.measure.unit == "v":
            excess = (self._value - self._trip) / (self._trip - self._release)
        if self.fault and self.fault.level == "latched" and rule.stops & DISCHARGE:
            urgency = Urgency.AT_ONCE  # the load is off anyway, and must not be tried again
        stopped = (relay for way, relay in _RELAYS.items() if rule.stops & way)
        return [Hold(relay, self.name, True, urgency, excess) for relay in stopped]

    def latch(self, time_s: float, why: str) -> Event | None:
        if not (self.fault and self.fault.level == "tripped"):
            return None
        self.fault = replace(self.fault, level="latched")
        return Event(time_s, "trip", self.name, f"{why} (latched)")

    def unlatch(self) -> None:
        if self.fault and self.fault.level == "latched":
            self.fault = replace(self.fault, level="tripped")
            self._trips_s.clear()

    def restore(self, saved: object) -> None:
        """A latch holds even if what was saved of its cause is damaged."""
        match saved:
            case {"cause": str(cause), "cell": int() | None as cell, **more}:
                self.fault = Fault(self.name, "latched", 0.0, cause, cell)
                self.spares_backup = more.get("spares_backup") is True
            case _:
                self.fault = Fault(self.name, "latched", 0.0, "latched before a restart")
        self.spares_backup |= self.rule.spares_backup
        self.quiet = False

    def _trip_level(self, time_s: float, stopped: int) -> Literal["tripped", "latched"]:
        # Only failed retries add up. A board that dithers at its frost limit all night, with the
        # relay open already, must not leave the pack unable to charge in the morning.
        count = self.timing.latch_after
        if count > 1 and not self.rule.stops & ~stopped:
            return "tripped"
        trips_s = self._trips_s = deque([*self._trips_s, time_s], maxlen=count)
        often = trips_s and len(trips_s) == count and time_s - trips_s[0] < LATCH_WINDOW_S
        return "latched" if often else "tripped"

    def _raise(
        self,
        level: Literal["warning", "tripped", "latched"],
        value: float,
        readings: Readings,
        finding: Finding | None,
    ) -> Event:
        text, cell, _, spares_backup = finding or Finding()
        if measure := self.rule.measure:
            text = measure.text.format(self.sign * value)
            if measure.culprit:
                culprit, cell, *_ = readings.extreme(highest=measure.culprit == "highest")
                text = f"{culprit} {text}"
        self.fault = Fault(self.name, level, readings.time_s, text, cell)
        self.spares_backup, self._clear_s = spares_backup or self.rule.spares_backup, None
        kind: Literal["warning", "trip"] = "warning" if level == "warning" else "trip"
        return Event(readings.time_s, kind, self.name, text + " (latched)" * (level == "latched"))

    def _release_when_due(self, clear: bool, readings: Readings) -> Event | None:
        if not clear:
            self._clear_s = None
            return None
        self._clear_s = 0.0 if self._clear_s is None else self._clear_s + readings.dt_s
        if self._clear_s < self.timing.release_delay_s:
            return None
        self.fault = None
        self._warning.elapsed_s = self._tripping.elapsed_s = 0.0
        return Event(readings.time_s, "release", self.name, "cleared")


@dataclass(eq=False)
class FaultTable(Part):
    faults: Faults
    relays: Relays
    active: tuple[Fault, ...] = ()
    """Oldest first."""
    doubted: int = 0
    """What is stopped, or would be but for a delay. It may stay on, but must not start."""
    trips: tuple[Hold, ...] = ()
    """The switches that must open, each for the oldest trip first."""
    doubts: tuple[Hold, ...] = ()
    backup_trips: tuple[Fault, ...] = ()
    """The trips that a backup must heed too."""
    latched_relays: Relay = Relay.NONE
    """Those that stay open until a person has looked."""
    _stopped: int = 0
    _crossed: int = 0
    """Directions in which harmful current has been found to pass the other direction's switch."""
    _calm: bool = False

    def __post_init__(self) -> None:
        monitors = [_Monitor(name, getattr(self.faults, name, _AT_ONCE)) for name in FaultName]
        self._monitors = {monitor.name: monitor for monitor in monitors}
        self._leaks = [monitor for monitor in monitors if monitor.rule.leak]
        measured = [monitor for monitor in monitors if monitor.field]
        self._measures = attrgetter(*(str(monitor.field) for monitor in measured))
        self._signs = [monitor.sign for monitor in measured]
        self._warning_levels = [monitor.warn for monitor in measured]

    def carry_on(self, old: Self) -> None:
        super().carry_on(old)
        for name, monitor in self._monitors.items():
            monitor.carry_on(old._monitors[name])

    def state(self) -> State:
        """The latched faults, as plain JSON."""
        return {
            name: {"cause": fault.cause, "cell": fault.cell, "spares_backup": monitor.spares_backup}
            for name, monitor in self._monitors.items()
            if (fault := monitor.fault) and fault.level == "latched"
        }

    def restore(self, state: State) -> None:
        """Before the first sample."""
        for name, monitor in self._monitors.items():
            if name in state and monitor.rule.table:
                monitor.restore(state[name])
        self._crossed = sum(leak.rule.leak for leak in self._leaks if self._harms_of(leak))
        self._sum_up()

    def update(self, readings: Readings, findings: Findings) -> list[Event]:
        # Nearly every step ends here, so it asks no monitor.
        signed = map(mul, self._signs, self._measures(readings))
        if self._calm and not (findings or any(map(gt, signed, self._warning_levels))):
            return []
        events = [
            monitor.update(readings, findings.get(name), self._stopped)
            for name, monitor in self._monitors.items()
        ]
        for leak in self._leaks:
            events += self._cross(leak, readings.time_s)
        self._sum_up()
        return list(filter(None, events))

    def trip_stale(self, time_s: float, finding: Finding) -> list[Event]:
        """No other fault moves while there is no data."""
        event = self._monitors[FaultName.STALE_DATA].update(Readings(time_s, 0.0), finding, 0)
        self._sum_up()
        return [event] if event else []

    def unlatch(self) -> None:
        for monitor in self._monitors.values():
            monitor.unlatch()
        self._sum_up()

    def _harms_of(self, leak: _Monitor) -> list[_Monitor]:
        if not leak.tripped:
            return []
        harms = [m for m in self._monitors.values() if m.rule.harm == leak.rule.leak and m.tripped]
        if self.relays.wiring == "separate":
            return harms
        # The other one-way switch cannot stop this current, unless the sensor has its sign wrong.
        return [harm for harm in harms if harm.rule.measure and harm.rule.measure.unit == "a"]

    def _cross(self, leak: _Monitor, time_s: float) -> list[Event | None]:
        """Harmful current may be passing the other direction's switch, which is all that is left.

        It latches, or that switch would close again each time that the cells had relaxed.
        """
        harms = self._harms_of(leak)
        if not harms:
            self._crossed &= ~leak.rule.leak
        elif leak.beyond_trip and any(harm.beyond_trip for harm in harms):
            self._crossed |= leak.rule.leak
            why = "current still flows, so the other switch opens too"
            return [monitor.latch(time_s, why) for monitor in (*harms, leak)]
        return []

    def _relays_stopped_by(self, monitor: _Monitor) -> int:
        stops = CHARGE | DISCHARGE if self._crossed & monitor.rule.leak else monitor.rule.stops
        tables = (_RELAYS,) if monitor.spares_backup else (_RELAYS, _BACKUP_RELAYS)
        return sum(relay for table in tables for way, relay in table.items() if stops & way)

    def _sum_up(self) -> None:
        monitors = self._monitors.values()
        raised = [(monitor.fault, monitor) for monitor in monitors if monitor.fault]
        raised.sort(key=lambda pair: pair[0].since_s)
        tripped = [(fault, monitor) for fault, monitor in raised if monitor.tripped]
        self.active = tuple([fault for fault, _ in raised])
        self.backup_trips = tuple([fault for fault, own in tripped if not own.spares_backup])
        self._stopped = self.doubted = 0
        holds = []
        latched = (monitor for fault, monitor in tripped if fault.level == "latched")
        self.latched_relays = Relay(reduce(or_, map(self._relays_stopped_by, latched), 0))
        for _, monitor in tripped:
            self._stopped |= monitor.rule.stops
            holds += monitor.holds()
        for leak in self._leaks:
            if self._crossed & leak.rule.leak:
                holds.append(Hold(_RELAYS[CHARGE + DISCHARGE - leak.rule.leak], leak.name))
        for monitor in monitors:
            if monitor.beyond_trip:
                self.doubted |= monitor.rule.stops
        self.doubted |= self._stopped
        doubted = [relay for way, relay in _RELAYS.items() if self.doubted & way]
        self.trips = tuple(holds)
        self.doubts = tuple([Hold(relay, Cause.RELAY_OPEN, opens=False) for relay in doubted])
        self._calm = not self.doubted and all(monitor.quiet for monitor in monitors)
