"""The tables for impedance and ageing."""

from typing import Annotated

from pydantic import Field

from bms_daemon.config.section import Positive, Section


class Impedance(Section):
    enabled: bool = Field(description="Run sweeps, on a board with a lock-in.")
    frequencies_hz: list[Annotated[float, Field(ge=0.01, le=1e6)]] = Field(
        default=[500.0, 1000.0, 10_000.0],
        min_length=3,
        max_length=3,
        description="The three frequencies of a sweep.",
    )
    interval_s: Positive = Field(default=600.0, description="Time from one sweep to the next.")


class HealthTables(Section):
    impedance: Impedance
