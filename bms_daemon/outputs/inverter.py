"""Tells an inverter the limits, on CAN."""

from collections.abc import Callable
from contextlib import ExitStack
from importlib.util import find_spec

from bms_daemon.config.schema import Config
from bms_daemon.errors import InputError
from bms_daemon.messages import Overview


def missing_extra(config: Config) -> str | None:
    if config.inverter and find_spec("can") is None:
        return "[inverter] needs python-can: pip install 'bms-daemon[can]'"
    return None


def start(config: Config, stack: ExitStack) -> list[Callable[[Overview], None]]:
    if config.inverter is None:
        return []
    if problem := missing_extra(config):
        raise InputError(problem)
    from bms_daemon.outputs.inverter_sender import Sender

    sender = Sender(config, config.inverter)
    stack.callback(sender.close)
    return [sender]
