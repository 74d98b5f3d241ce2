"""The defaults that follow from a board's capabilities, and the keys that it would ignore."""

from collections.abc import Iterator

from bms_daemon.common.tables import Table, leaves, lookup, merged
from bms_daemon.devices import DEFAULT_KIND, DEVICES
from bms_daemon.devices.device import Device

_NEEDS = {
    "board.id": "greeter",
    "boards": "greeter",
    "hard_limits": "raw_counts",
    "sensors": "raw_counts",
    "precharge": "drives_relays",
}
"""Keys and tables, each with the capability without which it has no effect."""
_NEEDS_IF_ON = {
    "board.switch_fets": "has_fets",
    "board.probes": "has_fets",
    "balancing.enabled": "drives_relays",
    "impedance.enabled": "drives_relays",
}
_SENSORS_OF_ANY = ("sensors.current.reverse", "sensors.current.offset_a")


def with_kind_defaults(user: Table, in_parallel: bool = False) -> Table:
    """Anything in `user` may be wrong."""
    device = _device_in(user)
    defaults: Table = {"board": {"baud": device.baud}}
    if not device.command_timeout:  # the load does stay on while the daemon is away
        defaults["board"]["on_silence"] = "hold"
    if str(lookup(user, "relays.wiring")).lower() == "main":
        defaults["relays"] = {"main": 1, "charge": 0, "discharge": 0}
    if not (device.command_timeout or device.has_fets):  # nothing guards it in a silence
        defaults["board"]["hold_s"] = 30
    if not device.drives_relays:
        switched = lookup(user, "board.switch_fets") is True
        # A BMS retries by itself, so only our own retries of its FETs are worth a latch.
        its_limit = {"delay_s": 2.0} | ({} if switched else {"latch_after": 0})
        if in_parallel and not switched:  # it is back on the bus, so its limit must count at once
            its_limit["release_delay_s"] = 0.0
        defaults |= {
            "relays": {"charge": 1 * switched, "discharge": 2 * switched, "precharge": 0},
            "faults": {"board_charge_limit": its_limit, "board_discharge_limit": its_limit},
            "balancing": {"enabled": False},
            "impedance": {"enabled": False},
        }
    if device.has_fets:
        defaults = merged(defaults, _of_fets(device))
    if device.needs_layout and lookup(user, "lines.temperatures_c") is None:
        defaults["sensors"] = {"temperature": {"kind": "none"}}
    return merged(defaults, user)


def _of_fets(device: Device) -> Table:
    """A BMS obeys and reports late. It also says how its FETs stand, so that needs no latch."""
    faults: Table = {"unmeasured_current": {"delay_s": device.current_lag_s + 1}}
    for way in ("charge", "discharge"):
        faults[f"{way}_relay_welded"] = {"delay_s": device.current_lag_s + 4, "latch_after": 0}
        faults[f"{way}_through_open_relay"] = {"delay_s": 30.0}
    return {"relays": {"wiring": "one-way"}, "faults": faults}


def idle_keys(user: Table) -> Iterator[str]:
    """Refuses what the kind of board would ignore, lest its author rely on it."""
    device = _device_in(user)
    for key, value in leaves(user):
        if (capability := _needed_for(key, value)) and not getattr(device, capability):
            yield f'{key} has no effect with board.kind = "{device.kind}"'


def _needed_for(key: str, value: object) -> str | None:
    if key in _NEEDS_IF_ON:
        return _NEEDS_IF_ON[key] if value else None
    if key == "relays.wiring":
        return "drives_relays" if str(value).lower() == "main" else None
    if key in _SENSORS_OF_ANY or (key, value) == ("sensors.temperature.kind", "none"):
        return None
    return next((need for table, need in _NEEDS.items() if f"{key}.".startswith(f"{table}.")), None)


def _device_in(user: Table) -> Device:
    return DEVICES.get(str(lookup(user, "board.kind")).lower(), DEVICES[DEFAULT_KIND])
