"""The table for what the daemon keeps on disk."""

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

    @property
    def directory(self) -> Path | None:
        name = self.state_dir or os.environ.get("STATE_DIRECTORY")
        return Path(name) if name else None
