"""How far a cell's resistance may lie above its figure, by rules that need no estimate."""

import math

DOUBLES_EVERY_C = 15.0
MOST_GROWTH = 20.0
"""With wear or a bad joint."""


def when_cold_ohm(resistance_ohm: float, temperature_c: float) -> float:
    """A resistance at 25 °C, grown for the cold. Warmth, or no reading, leaves it as it is."""
    below_c = 25 - temperature_c if temperature_c < 25 else 0.0
    return resistance_ohm * math.pow(2, below_c / DOUBLES_EVERY_C)
