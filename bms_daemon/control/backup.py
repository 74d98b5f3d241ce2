"""A lead-acid backup beside a capacitor: which of the two has the load, and which the charger.

charger ─┬─ charge ──────── capacitor ── discharge ─┬─ load
         └─ backup_charge ─ backup ───── backup ────┘
"""

import math
from collections.abc import Sequence

from bms_daemon.config.chemistry import CHEMISTRIES
from bms_daemon.config.schema import Config
from bms_daemon.control.contactors import Contactors, Holds
from bms_daemon.messages import Fault, Limit, Relay, Sample, Status
from bms_daemon.readings import Finding, Readings

_LEAD_ACID = CHEMISTRIES["lead-acid"]
_LOAD = Relay.DISCHARGE | Relay.PRECHARGE


class _Changeover:
    """Two relays that would join the stores if both were closed."""

    def __init__(self, capacitor: Relay, backup: Relay, dwell_s: float) -> None:
        self._capacitor, self._backup, self._dwell_s = capacitor, backup, dwell_s
        self._since_s = -math.inf
        self.on_backup = False

    def choose(self, on_backup: bool, time_s: float, at_once: bool) -> None:
        if on_backup != self.on_backup and (at_once or time_s - self._since_s >= self._dwell_s):
            self.on_backup, self._since_s = on_backup, time_s

    def hold(self, live: Relay, closed: Relay, may_overlap: bool, holds: Holds) -> None:
        """Make before break if the voltages match; otherwise break, see it open, then make."""
        new, old = self._capacitor, self._backup
        if self.on_backup:
            new, old = old, new
        waiting = "on_backup" if self.on_backup else "on_capacitor"
        holds.wait[old] = waiting
        if not may_overlap or new in closed:
            holds.open.setdefault(old, waiting)
        if not may_overlap and live & (_LOAD if old is Relay.DISCHARGE else old):
            holds.open.setdefault(new, "changing_over")


class Backup:
    def __init__(self, config: Config) -> None:
        self._settings = settings = config.backup
        self._charge, self._cells = config.charge, config.pack.cells
        self._load = _Changeover(Relay.DISCHARGE, Relay.BACKUP, settings.dwell_s)
        self._charger = _Changeover(Relay.CHARGE, Relay.BACKUP_CHARGE, settings.dwell_s)
        self._can_charge = bool(config.relays.backup_charge)
        self._empty = self._chargeable = False
        self._doubts = 0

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
        faults: Sequence[Fault] = (),
    ) -> None:
        settings, time_s = self._settings, sample.time_s
        cell_v = readings.pack_v / self._cells
        if self._empty:
            self._load.choose(False, time_s, at_once=True)
        elif not settings.below_v <= cell_v <= settings.return_v and not math.isnan(cell_v):
            self._load.choose(cell_v < settings.below_v, time_s, at_once=False)
        # The capacitor fills in seconds and comes first; the backup gets the rest of the time.
        if not (self._chargeable and self._can_charge):
            self._charger.choose(False, time_s, at_once=True)
        elif cell_v >= self._charge.absorption_v - 0.03 or cell_v < self._charge.rebulk_v:
            self._charger.choose(cell_v > self._charge.rebulk_v, time_s, at_once=False)
        live = contactors.relays | (sample.driven or Relay.NONE) | sample.closed & sample.sensed
        matched = abs(readings.pack_v - readings.backup_v) <= settings.join_v and not self._empty
        self._load.hold(live, contactors.closed, matched, holds)
        self._charger.hold(live, contactors.closed, False, holds)
        # What stops the module as a whole, such as a shorted load or heat, stops the backup too.
        for own, backups in ((Relay.DISCHARGE, Relay.BACKUP), (Relay.CHARGE, Relay.BACKUP_CHARGE)):
            cause = holds.open.get(own, "")
            if cause.startswith(("board_", "discharge_", "charge_", "stale_")):
                holds.open.setdefault(backups, cause)

    def apply_limits(self, status: Status, closed: Relay) -> None:
        settings = self._settings
        if Relay.BACKUP in closed:
            status.discharge_limit_a = Limit(settings.discharge_a, "backup")
        if Relay.BACKUP_CHARGE in closed:
            # Float only: its current is not measured, so the end of absorption cannot be seen.
            status.charge_voltage_v = Limit(settings.cells * _LEAD_ACID.float_v, "backup")
            status.charge_limit_a = Limit(settings.charge_a, "backup")
