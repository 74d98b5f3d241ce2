"""The [soc] table."""

from typing import Literal

from pydantic import Field

from bms_daemon.settings.section import NonNegative, Positive, Section


class Soc(Section):
    method: Literal["model", "bands"] = Field(
        default="model", description="The model-based filter, or counting with band correction."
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
