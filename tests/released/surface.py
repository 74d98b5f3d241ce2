"""Every name that a user's program can rely on, one to a line, as this build offers them."""

import dataclasses
import enum
import importlib
import inspect
import re

import typer

from bms_daemon.cli.main import app
from bms_daemon.common.tables import keys_of
from bms_daemon.config import Config
from bms_daemon.emulator.scenario import Scenario
from tests.support.broker import Broker
from tests.support.loop import Loop, profile
from tests.support.outputs import Watched, fetch
from tests.support.processes import wait_for

PYTHON = {
    "config": "load_config make_config",
    "pack": "Pack Pack.step Pack.stale Pack.reset_faults",
    "messages": "Sample Command Status Limit Fault Event LockIn Relay BoardFault",
    "estimates": "Estimates CapacitorEstimates",
    "health": "Health Impedance Circuit Source OddCell",
    "emulator": "Emulator Emulator.advance Emulator.receive load_scenario make_scenario",
}
ROUTES = ["/api/status", "/api/pack", "/api/history?span_s=3600", "/api/events"]


def python_names():
    for module, names in PYTHON.items():
        for name in names.split():
            thing = importlib.import_module(f"bms_daemon.{module}")
            for part in name.split("."):
                thing = getattr(thing, part)
            if isinstance(thing, enum.EnumType):
                yield from (f"{module}.{name}.{each.name} = {each.value}" for each in thing)
                continue
            yield f"{module}.{name}"
            for place, argument in enumerate(inspect.signature(thing).parameters.values()):
                where = "keyword" if argument.kind is argument.KEYWORD_ONLY else place
                optional = ", optional" * (argument.default is not argument.empty)
                kind = "field" if dataclasses.is_dataclass(thing) else "argument"
                yield f"{module}.{name} {kind} {argument.name}: {where}{optional}"


def flags(command=None, words="bmsd"):
    command = command or typer.main.get_command(app)
    yield words
    yield from (f"{words} {o}" for each in command.params for o in each.opts if o.startswith("-"))
    for name, inner in getattr(command, "commands", {}).items():
        yield from flags(inner, f"{words} {name}")


def file_keys():
    yield from (f"config {key}" for key in keys_of(Config))
    yield from (f"scenario {key}" for key in keys_of(Scenario))


def json_keys(value, path):
    if isinstance(value, dict):
        for key, inner in value.items():
            yield f"{path}.{key}"
            yield from json_keys(inner, f"{path}.{key}")
    elif isinstance(value, list) and value:
        yield from json_keys(value[0], path)


def served(folder):
    """Routes, JSON keys, metrics, topics and entities, of a pack that has tripped."""
    with Broker(folder) as broker:
        mqtt = {"host": "127.0.0.1", "port": broker.port, "interval_s": 1}
        config = profile(pack={"cells": 4}, web={"port": 0, "metrics": True}, mqtt=mqtt)
        loop = Loop(config, initial_soc=0.5, load_a=20.0)
        loop.run(70)
        with Watched(loop) as watched:
            watched.run()
            broker.wait_for("bmsd/battery/fresh", "online")
            url = watched.run(10, battery_c=52.0).url.rstrip("/")
            broker.wait_for("bmsd/battery/event")
            wait_for(lambda: "overtemperature" in str(fetch(f"{url}/api/events")))
            for route in ROUTES:
                yield from json_keys(fetch(url + route)[1], f"route {route} ")
            for route in ("/", "/api/stream", "/api/trip", "/metrics"):
                if fetch(url + route, "POST")[0] == 405:  # and not 404
                    yield f"route {route}"
            metrics = fetch(f"{url}/metrics")[1]
            for name, labels in re.findall(r"^(bms_\w+)(\S*)", metrics, re.M):
                yield " ".join(["metric", name, *re.findall(r"(\w+)=", labels)])
        broker.wait_for("bmsd/battery/availability", "offline")
        for topic in {topic for topic, _ in broker.messages} - {"ready"}:
            yield f"topic {topic}"
        device = broker.wait_for("homeassistant/device/bmsd_battery/config")
        yield from (f"entity {each['unique_id']}" for each in device["components"].values())


def surface(folder):
    return {*python_names(), *flags(), *file_keys(), *served(folder)}
