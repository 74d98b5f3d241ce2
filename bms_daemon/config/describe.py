"""A config's effective limits, for its author to read over."""

from collections.abc import Iterator

from bms_daemon.config.boards import boards_of
from bms_daemon.config.schema import Config
from bms_daemon.devices import DEFAULT_KIND, DEVICES
from bms_daemon.messages import Relay
from bms_daemon.protection.rules import RULES, FaultName
from bms_daemon.settings.faults import Levels

_TRIP_OF = {Relay.CHARGE: FaultName.CELL_OVERVOLTAGE, Relay.DISCHARGE: FaultName.CELL_UNDERVOLTAGE}
_UNITS = {"v": "V", "a": "A", "c": "°C"}


def describe(config: Config) -> Iterator[str]:
    if config.strings:
        yield from _of_bank(config)
    else:
        yield from _of_string(config)
    ceiling, floor, days = (
        config.charge.max_soc,
        config.discharge.min_soc,
        config.charge.full_every_days,
    )
    if ceiling < 1:
        full = f"but for a full charge every {days:g} days" if days else "so the SOC may drift"
        yield f"Charging stops at {ceiling:.0%}, {full}."
    if floor:
        yield f"Discharging stops at {floor:.0%}, in a power cut too."
    if config.shunt:
        yield f"The shunt on {config.shunt.port} measures the whole current."


def _of_bank(config: Config) -> Iterator[str]:
    """What holds for every string is said once."""
    yield config.describe()
    texts = [[line for line in _of_string(own) if line][1:] for own in config.each]
    common = [line for line in texts[0] if all(line in own for own in texts)]
    for name, own, text in zip(config.names, config.each, texts, strict=True):
        board, usual = own.board, next(iter(own.device.addresses), None)
        address = usual if board.address is None else board.address
        where = ", ".join(board.ports) + f", address {address}" * (address is not None)
        yield ""
        yield f"{name}: {own.pack.capacity_ah:g} Ah on {where}, read every {board.period_s:g} s"
        if own.shunt:
            yield f"The shunt on {own.shunt.port} measures its current."
        yield from (line for line in text if line not in common or line.startswith("fault "))
    yield ""
    yield "For every string:"
    yield from common


def _of_string(config: Config) -> Iterator[str]:
    pack, charge, board, device = config.pack, config.charge, config.board, config.device
    yield f"{pack.describe()}, on {', '.join(board.ports)}"
    for number, boards in enumerate(boards_of(config) if pack.strings else (), start=1):
        yield f"String {number}: " + ", ".join(f"{b.board.id} ({b.pack.cells})" for b in boards)
    yield (
        f"Charge at up to {charge.max_current_a:g} A to {pack.cells * charge.absorption_v:.2f} V,"
        f" then float at {pack.cells * charge.float_v:.2f} V."
        f" Discharge at up to {config.discharge.max_current_a:g} A."
    )
    if device.command_timeout:
        held = f"; the load follows {board.hold_s} s later" if board.on_silence == "hold" else ""
        yield f"Without the daemon, the board switches off after {board.timeout_s:g} s{held}."
    else:
        yield from _what_is_lost(config)
    if inverter := config.inverter:
        cut_off_v = config.faults.pack_undervoltage.warn_v
        yield (
            f"The inverter gets {inverter.profile} frames on {inverter.port}"
            f" ({inverter.interface}), and a cut-off of {cut_off_v:.1f} V."
        )
    yield ""
    yield f"{'fault':<33}{'warn':>8}{'trip':>8}{'release':>8}{'board':>8}{'delay':>8}"
    for name, fault in config.faults:
        if isinstance(fault, Levels) and (measure := RULES[name].measure):
            key = measure.hard_limit if device.raw_counts else None
            hard = f"{getattr(config.hard_limits, key):.4g}" if key else "-"
            levels = "".join(f"{level:>8.4g}" for level in fault.levels)
            yield f"{name:<30}{_UNITS[fault.unit]:>3}{levels}{hard:>8}{fault.delay_s:>6g} s"
    if config.sensors.temperature.kind == "none":
        yield "Warning: with no temperature sensor, nothing stops charging in frost or heat."
    yield from (f"Warning: {warning}" for warning in unguarded(config))
    if not (device.drives_relays or config.inverter):
        yield "Warning: with no [inverter], nothing tells the charger or the load their limits."
    if board.lockstep:
        yield "Warning: board.lockstep is for the emulator. Remove it before using a real board."


def unguarded(config: Config) -> Iterator[str]:
    """Each way in which some trip has nothing to open."""
    relays, device = config.relays, config.device
    for way in Relay.CHARGE | Relay.DISCHARGE:
        if relays.can_stop(way):
            continue
        role, remedy = str(way.name).lower(), ""
        if device.has_fets and not config.board.switch_fets:
            remedy = " Set the BMS's own protection, or board.switch_fets."
        elif device.drives_relays and relays.numbers:
            remedy = ' For one contactor in both paths, set relays.wiring = "main".'
        switch = f"{role} relay" if device.drives_relays else f"{role} switch"
        yield (
            f"with no {switch}, a trip such as {_TRIP_OF[way]} has nothing to open, and can only"
            f" set the {role} limit to 0 A.{remedy}"
        )
    if config.inverter and relays.wiring == "separate" and relays.charge and device.drives_relays:
        yield (
            "an inverter has one battery port, and a closed contactor conducts both ways, so a"
            ' trip in one direction has nothing to open. Set relays.wiring to "main" or'
            ' "one-way".'
        )


def _what_is_lost(config: Config) -> Iterator[str]:
    board, device = config.board, config.device
    use = "whose FETs the daemon switches" if board.switch_fets else "which the daemon only reads"
    yield f"The board is {device.title}, {use}. Compared with {DEVICES[DEFAULT_KIND].title}:"
    yield "- No command timeout: if the daemon or the link fails, nothing switches off."
    if board.on_silence == "hold":
        seconds = board.timeout_s + board.hold_s
        yield f"  In a silence the inverter may go on discharging for {seconds:g} s."
    if board.switch_fets:
        yield "  A FET that is off then stays off, until the daemon or the maker's app releases it."
    if device.sleeps:
        yield "- It sleeps when no current flows. Set its sleep time to 65535 s in the maker's app."
    if device.has_fets:
        yield "- No hard limits from this file: only the BMS's own settings back the daemon up."
        yield "- No precharge, and balancing is left to the BMS."
    else:
        yield "- No hard limits, relays, precharge or balancing, unless the sketch has its own."
    if not (device.has_clock or (config.lines and config.lines.time_s)):
        yield "- No clock: samples are timed by this computer, as they arrive."
    yield "- No charge counter: current between samples goes unseen, so the SOC drifts faster."
