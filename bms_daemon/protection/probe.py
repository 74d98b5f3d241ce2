"""Whether to believe one temperature probe."""

from collections import deque

# A thermistor at either rail converts to a temperature outside this.
RANGE_C = (-35.0, 130.0)
# No pack cools faster than this.
COOLING_STEP_C, COOLING_C_PER_S = 8.0, 0.05
LASTED_S, LASTED_READINGS = 5.0, 3


class Probe:
    """A sudden rise is believed: it may be a fire. A sudden fall is a probe that has come off.

    A fall is measured from the temperature that has lasted, so the end of a glitch is not one.
    """

    def __init__(self) -> None:
        self._times_s: deque[float] = deque()
        self._values_c: deque[float] = deque()

    def believes(self, value_c: float, time_s: float) -> bool:
        times_s, values_c = self._times_s, self._values_c
        if not RANGE_C[0] < value_c < RANGE_C[1]:
            return False
        if len(times_s) >= LASTED_READINGS and times_s[-1] - times_s[0] >= LASTED_S:
            drift_c = COOLING_C_PER_S * (time_s - times_s[-1])
            if value_c < min(values_c) - COOLING_STEP_C - drift_c:
                return False
        times_s.append(time_s)
        values_c.append(value_c)
        while len(times_s) > LASTED_READINGS and time_s - times_s[1] >= LASTED_S:
            times_s.popleft()
            values_c.popleft()
        return True
