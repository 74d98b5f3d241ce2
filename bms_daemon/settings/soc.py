"""The [soc] table."""

from typing import Literal

from pydantic import Field

from bms_daemon.settings.section import NonNegative, Positive, Section

LEAST_TUNING_DAYS = 5


class Soc(Section):
    method: Literal["model", "bands"] = Field(
        default="model", description="The model-based filter, or counting with band correction."
    )
    self_tune: bool = Field(
        description="Refit the cell from the history, and use the fit if it predicts better."
    )
    rest_current_a: Positive = Field(
        description="bands: below this current the pack counts as resting."
    )
    rest_s: Positive = Field(description="bands: rest needed before the voltage is read as OCV.")
    voltage_error_v: Positive = Field(
        default=0.005, description="bands: the cell voltage's accuracy."
    )
    current_error_a: NonNegative = Field(
        description="The current sensor's likely offset, as one sigma."
    )
