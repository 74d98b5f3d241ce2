"""Each kind of board is a module here that has a `DEVICE`. The registry finds it by that."""

import importlib
import pkgutil

from bms_daemon.devices.device import Device, Driver
from bms_daemon.link.counters import LinkCounters
from bms_daemon.settings.board import BoardSpec

DEFAULT_KIND = "bmsd"


def _found() -> dict[str, Device]:
    names = (f"{__name__}.{module.name}" for module in pkgutil.iter_modules(__path__))
    modules = (importlib.import_module(name) for name in names)
    devices: list[Device] = [module.DEVICE for module in modules if hasattr(module, "DEVICE")]
    return {device.kind: device for device in sorted(devices, key=lambda device: device.kind)}


DEVICES = _found()
DIALECTS = {kind: device.dialect for kind, device in DEVICES.items() if device.dialect}


def driver_for(spec: BoardSpec, counters: LinkCounters) -> Driver:
    return DEVICES[spec.board.kind].driver(spec, counters)
