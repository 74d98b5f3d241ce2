"""The table of all faults. A row gives a fault its config table, its defaults and its effects."""

from collections.abc import Callable
from dataclasses import replace
from enum import StrEnum
from typing import Self

from bms_daemon.cells.chemistry import Levels
from bms_daemon.protection.rule import (
    BLEEDING,
    CHARGE,
    DISCHARGE,
    EVERYTHING,
    Basis,
    Measure,
    Rule,
    Urgency,
)
from bms_daemon.protection.rule import Condition as C

_STEPS, _FLOWING = Urgency.AFTER_STEPS, Urgency.IF_FLOWING
_ABOVE, _BELOW = "is {:.3f} V above the median", "is {:.3f} V below the median"
_IN, _OUT = (
    "{:.1f} A flows in with the charge switch off",
    "{:.1f} A flows out with the discharge switch off",
)
_MISMATCH = "cells, groups and total differ by {:.3f} V a cell"
_BLIND = Rule(
    CHARGE | BLEEDING, warning=C.INTERNAL, spares_backup=True, urgency=_FLOWING, harm=CHARGE
)


def _of_all_cells(fault: str) -> Callable[[Basis], Levels]:
    def levels(basis: Basis) -> Levels:
        warn, trip, release = (f"faults.{fault}.{level}_v" for level in ("warn", "trip", "release"))
        cells, number = basis.cells, basis.number
        return cells * number(warn), cells * number(trip), cells * number(release)

    return levels


def _over_maximum(way: str) -> Callable[[Basis], Levels]:
    def levels(basis: Basis) -> Levels:
        max_a = basis.number(f"{way}.max_current_a")
        return 1.1 * max_a, 1.25 * max_a, max_a

    return levels


def _short_a(basis: Basis) -> Levels:
    """Above any motor's start."""
    max_a = basis.number("discharge.max_current_a")
    return 5 * max_a, 5 * max_a, max_a


def _leak_a(basis: Basis) -> Levels:
    return basis.leak_a / 2, basis.leak_a, basis.leak_a / 2


def _lag_s(basis: Basis) -> float:
    """Some boards report their current a few samples after their voltages."""
    return min(max(3 * basis.number("board.period_s"), 4.0), 8.0)


def _retried(rule: Rule) -> Rule:
    return replace(rule, release_delay_s=60.0, latch_after=3)


def _latched(rule: Rule) -> Rule:
    return replace(rule, delay_s=3.0, latch_after=1)


class FaultName(StrEnum):
    """Faults that trip in one step are reported in this order: causes before their symptoms."""

    rule: Rule

    def __new__(cls, name: str, rule: Rule) -> Self:
        fault = str.__new__(cls, name)
        fault._value_, fault.rule = name, rule
        return fault

    __repr__ = str.__repr__

    # fmt: off
    # What cannot be measured cannot be protected. The caller has timed stale data already.
    STALE_DATA = "stale_data", Rule(EVERYTHING, alarm=C.INTERNAL, fixed=True)
    OPEN_WIRE = "open_wire", _BLIND
    VOLTAGE_SENSOR = "voltage_sensor", _BLIND
    NO_VOLTAGE = "no_voltage", Rule(EVERYTHING, alarm=C.INTERNAL, spares_backup=True, delay_s=lambda b: b.number("faults.voltage_sensor.delay_s"))
    CURRENT_SENSOR = "current_sensor", Rule(EVERYTHING, alarm=C.INTERNAL)
    UNMEASURED_CURRENT = "unmeasured_current", _retried(Rule(EVERYTHING, alarm=C.INTERNAL, delay_s=_lag_s))
    THERMISTOR = "thermistor", Rule(CHARGE | BLEEDING, warning=C.GENERAL, urgency=_STEPS, delay_s=5.0)
    TEMPERATURE_SENSOR_DETACHED = "temperature_sensor_detached", _latched(Rule(CHARGE | BLEEDING, warning=C.GENERAL, urgency=_STEPS))
    NO_TEMPERATURE = "no_temperature", Rule(EVERYTHING, alarm=C.INTERNAL, delay_s=10.0)
    VOLTAGE_MISMATCH = "voltage_mismatch", Rule(
        EVERYTHING, alarm=C.INTERNAL, spares_backup=True, delay_s=5.0,
        measure=Measure("mismatch_v", "v", lambda _: (0.05, 0.1, 0.04), _MISMATCH, scales=True))

    # Voltage. Undervoltage is slow, to ride out the sag of a motor's start.
    CELL_OVERVOLTAGE = "cell_overvoltage", Rule(
        CHARGE, alarm=C.HIGH_VOLTAGE, spares_backup=True, urgency=_FLOWING, harm=CHARGE,
        measure=Measure("cell_max_v", "v", lambda b: b.chemistry.overvoltage_v, "at {:.3f} V", culprit="highest", hard_limit="cell_max_v"))
    CELL_UNDERVOLTAGE = "cell_undervoltage", Rule(
        DISCHARGE | BLEEDING, alarm=C.LOW_VOLTAGE, spares_backup=True, urgency=_FLOWING, delay_s=5.0,
        measure=Measure("cell_min_v", "v", lambda b: b.chemistry.undervoltage_v, "at {:.3f} V", below=True, culprit="lowest", hard_limit="cell_min_v"))
    PACK_OVERVOLTAGE = "pack_overvoltage", Rule(
        CHARGE, alarm=C.HIGH_VOLTAGE, spares_backup=True, urgency=_FLOWING, harm=CHARGE,
        measure=Measure("pack_v", "v", _of_all_cells("cell_overvoltage"), "pack at {:.2f} V", hard_limit="pack_max_v"))
    PACK_UNDERVOLTAGE = "pack_undervoltage", Rule(
        DISCHARGE | BLEEDING, alarm=C.LOW_VOLTAGE, spares_backup=True, urgency=_FLOWING, delay_s=5.0,
        measure=Measure("pack_v", "v", _of_all_cells("cell_undervoltage"), "pack at {:.2f} V", below=True, hard_limit="pack_min_v"))

    # Current, judged as heat. No lesser fault is a harm in discharge: an empty pack must recharge.
    SHORT_CIRCUIT = "short_circuit", _retried(Rule(
        DISCHARGE, alarm=C.DISCHARGE_CURRENT, harm=DISCHARGE, delay_s=0.05,
        measure=Measure("discharge_a", "a", _short_a, "discharging at {:.0f} A", scales=True)))
    CHARGE_OVERCURRENT = "charge_overcurrent", _retried(Rule(
        CHARGE, alarm=C.CHARGE_CURRENT, harm=CHARGE, urgency=_FLOWING, delay_s=5.0,
        measure=Measure(None, "a", _over_maximum("charge"), "charging at {:.1f} A", scales=True, hard_limit="charge_current_a")))
    DISCHARGE_OVERCURRENT = "discharge_overcurrent", _retried(Rule(
        DISCHARGE, alarm=C.DISCHARGE_CURRENT, harm=DISCHARGE, delay_s=5.0,
        measure=Measure(None, "a", _over_maximum("discharge"), "discharging at {:.1f} A", scales=True, hard_limit="discharge_current_a")))

    # Temperature. A cold morning must not black out the house, so it is no alarm.
    CHARGE_OVERTEMPERATURE = "charge_overtemperature", Rule(
        CHARGE | BLEEDING, warning=C.HOT_CHARGE, urgency=_STEPS, harm=CHARGE, delay_s=5.0,
        measure=Measure("hottest_c", "c", lambda b: b.chemistry.charge_hot_c, "{:.1f} °C", hard_limit="charge_max_c"))
    CHARGE_UNDERTEMPERATURE = "charge_undertemperature", Rule(
        CHARGE, warning=C.COLD_CHARGE, urgency=_STEPS, harm=CHARGE, delay_s=5.0,
        measure=Measure("coldest_c", "c", lambda b: b.chemistry.charge_cold_c, "{:.1f} °C", below=True, hard_limit="charge_min_c"))
    DISCHARGE_OVERTEMPERATURE = "discharge_overtemperature", Rule(
        EVERYTHING, alarm=C.HOT, delay_s=5.0,
        measure=Measure("hottest_c", "c", lambda b: b.chemistry.discharge_hot_c, "{:.1f} °C", hard_limit="max_c"))
    DISCHARGE_UNDERTEMPERATURE = "discharge_undertemperature", Rule(
        DISCHARGE, alarm=C.COLD, urgency=_STEPS, delay_s=5.0,
        measure=Measure("coldest_c", "c", lambda b: b.chemistry.discharge_cold_c, "{:.1f} °C", below=True))

    # A stray cell stops only the direction that takes it further off, so the pack can recover.
    CELL_SPREAD_HIGH = "cell_spread_high", Rule(
        CHARGE, warning=C.IMBALANCE, spares_backup=True, urgency=_STEPS, delay_s=10.0,
        measure=Measure("above_median_v", "v", lambda _: (0.3, 0.7, 0.3), _ABOVE, culprit="highest", scales=True))
    CELL_SPREAD_LOW = "cell_spread_low", Rule(
        DISCHARGE, alarm=C.IMBALANCE, spares_backup=True, urgency=_STEPS, delay_s=10.0,
        measure=Measure("below_median_v", "v", lambda _: (0.3, 0.7, 0.3), _BELOW, culprit="lowest", scales=True))

    # Switches, and the board's own limits
    CHARGE_RELAY_WELDED = "charge_relay_welded", _latched(Rule(CHARGE, warning=C.CONTACTOR, conducts=True))
    DISCHARGE_RELAY_WELDED = "discharge_relay_welded", _latched(Rule(DISCHARGE, alarm=C.CONTACTOR, conducts=True))
    CHARGE_THROUGH_OPEN_RELAY = "charge_through_open_relay", _latched(Rule(
        CHARGE, alarm=C.CONTACTOR, conducts=True, leak=CHARGE, measure=Measure(None, "a", _leak_a, _IN, scales=True)))
    DISCHARGE_THROUGH_OPEN_RELAY = "discharge_through_open_relay", _latched(Rule(
        DISCHARGE, alarm=C.CONTACTOR, conducts=True, leak=DISCHARGE, measure=Measure(None, "a", _leak_a, _OUT, scales=True)))
    CHARGE_LIMIT_IGNORED = "charge_limit_ignored", Rule(
        CHARGE, alarm=C.CHARGE_CURRENT, urgency=_STEPS, delay_s=90.0,
        measure=Measure(None, "a", lambda b: (2 * b.leak_a, 2.5 * b.leak_a, 2 * b.leak_a), "{:.1f} A flows in although charging has tripped", scales=True))
    CHARGE_RELAY_STUCK_OPEN = "charge_relay_stuck_open", _retried(Rule(CHARGE, warning=C.CONTACTOR))
    DISCHARGE_RELAY_STUCK_OPEN = "discharge_relay_stuck_open", _retried(Rule(DISCHARGE, alarm=C.CONTACTOR))
    PRECHARGE_TIMEOUT = "precharge_timeout", _retried(Rule(DISCHARGE, alarm=C.CONTACTOR, delay_s=0.0))
    BOARD_CHARGE_LIMIT = "board_charge_limit", Rule(CHARGE, warning=C.GENERAL, urgency=_STEPS, delay_s=0.0, release_delay_s=60.0, latch_after=5)
    BOARD_DISCHARGE_LIMIT = "board_discharge_limit", Rule(DISCHARGE, alarm=C.GENERAL, urgency=_STEPS, delay_s=0.0, release_delay_s=60.0, latch_after=5)

    # These only warn. Protection never rests on an estimate.
    BMS_ALARM = "bms_alarm", Rule()
    ESTIMATOR_FAILED = "estimator_failed", Rule()
    PRECHARGE_LOADED = "precharge_loaded", Rule()
    ANODE_MODEL = "anode_model", Rule()
    ODD_CELL = "odd_cell", Rule()
    OVER_DISCHARGED = "over_discharged", Rule()
    BAD_GROUP = "bad_group", Rule()
    BACKUP_UNUSABLE = "backup_unusable", Rule()
    # fmt: on


RULES: dict[str, Rule] = {fault: fault.rule for fault in FaultName}
