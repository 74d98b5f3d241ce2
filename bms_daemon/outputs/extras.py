"""The optional packages that a config's outputs need."""

from importlib.util import find_spec

from bms_daemon.config.schema import Config
from bms_daemon.errors import InputError


def missing_extras(config: Config) -> list[str]:
    needs = (
        (config.inverter, "[inverter]", "can", "can"),
        (config.mqtt.host, "mqtt.host", "paho", "mqtt"),
        (config.web.metrics, "web.metrics", "prometheus_client", "metrics"),
    )
    return [
        f"{key} needs an extra; in the checkout, run: pip install '.[{extra}]'"
        for wanted, key, module, extra in needs
        if wanted and not find_spec(module)
    ]


def require_extras(config: Config) -> None:
    if missing := missing_extras(config):
        raise InputError("\n".join(missing))
