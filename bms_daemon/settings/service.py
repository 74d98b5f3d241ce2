"""The table for what the daemon keeps on disk and its socket, and the one for its log."""

import os
from pathlib import Path
from typing import Literal

from pydantic import Field

from bms_daemon.settings.section import Positive, Section


class Service(Section):
    state_dir: str | None = Field(
        default=None,
        pattern=r"^[^\x00]+$",
        description="For state and history. By default systemd's; without either, none is kept.",
    )
    save_interval_s: float = Field(
        default=300.0, ge=0.01, le=86_400, description="Time between saves of the state."
    )
    socket: str | None = Field(
        default=None,
        pattern=r"^[^\x00]+$",
        description="The socket for `bmsd status` and `reset`. By default, where they look for it.",
    )

    @property
    def directory(self) -> Path | None:
        name = self.state_dir or os.environ.get("STATE_DIRECTORY")
        return Path(name) if name else None


class Log(Section):
    level: Literal["debug", "info", "warning", "error"] = Field(
        default="info", description="Least level."
    )
    status_interval_s: Positive = Field(default=600.0, description="Time between status lines.")
