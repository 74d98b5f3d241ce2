"""While nothing happens, estimates and limits are worked out less often. Protection never is."""

import math
from dataclasses import dataclass
from operator import attrgetter
from typing import NamedTuple, TypeVar

from bms_daemon.common.parts import Part
from bms_daemon.messages import Cause, Limit, Sample, Status
from bms_daemon.protection.readings import Readings
from bms_daemon.settings.control import Charge, Discharge
from bms_daemon.settings.pack import Pack

MOST_S, MOST_SOC = 10.0, 0.0005
"""An estimate is never older than this, nor further behind."""
SAME_C, SAME_MEAN_V, SAME_CELL_V, SAME_TEMPERATURE_C = 0.01, 0.001, 0.003, 0.5
"""Readings within these of the last that were worked on say nothing new."""
SAME_LIMIT_SHARE = 0.01
"""The plating limit drifts all through a charge, and a drift this small is no news either."""
CLEAR_V, CLEAR_SHARE = 0.1, 0.8
"""Calm means every cell this far inside its limits, and the current under this share of its own."""
_ASKED = attrgetter("ignition", "own_limits", "lock_in")
_LIMITS = attrgetter("charge_voltage_v", "charge_limit_a", "discharge_limit_a")
_Record = TypeVar("_Record", Sample, Readings)


class Tick(NamedTuple):
    """A sample, or several alike as one."""

    sample: Sample
    readings: Readings
    dt_s: float


@dataclass(eq=False)
class Pace(Part):
    pack: Pack
    charge: Charge
    discharge: Discharge
    _held: tuple[Sample, Readings] | None = None
    _held_s: float = 0.0
    _held_as: float = 0.0

    def __post_init__(self) -> None:
        pack = self.pack
        self._same_a, self._same_v = SAME_C * pack.capacity_ah, SAME_MEAN_V * pack.cells
        self._most_as = MOST_SOC * 3600 * pack.capacity_ah
        self._last: Readings | None = None
        self._limits: tuple[Limit, ...] = ()
        self._asked: tuple[object, ...] = ()
        self._is_calm = False

    def disturb(self) -> None:
        self._last, self._is_calm = None, False

    def holds(self, sample: Sample, readings: Readings, dt_s: float) -> bool:
        """Whether it keeps this sample for later."""
        if not (self._is_calm and 0 < dt_s == readings.dt_s <= MOST_S / 2):
            return False
        if sample.balancing or _ASKED(sample) != self._asked:
            return False
        charge_as = readings.current_a * dt_s if sample.charge_as is None else sample.charge_as
        if abs(charge_as) > self._most_as / 2 or not self._is_same(readings, charge_as / dt_s):
            return False
        self._held = sample, readings
        self._held_s += dt_s
        self._held_as += charge_as
        return True

    def due(self, at_once: bool) -> Tick | None:
        """The samples kept so far, if they are to be worked on now."""
        if self._held is None:
            return None
        (sample, readings), held_s, held_as = self._held, self._held_s, self._held_as
        next_s = held_s + readings.dt_s
        if not at_once and next_s <= MOST_S and abs(held_as) * next_s <= self._most_as * held_s:
            return None
        self._held, self._held_s, self._held_as = None, 0.0, 0.0
        sample, readings = _copied(sample), _copied(readings)
        sample.charge_as, readings.dt_s = held_as, held_s
        return Tick(sample, readings, held_s)

    def note(self, sample: Sample, readings: Readings, status: Status, is_free: bool) -> None:
        """After each step that was worked on. Free means that nothing holds a switch open."""
        current_a, estimates = readings.current_a, status.estimates
        limit = status.charge_limit_a if current_a > 0 else status.discharge_limit_a
        before, self._limits = self._limits, _LIMITS(status)
        self._is_calm = (
            is_free
            and not (status.faults or status.events or status.balancing)
            and estimates.soc is not None
            and abs(current_a) < CLEAR_SHARE * limit.value
            and readings.highest_v < self.charge.top_cell_v - CLEAR_V
            and readings.lowest_v > self.discharge.bottom_cell_v + CLEAR_V
            # A limit takes two samples to follow a change.
            and self._is_same(readings, current_a)
            and _ASKED(sample) == self._asked
            and _are_settled(before, self._limits)
        )
        self._last, self._asked = readings, _ASKED(sample)

    def _is_same(self, now: Readings, mean_a: float) -> bool:
        """Any NaN but an absent temperature makes it false."""
        last = self._last
        return (
            last is not None
            and abs(now.current_a - last.current_a) < self._same_a > abs(mean_a - last.current_a)
            and abs(now.pack_v - last.pack_v) < self._same_v
            and abs(now.highest_v - last.highest_v) < SAME_CELL_V
            and abs(now.lowest_v - last.lowest_v) < SAME_CELL_V
            and not abs(now.coldest_c - last.coldest_c) > SAME_TEMPERATURE_C
            and not abs(now.hottest_c - last.hottest_c) > SAME_TEMPERATURE_C
            and math.isnan(now.coldest_c) == math.isnan(last.coldest_c)
        )


def _are_settled(before: tuple[Limit, ...], now: tuple[Limit, ...]) -> bool:
    """The CVL, and then the current limits. Those that ramp must do so in every step."""
    return before[:1] == now[:1] and all(
        old.cause == new.cause != Cause.RECOVERING
        and abs(new.value - old.value) <= SAME_LIMIT_SHARE * old.value
        for old, new in zip(before[1:], now[1:], strict=True)
    )


def _copied(record: _Record) -> _Record:
    """In a third of the time that `copy` or `replace` takes."""
    copy = object.__new__(type(record))
    for name in record.__slots__:
        setattr(copy, name, getattr(record, name))
    return copy
