"""The [faults] tables. control/rules.py says what each fault watches and what it stops."""

from typing import ClassVar

from pydantic import Field

from bms_daemon.config.section import NonNegative, Positive, Section


class Timing(Section):
    delay_s: float = Field(default=2.0, ge=0, le=600, description="How long it must last to trip.")
    release_delay_s: NonNegative = Field(
        default=30.0, description="How long it must be gone to release."
    )
    latch_after: int = Field(
        default=0,
        ge=0,
        le=100,
        description="Trips within an hour that latch it: 1 at once, 0 never.",
    )


class Levels(Timing):
    unit: ClassVar[str]

    @property
    def levels(self) -> tuple[float, ...]:
        return tuple(getattr(self, f"{level}_{self.unit}") for level in ("warn", "trip", "release"))


class VoltageLevels(Levels):
    unit = "v"
    warn_v: float
    trip_v: float
    release_v: Positive


class CurrentLevels(Levels):
    unit = "a"
    warn_a: float
    trip_a: float
    release_a: Positive


class TemperatureLevels(Levels):
    unit = "c"
    warn_c: float
    trip_c: float
    release_c: float


class Faults(Section):
    cell_overvoltage: VoltageLevels
    cell_undervoltage: VoltageLevels
    pack_overvoltage: VoltageLevels
    pack_undervoltage: VoltageLevels
    charge_overcurrent: CurrentLevels
    discharge_overcurrent: CurrentLevels
    charge_overtemperature: TemperatureLevels
    charge_undertemperature: TemperatureLevels
    discharge_overtemperature: TemperatureLevels
    discharge_undertemperature: TemperatureLevels
    cell_spread_high: VoltageLevels
    cell_spread_low: VoltageLevels
    voltage_mismatch: VoltageLevels
    open_wire: Timing
    voltage_sensor: Timing
    current_sensor: Timing
    unmeasured_current: Timing
    thermistor: Timing
    no_temperature: Timing
    charge_relay_stuck_open: Timing
    discharge_relay_stuck_open: Timing
    charge_relay_welded: Timing
    discharge_relay_welded: Timing
    charge_through_open_relay: CurrentLevels
    discharge_through_open_relay: CurrentLevels
    precharge_timeout: Timing
    board_charge_limit: Timing
    board_discharge_limit: Timing
