"""Starts the history, dashboard and integrations that a config asks for."""

from collections.abc import Callable
from contextlib import ExitStack

from bms_daemon.config.schema import Config
from bms_daemon.messages import Overview


def start(config: Config, stack: ExitStack) -> list[Callable[[Overview], None]]:
    return []
