"""What a trail of samples proves of the current: its sign, and whether the limits are obeyed."""

import statistics
from collections.abc import Iterator, Sequence
from itertools import pairwise

from bms_daemon.commissioning.doctor.findings import Finding, note, ok, problem
from bms_daemon.config.strings import StringSpec
from bms_daemon.outputs.trail import Point

STEP_C, LEAST_STEP_A, LEAST_JUMP_V = 0.03, 0.5, 0.0005
"""A step in the current that tells, and the least that it must move each cell."""
OVER_NOISE, MAJORITY = 3.0, 3
LEAST_COUNTED_AH = 0.03
"""Three of a BMS's usual steps."""
OBEY_S, TOLERATED = 45.0, 1.1
"""Longer than the slowest charger that the limits allow for."""


def sign_finding(spec: StringSpec, points: Sequence[Point]) -> Finding:
    known = [p for p in points if p.current_a is not None and p.voltage_v is not None]
    by_voltage = _by_rise(spec, known) if spec.capacitor else _by_steps(spec, known)
    if by_voltage < 0 or (not by_voltage and _by_gauge(known) < 0):
        witness = "the voltage" if by_voltage else "the BMS's own count of charge"
        key = f"sensors.current.reverse = {str(not spec.sensors.current.reverse).lower()}"
        text = f"the current's sign is reversed: {witness} moves against it"
        return problem("current", text, f"Set {key}, and restart the daemon.")
    if by_voltage:
        return ok("current", "the current's sign agrees with the voltage")
    now_a = (known[-1].current_a or 0.0) if known else 0.0
    return note(
        "current",
        f"the current's sign is not proven, for want of a lasting step; it reads {now_a:+.1f} A",
        "Charging must read positive. During `--watch 60`, switch a large load on and leave it on.",
    )


def _by_steps(spec: StringSpec, points: Sequence[Point]) -> int:
    """1 if the voltage jumps with each step in the current, −1 if against it, 0 if unknown."""
    steps_a = _changes([point.current_a for point in points])
    jumps_v = _changes([point.voltage_v for point in points])
    telling_a = max(STEP_C * spec.pack.capacity_ah, LEAST_STEP_A)
    noise_v = statistics.median_low(map(abs, jumps_v)) if jumps_v else 0.0
    telling_v = max(OVER_NOISE * noise_v, LEAST_JUMP_V * spec.pack.cells)
    lag = 1 + round(spec.device.current_lag_s / spec.board.period_s)
    votes = []
    for at, step_a in enumerate(steps_a):
        if abs(step_a) < telling_a:
            continue
        # A BMS's current may be late, so a jump is its own only if no step nearby went back.
        if all(a * step_a > -step_a * step_a / 2 for a in steps_a[max(at - lag, 0) : at + lag + 1]):
            jump_v = max(jumps_v[max(at - lag, 0) : at + 2], key=abs)
            votes += [jump_v * step_a > 0] * (abs(jump_v) > telling_v)
    agree, differ = votes.count(True), votes.count(False)
    return (agree > MAJORITY * differ) - (differ > MAJORITY * agree)


def _by_rise(spec: StringSpec, points: Sequence[Point]) -> int:
    """A capacitor's voltage follows its charge."""
    span_v = spec.capacitor.span_v if spec.capacitor else 0.0
    expected_v = _counted_ah(points) / spec.pack.capacity_ah * span_v * spec.pack.cells
    if abs(expected_v) < 0.05 * span_v * spec.pack.cells:
        return 0
    return _alike(sum(_changes([point.voltage_v for point in points])), expected_v)


def _by_gauge(points: Sequence[Point]) -> int:
    """It can show a wrong setting, though not a shunt that is fitted the wrong way round."""
    points = [point for point in points if point.remaining_ah is not None]
    if abs(counted_ah := _counted_ah(points)) < LEAST_COUNTED_AH:
        return 0
    return _alike(sum(_changes([point.remaining_ah for point in points])), counted_ah)


def _alike(seen: float, expected: float) -> int:
    return (0.5 < seen / expected < 2) - (0.5 < -seen / expected < 2)


def _counted_ah(points: Sequence[Point]) -> float:
    return sum((b.current_a or 0.0) * (b.time_s - a.time_s) for a, b in pairwise(points)) / 3600


def _changes(values: Sequence[float | None]) -> list[float]:
    return [(after or 0.0) - (before or 0.0) for before, after in pairwise(values)]


def obedience_findings(points: Sequence[Point], noise_a: float, who: str) -> Iterator[Finding]:
    remedy = (
        "Set the inverter's battery type to lithium with a BMS on CAN, and its own current limits"
        " no higher than the config's. Look for other chargers and loads on the battery."
    )
    ways = (
        ("charge current limit (CCL)", 1, [point.charge_limit_a for point in points]),
        ("discharge current limit (DCL)", -1, [point.discharge_limit_a for point in points]),
    )
    found, most_share = [], 0.0
    for name, sign, limits_a in ways:
        since_s, text = None, ""
        for point, limit_a in zip(points, limits_a, strict=True):
            flowing_a = sign * (point.bank_a or 0.0)
            if limit_a is None or flowing_a <= TOLERATED * limit_a + noise_a:
                since_s, most_share = None, max(most_share, flowing_a / limit_a if limit_a else 0)
                continue
            since_s = point.time_s if since_s is None else since_s
            if (lasted_s := point.time_s - since_s) >= OBEY_S:
                text = f"{flowing_a:.1f} A against {limit_a:.1f} A, after {lasted_s:.0f} s"
        if text:
            found.append(problem("limits", f"{who} does not obey the {name}: {text}", remedy))
    span_s = points[-1].time_s - points[0].time_s if points else 0.0
    if not found and (span_s < OBEY_S or most_share < 2 - TOLERATED):
        text = f"it is not proven that {who} obeys, since no limit has held the current for long"
        found.append(note("limits", text, "docs/commissioning.md shows how to prove it."))
    yield from found or [ok("limits", f"{who} has kept to the limits for {span_s:.0f} s")]
