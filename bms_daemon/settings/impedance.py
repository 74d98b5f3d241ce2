"""The [impedance] table."""

from typing import Annotated, Literal

from pydantic import Field

from bms_daemon.settings.section import Positive, Section

Hertz = Annotated[float, Field(ge=0.01, le=1e6)]
Gain = Annotated[float, Field(ge=0.01, le=100)]


class Correction(Section):
    frequency_hz: Hertz = Field(description="Between two of these, corrections are interpolated.")
    amplitude_gain: Gain = Field(default=1.0, description="Multiplies the amplitude.")
    lock_in_gain: Gain | None = Field(default=None, description="Multiplies the lock-in's |Z|.")
    phase_deg: float = Field(default=0.0, ge=-180, le=180, description="Is added to its phase.")


class Impedance(Section):
    enabled: bool = Field(description="Run sweeps, on a board with a lock-in.")
    frequencies_hz: list[Hertz] = Field(
        default=[500.0, 1000.0, 10_000.0],
        min_length=3,
        max_length=40,
        description="A sweep. With lock-in outputs at four or more, the circuit is fitted.",
    )
    circuit: Literal["randles", "cpe"] = Field(
        default="randles", description="That fit has a capacitor, or a constant-phase element."
    )
    interval_s: Positive = Field(default=600.0, description="Time from one sweep to the next.")
    load_step_a: Positive = Field(description="A change in current that spoils a reading.")
    calibration: list[Correction] = Field(
        default=[], max_length=200, description="From `bmsd calibrate`."
    )
