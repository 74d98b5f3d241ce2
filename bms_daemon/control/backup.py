"""A lead-acid backup beside a capacitor: which of the two has the load, and which the charger.

charger ─┬─ charge ──────── capacitor ── discharge ─┬─ load
         └─ backup_charge ─ backup ───── backup ────┘
"""

import math
import re
from collections.abc import Sequence

from bms_daemon.config.chemistry import CHEMISTRIES
from bms_daemon.config.schema import Config
from bms_daemon.control.contactors import Contactors, Holds
from bms_daemon.control.rules import CHARGE, DISCHARGE, RULES
from bms_daemon.messages import Fault, Limit, Relay, Sample, Status
from bms_daemon.readings import Finding, Readings

_LEAD_ACID = CHEMISTRIES["lead-acid"]
_LOAD = Relay.DISCHARGE | Relay.PRECHARGE
_STOPS = {rule.name: rule.stops for rule in RULES}
_OF_VOLTAGE = ("cell_", "pack_", "voltage_", "open_wire")


class _Changeover:
    """Two relays that would join the stores if both were closed."""

    def __init__(self, capacitor: Relay, backup: Relay) -> None:
        self._capacitor, self._backup = capacitor, backup
        self._since_s = -math.inf
        self.on_backup = False

    def choose(self, on_backup: bool, time_s: float, dwell_s: float) -> None:
        if on_backup != self.on_backup and time_s - self._since_s >= dwell_s:
            self.on_backup, self._since_s = on_backup, time_s

    def hold(
        self, live: Relay, made: Relay, closed: Relay, may_overlap: bool, holds: Holds
    ) -> None:
        """Make before break if the voltages match; otherwise break, see it open, then make."""
        new, old = self._capacitor, self._backup
        if self.on_backup:
            new, old = old, new
        waiting = "on_backup" if self.on_backup else "on_capacitor"
        holds.wait[old] = waiting
        if not may_overlap or new in closed:
            holds.open.setdefault(old, waiting)
        # Once driven, it is not dropped for one wrong contact reading; a lasting one is a fault.
        old_is_live = live & (_LOAD if old is Relay.DISCHARGE else old)
        if old_is_live and not may_overlap and new not in made:
            holds.open.setdefault(new, "changing_over")


def _is_the_capacitors_own(fault: Fault) -> bool:
    """Its voltage is no reason to stop the backup. Heat, a short or a bad relay is."""
    if fault.name.startswith("board_"):
        return not re.search("current|temperature|a fault", fault.cause)
    return fault.name.startswith(_OF_VOLTAGE)


class Backup:
    def __init__(self, config: Config) -> None:
        self._cells = config.pack.cells
        self._load = _Changeover(Relay.DISCHARGE, Relay.BACKUP)
        self._charger = _Changeover(Relay.CHARGE, Relay.BACKUP_CHARGE)
        self._can_charge = bool(config.relays.backup_charge)
        self._empty = self._chargeable = self._started = False
        self._doubts = 1  # nothing is known of it yet
        self._last_cell_v = math.nan
        self.reconfigure(config)

    def reconfigure(self, config: Config) -> None:
        self._settings, self._charge = config.backup, config.charge

    def inspect(self, readings: Readings) -> None:
        cell_v = readings.backup_v / self._settings.cells
        _, empty_v, recovered_v = _LEAD_ACID.undervoltage_v
        believed = _LEAD_ACID.plausible_v[0] < cell_v < _LEAD_ACID.overvoltage_v[1]
        self._doubts = 0 if believed and cell_v >= empty_v else self._doubts + 1
        if self._doubts > 1:  # one bad frame must not drop the load
            self._empty, self._chargeable = True, believed
        elif not self._doubts:
            self._empty &= cell_v < recovered_v
            self._chargeable = True
        if self._empty:
            state = "has no reading" if math.isnan(cell_v) else f"is at {readings.backup_v:.1f} V"
            readings.findings["backup_unusable"] = Finding(f"the backup {state}")

    def arbitrate(
        self,
        sample: Sample,
        readings: Readings,
        contactors: Contactors,
        holds: Holds,
        faults: Sequence[Fault],
    ) -> None:
        if not self._started and sample.driven:  # the board may be holding them, or acting alone
            self._load.on_backup = Relay.BACKUP in sample.driven
            self._charger.on_backup = Relay.BACKUP_CHARGE in sample.driven
        capacitor_stopped = False
        for fault in faults:
            stops = _STOPS[fault.name] * (fault.level != "warning")
            if _is_the_capacitors_own(fault):
                capacitor_stopped |= bool(stops & DISCHARGE)
                continue
            for stop, relay in ((DISCHARGE, Relay.BACKUP), (CHARGE, Relay.BACKUP_CHARGE)):
                if stops & stop:
                    holds.open.setdefault(relay, fault.name)
        self._choose(readings.pack_v / self._cells, capacitor_stopped, sample.time_s)
        live = contactors.relays | (sample.driven or Relay.NONE) | sample.closed & sample.sensed
        matched = abs(readings.pack_v - readings.backup_v) <= self._settings.join_v
        may_overlap = matched and not (self._empty or capacitor_stopped)
        made = contactors.closed | contactors.relays & (sample.driven or Relay.NONE)
        self._load.hold(live, made, contactors.closed, may_overlap, holds)
        self._charger.hold(live, made, contactors.closed, False, holds)

    def _choose(self, cell_v: float, capacitor_stopped: bool, time_s: float) -> None:
        settings, charge = self._settings, self._charge
        # Two samples must agree, because a changeover leaves the load unpowered for a moment.
        last_two_v = cell_v, self._last_cell_v if self._started else cell_v
        self._last_cell_v, self._started = cell_v, True
        if self._empty:
            self._load.choose(False, time_s, dwell_s=0.0)
        elif capacitor_stopped or all(v < settings.below_v for v in last_two_v):
            self._load.choose(True, time_s, settings.dwell_s)
        elif all(v > settings.return_v for v in last_two_v):
            self._load.choose(False, time_s, settings.dwell_s)
        # The capacitor fills in seconds and comes first; the backup gets the rest of the time.
        if not (self._chargeable and self._can_charge):
            self._charger.choose(False, time_s, dwell_s=0.0)
        elif all(v >= charge.absorption_v - 0.03 for v in last_two_v):
            self._charger.choose(True, time_s, settings.dwell_s)
        elif all(v < charge.rebulk_v for v in last_two_v):
            self._charger.choose(False, time_s, settings.dwell_s)

    def apply_limits(self, status: Status, closed: Relay) -> None:
        settings = self._settings
        if Relay.BACKUP in closed:
            status.discharge_limit_a = Limit(settings.discharge_a, "backup")
        if Relay.BACKUP_CHARGE in closed:
            # Float only: its current is not measured, so the end of absorption cannot be seen.
            status.charge_voltage_v = Limit(settings.cells * _LEAD_ACID.float_v, "backup")
            status.charge_limit_a = Limit(settings.charge_a, "backup")
