"""What the pack asks of the estimators for its kind of store."""

from typing import NamedTuple, Protocol

from bms_daemon.common.state import Downtime, State
from bms_daemon.estimates import Estimates
from bms_daemon.messages import Event, Sample
from bms_daemon.protection.readings import Findings, Readings

RETRY_S = 60.0
"""An estimator that has raised an error is tried again after this long."""


class Estimated(NamedTuple):
    estimates: Estimates
    findings: Findings
    """Of faults that only warn."""
    events: list[Event]


class Estimators(Protocol):
    @property
    def excitation_hz(self) -> float: ...

    def warm_up(self) -> None:
        """Compile every kernel that these settings use. The state is of no use afterwards."""

    def start_from(self, soc: float, sigma: float) -> None: ...

    def step(self, sample: Sample, readings: Readings, dt_s: float, full: bool) -> Estimated: ...

    def sweep(self, sample: Sample, permitted: bool) -> None: ...

    def state(self) -> State: ...

    def restore(self, state: State, downtime: Downtime) -> list[str]:
        """Gives the parts that were unusable, and so start afresh."""
