"""A lead-acid backup beside a capacitor: which of the two has the load, and which the charger.

charger ─┬─ charge ──────── capacitor ── discharge ─┬─ load
         └─ backup_charge ─ backup ───── backup ────┘
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from bms_daemon.cells.chemistry import CHEMISTRIES
from bms_daemon.common.parts import Part
from bms_daemon.control.limits import Allowed
from bms_daemon.messages import Cause, Fault, Limit, Relay, Sample
from bms_daemon.protection.holds import Hold
from bms_daemon.protection.readings import Finding, Findings, Readings
from bms_daemon.protection.rule import CHARGE, DISCHARGE
from bms_daemon.protection.rules import RULES, FaultName
from bms_daemon.settings import control
from bms_daemon.settings.board import Relays
from bms_daemon.settings.pack import Pack

_LOAD = Relay.DISCHARGE | Relay.PRECHARGE


class _Changeover:
    """Two relays that would join the stores if both were closed."""

    def __init__(self, capacitor: Relay, backup: Relay) -> None:
        self._capacitor, self._backup = capacitor, backup
        self._since_s = -math.inf
        self.on_backup = False

    def choose(self, on_backup: bool, time_s: float, dwell_s: float) -> None:
        if on_backup != self.on_backup and time_s - self._since_s >= dwell_s:
            self.on_backup, self._since_s = on_backup, time_s

    def holds(self, live: Relay, made: Relay, closed: Relay, may_overlap: bool) -> Iterator[Hold]:
        """Make before break if the voltages match; otherwise break, see it open, then make."""
        new, old = self._capacitor, self._backup
        if self.on_backup:
            new, old = old, new
        waiting = Cause.ON_BACKUP if self.on_backup else Cause.ON_CAPACITOR
        yield Hold(old, waiting, opens=not may_overlap or new in closed)
        # Once driven, it is not dropped for one wrong contact reading; a lasting one is a fault.
        old_is_live = live & (_LOAD if old is Relay.DISCHARGE else old)
        if old_is_live and not may_overlap and new not in made:
            yield Hold(new, Cause.CHANGING_OVER)


@dataclass(eq=False)
class Backup(Part):
    pack: Pack
    backup: control.Backup
    charge: control.Charge
    relays: Relays
    _load: _Changeover = field(default_factory=lambda: _Changeover(Relay.DISCHARGE, Relay.BACKUP))
    _charger: _Changeover = field(
        default_factory=lambda: _Changeover(Relay.CHARGE, Relay.BACKUP_CHARGE)
    )
    _empty: bool = False
    _chargeable: bool = False
    _started: bool = False
    _doubts: int = 1  # nothing is known of it yet
    _last_cell_v: float = math.nan

    def __post_init__(self) -> None:
        self._chemistry = CHEMISTRIES[str(self.pack.traits.backup)]

    def inspect(self, readings: Readings) -> Findings:
        cell_v, chemistry = readings.backup_v / self.backup.cells, self._chemistry
        _, empty_v, recovered_v = chemistry.undervoltage_v
        believed = chemistry.plausible_v[0] < cell_v < chemistry.overvoltage_v[1]
        self._doubts = 0 if believed and cell_v >= empty_v else self._doubts + 1
        if self._doubts > 1:  # one bad frame must not drop the load
            self._empty, self._chargeable = True, believed
        elif not self._doubts:
            self._empty &= cell_v < recovered_v
            self._chargeable = True
        if not self._empty:
            return {}
        state = "has no reading" if math.isnan(cell_v) else f"is at {readings.backup_v:.1f} V"
        return {FaultName.BACKUP_UNUSABLE: Finding(f"the backup {state}")}

    def holds(
        self,
        sample: Sample,
        readings: Readings,
        commanded: Relay,
        closed: Relay,
        faults: Sequence[Fault],
        shared: Sequence[Fault],
    ) -> list[Hold]:
        """`shared` are those of the trips in `faults` that stop the backup too."""
        driven = sample.driven or Relay.NONE
        if not self._started and driven:  # the board may be holding them, or acting alone
            self._load.on_backup = Relay.BACKUP in driven
            self._charger.on_backup = Relay.BACKUP_CHARGE in driven
        own = (fault for fault in faults if fault.level != "warning" and fault not in shared)
        capacitor_stopped = any(RULES[fault.name].stops & DISCHARGE for fault in own)
        self._choose(readings.pack_v / self.pack.cells, capacitor_stopped, sample.time_s)
        live = commanded | driven | sample.closed & sample.sensed
        matched = abs(readings.pack_v - readings.backup_v) <= self.backup.join_v
        may_overlap = matched and not (self._empty or capacitor_stopped)
        made = closed | commanded & driven
        ways = (DISCHARGE, Relay.BACKUP), (CHARGE, Relay.BACKUP_CHARGE)
        return [
            *(Hold(r, f.name) for f in shared for way, r in ways if RULES[f.name].stops & way),
            *self._load.holds(live, made, closed, may_overlap),
            *self._charger.holds(live, made, closed, False),
        ]

    def _choose(self, cell_v: float, capacitor_stopped: bool, time_s: float) -> None:
        settings, charge = self.backup, self.charge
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
        if not (self._chargeable and self.relays.backup_charge):
            self._charger.choose(False, time_s, dwell_s=0.0)
        elif all(v >= charge.absorption_v - 0.03 for v in last_two_v):
            self._charger.choose(True, time_s, settings.dwell_s)
        elif all(v < charge.rebulk_v for v in last_two_v):
            self._charger.choose(False, time_s, settings.dwell_s)

    def limits(self, capacitor: Allowed, closed: Relay) -> Allowed:
        """Those of whichever store has the charger, and whichever the load."""
        settings, (voltage, charge, discharge) = self.backup, capacitor
        if Relay.BACKUP in closed:
            discharge = Limit(settings.discharge_a, Cause.BACKUP)
        if Relay.BACKUP_CHARGE in closed:
            # Float only: its current is not measured, so the end of absorption cannot be seen.
            voltage = Limit(settings.cells * self._chemistry.float_v, Cause.BACKUP)
            charge = Limit(settings.charge_a, Cause.BACKUP)
        return Allowed(voltage, charge, discharge)
