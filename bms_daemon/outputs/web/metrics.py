"""/metrics for Prometheus, in base units. What is unknown or stale is left out."""

from collections.abc import Awaitable, Callable, Iterator

from aiohttp import web
from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from bms_daemon.common.tables import lookup
from bms_daemon.outputs.document import STATES, Document
from bms_daemon.outputs.latest import Latest

JOULES_PER_WH = 3600
# Name, where the document has it, and help.
_OF_PACK = (
    ("voltage_volts", "voltage_v", "Pack voltage."),
    ("current_amperes", "current_a", "Pack current, positive when charging."),
    ("soc_ratio", "soc", "State of charge, as shown to people."),
    ("charge_voltage_limit_volts", "charge_voltage_v.value", "Voltage asked of the charger."),
    ("charge_limit_amperes", "charge_limit_a.value", "Charge current allowed."),
    ("discharge_limit_amperes", "discharge_limit_a.value", "Discharge current allowed."),
)
_OF_STRING = (
    ("string_voltage_volts", "pack_v", "String voltage."),
    ("string_current_amperes", "current_a", "String current, positive when charging."),
    ("string_charge_limit_amperes", "charge_limit_a.value", "Its own charge current limit."),
    ("string_discharge_limit_amperes", "discharge_limit_a.value", "Its own discharge limit."),
    ("string_soc_ratio", "estimates.soc", "Estimated state of charge."),
    ("string_soc_sigma_ratio", "estimates.soc_sigma", "Its standard deviation."),
    ("anode_potential_volts", "estimates.anode_v", "Lowest anode potential; plating is at 0."),
    ("soh_ratio", "estimates.health.soh", "The weakest cell's capacity over the rated one."),
    ("resistance_growth_ratio", "estimates.health.resistance_growth", "Rise over that when new."),
    ("series_resistance_ohms", "estimates.impedance.rs_ohm", "Rs of the last sweep."),
    ("transfer_resistance_ohms", "estimates.impedance.rct_ohm", "Rct of the last sweep."),
    ("capacitance_farads", "estimates.capacitance_f", "Of a capacitor string."),
    ("backup_voltage_volts", "backup_v", "Of the backup battery."),
)
_OF_CHANNEL = (
    ("cell_voltage_volts", "cells_v", "cell", "Cell voltage."),
    ("group_voltage_volts", "groups_v", "group", "Voltage of a group of cells."),
    ("temperature_celsius", "temperatures_c", "probe", "Each sensor's temperature."),
)


class _Pack(Collector):
    def __init__(self, latest: Latest) -> None:
        self._latest = latest

    def collect(self) -> Iterator[Metric]:
        families: dict[str, GaugeMetricFamily] = {}

        def gauge(name: str, text: str, value: float | None, /, **labels: object) -> None:
            if value is not None:
                if name not in families:
                    families[name] = GaugeMetricFamily(f"bms_{name}", text, labels=list(labels))
                families[name].add_metric(list(map(str, labels.values())), value)

        document = self._latest.document() or {"state": "stale"}
        for state in STATES:
            gauge("state", "1 for the pack's state.", document["state"] == state, state=state)
        if "warnings" in document:
            troubles = len(document["warnings"])
            gauge("service_warnings", "Troubles of the service, such as a full disk.", troubles)
            # Not counters: a power cut sets them back a little, which would pass for a reset.
            for way in ("charged", "discharged"):
                joules = JOULES_PER_WH * document[f"{way}_wh"]
                gauge(f"{way}_joules", f"Energy {way} in all.", joules)
        fresh = document["state"] != "stale"
        if fresh:
            for name, path, text in _OF_PACK:
                gauge(name, text, lookup(document, path))
            for way in ("charge", "discharge"):
                cause = document[f"{way}_limit_a"]["cause"]
                gauge("limited_by", "1 for the cause of each limit.", 1, direction=way, cause=cause)
        numbers = document.get("numbers", ())
        for number, name in zip(numbers, document.get("names", ()), strict=False):
            gauge("string_info", "1, with the string's name.", 1, string=number, name=name)
        for number, string in zip(numbers, document.get("strings", ()), strict=True):
            for fault in string["faults"] if string else ():
                labels = {"string": number, "fault": fault["name"], "level": fault["level"]}
                gauge("fault", "1 for each active fault.", 1, **labels)
            if fresh and string and not string["stale"]:
                _string(gauge, number, string)
        yield from families.values()


def _string(gauge: Callable[..., None], number: int, string: Document) -> None:
    for name, path, text in _OF_STRING:
        gauge(name, text, lookup(string, path), string=number)
    for name, key, label, text in _OF_CHANNEL:
        for channel, value in enumerate(string[key], start=1):
            gauge(name, text, value, string=number, **{label: channel})
    gauge("balancing_cells", "Cells being bled.", len(string["balancing"]), string=number)
    for relay in ("charge", "discharge"):
        closed = relay in string["relays"]
        gauge("relay_closed", "1 while it is told to close.", closed, string=number, relay=relay)


def handler(latest: Latest) -> Callable[[web.Request], Awaitable[web.Response]]:
    registry = CollectorRegistry()
    registry.register(_Pack(latest))
    ProcessCollector(registry=registry)

    async def handle(request: web.Request) -> web.Response:
        kind = {"Content-Type": "text/plain; version=0.0.4; charset=utf-8"}
        return web.Response(body=generate_latest(registry), headers=kind)

    return handle
