"""What to tell an inverter, given an overview or the lack of one. It reads no clock."""

import math
from collections.abc import Iterable
from dataclasses import replace
from statistics import fmean

from bms_daemon.config.kinds import OWN
from bms_daemon.config.schema import Config
from bms_daemon.messages import Overview, Relay, Status
from bms_daemon.outputs.inverter.frames import Battery, Condition

FALL_V_PER_S = 0.0125
"""Per cell. The pack's own descent to float is far slower; this softens its sudden cuts."""
_CHARGES, _FEEDS = Relay.CHARGE | Relay.BACKUP_CHARGE, Relay.DISCHARGE | Relay.BACKUP
# These may stop the whole inverter, as any alarm does an SMA.
_ALARMS = {
    Condition.HIGH_VOLTAGE: "cell_overvoltage pack_overvoltage",
    Condition.LOW_VOLTAGE: "cell_undervoltage pack_undervoltage",
    Condition.HOT: "discharge_overtemperature",
    Condition.COLD: "discharge_undertemperature",
    Condition.CHARGE_CURRENT: "charge_overcurrent",
    Condition.DISCHARGE_CURRENT: "discharge_overcurrent",
    Condition.IMBALANCE: "cell_spread_low",
    Condition.CONTACTOR: "charge_relay_welded discharge_relay_welded charge_through_open_relay"
    " discharge_through_open_relay discharge_relay_stuck_open precharge_timeout",
    Condition.INTERNAL: "stale_data open_wire voltage_sensor current_sensor no_temperature"
    " voltage_mismatch unmeasured_current",
    Condition.GENERAL: "board_discharge_limit",
}
# A charge limit of 0 A deals with these. A cold morning must not black out the house.
_WARNINGS = {
    Condition.HOT_CHARGE: "charge_overtemperature",
    Condition.COLD_CHARGE: "charge_undertemperature",
    Condition.IMBALANCE: "cell_spread_high",
    Condition.CONTACTOR: "charge_relay_stuck_open",
    Condition.GENERAL: "thermistor board_charge_limit",
}
CONDITIONS = {
    name: (condition, table is _ALARMS)
    for table in (_ALARMS, _WARNINGS)
    for condition, names in table.items()
    for name in names.split()
}
"""By fault: its condition, and whether its trip is an alarm."""


class View:
    def __init__(self, config: Config) -> None:
        self._config = config
        self._fall_v_per_s = FALL_V_PER_S * config.pack.cells
        self._last: Battery | None = None

    def reconfigure(self, config: Config) -> None:
        self._config = config

    def of(self, overview: Overview, dt_s: float) -> Battery:
        """`dt_s` is the time since the last call."""
        config, last = self._config, self._last
        heard = [status for status in overview.strings if status]
        alive = [status for status in heard if not status.stale]
        charge_voltage_v = overview.charge_voltage_v.value
        if last:
            least_v = last.charge_voltage_v - self._fall_v_per_s * min(dt_s, 1.0)
            charge_voltage_v = max(charge_voltage_v, least_v)
        # With no deadline, a silent string stays on the bus, where it would be charged unwatched.
        watched = len(alive) == len(overview.strings) or config.board.kind == OWN
        may_charge = watched and any(status.relays & _CHARGES for status in alive)
        alarms, warnings = _conditions(heard)
        sohs = [h.soh for s in heard if (h := s.estimates.health) and h.soh is not None]
        self._last = Battery(
            charge_voltage_v=charge_voltage_v,
            charge_limit_a=overview.charge_limit_a.value if may_charge else 0.0,
            discharge_limit_a=overview.discharge_limit_a.value if alive else 0.0,
            may_charge=may_charge,
            may_discharge=any(status.relays & _FEEDS for status in alive),
            discharge_voltage_v=config.faults.pack_undervoltage.warn_v,
            # The last SOC stands in: without its frame an SMA stops, and 0 would start a charge.
            soc=last.soc if overview.soc is None and last else overview.soc,
            soh=fmean(sohs) if sohs else None,
            voltage_v=overview.voltage_v,
            current_a=overview.current_a,
            cell_range_v=_range(v for status in alive for v in status.cells_v),
            temperature_range_c=_range(c for status in alive for c in status.temperatures_c),
            alarms=alarms,
            warnings=warnings,
            modules=len(overview.strings),
            capacity_ah=len(overview.strings) * config.pack.capacity_ah,
        )
        return self._last


def parting(battery: Battery, hold: bool) -> Battery:
    """The last word, which an inverter keeps until its own timeout."""
    battery = replace(battery, charge_limit_a=0.0, may_charge=False)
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
            tripped = fault.level != "warning"
            if tripped or fault.name in CONDITIONS:
                condition, may_alarm = CONDITIONS.get(fault.name, (Condition.GENERAL, False))
                warnings.add(condition)
                if tripped and may_alarm:
                    own.add(condition)
    return frozenset().union(*alarms) if all(alarms) else frozenset(), frozenset(warnings)


def _range(values: Iterable[float]) -> tuple[float, float] | None:
    known = [value for value in values if not math.isnan(value)]
    return (min(known), max(known)) if known else None
