"""What to tell an inverter, given an overview or the lack of one. It reads no clock."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from statistics import fmean

from bms_daemon.common.parts import Part
from bms_daemon.messages import Cause, Limit, Overview, Relay, Status
from bms_daemon.outputs.inverter.frames import Battery
from bms_daemon.protection.rule import Condition
from bms_daemon.protection.rules import RULES
from bms_daemon.settings.faults import Faults
from bms_daemon.settings.pack import Pack

FALL_V_PER_S = 0.0125
"""Per cell. The pack's own descent to float is far slower; this softens its sudden cuts."""
EMPTY_SOC = 0.05
"""The most that an empty pack reports. Inverters that know no request for charge go by the SOC."""
_MEASURED = ("voltage_v", "current_a", "cell_range_v", "temperature_range_c")
_CHARGES, _FEEDS = Relay.CHARGE | Relay.BACKUP_CHARGE, Relay.DISCHARGE | Relay.BACKUP


@dataclass(eq=False)
class View(Part):
    pack: Pack
    faults: Faults
    _last: Battery | None = None

    def of(self, overview: Overview, dt_s: float) -> Battery:
        """`dt_s` is the time since the last call."""
        last = self._last
        heard = [status for status in overview.strings if status]
        alive = [status for status in heard if not status.stale]
        charge_voltage_v = overview.charge_voltage_v.value
        cause = overview.charge_voltage_v.cause
        if last and cause is not Cause.LIMIT_IGNORED and cause not in RULES:
            least_v = last.charge_voltage_v - FALL_V_PER_S * self.pack.cells * min(dt_s, 1.0)
            charge_voltage_v = max(charge_voltage_v, least_v)
        may_charge = _may(heard, _CHARGES, "charge_limit_a", overview)
        may_discharge = _may(heard, _FEEDS, "discharge_limit_a", overview)
        alarms, warnings = _conditions(heard)
        # The last SOC stands in: without its frame an SMA stops, and 0 would start a charge.
        is_known = overview.soc is not None and 0 <= overview.soc <= 1
        soc = overview.soc if is_known else last.soc if last else None
        on_bus = [status for status in heard if status.relays] or heard
        if is_empty := bool(on_bus) and all(status.wants_charge for status in on_bus):
            warnings |= {Condition.LOW_VOLTAGE}
            soc = min(soc or 0.0, EMPTY_SOC)
        sohs = [h.soh for s in heard if (h := s.estimates.health) and h.soh is not None]
        self._last = Battery(
            charge_voltage_v=charge_voltage_v,
            charge_limit_a=overview.charge_limit_a.value if may_charge else 0.0,
            discharge_limit_a=overview.discharge_limit_a.value if may_discharge else 0.0,
            may_charge=may_charge,
            may_discharge=may_discharge,
            wants_charge=may_charge and (is_empty or any(map(_begs, on_bus))),
            discharge_voltage_v=self.faults.pack_undervoltage.warn_v,
            soc=soc,
            soh=fmean(sohs) if sohs else None,
            voltage_v=overview.voltage_v,
            current_a=overview.current_a,
            cell_range_v=_range(v for status in alive for v in status.cells_v),
            temperature_range_c=_range(c for status in alive for c in status.temperatures_c),
            alarms=alarms,
            warnings=warnings,
            modules=len(overview.strings),
            capacity_ah=overview.capacity_ah or self.pack.capacity_ah,
        )
        if last and not (alive or alarms):  # some inverters stop when a frame stays away
            self._last = replace(self._last, **{key: getattr(last, key) for key in _MEASURED})
        return self._last


def _may(strings: list[Status], relays: Relay, limit: str, overview: Overview) -> bool:
    """A switch may be closed against a trip, to spare its diode. One string can stop them all."""
    whole: Limit = getattr(overview, limit)
    if not whole.value and whole.cause in RULES:
        return False
    return any(s.relays & relays and getattr(s, limit).cause not in RULES for s in strings)


def _begs(status: Status) -> bool:
    """One empty string can stop a whole bank's load, so it need not wait for the others."""
    return status.wants_charge and not status.stale


def parting(battery: Battery, hold: bool) -> Battery:
    """The last word, which an inverter keeps until its own timeout."""
    if not battery.may_charge and battery.voltage_v:  # for a charger that heeds only the voltage
        most_v = max(battery.voltage_v, battery.discharge_voltage_v)
        battery = replace(battery, charge_voltage_v=min(battery.charge_voltage_v, most_v))
    battery = replace(battery, charge_limit_a=0.0, may_charge=False, wants_charge=False)
    return battery if hold else replace(battery, discharge_limit_a=0.0, may_discharge=False)


def unwatched(battery: Battery) -> Battery:
    """For when the control loop itself has fallen silent."""
    return replace(
        parting(battery, hold=False),
        voltage_v=None,
        current_a=None,
        cell_range_v=None,
        alarms=battery.alarms | {Condition.INTERNAL},
        warnings=battery.warnings | {Condition.INTERNAL},
    )


def _conditions(strings: list[Status]) -> tuple[frozenset[Condition], frozenset[Condition]]:
    """Alarms and warnings. While any string is free of alarms, the others' only warn."""
    alarms: list[set[Condition]] = [set() for _ in strings]
    warnings = set()
    for status, own in zip(strings, alarms, strict=True):
        for fault in status.faults:
            rule = RULES[fault.name]
            if condition := rule.alarm or rule.warning:
                warnings.add(condition)
            if rule.alarm and fault.level != "warning":
                own.add(rule.alarm)
    return frozenset().union(*alarms) if all(alarms) else frozenset(), frozenset(warnings)


def _range(values: Iterable[float]) -> tuple[float, float] | None:
    known = [value for value in values if not math.isnan(value)]
    return (min(known), max(known)) if known else None
