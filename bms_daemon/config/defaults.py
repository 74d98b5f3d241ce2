"""Defaults that depend on the chemistry, the pack's size and what else the user has set.

They follow the user's own values: lower a trip level, and its warning, its release and the board's
hard limit move with it.
"""

from typing import Any

from bms_daemon.cells.chemistry import Chemistry
from bms_daemon.common.tables import Table, lookup, merged
from bms_daemon.protection.rules import FaultName
from bms_daemon.settings.board import Board
from bms_daemon.settings.pack import Pack


def with_defaults(user: Table) -> Table:
    """`user` must have a valid [pack] table; anything else in it may be wrong."""
    pack = Pack.model_validate(user["pack"])
    known = _Known(user, pack)
    known.add(_operation(pack.traits, pack, known))
    for fault in FaultName:
        if fault.rule.table:
            known.add({"faults": {fault.value: _fault(fault, known)}})
    known.add(_following_trips(pack.traits, pack.cells, known))
    return merged(known.defaults, user)


class _Known:
    """The user's numbers, over the defaults found so far."""

    def __init__(self, user: Table, pack: Pack) -> None:
        self._user = user
        self.chemistry, self.cells, self.leak_a = pack.traits, pack.cells, pack.leak_a
        self.defaults: Table = {"board": {"period_s": Board.model_fields["period_s"].default}}

    def add(self, defaults: Table) -> None:
        self.defaults = merged(self.defaults, _rounded(defaults))

    def number(self, key: str, fallback: float | None = None) -> float:
        given = lookup(self._user, key)
        if type(given) in (int, float) and abs(given) < 1e9:
            return float(given)
        return float(lookup(self.defaults, key)) if fallback is None else fallback

    def is_set(self, key: str, value: str) -> bool:
        return bool(lookup(self._user, key) == value)


def _fault(fault: FaultName, known: _Known) -> Table:
    rule = fault.rule
    table = {
        "delay_s": rule.delay_s(known) if callable(rule.delay_s) else rule.delay_s,
        "release_delay_s": rule.release_delay_s,
        "latch_after": rule.latch_after,
    }
    if rule.measure is None:
        return table
    (warn, trip, release), unit = rule.measure.levels(known), rule.measure.unit
    chosen = known.number(f"faults.{fault}.trip_{unit}", trip)
    scale, shift = (chosen / (trip or 1), 0.0) if rule.measure.scales else (1.0, chosen - trip)
    warn, release = warn * scale + shift, release * scale + shift
    return table | {f"warn_{unit}": warn, f"trip_{unit}": trip, f"release_{unit}": release}


def _rounded(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _rounded(item) for key, item in value.items()}
    return round(value, 6) if isinstance(value, float) else value


def _operation(chemistry: Chemistry, pack: Pack, known: _Known) -> Table:
    capacity_ah = pack.capacity_ah
    absorption_v = known.number("charge.absorption_v", chemistry.absorption_v)
    float_v = known.number("charge.float_v", min(chemistry.float_v, absorption_v))
    charge_a = known.number("charge.max_current_a", chemistry.charge_c * capacity_ah)
    return {
        "board": {"timeout_s": max(5.0, 3 * known.number("board.period_s"))},
        "sensors": {"cell": {"gain_v": 0.0001}, "group": {"gain_v": 0.001}},
        "charge": {
            "max_current_a": chemistry.charge_c * capacity_ah,
            "absorption_v": chemistry.absorption_v,
            "float_v": min(chemistry.float_v, absorption_v),
            "rebulk_v": min(chemistry.rebulk_v, float_v - 0.05),
            "tail_current_a": min(chemistry.tail_c * capacity_ah, charge_a / 2),
            "tail_s": chemistry.tail_s,
            "recovery_s": chemistry.recovery_s,
            "absorption_s": chemistry.absorption_s,
            "compensation_v_per_c": chemistry.compensation_v_per_c,
        },
        "discharge": {
            "max_current_a": chemistry.discharge_c * capacity_ah,
            "recovery_s": chemistry.recovery_s,
        },
        "balancing": {
            "enabled": chemistry.balancing,
            "max_cells": max(8, pack.cells // 2),
            "resistor_ohm": chemistry.bleed_ohm,
            "from_v": min(chemistry.balance_from_v, absorption_v - 0.02),
        },
        "soc": {
            "self_tune": pack.cell is None,
            "rest_current_a": capacity_ah / 50,
            "rest_s": chemistry.rest_s,
            "current_error_a": capacity_ah / (1000 if known.is_set("soc.method", "bands") else 150),
        },
        "impedance": {
            "enabled": chemistry.sweeps,
            "load_step_a": max(capacity_ah / 20, 0.2),
        },
        "ageing": {"rest_current_a": capacity_ah / 100},
    }


def _following_trips(chemistry: Chemistry, cells: int, known: _Known) -> Table:
    def level(key: str) -> float:
        return known.number(f"faults.{key}")

    below_v, above_v = chemistry.hard_margin_v
    lowest_v, highest_v = chemistry.safe_v
    absorption_v = known.number("charge.absorption_v")
    top_v = min(absorption_v + chemistry.top_cell_margin_v, level("cell_overvoltage.warn_v") - 0.01)
    bottom_shift_v = level("cell_undervoltage.trip_v") - chemistry.undervoltage_v[1]
    return {
        "charge": {"top_cell_v": max(top_v, absorption_v)},
        "discharge": {"bottom_cell_v": chemistry.bottom_cell_v + bottom_shift_v},
        "hard_limits": {
            "cell_min_v": max(level("cell_undervoltage.trip_v") - below_v, lowest_v),
            "cell_max_v": min(level("cell_overvoltage.trip_v") + above_v, highest_v),
            "pack_min_v": max(
                level("pack_undervoltage.trip_v") - cells * below_v, cells * lowest_v
            ),
            "pack_max_v": min(
                level("pack_overvoltage.trip_v") + cells * above_v, cells * highest_v
            ),
            "charge_current_a": 1.6 * level("charge_overcurrent.trip_a"),
            "discharge_current_a": 1.6 * level("discharge_overcurrent.trip_a"),
            "charge_min_c": level("charge_undertemperature.trip_c") - 2,
            "charge_max_c": level("charge_overtemperature.trip_c") + 5,
            "max_c": level("discharge_overtemperature.trip_c") + 5,
        },
    }
