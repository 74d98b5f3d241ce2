"""The limits of strings in parallel, which do not share current equally."""

from collections.abc import Sequence

from bms_daemon.messages import Cause, Limit

_STAGES = (Cause.BULK, Cause.ABSORPTION, Cause.FLOAT)
_PASSING = (Cause.TOP_CELL, Cause.BOTTOM_CELL, Cause.RECOVERING)
"""At 0 A for these, a string takes next to nothing anyway, and the others may go on."""


def shared_limit(strings: Sequence[tuple[Limit, float]], shares: Sequence[float]) -> Limit:
    """From each connected string's limit and present current, both positive in that direction.

    The total may change until one string reaches its own limit, given the most that each takes of
    a rise. The present currents are measured, so a string that is ahead already is allowed for.
    """
    for limit, _ in strings:
        if not limit.value and limit.cause not in _PASSING:
            return limit
    rises_a = [
        (limit.value - max(current_a, 0.0)) / share
        for (limit, current_a), share in zip(strings, shares, strict=True)
    ]
    tightest, current_a = strings[rises_a.index(rise_a := min(rises_a))]
    total_a = sum(max(current_a, 0.0) for _, current_a in strings)
    # Scaling down in proportion brings a string that is past its limit back to it.
    allowed_a = total_a + rise_a if rise_a >= 0 else total_a * tightest.value / current_a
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
