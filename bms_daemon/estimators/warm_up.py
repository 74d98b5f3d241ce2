"""The estimators for each kind of store, and the compiling of their kernels."""

from collections.abc import Callable

from bms_daemon.common.parts import build
from bms_daemon.estimators.bank import BatteryEstimators
from bms_daemon.estimators.base import Estimators
from bms_daemon.estimators.capacitor import CapacitorEstimators

ESTIMATORS: dict[str, Callable[..., Estimators]] = {
    "battery": BatteryEstimators,
    "capacitor": CapacitorEstimators,
}


def warm_up(store: str, spec: object) -> None:
    build(ESTIMATORS[store], spec).warm_up()
