"""Writes the pack's events, and its status at intervals, to the log."""

import math
from dataclasses import dataclass, field

import structlog

from bms_daemon.common.parts import Part
from bms_daemon.messages import Overview
from bms_daemon.settings.service import Log

_log = structlog.get_logger()
_LEVELS = {"trip": "error", "warning": "warning", "gap": "warning"}


@dataclass(eq=False)
class Journal(Part):
    log: Log
    _written_s: dict[int, float] = field(default_factory=dict)

    def __call__(self, overview: Overview) -> None:
        status, index = overview.status, overview.string
        where = (
            {"string": (overview.names or overview.numbers)[index]}
            if len(overview.strings) > 1
            else {}
        )
        for event in status.events:
            write = getattr(_log, _LEVELS.get(event.kind, "info"))
            write(event.kind, name=event.name, text=event.text, time_s=event.time_s, **where)
        due_s = self._written_s.get(index, -math.inf) + self.log.status_interval_s
        if status.time_s < due_s or status.pack_v is None:
            return
        self._written_s[index] = status.time_s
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
