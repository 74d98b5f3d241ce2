"""Checks that a config asks of other makers' boards and inverters only what they can do."""

from collections import Counter
from collections.abc import Iterator

from bms_daemon.config.schema import Config
from bms_daemon.devices import DEVICES

MOST_CAN_V = 327.67
"""What 0x356 can carry."""
SMA_CHARGE_V, SMA_DISCHARGE_V = (41.0, 63.0), (41.0, 48.0)
"""A Sunny Island silently keeps the previous value when one is outside these."""


def equipment_problems(config: Config) -> Iterator[str]:
    board, device = config.board, config.device
    least_s, longest_s = device.period_range_s
    if board.period_s > longest_s:
        yield f"board.period_s ({board.period_s:g}) must not be above {longest_s:g}"
    if board.period_s < least_s:
        yield f"board.period_s must be at least {least_s:g} for {device.title} to keep up"
    if board.lockstep and any(port.startswith(("/dev/tty", "/dev/serial")) for port in board.ports):
        yield "board.lockstep is for the emulator; on a real port it would falsify the time"
    if device.needs_layout != bool(config.lines):
        yield f"board.kind = {_kinds_with('needs_layout')} and a [lines] table need each other"
    if config.pack.traits.needs_groups and not device.raw_counts:
        needed = f"the group voltages of board.kind = {_kinds_with('raw_counts')}"
        yield f'chemistry = "{config.pack.chemistry}" needs {needed}'
    if not device.greeter and any(len(string) > 1 for string in config.pack.strings):
        yield f'pack.strings: with board.kind = "{board.kind}", a string has one board'
    if board.address is not None and board.address not in device.addresses:
        span = device.addresses and f"must be {min(device.addresses)} to {max(device.addresses)}"
        yield f"board.address {span or 'has no effect'} for {device.title}"
    if not device.drives_relays:
        yield from _fets(config)
    yield from _lines(config)
    yield from _inverter(config)
    yield from port_problems(config)


def port_problems(config: Config) -> Iterator[str]:
    users = dict.fromkeys(config.board.ports, "board.port")
    others = [("shunt.port", shunt.port) for shunt in config.shunts]
    for key, port in others + (
        [("inverter.port", config.inverter.port)] if config.inverter else []
    ):
        if port in users:
            yield f"{key} is also {'another ' * (users[port] == key)}{users[port]}"
        users[port] = key


def _kinds_with(capability: str) -> str:
    return " or ".join(f'"{kind}"' for kind, own in DEVICES.items() if getattr(own, capability))


def _fets(config: Config) -> Iterator[str]:
    board, device = config.board, config.device
    if board.switch_fets and device.has_fets and not device.switches_fets:
        yield f"board.switch_fets: {device.title} can only be read"
    if len(set(board.probes)) < len(board.probes):
        yield "board.probes names a sensor twice"
    switchable = ("charge", "discharge") if board.switch_fets else ()
    for role in (str(relay.name).lower() for relay in config.relays.numbers):
        if role not in switchable:
            fet = device.has_fets and role in ("charge", "discharge")
            why = "without board.switch_fets" if fet else f"for {device.title}"
            yield f"relays.{role} must be 0 {why}"


def _lines(config: Config) -> Iterator[str]:
    lines, pack = config.lines, config.pack
    if lines is None:
        return
    if lines.cells_v:
        if (count := len(lines.cells_v.columns)) != pack.cells:
            yield f"lines.cells_v has {count} columns, but pack.cells is {pack.cells}"
    elif pack.traits.needs_every_cell and pack.cells > 1:
        yield f"lines.cells_v is needed: every {pack.chemistry} cell must be measured"
    elif lines.pack_v is None:
        yield "lines.pack_v or lines.cells_v is needed"
    if lines.time_s and lines.time_s.scale < 0:
        yield "lines.time_s.scale must be above 0"
    used = Counter(column for place in lines.quantities.values() for column in place.columns)
    yield from (f"[lines] names column {column} twice" for column in used if used[column] > 1)
    if max(used) > lines.width:
        yield f"lines.fields ({lines.width}) leaves out column {max(used)}"


def _inverter(config: Config) -> Iterator[str]:
    inverter, cells = config.inverter, config.pack.cells
    if inverter is None:
        return
    if inverter.interface == "socketcan" and "baud" in inverter.model_fields_set:
        yield "inverter.baud is for an slcan adapter; `ip link` sets the rate of SocketCAN"
    if 0 < inverter.heartbeat_s < 2:
        yield "inverter.heartbeat_s must be 0 or at least 2: inverters send once a second"
    if config.faults.pack_overvoltage.trip_v > MOST_CAN_V:
        yield f"[inverter]: these frames are for packs of up to {MOST_CAN_V:.0f} V"
    if inverter.profile != "sma":
        return
    for what, sent_v, (low_v, high_v) in (
        ("pack.cells × charge.top_cell_v", cells * config.charge.top_cell_v, SMA_CHARGE_V),
        ("pack.cells × charge.rebulk_v", cells * config.charge.rebulk_v, SMA_CHARGE_V),
        (
            "faults.pack_undervoltage.warn_v",
            config.faults.pack_undervoltage.warn_v,
            SMA_DISCHARGE_V,
        ),
    ):
        if not low_v <= sent_v <= high_v:
            yield f"{what} ({sent_v:g}) must be {low_v:g} to {high_v:g} V, or an SMA ignores it"
