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


class Ways(NamedTuple):
    """What the switches let through."""

    charging: bool
    giving: bool
    one_port: bool = False
    """Charger and load are joined to each other, whatever the switches do."""


def flow_a(now: Step, limits: Command, source: Source, ways: Ways) -> float:
    """The charger feeds the load too, and the limits bind what is left for the store."""
    has_charger, has_load = ways.charging or ways.one_port, ways.giving or ways.one_port
    standing_a = now.standing_load_a * has_load
    supply_a, demand_a = now.charger_a * has_charger, now.load_a * has_load + standing_a
    net_a = supply_a - demand_a
    if now.obey_limits:
        allowed_a = source.current_at_a(limits.charge_voltage_v - now.voltmeter_error_v)
        if now.obey_charge_current:
            allowed_a = min(max(limits.charge_limit_a, now.charger_leak_a), allowed_a)
        net_a = max(min(net_a, allowed_a), -demand_a, -max(limits.discharge_limit_a, standing_a))
    return net_a if (ways.charging if net_a > 0 else ways.giving) else 0.0


def parallel_flow_a(
    now: Step, limits: Command, sources: Sequence[Source], ways: Sequence[Ways]
) -> list[float]:
    """Each string's current on a common bus."""

    def currents_a(bus_v: float) -> list[float]:
        unchecked_a = (source.current_at_a(bus_v) for source in sources)
        return [a * way[a < 0] for a, way in zip(unchecked_a, ways, strict=True)]

    joined = [
        source for source, way in zip(sources, ways, strict=True) if way.charging or way.giving
    ]
    if not joined:
        return [0.0] * len(sources)
    resistance_ohm = 1 / sum(1 / source.resistance_ohm for source in joined)
    rest_v = resistance_ohm * sum(s.voltage_v / s.resistance_ohm - s.current_a for s in joined)
    total_a = flow_a(
        now, limits, Source(rest_v, 0.0, resistance_ohm), Ways(*map(any, zip(*ways, strict=True)))
    )
    low_v, high_v = 0.0, 2 * rest_v
    for _ in range(36):
        bus_v = (low_v + high_v) / 2
        low_v, high_v = (bus_v, high_v) if sum(currents_a(bus_v)) < total_a else (low_v, bus_v)
    return currents_a(high_v)
