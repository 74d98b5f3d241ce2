"""What Home Assistant shows: a flat state, and the discovery message that describes it."""

from collections.abc import Iterator
from importlib.metadata import version
from typing import Any, NamedTuple

from bms_daemon.common.tables import lookup
from bms_daemon.config.schema import Config
from bms_daemon.outputs.document import STATES, Document

MAX_CELL_ENTITIES = 128
_LONGEST_TEXT = 255
"""Home Assistant refuses a longer state."""


class Kind(NamedTuple):
    options: dict[str, Any]
    scale: float = 1.0
    digits: int | None = None
    """None for what is not a number."""


class Entity(NamedTuple):
    key: str
    name: str
    kind: Kind
    value: Any
    always: bool = True
    """Otherwise it is announced once it has a value, as not every pack will give it one."""


def _number(
    unit: str, digits: int, device_class: str | None, scale: float = 1.0, **more: Any
) -> Kind:
    options = {
        "platform": "sensor",
        "unit_of_measurement": unit,
        "suggested_display_precision": digits,
        "device_class": device_class,
        "state_class": "measurement",
    }
    return Kind({k: v for k, v in (options | more).items() if v is not None}, scale, digits)


def _binary(**options: str) -> Kind:
    return Kind({"platform": "binary_sensor", **options})


_VOLTS, _CELL_VOLTS = _number("V", 2, "voltage"), _number("V", 3, "voltage")
_ONE_CELL = _number("V", 3, "voltage", entity_category="diagnostic", enabled_by_default=False)
_MILLIVOLTS, _AMPERES = _number("mV", 0, "voltage", 1000), _number("A", 2, "current")
_CELSIUS, _PERCENT = _number("°C", 1, "temperature"), _number("%", 1, None, 100)
_MILLIOHMS = _number("mΩ", 2, None, 1000, entity_category="diagnostic")
_MINUTES = _number("min", 0, "duration", 1 / 60, state_class=None)
# Not total_increasing: after a power cut the count falls a little, which that takes for a reset.
_METER = _number("kWh", 3, "energy", 1e-3, state_class="total")
_TEXT = Kind({"platform": "sensor"})
_STATE = Kind({"platform": "sensor", "device_class": "enum", "options": list(STATES)})
ABOUT_THE_DAEMON = ("state", "summary", "problem")
"""These stay available while the data is stale, in order to say so."""

_OF_PACK = (
    ("state", "State", _STATE, "state"),
    ("summary", "Summary", _TEXT, "summary"),
    ("soc_percent", "State of charge", _number("%", 1, "battery", 100), "soc"),
    ("voltage_v", "Voltage", _VOLTS, "voltage_v"),
    ("current_a", "Current", _AMPERES, "current_a"),
    ("power_w", "Power", _number("W", 0, "power"), "power_w"),
    ("charged_kwh", "Energy charged", _METER, "charged_wh"),
    ("discharged_kwh", "Energy discharged", _METER, "discharged_wh"),
    ("charge_voltage_v", "Charge voltage limit", _VOLTS, "charge_voltage_v.value"),
    ("charge_limit_a", "Charge limit", _AMPERES, "charge_limit_a.value"),
    ("charge_limited_by", "Charge limited by", _TEXT, "charge_limit_a.cause"),
    ("discharge_limit_a", "Discharge limit", _AMPERES, "discharge_limit_a.value"),
    ("discharge_limited_by", "Discharge limited by", _TEXT, "discharge_limit_a.cause"),
)
_OF_STRING = (
    ("stage", "charge stage", _TEXT, "stage"),
    (
        "stored_kwh",
        "stored energy",
        _number("kWh", 3, "energy_storage", 1e-3),
        "estimates.energy_wh",
    ),
    ("soc_sigma_percent", "SOC uncertainty", _PERCENT, "estimates.soc_sigma"),
    ("to_full_min", "time to full", _MINUTES, "estimates.time_to_full_s"),
    ("to_empty_min", "time to empty", _MINUTES, "estimates.time_to_empty_s"),
    ("anode_mv", "plating margin", _MILLIVOLTS, "estimates.anode_v"),
    ("soh_percent", "state of health", _PERCENT, "estimates.health.soh"),
    (
        "resistance_growth_percent",
        "resistance growth",
        _PERCENT,
        "estimates.health.resistance_growth",
    ),
    ("rs_mohm", "series resistance", _MILLIOHMS, "estimates.impedance.rs_ohm"),
    ("rct_mohm", "transfer resistance", _MILLIOHMS, "estimates.impedance.rct_ohm"),
    ("capacitance_f", "capacitance", _number("F", 1, None), "estimates.capacitance_f"),
    ("backup_v", "backup voltage", _VOLTS, "backup_v"),
)
_OF_PARALLEL_STRING = (
    ("current_a", "current", _AMPERES, "current_a"),
    ("voltage_v", "voltage", _VOLTS, "pack_v"),
    ("charge_limit_a", "charge limit", _AMPERES, "charge_limit_a.value"),
    ("discharge_limit_a", "discharge limit", _AMPERES, "discharge_limit_a.value"),
    ("soc_percent", "state of charge", _PERCENT, "estimates.shown_soc"),
)


class Device:
    def __init__(self, config: Config, topic: str) -> None:
        self._config, self._topic = config, topic
        self._known: dict[str, Entity] = {}

    def state(self, document: Document) -> Document:
        """An entity that has once been in it stays, as null while it is unknown."""
        values = {}
        for entity in _entities(document):
            if entity.always or entity.value is not None:
                self._known.setdefault(entity.key, entity)
                values[entity.key] = _shown(entity)
        return {key: values.get(key) for key in self._known}

    def discovery(self) -> Document:
        config, release = self._config, version("bms-daemon")
        name = config.mqtt.name
        identity = f"{config.mqtt.prefix}/{name}".replace("/", "_")
        daemon, data = ({"topic": f"{self._topic}/{end}"} for end in ("availability", "fresh"))
        return {
            "device": {
                "identifiers": [identity],
                "name": name[0].upper() + name[1:].replace("_", " "),
                "model": config.describe(),
                "sw_version": release,
            },
            "origin": {"name": "bms-daemon", "sw_version": release},
            "state_topic": f"{self._topic}/state",
            "components": {
                key: entity.kind.options
                | {
                    "name": entity.name[0].upper() + entity.name[1:],
                    "unique_id": f"{identity}_{key}",
                    "value_template": f"{{{{ value_json.get('{key}') }}}}",
                    "availability": [daemon] if key in ABOUT_THE_DAEMON else [daemon, data],
                    "availability_mode": "all",
                }
                for key, entity in self._known.items()
            },
        }


def _entities(document: Document) -> Iterator[Entity]:
    for key, name, kind, path in _OF_PACK:
        yield Entity(key, name, kind, lookup(document, path))
    yield Entity("problem", "Problem", _binary(device_class="problem"), document["state"] != "ok")
    strings = document["strings"]
    several, cells = len(strings) > 1, sum(len(s["cells_v"]) for s in strings if s)
    for index, (number, string) in enumerate(zip(document["numbers"], strings, strict=True)):
        label = document["names"][index] if document["names"] else f"string {number}"
        if string and not string["stale"]:
            for key, name, kind, value in _of_string(string, several, cells <= MAX_CELL_ENTITIES):
                if several:
                    key, name = f"string{number}_{key}", f"{label} {name}"
                yield Entity(key, name, kind, value, always=False)


def _of_string(
    string: Document, several: bool, each_cell: bool
) -> Iterator[tuple[str, str, Kind, Any]]:
    for key, name, kind, path in _OF_STRING + _OF_PARALLEL_STRING * several:
        yield key, name, kind, lookup(string, path)
    for relay in ("charge", "discharge"):
        yield f"{relay}_relay", f"{relay} relay", _binary(), relay in string["relays"]
    if probes_c := [c for c in string["temperatures_c"] if c is not None]:
        yield "temperature_min_c", "lowest temperature", _CELSIUS, min(probes_c)
        yield "temperature_max_c", "highest temperature", _CELSIUS, max(probes_c)
    if cells_v := [v for v in string["cells_v"] if v is not None]:
        yield "cell_min_v", "lowest cell", _CELL_VOLTS, min(cells_v)
        yield "cell_max_v", "highest cell", _CELL_VOLTS, max(cells_v)
        yield "cell_spread_mv", "cell spread", _MILLIVOLTS, max(cells_v) - min(cells_v)
        yield "balancing", "balancing", _binary(device_class="running"), bool(string["balancing"])
    for number, voltage_v in enumerate(string["cells_v"] if each_cell else (), start=1):
        yield f"cell{number}_v", f"cell {number}", _ONE_CELL, voltage_v


def _shown(entity: Entity) -> Any:
    value, kind = entity.value, entity.kind
    if isinstance(value, bool):
        return "ON" if value else "OFF"
    if isinstance(value, str):
        return value[:_LONGEST_TEXT]
    return None if value is None else round(value * kind.scale, kind.digits)
