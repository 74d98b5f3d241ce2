"""The limits of strings in parallel, which do not share current equally."""

from collections.abc import Sequence

from bms_daemon.messages import Cause, Limit

_STAGES = (Cause.BULK, Cause.ABSORPTION, Cause.FLOAT)
UNEQUAL = 1.25
"""The most that one string is expected to take of a rise in current, over an equal share."""


def shared_limit(strings: Sequence[tuple[Limit, float]]) -> Limit:
    """From each connected string's limit and present current, both positive in that direction.

    The total may change until the string with the least room reaches its own limit. The present
    currents are measured, so a string that takes more than its share is allowed for.
    """
    count = len(strings)
    tightest, current_a = min(strings, key=lambda string: string[0].value - max(string[1], 0.0))
    room_a = tightest.value - max(current_a, 0.0)
    total_a = sum(max(current_a, 0.0) for _, current_a in strings)
    # Scaling down in proportion brings a string that is past its limit back to it.
    allowed_a = (
        total_a + room_a * max(count / UNEQUAL, 1.0)
        if room_a >= 0
        else total_a * tightest.value / current_a
    )
    # What other strings pour into these comes on top of what the charger or load is allowed.
    against_a = sum(max(-current_a, 0.0) for _, current_a in strings)
    allowed_a = max(allowed_a - min(against_a, total_a), 0.0)
    everything_a = sum(limit.value for limit, _ in strings)
    unequal = tightest.cause == Cause.MAXIMUM and allowed_a < everything_a
    return Limit(min(allowed_a, everything_a), Cause.SHARING if unequal else tightest.cause)


def shared_voltage(limits: Sequence[Limit]) -> Limit:
    """A cut in any string counts for all; otherwise the least finished string sets the stage."""
    runaways = [limit for limit in limits if limit.cause not in _STAGES]
    if runaways:
        return min(runaways, key=lambda limit: limit.value)
    return max(limits, key=lambda limit: limit.value)
