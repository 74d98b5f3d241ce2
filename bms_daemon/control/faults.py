"""Runs the fault table: delays, warnings, trips, latching and release."""

import math
from collections import deque
from dataclasses import replace
from operator import attrgetter, gt, mul
from typing import Literal

from bms_daemon.config.faults import Faults, Levels, Timing
from bms_daemon.config.schema import Config
from bms_daemon.control.contactors import Holds
from bms_daemon.control.rules import CHARGE, DISCHARGE, RULES, Rule
from bms_daemon.messages import Event, Fault, Relay
from bms_daemon.readings import Finding, Readings
from bms_daemon.state import State

LATCH_WINDOW_S = 3600.0
_CROSSINGS = (
    (
        "charge_through_open_relay",
        Relay.DISCHARGE,
        "cell_overvoltage pack_overvoltage charge_overcurrent charge_overtemperature"
        " charge_undertemperature",
    ),
    # For nothing less than this, since an empty pack must still be able to recharge.
    ("discharge_through_open_relay", Relay.CHARGE, "discharge_overcurrent"),
)
"""A current that its own relay does not stop, the other relay, and the harms that open that too."""
# Stale data has been timed by the caller already, and ends with the first fresh sample.
_AT_ONCE = Timing(delay_s=0, release_delay_s=0)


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


class _Monitor:
    """One fault. Values are signed so that larger is always worse; a finding counts as 1."""

    def __init__(self, rule: Rule, faults: Faults) -> None:
        self.rule = rule
        self.sign = -1 if rule.trips_when == "below" else 1
        self._warning, self._tripping = _Lasting(), _Lasting()
        self._clear_s: float | None = None
        self._trips_s: deque[float] = deque()
        self.fault: Fault | None = None
        self.beyond_trip = False
        self.quiet = True
        """Nothing is active or being timed."""
        self.reconfigure(faults)

    def reconfigure(self, faults: Faults) -> None:
        timing = self._timing = getattr(faults, self.rule.name, _AT_ONCE)
        levels = timing.levels if isinstance(timing, Levels) else (0.5, 0.5, 0.5)
        self.warn, self._trip, self._release = (self.sign * level for level in levels)
        if not self.rule.stops:
            self._trip = math.inf
        self._trips_s = deque(self._trips_s, maxlen=timing.latch_after)

    def update(self, readings: Readings, events: list[Event], stopped: int = 0) -> None:
        measure = self.rule.measure
        if measure is None:
            value = float(self.rule.name in readings.findings)
        else:
            value = self.sign * getattr(readings, measure)
        self.beyond_trip = value > self._trip
        if self.quiet and not value > self.warn:
            return
        if math.isnan(value):  # no news: neither trip nor release on it
            self._clear_s = None
            return
        warns = self._warning.update(value > self.warn, readings.dt_s, self._timing.delay_s)
        trips = self._tripping.update(self.beyond_trip, readings.dt_s, self._timing.delay_s)
        level = self.fault and self.fault.level
        if trips and level in (None, "warning"):
            self._raise(self._trip_level(readings.time_s, stopped), value, readings, events)
        elif warns and level is None:
            self._raise("warning", value, readings, events)
        elif level in ("warning", "tripped"):
            clear = value <= (self.warn if level == "warning" else self._release)
            self._release_when_due(clear, readings, events)
        self.quiet = not (self.fault or self._warning.elapsed_s or self._tripping.elapsed_s)

    @property
    def tripped(self) -> bool:
        return self.fault is not None and self.fault.level != "warning"

    def latch(self, time_s: float, why: str, events: list[Event]) -> None:
        if self.fault and self.fault.level == "tripped":
            self.fault = replace(self.fault, level="latched")
            events.append(Event(time_s, "trip", self.rule.name, f"{why} (latched)"))

    def unlatch(self) -> None:
        if self.fault and self.fault.level == "latched":
            self.fault = replace(self.fault, level="tripped")
            self._trips_s.clear()

    def _trip_level(self, time_s: float, stopped: int) -> Literal["tripped", "latched"]:
        # Only failed retries add up. A board that dithers at its frost limit all night, with the
        # relay open already, must not leave the pack unable to charge in the morning.
        if self._timing.latch_after > 1 and not self.rule.stops & ~stopped:
            return "tripped"
        trips_s = self._trips_s
        trips_s.append(time_s)
        often = trips_s and len(trips_s) == trips_s.maxlen and time_s - trips_s[0] < LATCH_WINDOW_S
        return "latched" if often else "tripped"

    def _raise(
        self,
        level: Literal["warning", "tripped", "latched"],
        value: float,
        readings: Readings,
        events: list[Event],
    ) -> None:
        name, (text, cell) = self.rule.name, self._finding(value, readings)
        self.fault = Fault(name, level, readings.time_s, text, cell)
        self._clear_s = None
        kind: Literal["warning", "trip"] = "warning" if level == "warning" else "trip"
        events.append(
            Event(readings.time_s, kind, name, text + " (latched)" * (level == "latched"))
        )

    def _finding(self, value: float, readings: Readings) -> Finding:
        rule = self.rule
        if rule.measure is None:
            return readings.findings[rule.name]
        text = rule.text.format(self.sign * value)
        if rule.culprit is None:
            return Finding(text)
        culprit = readings.extreme(highest=rule.culprit == "highest")
        return Finding(f"{culprit.text} {text}", culprit.cell)

    def _release_when_due(self, clear: bool, readings: Readings, events: list[Event]) -> None:
        if not clear:
            self._clear_s = None
            return
        self._clear_s = 0.0 if self._clear_s is None else self._clear_s + readings.dt_s
        if self.fault and self._clear_s >= self._timing.release_delay_s:
            events.append(Event(readings.time_s, "release", self.rule.name, "cleared"))
            self.fault = None
            self._warning.elapsed_s = self._tripping.elapsed_s = 0.0


class _Crossing:
    """Harmful current may be passing the other direction's relay, which is all that is left.

    It latches, or the relay would close again each time that the cells had relaxed.
    """

    def __init__(self, leak: _Monitor, relay: Relay, harms: list[_Monitor]) -> None:
        self.leak, self.relay, self._harms = leak, relay, harms
        self.cut = False

    def restore(self) -> None:
        self.cut = self.leak.tripped and any(harm.tripped for harm in self._harms)

    def update(self, time_s: float, events: list[Event]) -> None:
        harms = [harm for harm in self._harms if harm.tripped] if self.leak.tripped else []
        if self.leak.beyond_trip and any(harm.beyond_trip for harm in harms):
            for monitor in (*harms, self.leak):
                monitor.latch(time_s, "current still flows, so the other relay opens too", events)
            self.cut = True
        self.cut &= bool(harms)


class FaultTable:
    def __init__(self, faults: Faults) -> None:
        self._monitors = [_Monitor(rule, faults) for rule in RULES]
        self._stops = {rule.name: rule.stops for rule in RULES}
        named = {monitor.rule.name: monitor for monitor in self._monitors}
        self._crossings = [
            _Crossing(named[leak], relay, [named[harm] for harm in harms.split()])
            for leak, relay, harms in _CROSSINGS
        ]
        self._calm = False
        self.active: tuple[Fault, ...] = ()
        """Oldest first."""
        self.stopped = 0
        """What tripped faults forbid."""
        self.doubted = 0
        """What is stopped, or would be but for a delay. It may stay on, but must not start."""
        self._note_warning_levels()

    def reconfigure(self, config: Config) -> None:
        for monitor in self._monitors:
            monitor.reconfigure(config.faults)
        self._note_warning_levels()

    def state(self) -> State:
        """The latched faults, as plain JSON."""
        latched = (fault for fault in self.active if fault.level == "latched")
        return {fault.name: {"cause": fault.cause, "cell": fault.cell} for fault in latched}

    def restore(self, state: State) -> None:
        """Before the first sample. A latch holds even if what was saved of its cause is damaged."""
        for monitor in self._monitors:
            name = monitor.rule.name
            if name in state and monitor.rule.stops and name != "stale_data":
                match state[name]:
                    case {"cause": str(cause), "cell": int() | None as cell}:
                        monitor.fault = Fault(name, "latched", 0.0, cause, cell)
                    case _:
                        monitor.fault = Fault(name, "latched", 0.0, "latched before a restart")
                monitor.quiet = False
        for crossing in self._crossings:
            crossing.restore()
        self._sum_up()

    def update(self, readings: Readings, events: list[Event]) -> None:
        if self._calm and not (readings.findings or self._any_warns(readings)):
            return
        for monitor in self._monitors:
            monitor.update(readings, events, self.stopped)
        for crossing in self._crossings:
            crossing.update(readings.time_s, events)
        self._sum_up()

    def trip_stale(self, time_s: float, silent_s: float, events: list[Event]) -> None:
        """No other fault moves while there is no data."""
        finding = Finding(f"no sample for {silent_s:.0f} s")
        self._monitors[0].update(Readings(time_s, 0.0, findings={"stale_data": finding}), events)
        self._sum_up()

    def unlatch(self) -> None:
        for monitor in self._monitors:
            monitor.unlatch()
        self._sum_up()

    def holds(self) -> Holds:
        """A relay that must open names the oldest trip that stops it."""
        holds = Holds()
        for stop, relay in ((CHARGE, Relay.CHARGE), (DISCHARGE, Relay.DISCHARGE)):
            if self.stopped & stop:
                tripped = (fault.name for fault in self.active if fault.level != "warning")
                holds.open[relay] = next(name for name in tripped if self._stops[name] & stop)
            elif self.doubted & stop:
                holds.wait[relay] = "relay_open"
        for crossing in self._crossings:
            if crossing.cut:
                holds.open.setdefault(crossing.relay, crossing.leak.rule.name)
        return holds

    def _note_warning_levels(self) -> None:
        measured = [monitor for monitor in self._monitors if monitor.rule.measure]
        self._measures = attrgetter(*(str(monitor.rule.measure) for monitor in measured))
        self._signs = [monitor.sign for monitor in measured]
        self._warning_levels = [monitor.warn for monitor in measured]

    def _any_warns(self, readings: Readings) -> bool:
        """Nearly every step ends here, so it asks no monitor."""
        return any(map(gt, map(mul, self._signs, self._measures(readings)), self._warning_levels))

    def _sum_up(self) -> None:
        active = []
        self.stopped = self.doubted = 0
        for monitor in self._monitors:
            if monitor.beyond_trip:
                self.doubted |= monitor.rule.stops
            if fault := monitor.fault:
                active.append(fault)
                self.stopped |= monitor.rule.stops * (fault.level != "warning")
        self.doubted |= self.stopped
        self._calm = not self.doubted and all(monitor.quiet for monitor in self._monitors)
        self.active = tuple(sorted(active, key=lambda fault: fault.since_s))
