"""Checks that span several keys: order, chemistry bounds, and what the sensors can see."""

from collections.abc import Iterator
from itertools import chain, pairwise
from operator import attrgetter

from bms_daemon.cells.chemistry import names_of
from bms_daemon.config.boards import boards_of
from bms_daemon.config.equipment import equipment_problems
from bms_daemon.config.schema import Config
from bms_daemon.errors import InputError
from bms_daemon.messages import Relay
from bms_daemon.protection.rules import RULES
from bms_daemon.settings.faults import Levels
from bms_daemon.settings.sensors import Current, Temperature

_KEYS_OF_KIND = {
    Current: {"linear": "gain_a", "acs712": "range_a supply_v reference_v"},
    Temperature: {
        "ntc": "r25_ohm beta_k series_ohm position",
        "steinhart-hart": "coefficients series_ohm position",
        "lm35": "reference_v",
        "linear": "gain_c",
        "none": "",
    },
}
_ORDER = (
    "hard_limits.cell_min_v < faults.cell_undervoltage.trip_v < discharge.bottom_cell_v"
    " < charge.rebulk_v < charge.float_v <= charge.absorption_v <= charge.top_cell_v"
    " < faults.cell_overvoltage.trip_v < hard_limits.cell_max_v",
    "hard_limits.pack_min_v < faults.pack_undervoltage.trip_v",
    "faults.pack_overvoltage.trip_v < hard_limits.pack_max_v",
    "faults.cell_undervoltage.release_v < faults.cell_overvoltage.release_v",
    "faults.pack_undervoltage.release_v < faults.pack_overvoltage.release_v",
    "charge.tail_current_a < charge.max_current_a < faults.charge_overcurrent.trip_a"
    " < hard_limits.charge_current_a",
    "discharge.max_current_a < faults.discharge_overcurrent.trip_a"
    " < hard_limits.discharge_current_a",
    "hard_limits.charge_min_c < faults.charge_undertemperature.trip_c",
    "faults.charge_undertemperature.release_c < faults.charge_overtemperature.release_c",
    "faults.charge_overtemperature.trip_c < hard_limits.charge_max_c <= hard_limits.max_c",
    "faults.discharge_undertemperature.release_c < faults.discharge_overtemperature.release_c",
    "faults.discharge_overtemperature.trip_c < hard_limits.max_c",
    "balancing.from_v <= charge.top_cell_v",
    "discharge.bottom_cell_v < balancing.from_v",
    "faults.cell_undervoltage.release_v < charge.rebulk_v",
    "balancing.min_c < balancing.max_c",
    "precharge.min_s < precharge.timeout_s",
)


def problems_of(config: Config) -> list[str]:
    checks = (_chemistry_bounds, _order, _fault_levels, _board, _wiring, _capacitor, _each_board)
    return [problem for check in (*checks, equipment_problems) for problem in check(config)]


def _each_board(config: Config) -> Iterator[str]:
    try:
        strings = boards_of(config)
    except InputError as error:
        yield from str(error).splitlines()
        return
    if not config.device.raw_counts:  # others send physical values, not counts
        return
    found: dict[str, list[str]] = {}
    for board in chain.from_iterable(strings):
        for problem in (*_channels(board), *_sensor_ranges(board)):
            found.setdefault(problem, []).append(board.board.id or "")
    for problem, ids in found.items():
        yield f"{problem} (on {', '.join(ids)})" if config.pack.strings else problem


def _capacitor(config: Config) -> Iterator[str]:
    pack, relays = config.pack, config.relays
    needs = {"pack.capacitance_f": "capacitor", "relays.backup": "backup"}
    for key, trait in (needs | {"relays.backup_charge": "backup"}).items():
        if attrgetter(key)(config) and not getattr(pack.traits, trait):
            names = '" or "'.join(names_of(trait))
            yield f'{key} is only for chemistry = "{names}"'
    if pack.parallel > 1 and not pack.traits.capacitor:
        names = " or ".join(names_of("capacitor"))
        yield f"pack.parallel is only for {names}; count cells in parallel in pack.capacity_ah"
    if pack.cell and pack.traits.capacitor:
        yield f"pack.cell is not for {pack.chemistry}, which needs only pack.capacitance_f"
    if not relays.backup:
        if relays.backup_charge or config.backup.model_fields_set:
            yield "[backup] and relays.backup_charge need relays.backup"
        return
    if not (relays.charge and relays.discharge) or len(pack.strings) > 1:
        yield "relays.backup needs one string, with a charge and a discharge relay"
    yield from _in_order(
        config, "discharge.bottom_cell_v < backup.below_v < backup.return_v < charge.rebulk_v"
    )


def _in_order(config: Config, order: str) -> Iterator[str]:
    words = order.split()
    for (low_key, high_key), sign in zip(pairwise(words[::2]), words[1::2], strict=True):
        low, high = attrgetter(low_key, high_key)(config)
        if low > high or (low == high and sign == "<"):
            relation = "be below" if sign == "<" else "not be above"
            yield f"{low_key} ({low:g}) must {relation} {high_key} ({high:g})"


def _order(config: Config) -> Iterator[str]:
    if config.charge.max_soc - config.discharge.min_soc < 0.1 - 1e-9:
        yield "charge.max_soc must be at least 0.1 above discharge.min_soc"
    for order in _ORDER:
        yield from _in_order(config, order)
    rebulk_v = config.pack.cells * config.charge.rebulk_v
    if config.faults.pack_undervoltage.release_v >= rebulk_v:
        yield (
            "faults.pack_undervoltage.release_v must be below pack.cells × charge.rebulk_v"
            f" ({rebulk_v:g}), or charging may never release it"
        )
    absorption_v = config.pack.cells * config.charge.absorption_v
    if config.faults.pack_overvoltage.trip_v <= absorption_v:
        yield (
            "faults.pack_overvoltage.trip_v must be above pack.cells × charge.absorption_v"
            f" ({absorption_v:g})"
        )


def _fault_levels(config: Config) -> Iterator[str]:
    for name, fault in config.faults:
        if not isinstance(fault, Levels):
            continue
        warn, trip, release = (
            f"faults.{name}.{k}_{fault.unit}" for k in ("warn", "trip", "release")
        )
        if (measure := RULES[name].measure) and measure.below:
            yield from _in_order(config, f"{trip} <= {warn}")
            yield from _in_order(config, f"{trip} < {release}")
        else:
            yield from _in_order(config, f"{warn} <= {trip}")
            yield from _in_order(config, f"{release} < {trip}")


def _chemistry_bounds(config: Config) -> Iterator[str]:
    pack = config.pack
    chemistry = pack.traits
    lowest_v, highest_v = chemistry.safe_v
    least = {
        "faults.cell_undervoltage.trip_v": lowest_v,
        "hard_limits.cell_min_v": lowest_v,
        "hard_limits.pack_min_v": pack.cells * lowest_v,
        "faults.charge_undertemperature.trip_c": chemistry.safe_charge_from_c,
        "hard_limits.charge_min_c": chemistry.safe_charge_from_c - 5,
    }
    most = {
        "faults.cell_overvoltage.trip_v": highest_v,
        "hard_limits.cell_max_v": highest_v,
        "hard_limits.pack_max_v": pack.cells * highest_v,
        "charge.max_current_a": chemistry.safe_charge_c * pack.capacity_ah,
        "discharge.max_current_a": chemistry.safe_discharge_c * pack.capacity_ah,
        "hard_limits.charge_current_a": 2 * chemistry.safe_charge_c * pack.capacity_ah,
        "hard_limits.discharge_current_a": 2 * chemistry.safe_discharge_c * pack.capacity_ah,
        "faults.charge_overtemperature.trip_c": chemistry.safe_charge_to_c,
        "faults.discharge_overtemperature.trip_c": chemistry.safe_discharge_to_c,
        "hard_limits.charge_max_c": chemistry.safe_charge_to_c + 5,
        "hard_limits.max_c": chemistry.safe_discharge_to_c + 5,
    }
    for bounds, sign, word in ((least, -1, "least"), (most, 1, "most")):
        for key, bound in bounds.items():
            value = attrgetter(key)(config)
            if sign * (value - bound) > 1e-6:
                yield f"{key} ({value:g}) is unsafe for {pack.chemistry}: at {word} {bound:g}"


def _board(config: Config) -> Iterator[str]:
    if config.board.timeout_s < 3 * config.board.period_s - 1e-9:
        yield "board.timeout_s must be at least 3 × board.period_s, to ride out a lost frame"
    if config.board.baud < config.device.least_baud:
        yield f"board.baud must be at least {config.device.least_baud}"
    numbers = list(config.relays.numbers.values())
    if len(set(numbers)) < len(numbers):
        yield "relays.charge, relays.discharge and the other roles must be different relays"
    if len(set(config.impedance.frequencies_hz)) < len(config.impedance.frequencies_hz):
        yield "impedance.frequencies_hz must all differ"


def _wiring(config: Config) -> Iterator[str]:
    relays = config.relays
    if relays.wiring != "main" and relays.main:
        yield 'relays.main needs relays.wiring = "main"'
    elif relays.wiring == "main" and (relays.charge or relays.discharge or not relays.main):
        yield 'relays.wiring = "main" takes relays.main in place of charge and discharge'
    elif relays.precharge and not relays.can_stop(Relay.DISCHARGE):
        yield "relays.precharge must be 0 when relays.discharge is 0"
    if relays.backup and relays.wiring != "separate":
        yield 'relays.backup needs relays.wiring = "separate"'
    if "diode_a" in relays.model_fields_set and relays.wiring != "one-way":
        yield 'relays.diode_a needs relays.wiring = "one-way"'


def _channels(config: Config) -> Iterator[str]:
    sensors = config.sensors
    counts = (
        ("cell", sensors.cell, config.pack.cells),
        ("group", sensors.group, config.pack.groups),
    )
    for name, voltages, count in counts:
        for key, values in voltages:
            if isinstance(values, list) and len(values) != count:
                yield f"sensors.{name}.{key} has {len(values)} values; it needs 1 or {count}"
    gains = sensors.cell.gain_v
    if isinstance(gains, list) and gains and max(gains) > 1.01 * min(gains):
        yield "sensors.cell.gain_v must agree within 1 %: the board has one limit for all cells"
    for name, sensor in (("current", sensors.current), ("temperature", sensors.temperature)):
        keys = _KEYS_OF_KIND[type(sensor)]
        foreign = set(" ".join(keys.values()).split()) - set(keys[sensor.kind].split())
        for key in sorted(foreign & sensor.model_fields_set):
            yield f'sensors.{name}.{key} has no effect with kind = "{sensor.kind}"'


def _sensor_ranges(config: Config) -> Iterator[str]:
    """A hard limit that lies beyond its sensor's range could never act."""
    sensors, hard = config.sensors, config.hard_limits
    try:
        cells = sensors.cell.channels(config.pack.cells)
    except ValueError:  # a list of the wrong length, which has its own message
        cells = []
    for name, channels, least, most in (
        ("cell", cells, 0, 65534),
        ("pack", [sensors.pack], 1 - 2**31, 2**31 - 1),
    ):
        low_key, high_key = f"{name}_min_v", f"{name}_max_v"
        if any(channel.raw(getattr(hard, high_key)) > most for channel in channels):
            cause = f"sensors.{name}.gain_v or its offset_v is too small"
            yield f"{cause} for a reading to reach hard_limits.{high_key}"
        if any(channel.raw(getattr(hard, low_key)) < least for channel in channels):
            cause = f"sensors.{name}.offset_v is too large"
            yield f"{cause} for a reading to reach hard_limits.{low_key}"
    current = sensors.current
    gain_a, zero_a = current.line()
    range_a = current.range_a if current.kind == "acs712" else 2**31 * abs(gain_a) - abs(zero_a)
    for key in ("charge_current_a", "discharge_current_a"):
        if (limit_a := getattr(hard, key)) > range_a:
            yield f"hard_limits.{key} ({limit_a:g}) is beyond the ±{range_a:g} A of sensors.current"
    yield from _thermometer_range(config)


def _thermometer_range(config: Config) -> Iterator[str]:
    probe, hard = config.sensors.temperature, config.hard_limits
    if probe.kind == "none":
        return
    _, b, c = probe.coefficients
    if not (1e-4 <= b <= 1e-3 and 0 <= c <= 1e-5):
        yield "sensors.temperature.coefficients are not a thermistor's: b is near 2e-4, c near 1e-7"
        return
    keys = ["charge_max_c", "max_c"]
    if config.pack.traits.plates:
        keys.append("charge_min_c")
    for key in keys:
        limit_c = getattr(hard, key)
        try:
            seen = 0 < probe.raw(limit_c) < 65534
        except ArithmeticError:
            seen = False
        # On a single supply an LM35's output stops falling at 2 °C.
        if not seen or (probe.kind == "lm35" and limit_c - probe.offset_c <= 2):
            yield f"hard_limits.{key} ({limit_c:g}) is beyond what sensors.temperature can read"
