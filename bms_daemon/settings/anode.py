"""The [anode] table: the negative-electrode observer and its charge limit."""

from typing import Literal

from pydantic import Field

from bms_daemon.settings.section import Section


class Anode(Section):
    enabled: bool = Field(
        default=True,
        description="Estimate each cell's negative potential and limit the charge current by it.",
    )
    method: Literal["porous", "plain"] = Field(
        default="porous",
        description="The porous-electrode observer, or Vp − Vb from one positive particle.",
    )
    phases: Literal["mixed", "per-phase", "off"] = Field(
        default="mixed",
        description="How lithium diffuses in a three-phase positive; only lnmo has one.",
    )
    margin_v: float = Field(
        default=0.010,
        ge=0,
        le=0.050,
        description="Least distance from the plating line; generic and fitted cells add to it.",
    )
    look_ahead_s: float = Field(
        default=6.0,
        ge=1,
        le=60,
        description="How long the limit must stay safe; make it twice the charger's lag.",
    )
