"""The CONFIG message: the user's hard limits as windows on the board's raw counts."""

from binascii import crc_hqx
from dataclasses import replace

from bms_daemon.devices.own import codec, wire
from bms_daemon.devices.own.wire import HardLimit, Output
from bms_daemon.messages import BoardFault, Relay
from bms_daemon.protection.one_port import STEPS_S
from bms_daemon.settings.board import BoardSpec, Relays
from bms_daemon.settings.sensors import Sensors

MAIN_PATIENCE_S = STEPS_S + 5
"""The daemon gets to lower the limits first, and to open the contactor itself."""
_EVERYTHING = 0xFF
_FAR = 2**31 - 1
_UNUSED = HardLimit(-_FAR, _FAR, 0, 0, 0)


def board_config(spec: BoardSpec) -> wire.BoardConfig:
    board = spec.board
    holding = board.on_silence == "hold"
    supplies = _bits(spec.relays, spec.relays.held)
    message = wire.BoardConfig(
        tag=0,
        config_id=0,
        period_ms=round(1000 * board.period_s),
        hold_outputs=(supplies | Output.DISCHARGE_LIMIT) if holding else 0,
        hold_s=board.hold_s if holding else 0,
        limits=_hard_limits(spec),
        one_port=_one_port(spec),
    )
    return replace(message, config_id=crc_hqx(codec.encode(message), 0xFFFF) or 1)


def relay_bit(relay_number: int) -> int:
    return (1 << relay_number) >> 1


def _bits(relays: Relays, roles: Relay) -> int:
    return sum(relay_bit(number) for role, number in relays.numbers.items() if role in roles)


def _hard_limits(spec: BoardSpec) -> wire.HardLimits:
    hard, sensors, relays = spec.hard_limits, spec.sensors, spec.relays
    main = _bits(relays, Relay.MAIN | Relay.PRECHARGE) if relays.main else 0
    charge = main | relay_bit(relays.charge) | Output.CHARGE_LIMIT
    discharge = main | _bits(relays, Relay.DISCHARGE | Relay.PRECHARGE) | Output.DISCHARGE_LIMIT
    every_drain = discharge | Output.BALANCING | Output.EXCITATION
    # The pack's own voltage is no reason to stop its backup. Current and temperature are.
    any_charge, any_load = (
        charge | relay_bit(relays.backup_charge),
        discharge | relay_bit(relays.backup),
    )

    def window(*sides: tuple[float, int]) -> HardLimit:
        """From two (raw level, outputs stopped), whichever way the sensor runs."""
        (low, below), (high, above) = sorted(sides)
        low, high = max(round(low), -_FAR), min(round(high), _FAR)
        return HardLimit(low, high, round(1000 * hard.delay_s), below, above)

    cells = sensors.cell.channels(spec.pack.cells)
    limits = wire.HardLimits(
        cell=window(
            (max(cell.raw(hard.cell_min_v) for cell in cells), every_drain),
            (min(cell.raw(hard.cell_max_v) for cell in cells), charge),
        ),
        pack=window(
            (sensors.pack.raw(hard.pack_min_v), every_drain),
            (sensors.pack.raw(hard.pack_max_v), charge),
        ),
        current=window(
            (sensors.current.raw(-hard.discharge_current_a), any_load),
            (sensors.current.raw(hard.charge_current_a), any_charge),
        ),
        charge_temperature=_UNUSED,
        discharge_temperature=_UNUSED,
    )
    probe = sensors.temperature
    if probe.kind == "none":
        return limits
    # Cold is no hazard to discharge, and an unplugged thermistor must not black out a house.
    never_too_cold = -_FAR if _rises_with_heat(sensors) else _FAR
    return limits._replace(
        charge_temperature=window(
            (probe.raw(hard.charge_min_c), any_charge), (probe.raw(hard.charge_max_c), any_charge)
        ),
        discharge_temperature=window((never_too_cold, 0), (probe.raw(hard.max_c), _EVERYTHING)),
    )


def _one_port(spec: BoardSpec) -> HardLimit | None:
    """So that frost, or a broken thermistor, opens a switch that the load needs only if it must."""
    relays, current = spec.relays, spec.sensors.current
    if relays.wiring == "separate":
        return None
    shared = _bits(relays, Relay.MAIN | Relay.PRECHARGE if relays.main else Relay.CHARGE)
    delay_ms = round(1000 * MAIN_PATIENCE_S) if relays.main else 0
    charging = round(current.raw(spec.pack.leak_a))
    if current.line()[0] > 0:
        return HardLimit(-_FAR, min(charging, _FAR), delay_ms, 0, shared)
    return HardLimit(max(charging, -_FAR), _FAR, delay_ms, shared, 0)


def _rises_with_heat(sensors: Sensors) -> bool:
    return sensors.temperature.raw(30) > sensors.temperature.raw(20)


def describe_limits(
    bits: int, limits: wire.HardLimits, sensors: Sensors
) -> tuple[BoardFault, str, bool]:
    """Which directions a sample's fault bits have stopped, why, and if by voltage alone."""
    heat = ("low", "high") if _rises_with_heat(sensors) else ("high", "low")
    flow = (
        ("discharging", "charging")
        if sensors.current.line()[0] > 0
        else ("charging", "discharging")
    )
    texts = (
        ("cell voltage", ("low", "high")),
        ("pack voltage", ("low", "high")),
        ("current", tuple(f"high while {way}" for way in flow)),
        ("temperature", heat),
        ("temperature", heat),
    )
    stopped, causes, of_voltage = 0, [], True
    for row, (limit, (quantity, words)) in enumerate(zip(limits, texts, strict=True)):
        below, above = bits >> 2 * row & 1, bits >> 2 * row + 1 & 1
        if outputs := limit.blocks_below * below | limit.blocks_above * above:
            stopped |= outputs
            of_voltage &= limit is limits.cell or limit is limits.pack
            state = "unreadable or out on both sides" if below and above else f"too {words[above]}"
            causes.append(f"{quantity} {state}")
    faults = BoardFault.NONE
    if stopped & Output.CHARGE_LIMIT:
        faults |= BoardFault.CHARGE_LIMIT
    if stopped & Output.DISCHARGE_LIMIT:
        faults |= BoardFault.DISCHARGE_LIMIT
    return faults, "the board's hard limit: " + ", ".join(dict.fromkeys(causes)), of_voltage
