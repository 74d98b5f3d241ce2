"""The [inverter] table."""

from typing import Annotated, Literal

from pydantic import BeforeValidator, Field

from bms_daemon.common.tables import lower_case
from bms_daemon.settings.section import Section


class Inverter(Section):
    profile: Annotated[Literal["pylontech", "sma", "victron"], BeforeValidator(lower_case)] = Field(
        description="The set of frames that the inverter expects."
    )
    port: str = Field(
        pattern=r"^[^\x00@]+$",
        description="A SocketCAN interface such as can0, or the path of an slcan adapter.",
    )
    baud: int = Field(
        default=115_200, ge=9600, le=3_000_000, description="slcan: of the serial line, not of CAN."
    )
    heartbeat_s: float = Field(
        default=10.0,
        ge=0,
        le=3600,
        description="Warn when the inverter has been silent this long; 0 never.",
    )
    name: str | None = Field(
        default=None,
        pattern=r"^[ -~]{1,8}$",
        description="The maker's name that is sent. By default PYLON, or BMSD in other profiles.",
    )
    reverse_current: bool = Field(
        default=False, description="Send the current as positive when discharging."
    )
    pad_frames: bool = Field(default=False, description="Fill every frame to 8 bytes, for Sol-Ark.")
    least_limit_a: float = Field(
        default=0.0,
        ge=0,
        le=1,
        description="Sent for a lower limit: 0.1 if 0 A is ignored (Sofar).",
    )

    @property
    def interface(self) -> Literal["slcan", "socketcan"]:
        return "slcan" if "/" in self.port else "socketcan"
