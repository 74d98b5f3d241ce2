"""The tables for history, the dashboard and the integrations."""

import ipaddress
import re
from typing import Annotated, Self

from pydantic import AfterValidator, Field, model_validator

from bms_daemon.settings.section import Section


def _address(text: str) -> str:
    try:
        ipaddress.ip_address(text)
    except ValueError:
        raise ValueError("must be an IP address, such as 127.0.0.1 or 0.0.0.0") from None
    return text


def _matching(pattern: str, what: str) -> AfterValidator:
    def check(text: str) -> str:
        if not re.fullmatch(pattern, text):
            raise ValueError(f"must be {what}")
        return text

    return AfterValidator(check)


Host = Annotated[
    str,
    _matching(
        r"[\w-]{1,63}(\.[\w-]{1,63}){0,9}\.?|[0-9a-fA-F]*:[0-9a-fA-F]*:[\w:.%]*",
        "a host name or address alone, without mqtt:// or a port",
    ),
]
FullPath = Annotated[str, _matching(r"/[^\x00]+", "a full path, starting with /")]
Name = Annotated[str, _matching(r"[A-Za-z0-9_-]{1,40}", "1 to 40 letters, digits, _ or -")]
Prefix = Annotated[
    str,
    _matching(r"[A-Za-z0-9_-]{1,40}(/[A-Za-z0-9_-]{1,40}){0,7}", "letters, digits, _, - and /"),
]


class History(Section):
    enabled: bool = Field(default=True, description="Keep a history in the state directory.")
    batch_s: float = Field(
        default=120.0,
        ge=1,
        le=600,
        description="Time between writes: the most that a power cut can lose.",
    )
    full_days: float = Field(
        default=7.0, ge=0.1, le=3650, description="How long every sample is kept."
    )
    minute_days: float = Field(
        default=180.0, ge=0.1, le=3650, description="How long one row a minute is kept."
    )
    max_mb: float = Field(
        default=200.0, ge=1, le=1e6, description="The size cap; near it, the oldest rows go."
    )


class Web(Section):
    enabled: bool = Field(default=True, description="Serve the dashboard and its API.")
    host: Annotated[str, AfterValidator(_address)] = Field(
        default="127.0.0.1", description="The address to listen on; 0.0.0.0 for the whole network."
    )
    port: int = Field(default=8267, ge=0, le=65535, description="0 takes any free port.")
    metrics: bool = Field(default=False, description="Serve /metrics for Prometheus.")

    @model_validator(mode="after")
    def _metrics_need_the_server(self) -> Self:
        if self.metrics and not self.enabled:
            raise ValueError("metrics need enabled = true")
        return self


class Mqtt(Section):
    host: Host | None = Field(default=None, description="The broker. Without one, MQTT is off.")
    port: int | None = Field(
        default=None, ge=1, le=65535, description="By default 1883, or 8883 with TLS."
    )
    name: Name = Field(
        default="battery", description="This pack, in topics. Each on a broker needs its own."
    )
    prefix: Prefix = Field(default="bmsd", description="Topics start with PREFIX/NAME.")
    interval_s: float = Field(
        default=5.0, ge=1, le=3600, description="Time between states; an event sends one at once."
    )
    username: Annotated[str, _matching(r"[^\x00]{1,256}", "1 to 256 characters")] | None = Field(
        default=None, description="By default, connect anonymously."
    )
    password_file: FullPath | None = Field(
        default=None, description="A file whose first line is the password."
    )
    tls: bool = Field(default=False, description="Encrypt, and check the broker's certificate.")
    ca_file: FullPath | None = Field(
        default=None, description="The authority to trust. By default, the system's."
    )
    discovery: bool = Field(default=True, description="Announce the pack to Home Assistant.")
    discovery_prefix: Prefix = Field(
        default="homeassistant", description="As set in Home Assistant."
    )

    @model_validator(mode="after")
    def _keys_that_need_others(self) -> Self:
        if self.password_file and not self.username:
            raise ValueError("password_file needs a username")
        if self.ca_file and not self.tls:
            raise ValueError("ca_file needs tls = true")
        return self
