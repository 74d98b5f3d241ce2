"""How much current a charger and a load put through one store, or through several in parallel."""

from collections.abc import Sequence
from typing import NamedTuple

from bms_daemon.emulator.scenario import Step
from bms_daemon.messages import Command


class Source(NamedTuple):
    """A store as the next step will find it."""

    voltage_v: float
    current_a: float
    resistance_ohm: float

    def current_at_a(self, voltage_v: float) -> float:
        return self.current_a + (voltage_v - self.voltage_v) / self.resistance_ohm


def flow_a(now: Step, limits: Command, source: Source, charging: bool, giving: bool) -> float:
    """The charger feeds the load too, and the limits bind what is left for the store."""
    standing_a = now.standing_load_a * giving
    supply_a, demand_a = now.charger_a * charging, now.load_a * giving + standing_a
    if not now.obey_limits:
        return supply_a - demand_a
    at_voltage_a = source.current_at_a(limits.charge_voltage_v)
    allowed_a = min(max(limits.charge_limit_a, now.charger_leak_a), at_voltage_a)
    net_a = max(min(supply_a - demand_a, allowed_a), -demand_a)
    return max(net_a, -max(limits.discharge_limit_a, standing_a))


def parallel_flow_a(
    now: Step, limits: Command, sources: Sequence[Source], ways: Sequence[tuple[bool, bool]]
) -> list[float]:
    """Each string's current on a common bus. `ways` says whether it can charge, and give."""

    def currents_a(bus_v: float) -> list[float]:
        unchecked_a = (source.current_at_a(bus_v) for source in sources)
        return [a * way[a < 0] for a, way in zip(unchecked_a, ways, strict=True)]

    joined = [source for source, way in zip(sources, ways, strict=True) if any(way)]
    if not joined:
        return [0.0] * len(sources)
    resistance_ohm = 1 / sum(1 / source.resistance_ohm for source in joined)
    rest_v = resistance_ohm * sum(s.voltage_v / s.resistance_ohm - s.current_a for s in joined)
    charging, giving = (any(way[side] for way in ways) for side in (0, 1))
    total_a = flow_a(now, limits, Source(rest_v, 0.0, resistance_ohm), charging, giving)
    low_v, high_v = 0.0, 2 * rest_v
    for _ in range(36):
        bus_v = (low_v + high_v) / 2
        low_v, high_v = (bus_v, high_v) if sum(currents_a(bus_v)) < total_a else (low_v, bus_v)
    return currents_a(high_v)
