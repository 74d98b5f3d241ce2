"""The [faults] tables. protection/rules.py says what each fault watches and what it stops."""

from typing import TYPE_CHECKING, Any, ClassVar

from pydantic import Field

from bms_daemon.settings.section import NonNegative, Positive, Section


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
    """The config's own has a table for each fault that can be set: see config/schema.py."""

    if TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any: ...
