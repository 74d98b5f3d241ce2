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

    def allowed_a(self, current_a: float, room_v: float, temperature_c: float) -> float:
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
        room_v -= flowing_a * self.run_on_ohm
        return flowing_a + room_v / (MARGIN * max(expected_ohm, self._seen_ohm))
