"""The table for what the daemon keeps on disk, and for its socket."""

import os
from pathlib import Path

from pydantic import Field

from bms_daemon.config.section import Section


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
