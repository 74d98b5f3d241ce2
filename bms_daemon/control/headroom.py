"""Turns the volts that a cell has left into the current that would use them up."""

import math

MARGIN = 2.0
"""Assuming more resistance than there is makes a lagging charger settle without overshoot."""
DOUBLES_EVERY_C = 15.0
TELLING_SHARE = 0.05
"""A step in current of this share of the scale counts as much as all that was learnt before."""
MOST_GROWTH = 20.0


def when_cold_ohm(resistance_ohm: float, temperature_c: float) -> float:
    """A resistance at 25 °C, grown for the cold. Warmth, or no reading, leaves it as it is."""
    below_c = 25 - temperature_c if temperature_c < 25 else 0.0
    return resistance_ohm * math.pow(2, below_c / DOUBLES_EVERY_C)


class Headroom:
    """I + room / R, from one sample's current and voltage, so the charger's lag does not enter.

    R is the preset's, or what steps in the current have shown if that is more: with a worn cell
    or a bad joint, the preset's value would make the limit swing.
    """

    def __init__(self, resistance_ohm: float, scale_a: float, run_on_ohm: float = 0.0) -> None:
        """With too small a `scale_a`, noise in the current would explain the voltage's drift.

        `run_on_ohm` gives the room that the present current will use before a limit is obeyed.
        """
        self._run_on_ohm = run_on_ohm
        self._preset_ohm = self._seen_ohm = resistance_ohm
        self._telling_a = TELLING_SHARE * scale_a
        self._current_a = self._room_v = math.nan

    def allowed_a(self, current_a: float, room_v: float, temperature_c: float) -> float:
        """`current_a` is positive in the direction that uses up `room_v`. NaN if either is."""
        step_a, used_v = current_a - self._current_a, self._room_v - room_v
        self._current_a, self._room_v = current_a, room_v
        change_ohm = step_a * (used_v - self._seen_ohm * step_a) / (step_a**2 + self._telling_a**2)
        if not math.isnan(change_ohm):
            self._seen_ohm = min(
                max(self._seen_ohm + change_ohm, 0), MOST_GROWTH * self._preset_ohm
            )
        expected_ohm = when_cold_ohm(self._preset_ohm, temperature_c)
        flowing_a = max(current_a, 0.0)
        room_v -= flowing_a * self._run_on_ohm
        return flowing_a + room_v / (MARGIN * max(expected_ohm, self._seen_ohm))
