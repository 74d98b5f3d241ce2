"""Defaults that depend on the chemistry, the pack's size and what else the user has set.

They follow the user's own values: lower a trip level, and its warning, its release and the board's
hard limit move with it.
"""

from typing import Any

from bms_daemon.config.chemistry import CHEMISTRIES, Chemistry, Levels
from bms_daemon.config.schema import Pack
from bms_daemon.config.tables import Table, lookup, merged

_RETRY = {"release_delay_s": 60.0, "latch_after": 3}
_LATCH = {"delay_s": 3.0, "latch_after": 1}
_SLOW = {"delay_s": 5.0}


def with_defaults(user: Table) -> Table:
    """`user` must have a valid [pack] table; anything else in it may be wrong."""
    pack = Pack.model_validate(user["pack"])
    chemistry, capacity_ah = CHEMISTRIES[pack.chemistry], pack.capacity_ah
    leak_a = max(chemistry.leak_c * capacity_ah, 0.3)
    known = _Known(user)
    known.add(_operation(chemistry, pack, known))
    known.add({"faults": _cell_faults(chemistry, known) | _other_faults(leak_a, known)})
    known.add({"faults": _pack_faults(pack.cells, known)})
    known.add(_following_trips(chemistry, pack.cells, known))
    return merged(known.defaults, user)


class _Known:
    """The user's numbers, over the defaults found so far."""

    def __init__(self, user: Table) -> None:
        self._user = user
        self.defaults: Table = {}

    def add(self, defaults: Table) -> None:
        self.defaults = merged(self.defaults, _rounded(defaults))

    def number(self, key: str, fallback: float | None = None) -> float:
        given = lookup(self._user, key)
        if type(given) in (int, float) and abs(given) < 1e9:
            return float(given)
        return float(lookup(self.defaults, key)) if fallback is None else fallback

    def is_set(self, key: str, value: str) -> bool:
        return bool(lookup(self._user, key) == value)

    def shifted(self, fault: str, unit: str, levels: Levels) -> Table:
        shift = self.number(f"faults.{fault}.trip_{unit}", levels[1]) - levels[1]
        return _named(unit, levels[0] + shift, levels[1], levels[2] + shift)

    def scaled(self, fault: str, unit: str, levels: Levels) -> Table:
        scale = self.number(f"faults.{fault}.trip_{unit}", levels[1]) / (levels[1] or 1)
        return _named(unit, levels[0] * scale, levels[1], levels[2] * scale)


def _named(unit: str, warn: float, trip: float, release: float) -> Table:
    return {f"warn_{unit}": warn, f"trip_{unit}": trip, f"release_{unit}": release}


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
        "board": {"timeout_s": max(5.0, 3 * known.number("board.period_s", 1.0))},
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
            "enabled": pack.chemistry != "lead-acid",
            "max_cells": max(8, pack.cells // 2),
            "resistor_ohm": 330.0 if pack.chemistry == "lic" else 33.0,
            "from_v": min(chemistry.balance_from_v, absorption_v - 0.02),
        },
        "soc": {
            "rest_current_a": capacity_ah / 50,
            "rest_s": chemistry.rest_s,
            "current_error_a": capacity_ah / (1000 if known.is_set("soc.method", "bands") else 150),
        },
        "impedance": {
            "enabled": pack.chemistry == "lead-acid",
            "load_step_a": max(capacity_ah / 20, 0.2),
        },
        "ageing": {"rest_current_a": capacity_ah / 100},
    }


def _cell_faults(chemistry: Chemistry, known: _Known) -> Table:
    voltages = {
        "cell_overvoltage": chemistry.overvoltage_v,
        "cell_undervoltage": chemistry.undervoltage_v,
    }
    temperatures = {
        "charge_overtemperature": chemistry.charge_hot_c,
        "charge_undertemperature": chemistry.charge_cold_c,
        "discharge_overtemperature": chemistry.discharge_hot_c,
        "discharge_undertemperature": chemistry.discharge_cold_c,
    }
    faults = {name: known.shifted(name, "v", levels) for name, levels in voltages.items()}
    faults["cell_undervoltage"] |= _SLOW  # ride out the sag of a motor's start
    return faults | {n: known.shifted(n, "c", levels) | _SLOW for n, levels in temperatures.items()}


def _pack_faults(cells: int, known: _Known) -> Table:
    faults = {}
    for side in ("overvoltage", "undervoltage"):
        warn, trip, release = (
            cells * known.number(f"faults.cell_{side}.{level}_v")
            for level in ("warn", "trip", "release")
        )
        faults[f"pack_{side}"] = known.shifted(f"pack_{side}", "v", (warn, trip, release))
    faults["pack_undervoltage"] |= _SLOW
    return faults


def _other_faults(leak_a: float, known: _Known) -> Table:
    # Some boards report their current a few samples after their voltages.
    lag_s = min(max(3 * known.number("board.period_s", 1.0), 4.0), 8.0)
    faults: Table = {
        "voltage_mismatch": known.scaled("voltage_mismatch", "v", (0.05, 0.1, 0.04)) | _SLOW,
        "open_wire": {},
        "voltage_sensor": {},
        "current_sensor": {},
        "unmeasured_current": {"delay_s": lag_s} | _RETRY,
        "thermistor": _SLOW,
        "no_temperature": {"delay_s": 10.0},
        "precharge_timeout": {"delay_s": 0.0} | _RETRY,
    }
    for name in ("cell_spread_high", "cell_spread_low"):
        faults[name] = known.scaled(name, "v", (0.3, 0.7, 0.3)) | {"delay_s": 10.0}
    for way in ("charge", "discharge"):
        max_a = known.number(f"{way}.max_current_a")
        over, leak = f"{way}_overcurrent", f"{way}_through_open_relay"
        faults[over] = known.scaled(over, "a", (1.1 * max_a, 1.25 * max_a, max_a)) | _SLOW | _RETRY
        faults[leak] = known.scaled(leak, "a", (leak_a / 2, leak_a, leak_a / 2)) | _LATCH
        faults[f"{way}_relay_stuck_open"] = _RETRY
        faults[f"{way}_relay_welded"] = _LATCH
        faults[f"board_{way}_limit"] = {"delay_s": 0.0, "release_delay_s": 60.0, "latch_after": 5}
    return faults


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
