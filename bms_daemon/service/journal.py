"""Writes the pack's events, and its status at intervals, to the log."""

import math

import structlog

from bms_daemon.config.schema import Config
from bms_daemon.messages import Overview

_log = structlog.get_logger()
_LEVELS = {"trip": "error", "warning": "warning", "gap": "warning"}


class Journal:
    def __init__(self, status_interval_s: float) -> None:
        self._interval_s = status_interval_s
        self._due_s: dict[int, float] = {}

    def reconfigure(self, config: Config) -> None:
        if config.log.status_interval_s != self._interval_s:
            self._interval_s, self._due_s = config.log.status_interval_s, {}

    def __call__(self, overview: Overview) -> None:
        status, index = overview.status, overview.string
        where = {"string": index + 1} if len(overview.strings) > 1 else {}
        for event in status.events:
            write = getattr(_log, _LEVELS.get(event.kind, "info"))
            write(event.kind, name=event.name, text=event.text, time_s=event.time_s, **where)
        if status.time_s < self._due_s.get(index, -math.inf) or status.pack_v is None:
            return
        self._due_s[index] = status.time_s + self._interval_s
        estimates = status.estimates
        numbers = {
            "pack_v": status.pack_v,
            "current_a": status.current_a,
            "soc": estimates.soc,
            "soc_sigma": estimates.soc_sigma,
            "anode_v": estimates.anode_v,
            "charge_limit_a": status.charge_limit_a.value,
            "discharge_limit_a": status.discharge_limit_a.value,
        }
        if impedance := estimates.impedance:
            numbers |= {key: getattr(impedance, key) for key in ("rs_ohm", "rct_ohm", "cd_f")}
        _log.info(
            "status",
            time_s=status.time_s,
            **{key: float(f"{n:.5g}") for key, n in numbers.items() if n is not None},
            **where,
            stage=status.stage,
            charge_limited_by=status.charge_limit_a.cause,
            discharge_limited_by=status.discharge_limit_a.cause,
            faults=[fault.name for fault in status.faults],
        )
