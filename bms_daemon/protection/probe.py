"""Which temperature sensors to believe."""

import math
from collections import deque
from collections.abc import Sequence

# A thermistor at either rail converts to a temperature outside this.
RANGE_C = (-35.0, 130.0)
# No pack cools faster than this.
COOLING_STEP_C, COOLING_C_PER_S = 8.0, 0.05
WARMING_C_PER_S = 0.5  # a peak that came faster, and soon went, was a glitch
LASTED_S, LASTED_READINGS = 5.0, 3
# Not even a fire takes a sensor this far between two readings, and then no further.
LEAP_C, LEAP_C_PER_S, STILL_RISING_C = 40.0, 1.0, 5.0


class Probe:
    """A sudden rise is believed: it may be a fire. A sudden fall is a sensor that has come off.

    A fall is measured from the temperature that has lasted, so the end of a glitch is not one.
    """

    def __init__(self) -> None:
        self._times_s: deque[float] = deque()
        self._values_c: deque[float] = deque()
        self.peak_c, self._peak_s = -math.inf, 0.0
        self._leapt_to_c: float | None = None

    @property
    def last_c(self) -> float:
        """The last reading that was believed."""
        return self._values_c[-1] if self._values_c else math.nan

    def believes(self, value_c: float, time_s: float) -> bool:
        times_s, values_c = self._times_s, self._values_c
        if not RANGE_C[0] < value_c < RANGE_C[1]:
            return False
        if len(times_s) >= LASTED_READINGS and times_s[-1] - times_s[0] >= LASTED_S:
            lasted_c, last_s = min(values_c), times_s[-1]
            if lasted_c >= self.peak_c - COOLING_C_PER_S * (last_s - self._peak_s):
                most_c = self.peak_c + WARMING_C_PER_S * (last_s - self._peak_s)
                self.peak_c = most_c if -math.inf < most_c < lasted_c else lasted_c
                self._peak_s = last_s
            if value_c < lasted_c - COOLING_STEP_C - COOLING_C_PER_S * (time_s - last_s):
                return False
        times_s.append(time_s)
        values_c.append(value_c)
        while len(times_s) > LASTED_READINGS and time_s - times_s[1] >= LASTED_S:
            times_s.popleft()
            values_c.popleft()
        return True

    def has_fallen(self, value_c: float, time_s: float) -> bool:
        """Whether it has left its peak faster than a pack can cool.

        A sensor that hangs in the air takes minutes to cool, so each step of its fall is small.
        """
        cooled_c = COOLING_STEP_C + COOLING_C_PER_S * (time_s - self._peak_s)
        return RANGE_C[0] < value_c < self.peak_c - cooled_c

    def has_leapt(self, value_c: float, time_s: float) -> bool:
        """Ask before `believes`. It lasts until the reading comes back, or goes on rising."""
        if not self._values_c:
            return False
        if self._leapt_to_c is None:
            leap_c = LEAP_C + LEAP_C_PER_S * (time_s - self._times_s[-1])
            self._leapt_to_c = value_c if value_c > self._values_c[-1] + leap_c else None
        elif not self._values_c[-1] + LEAP_C < value_c < self._leapt_to_c + STILL_RISING_C:
            self._leapt_to_c = None
        return self._leapt_to_c is not None


def believed_c(probes: Sequence[Probe], values_c: Sequence[float], time_s: float) -> list[float]:
    """NaN for each that is not. A leap is an absurd value only while another sensor denies it."""
    believed: list[float] = []
    leapt = []
    for index, probe in enumerate(probes):
        if probe.has_leapt(value_c := values_c[index], time_s):
            leapt.append(index)
            believed.append(math.nan)
        else:
            believed.append(value_c if probe.believes(value_c, time_s) else math.nan)
    for index in leapt:
        denied = any(other_c < values_c[index] - LEAP_C for other_c in believed)
        if not denied and probes[index].believes(values_c[index], time_s):
            believed[index] = values_c[index]
    return believed
