"""Which strings in parallel may be on the bus. Those of unlike voltage are never joined."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Self

from bms_daemon.bank.member import is_charged
from bms_daemon.common.parts import Part
from bms_daemon.config.strings import StringSpec
from bms_daemon.messages import Cause, Relay, Sample, Status
from bms_daemon.protection.rules import RULES, FaultName

STARVED_S = 10.0
"""How long the load must have gone short before the bus is handed to another string."""
STARVED_SHARE, SPARE_SHARE = 0.25, 0.02
"""Of a string's maximum: it is spent once its limit is under the first, and all in use but the
second."""
HANDOVER_S = 60.0
TURN_S = 600.0
"""A string that has stood aside does not displace another for this long."""


@dataclass(slots=True)
class _String:
    spec: StringSpec
    status: Status | None = None
    bus_v: float | None = None
    """Its voltage while it is, or may still be, connected; NaN, which matches none, if unknown."""
    is_stuck: bool = False
    """A switch of it conducts although it is off."""
    unlike_heir: bool = False
    displaced_s: float = -math.inf

    @property
    def is_fixed(self) -> bool:
        """The daemon has no switch in it."""
        return not self.spec.relays.numbers

    @property
    def off_after_s(self) -> float:
        board = self.spec.board
        hold_s = board.hold_s * (board.on_silence == "hold")
        return board.timeout_s + hold_s if self.spec.has_command_timeout else math.inf


@dataclass(eq=False)
class Joining(Part):
    """If the connected strings cannot feed the load and one that could does not match them, they
    stand aside. It connects only once they have been seen to open."""

    specs: Sequence[StringSpec]
    _strings: list[_String] = field(default_factory=list)
    _time_s: float = 0.0
    _starved_s: float = 0.0
    _heir_until_s: float = 0.0
    _heir: _String | None = None
    """The string that the bus is being handed to."""

    def __post_init__(self) -> None:
        self._strings = [_String(spec) for spec in self.specs]
        # Joining across this drives at most half of a string's maximum current.
        self._join_v = min(
            min(s.charge.max_current_a, s.discharge.max_current_a)
            / 2
            * s.pack.cells
            * s.resistance_ohm
            for s in self.specs
        )

    def carry_on(self, old: Self) -> None:
        super().carry_on(old)
        for string, spec in zip(self._strings, self.specs, strict=True):
            string.spec = spec

    def may_connect(self, index: int) -> bool:
        """Asked of a connected string too: with one relay open it can drift from the others."""
        string = self._strings[index]
        if len(self._strings) == 1 or string.is_fixed:
            return True
        # Until a string has been heard, its board may be holding it on the bus.
        if any(other.status is None for other in self._strings) or self.must_stand_aside(index):
            return False
        others_v = [s.bus_v for s in self._strings if s is not string and s.bus_v is not None]
        if _is_on_the_bus(string):  # so a string that cannot be compared has no say
            others_v = [v for v in others_v if not math.isnan(v)]
        return _pack_v(string) > 0 and all(self._matches(string, v) for v in others_v)

    def must_stand_aside(self, index: int) -> bool:
        return self._heir is not None and self._strings[index].unlike_heir

    def heard(self, index: int, sample: Sample, status: Status, dt_s: float) -> None:
        string = self._strings[index]
        string.status = status
        if len(self._strings) == 1:
            return
        tripped = (fault for fault in status.faults if fault.level != "warning")
        unasked = sample.closed & sample.sensed & ~(sample.driven or Relay.NONE)
        string.is_stuck = bool(unasked) or any(RULES[fault.name].conducts for fault in tripped)
        connected = status.relays or sample.driven or string.is_stuck or string.is_fixed
        string.bus_v = (status.pack_v or math.nan) if connected else None
        if dt_s:
            self._hand_over(dt_s)

    def silent(self, index: int, status: Status, silent_s: float) -> None:
        """Its switches are as it last reported them, unless a command timeout has opened them."""
        string = self._strings[index]
        if silent_s > string.off_after_s and not string.is_stuck:
            string.bus_v = None
        elif string.status is None or string.bus_v is not None:
            string.bus_v = math.nan
        string.status = status

    def _hand_over(self, dt_s: float) -> None:
        self._time_s += dt_s
        if self._heir:
            if not self._is_waiting(self._heir) or self._time_s > self._heir_until_s:
                self._heir = None
            return
        starved = all(s.status and self._is_spent(s, s.status) for s in self._strings)
        self._starved_s = (self._starved_s + dt_s) * starved
        if self._starved_s < STARVED_S:
            return
        fit = [s for s in self._strings if self._is_waiting(s) and self._is_fit(s)]
        # A string that is silent, stuck or only read would not stand aside.
        fixed = (
            s for s in self._strings if s.is_stuck or s.is_fixed or (s.status and s.status.stale)
        )
        if not fit or any(s.bus_v is not None for s in fixed):
            return
        self._heir = max(fit, key=_pack_v)
        self._starved_s, self._heir_until_s = 0.0, self._time_s + HANDOVER_S
        for string in self._strings:
            string.unlike_heir = not self._matches(string, _pack_v(self._heir))
            if string.unlike_heir and string.bus_v is not None:
                string.displaced_s = self._time_s

    def _matches(self, string: _String, voltage_v: float) -> bool:
        return abs(_pack_v(string) - voltage_v) <= self._join_v

    def _is_spent(self, string: _String, status: Status) -> bool:
        limit, max_a = status.discharge_limit_a, string.spec.discharge.max_current_a
        if limit.cause in (
            Cause.RELAY_OPEN,
            FaultName.PRECHARGE_LOADED,
        ):  # another would do no better
            return False
        drawn_a = max(-(status.current_a or 0.0), 0.0)
        return limit.value <= min(drawn_a + SPARE_SHARE * max_a, STARVED_SHARE * max_a)

    def _is_waiting(self, string: _String) -> bool:
        """Nothing of its own keeps it from the load."""
        cause = string.status and string.status.discharge_limit_a.cause
        return cause in (Cause.NOT_MATCHED, Cause.RELAY_OPEN)

    def _is_fit(self, string: _String) -> bool:
        charged = is_charged(string.spec, string.status)
        return charged and self._time_s - string.displaced_s > TURN_S


def _is_on_the_bus(string: _String) -> bool:
    """Current through a one-way pair shows that the string is within a diode's drop of the rest."""
    spec, status = string.spec, string.status
    if string.bus_v is None or status is None or spec.relays.wiring != "one-way":
        return False
    return abs(status.current_a or 0.0) > spec.pack.leak_a


def _pack_v(string: _String) -> float:
    return (string.status and string.status.pack_v) or math.nan
