"""Decides which readings to believe, and notes what is wrong with the others."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from math import nan

from bms_daemon.common.parts import Part
from bms_daemon.messages import BoardFault, Sample
from bms_daemon.protection.probe import Probe, believed_c
from bms_daemon.protection.readings import ONLY_WARNS, Finding, Findings, Readings
from bms_daemon.protection.rules import FaultName
from bms_daemon.protection.sense_wires import SenseWires
from bms_daemon.protection.witnesses import Witnesses
from bms_daemon.settings.board import HardLimits, Relays
from bms_daemon.settings.faults import Faults
from bms_daemon.settings.pack import CELLS_PER_GROUP, Pack

# A broken tap moves its two cells this far in opposite directions; real cells do not.
OPEN_WIRE_SWING_V, MIRRORED_V = 0.3, 0.075
# No real current is this many times the hard limit for longer than the board takes to act.
IMPLAUSIBLE_CURRENT_FACTOR = 20


@dataclass(eq=False)
class Screen(Part):
    pack: Pack
    faults: Faults
    hard_limits: HardLimits
    relays: Relays
    hands_over: bool
    has_temperature: bool
    _probes: list[Probe] = field(default_factory=list)
    _sense_wires: SenseWires = field(default_factory=SenseWires)
    _believed_v: tuple[float, ...] = ()
    _broken_taps: set[int] = field(default_factory=set)

    def __post_init__(self) -> None:
        chemistry, hard = self.pack.traits, self.hard_limits
        self._cells, self._branches = self.pack.cells, self.pack.parallel
        self._needs_groups = chemistry.needs_groups and self._cells > CELLS_PER_GROUP
        self._needs_cells = chemistry.needs_every_cell and self._cells > 1
        self._lowest_v, self._highest_v = chemistry.plausible_v
        self._empty_v = chemistry.undervoltage_v[2]
        self._agree_v = self.faults.voltage_mismatch.trip_v
        self._low_v = self.faults.cell_undervoltage.warn_v
        self._hot_c = self.faults.charge_overtemperature.release_c
        self._burning_c = self.faults.discharge_overtemperature.release_c
        self._believed_v = (nan,) * self._cells
        largest_a = max(hard.charge_current_a, hard.discharge_current_a)
        self._largest_a = IMPLAUSIBLE_CURRENT_FACTOR * largest_a

    def apply(self, sample: Sample, dt_s: float) -> tuple[Readings, Findings]:
        readings = Readings(sample.time_s, dt_s)
        self._found: Findings = {}
        if sample.alarms:
            self._found[FaultName.BMS_ALARM] = Finding(", ".join(sample.alarms))
        self._screen_current(sample, readings)
        self._screen_cells(sample, readings)
        self._screen_totals(sample, readings)
        self._screen_groups(sample, readings)
        if self._found or readings.mismatch_v > self._agree_v:
            self._cross_check(sample, readings)
        self._screen_temperatures(sample, readings)
        return readings, _board_findings(
            sample
        ) | self._found if sample.board_faults else self._found

    def forget(self) -> None:
        """Someone has looked at the pack, so each sensor is taken as it reads."""
        self._probes, self._broken_taps = [], set()

    def _screen_current(self, sample: Sample, readings: Readings) -> None:
        current_a = nan if sample.current_a is None else sample.current_a
        if abs(current_a) < self._largest_a:
            readings.current_a = readings.charge_a = current_a
            readings.discharge_a = -current_a
        else:
            self._found[FaultName.CURRENT_SENSOR] = Finding(_reads("the current", current_a, "A"))

    def _screen_cells(self, sample: Sample, readings: Readings) -> None:
        cells_v = sample.cells_v
        if len(cells_v) != self._cells:
            if cells_v or self._needs_cells:
                text = f"{len(cells_v)} of {self._cells} cells are measured"
                self._found[FaultName.VOLTAGE_SENSOR] = Finding(text)
            return
        cells_v = self._sense_wires.corrected(cells_v, sample.balancing)
        ordered = sorted(cells_v)
        if (
            not self._broken_taps
            and math.isfinite(sum(cells_v))
            and self._lowest_v < ordered[0] <= ordered[-1] < self._highest_v
            and ordered[-1] - ordered[0] < 2 * OPEN_WIRE_SWING_V
        ):
            self._believed_v = cells_v
        else:
            cells_v = self._believable(cells_v)
            ordered = sorted(v for v in cells_v if not math.isnan(v))
        readings.cells_v = cells_v
        if ordered:
            median_v = _median(ordered)
            readings.lowest_v = readings.cell_min_v = ordered[0]
            readings.highest_v = readings.cell_max_v = ordered[-1]
            readings.above_median_v = ordered[-1] - median_v
            readings.below_median_v = median_v - ordered[0]

    def _believable(self, cells_v: tuple[float, ...]) -> tuple[float, ...]:
        finite = sorted(filter(math.isfinite, cells_v))
        median_v = _median(finite) if finite else nan
        self._broken_taps = {
            tap for tap in range(1, self._cells) if self._is_broken(tap, cells_v, median_v)
        }
        doubted = set()
        for tap in sorted(self._broken_taps):
            text = f"cells {tap} and {tap + 1} read {cells_v[tap - 1]:.3f} and {cells_v[tap]:.3f} V"
            self._found.setdefault(FaultName.OPEN_WIRE, Finding(text, tap))
            doubted |= {tap, tap + 1}
        for cell, voltage_v in enumerate(cells_v, start=1):
            if cell not in doubted and not self._lowest_v < voltage_v < self._highest_v:
                finding = Finding(_reads(f"cell {cell}", voltage_v, "V"), cell)
                self._found.setdefault(FaultName.VOLTAGE_SENSOR, finding)
                doubted.add(cell)
        self._believed_v = tuple(
            was_v if cell in doubted else now_v
            for cell, (was_v, now_v) in enumerate(zip(self._believed_v, cells_v, strict=True), 1)
        )
        return tuple(nan if cell in doubted else v for cell, v in enumerate(cells_v, start=1))

    def _is_broken(self, tap: int, cells_v: tuple[float, ...], median_v: float) -> bool:
        """The tap above cell `tap`. Once broken, it is so until its cells are seen to agree."""
        low_v, high_v = sorted(cells_v[tap - 1 : tap + 1])
        if not math.isfinite(low_v + high_v):
            return tap in self._broken_taps
        if tap in self._broken_taps:  # as a cell behind it empties, one reading looks sound again
            return max(median_v - low_v, high_v - median_v) > OPEN_WIRE_SWING_V
        if not min(median_v - low_v, high_v - median_v) > OPEN_WIRE_SWING_V:
            return False
        jumped = all(
            abs(cells_v[n] - self._believed_v[n]) > OPEN_WIRE_SWING_V for n in (tap - 1, tap)
        )
        impossible = not self._lowest_v < low_v <= high_v < self._highest_v
        # A broken tap keeps its pair's sum. Real cells part so far only as an unbalanced pack
        # empties, and that one must be allowed to recharge.
        mirrored = abs((low_v + high_v) / 2 - median_v) < MIRRORED_V and median_v > self._empty_v
        return jumped or impossible or mirrored

    def _screen_totals(self, sample: Sample, readings: Readings) -> None:
        """Compare cells, groups and total, and take the pack voltage from the finest of them."""
        cells_v, groups_v, count = readings.cells_v, sample.groups_v, self._cells
        if cells_v and not (groups_v or self._found):  # as nearly always: every cell is plausible
            readings.pack_v = sum_v = sum(cells_v)
            total_v = sum_v if sample.pack_v is None else sample.pack_v
            if self._lowest_v < total_v / count < self._highest_v:
                readings.mismatch_v = abs(total_v - sum_v) / count
                return
        totals_v = [sum(cells_v)] if cells_v else []
        if groups_v:
            totals_v.append(sum(groups_v) / self._branches)
        if sample.pack_v is not None:
            totals_v.append(sample.pack_v)
        believed_v = [v for v in totals_v if self._lowest_v < v / count < self._highest_v]
        if len(believed_v) < max(len(totals_v), 1) and FaultName.OPEN_WIRE not in self._found:
            doubted_v = next((v for v in totals_v if v not in believed_v), nan)
            finding = Finding(_reads("the whole pack", doubted_v, "V"))
            self._found.setdefault(FaultName.VOLTAGE_SENSOR, finding)
        if not believed_v:
            return
        readings.pack_v = believed_v[0]
        if not cells_v:
            readings.highest_v = readings.lowest_v = readings.pack_v / count
        mismatch_v = (max(believed_v) - min(believed_v)) / count
        for index, group_v in enumerate(groups_v if cells_v else ()):
            members_v = cells_v[index * CELLS_PER_GROUP : (index + 1) * CELLS_PER_GROUP]
            mismatch_v = max(mismatch_v, abs(sum(members_v) - group_v) / (len(members_v) or 1))
        readings.mismatch_v = mismatch_v

    def _screen_groups(self, sample: Sample, readings: Readings) -> None:
        readings.groups_v = sample.groups_v
        if sample.backup_v is not None:
            readings.backup_v = sample.backup_v
        if readings.cells_v or not self._needs_groups:
            return
        ordered = sorted(sample.groups_v[: self._cells // CELLS_PER_GROUP * self._branches])
        if not ordered:
            self._found.setdefault(FaultName.VOLTAGE_SENSOR, Finding("no groups are measured"))
        elif math.isfinite(sum(ordered)):
            # All of a group's departure may lie in one of its cells, so it is not divided by four.
            readings.above_median_v = ordered[-1] - _median(ordered)
            readings.below_median_v = _median(ordered) - ordered[0]

    def _cross_check(self, sample: Sample, readings: Readings) -> None:
        """A failed voltage sensor leaves the load on while the others show that no cell is low."""
        found, differ = self._found, readings.mismatch_v > self._agree_v
        name = FaultName.OPEN_WIRE if FaultName.OPEN_WIRE in found else FaultName.VOLTAGE_SENSOR
        # Where another string or a backup can have the load, it is safer to switch this one out.
        is_needed = readings.cells_v and not (self.hands_over and self.relays.numbers)
        if is_needed and (name in found or differ):
            if (cell := self._witnesses(sample, readings).misread_cell()) is not None:
                text = f"cell {cell + 1} reads {readings.cells_v[cell]:.3f} V, unlike the total"
                found[FaultName.VOLTAGE_SENSOR] = Finding(text, cell + 1)
                cells_v = (*sample.cells_v[:cell], nan, *sample.cells_v[cell + 1 :])
                self._screen_cells(replace(sample, cells_v=cells_v), readings)
                self._screen_totals(sample, readings)
            witnesses = self._witnesses(sample, readings)
            if (lowest_v := witnesses.lowest_v()) >= min(readings.lowest_v, self._low_v):
                found.setdefault(name, Finding("a group or the total differs from its cells"))
                if witnesses.confirm_cells():
                    found[name] = found[name]._replace(value=ONLY_WARNS)
                readings.lowest_v = lowest_v
                readings.mismatch_v = min(readings.mismatch_v, self._agree_v)
                return
        if name in found:
            found[FaultName.NO_VOLTAGE] = found[name]

    def _witnesses(self, sample: Sample, readings: Readings) -> Witnesses:
        total_v = nan if sample.pack_v is None else sample.pack_v
        total_v = total_v if self._lowest_v < total_v / self._cells < self._highest_v else nan
        groups_v = sample.groups_v
        if any(group_v < self._lowest_v for group_v in groups_v):
            groups_v = ()
        return Witnesses(readings.cells_v, groups_v, total_v, self._agree_v)

    def _screen_temperatures(self, sample: Sample, readings: Readings) -> None:
        if not self.has_temperature:
            return
        if len(self._probes) != len(sample.temperatures_c):
            self._probes = [Probe() for _ in sample.temperatures_c]
        values_c, time_s = sample.temperatures_c, sample.time_s
        readings.temperatures_c = good_c = tuple(believed_c(self._probes, values_c, time_s))
        if math.isnan(sum(good_c)):
            first = [math.isnan(value_c) for value_c in good_c].index(True)
            finding = Finding(_reads(f"temperature sensor {first + 1}", values_c[first], "°C"))
            self._found[FaultName.THERMISTOR] = finding
            good_c = tuple([value_c for value_c in good_c if not math.isnan(value_c)])
        if good_c:
            ordered_c = sorted(good_c)
            readings.coldest_c, readings.hottest_c = ordered_c[0], ordered_c[-1]
            if len(good_c) < len(values_c):  # a sensor that was lost in great heat may have burnt
                burnt_c = [p.last_c for p in self._probes if p.last_c > self._burning_c]
                readings.hottest_c = max([readings.hottest_c, *burnt_c])
        else:
            self._found[FaultName.NO_TEMPERATURE] = Finding("no temperature sensor is plausible")
        self._find_detached(values_c, readings)

    def _find_detached(self, values_c: Sequence[float], readings: Readings) -> None:
        """It matters if the pack was hot, and no sensor is left to say that it still is."""
        for index, probe in enumerate(self._probes):
            was_hot = probe.peak_c > self._hot_c and not readings.hottest_c > self._hot_c
            if was_hot and probe.has_fallen(values_c[index], readings.time_s):
                fall = f"{probe.peak_c:.0f} to {values_c[index]:.0f} °C"
                text = f"sensor {index + 1} fell from {fall}; fix it in place"
                self._found[FaultName.TEMPERATURE_SENSOR_DETACHED] = Finding(text)


def _board_findings(sample: Sample) -> Findings:
    limit = Finding(sample.board_fault_text, spares_backup=sample.board_fault_is_of_voltage)
    open_wire = Finding("the board found an open sense wire")
    rows = (
        (BoardFault.CHARGE_LIMIT, FaultName.BOARD_CHARGE_LIMIT, limit),
        (BoardFault.DISCHARGE_LIMIT, FaultName.BOARD_DISCHARGE_LIMIT, limit),
        (BoardFault.OPEN_WIRE, FaultName.OPEN_WIRE, open_wire),
        (BoardFault.OPEN_WIRE, FaultName.NO_VOLTAGE, open_wire),  # it does not say which
    )
    return {name: finding for flag, name, finding in rows if flag in sample.board_faults}


def _median(ordered: Sequence[float]) -> float:
    """Twice as fast as statistics.median, which sorts again."""
    return (ordered[len(ordered) // 2] + ordered[(len(ordered) - 1) // 2]) / 2


def _reads(what: str, value: float, unit: str) -> str:
    return f"{what} has no reading" if math.isnan(value) else f"{what} reads {value:.4g} {unit}"
