"""The table of all faults: what each watches and what it stops. Levels and delays are config."""

from typing import Literal, NamedTuple

CHARGE, DISCHARGE, DRAINS = 1, 2, 4
"""What a fault can stop. The drains are balancing and excitation."""
EVERYTHING = CHARGE | DISCHARGE | DRAINS


class Rule(NamedTuple):
    name: str
    stops: int
    measure: str | None = None
    """The field of Readings held against the levels; without one, a finding of that name."""
    trips_when: Literal["above", "below"] = "above"
    text: str = ""
    culprit: Literal["highest", "lowest"] | None = None
    """The cell to blame."""


# Faults that trip in the same step are reported in this order: causes before their symptoms.
# fmt: off
RULES = (
    Rule("stale_data",                   EVERYTHING),
    Rule("open_wire",                    EVERYTHING),
    Rule("voltage_sensor",               EVERYTHING),
    Rule("current_sensor",               EVERYTHING),
    Rule("unmeasured_current",           EVERYTHING),
    Rule("thermistor",                   CHARGE | DRAINS),
    Rule("no_temperature",               EVERYTHING),
    Rule("voltage_mismatch",             EVERYTHING,         "mismatch_v",             "above", "cells, groups and total differ by {:.3f} V a cell"),
    Rule("cell_overvoltage",             CHARGE,             "cell_max_v",             "above", "at {:.3f} V", "highest"),
    Rule("cell_undervoltage",            DISCHARGE | DRAINS, "cell_min_v",             "below", "at {:.3f} V", "lowest"),
    Rule("pack_overvoltage",             CHARGE,             "pack_v",                 "above", "pack at {:.2f} V"),
    Rule("pack_undervoltage",            DISCHARGE | DRAINS, "pack_v",                 "below", "pack at {:.2f} V"),
    Rule("charge_overcurrent",           CHARGE,             "charge_a",               "above", "charging at {:.1f} A"),
    Rule("discharge_overcurrent",        DISCHARGE,          "discharge_a",            "above", "discharging at {:.1f} A"),
    Rule("charge_overtemperature",       CHARGE | DRAINS,    "hottest_c",              "above", "{:.1f} °C"),
    Rule("charge_undertemperature",      CHARGE,             "coldest_c",              "below", "{:.1f} °C"),
    Rule("discharge_overtemperature",    EVERYTHING,         "hottest_c",              "above", "{:.1f} °C"),
    Rule("discharge_undertemperature",   DISCHARGE,          "coldest_c",              "below", "{:.1f} °C"),
    # A stray cell stops only the direction that takes it further off, so the pack can recover.
    Rule("cell_spread_high",             CHARGE,             "above_median_v",         "above", "is {:.3f} V above the median", "highest"),
    Rule("cell_spread_low",              DISCHARGE,          "below_median_v",         "above", "is {:.3f} V below the median", "lowest"),
    Rule("charge_relay_welded",          CHARGE),
    Rule("discharge_relay_welded",       DISCHARGE),
    Rule("charge_through_open_relay",    CHARGE,             "charge_while_open_a",    "above", "{:.1f} A flows in with the charge relay off"),
    Rule("discharge_through_open_relay", DISCHARGE,          "discharge_while_open_a", "above", "{:.1f} A flows out with the discharge relay off"),
    Rule("charge_relay_stuck_open",      CHARGE),
    Rule("discharge_relay_stuck_open",   DISCHARGE),
    Rule("precharge_timeout",            DISCHARGE),
    Rule("board_charge_limit",           CHARGE),
    Rule("board_discharge_limit",        DISCHARGE),
    # These only warn. Protection never rests on an estimate.
    Rule("estimator_failed",             0),
    Rule("precharge_loaded",             0),
    Rule("odd_cell",                     0),
    Rule("over_discharged",              0),
    Rule("bad_group",                    0),
    Rule("backup_unusable",              0),
)
# fmt: on
