"""Turns the volts that a cell has left into the current that would use them up."""

import math
from dataclasses import dataclass
from typing import Self

from bms_daemon.cells.resistance import MOST_GROWTH, when_cold_ohm
from bms_daemon.common.parts import Part

MARGIN = 2.0
"""Assuming more resistance than there is makes a lagging charger settle without overshoot."""
TELLING_SHARE = 0.05
"""A step in current of this share of the scale counts as much as all that was learnt before."""
HORIZON_S = 180.0
LEAST_SPAN_S, LONGEST_SPAN_S, TELLING_V, STEADY_SHARE = 5.0, 40.0, 0.008, 0.1
QUICK_S, TELLING_CUT = 20.0, 1.2
"""A charger is quick if it follows a cut to this many times less in that time."""


@dataclass(eq=False)
class Headroom(Part):
    """I + room / R, from one sample's current and voltage, so the charger's lag does not enter.

    R is the preset's, or what steps in the current have shown if that is more: with a worn cell
    or a bad joint, the preset's value would make the limit swing.
    """

    resistance_ohm: float
    scale_a: float
    """If it is too small, noise in the current would explain the voltage's drift."""
    run_on_ohm: float
    """Gives the room that the present current will use before a limit is obeyed."""
    _seen_ohm: float = math.nan
    _current_a: float = math.nan
    _room_v: float = math.nan

    def __post_init__(self) -> None:
        self._seen_ohm, self._telling_a = self.resistance_ohm, TELLING_SHARE * self.scale_a

    def carry_on(self, old: Self) -> None:
        if self.resistance_ohm == old.resistance_ohm:  # a new figure replaces what steps had shown
            super().carry_on(old)

    def allowed_a(
        self, current_a: float, room_v: float, temperature_c: float, climb_ohm: float = 0.0
    ) -> float:
        """`current_a` is positive in the direction that uses up `room_v`. NaN if either is."""
        step_a, used_v = current_a - self._current_a, self._room_v - room_v
        self._current_a, self._room_v = current_a, room_v
        change_ohm = step_a * (used_v - self._seen_ohm * step_a) / (step_a**2 + self._telling_a**2)
        if not math.isnan(change_ohm):
            self._seen_ohm = min(
                max(self._seen_ohm + change_ohm, 0), MOST_GROWTH * self.resistance_ohm
            )
        expected_ohm = when_cold_ohm(self.resistance_ohm, temperature_c)
        flowing_a = max(current_a, 0.0)
        room_v -= flowing_a * (self.run_on_ohm + climb_ohm)
        return flowing_a + room_v / (MARGIN * max(expected_ohm, self._seen_ohm))


class Approach:
    """The current at which a climbing cell would need `HORIZON_S` to use up its room.

    At the end of a charge a cell climbs ever faster, and a slow charger must be told before that.
    """

    def __init__(self) -> None:
        self._from_v = self._from_a = math.nan
        self._charge_as = self._span_s = self._v_per_as = 0.0

    def climb_ohm(self, seconds: float) -> float:
        """The volts that each amp adds to the cell in that time."""
        return self._v_per_as * seconds

    def allowed_a(self, current_a: float, cell_v: float, room_v: float, dt_s: float) -> float:
        self._charge_as += current_a * dt_s
        self._span_s += dt_s
        risen_v = cell_v - self._from_v
        if self._span_s >= (LEAST_SPAN_S if risen_v > TELLING_V else LONGEST_SPAN_S) or math.isnan(
            risen_v
        ):
            mean_a = self._charge_as / self._span_s if self._span_s else math.nan
            # Once the current has been cut, the climb pauses. That must not bring it straight back.
            self._v_per_as *= math.exp(-self._span_s / HORIZON_S)
            # A rise in the current would pass for a steep curve, and a fall would hide one.
            unsteady_a = max(abs(mean_a - self._from_a), abs(current_a - mean_a) / 4)
            if risen_v > TELLING_V and unsteady_a < STEADY_SHARE * mean_a:
                self._v_per_as = max(self._v_per_as, risen_v / self._charge_as)
            self._from_v, self._from_a, self._charge_as, self._span_s = cell_v, mean_a, 0.0, 0.0
        return room_v / (self._v_per_as * HORIZON_S) if self._v_per_as else math.inf


@dataclass(eq=False)
class Knee(Part):
    """Does as `Approach` before the climb shows, until the charger has proved to be quick.

    A charger that lags by a minute can put in more than lies between the knee and the trip.
    """

    from_v: float
    to_v: float
    a_per_v: float
    """For each volt that is left, by the steepest part of a typical cell's curve."""
    _lag_s: float = math.nan
    """By the first cut alone, since a late answer to one would pass for a quick one to the next."""
    _since_s: float = math.inf
    _asked_a: float = math.nan
    _waited_s: float = 0.0

    def allowed_a(self, current_a: float, rest_v: float, dt_s: float) -> float:
        # A step in the current can pull `rest_v` back, though the cell is no emptier.
        self._since_s = 0.0 if rest_v > self.from_v else self._since_s + dt_s
        if self._lag_s < QUICK_S or self._since_s > HORIZON_S:
            return math.inf
        allowed_a = (self.to_v - max(rest_v, self.from_v)) * self.a_per_v
        self._waited_s += dt_s
        if current_a < self._asked_a:
            self._lag_s, self._asked_a = self._waited_s, -math.inf
        elif math.isnan(self._asked_a) and current_a > TELLING_CUT * allowed_a:
            self._asked_a, self._waited_s = (1 + STEADY_SHARE) * allowed_a, 0.0
        return allowed_a
