"""The BMS's side of each polled protocol: a module here with a `SPEAKER`.

They share their framing with the drivers, and nothing else.
"""

import importlib
import pkgutil

from bms_daemon.emulator.speakers.speaker import Speaker, State, Trip

__all__ = ["SPEAKERS", "Speaker", "State", "Trip"]

_NAMES = (f"{__name__}.{module.name}" for module in pkgutil.iter_modules(__path__))
SPEAKERS: dict[str, type[Speaker]] = {
    module.SPEAKER.device.kind: module.SPEAKER
    for module in map(importlib.import_module, _NAMES)
    if hasattr(module, "SPEAKER")
}
