"""One emulated pack, with a handle on each place where something can go wrong."""

import random
from contextlib import ExitStack
from functools import cache

from bms_daemon.common.tables import merged
from bms_daemon.config import make_config
from tests.support.home import OnCan
from tests.support.loop import Loop
from tests.support.other_boards import TimedLoop


def _battery(chemistry, cells, capacity_ah, rate_c=2.0, **pack):
    currents = {"max_current_a": rate_c * capacity_ah}
    pack |= {"chemistry": chemistry, "cells": cells, "capacity_ah": capacity_ah}
    return {"pack": pack, "charge": currents, "discharge": currents}


_LIC = {"pack": {"chemistry": "lic", "cells": 16, "capacitance_f": 1000}}
_LFP, _MAIN = _battery("lfp", 4, 100, 1.0), {"relays": {"wiring": "main"}}
_TWO = _battery("lfp", 4, 100, 1.0, strings=[["a"], ["b"]])
RIGS = {
    "lfp": _battery("lfp", 8, 100, 1.0),
    "nmc": _battery("nmc", 8, 20),
    "nca": _battery("nca", 4, 3),
    "lnmo": _battery("lnmo", 4, 5),
    "lead-acid": _battery("lead-acid", 6, 17, 1.0),
    "lic": _LIC | {"relays": {"precharge": 0}},
    "lic with backup": _LIC | {"relays": {"precharge": 0, "backup": 3, "backup_charge": 4}},
    "two boards": _battery("lfp", 8, 100, 1.0, strings=[["a", "b"]]),
    "two strings": _TWO,
    "main": _LFP | _MAIN,
    "main nmc": _battery("nmc", 4, 20) | _MAIN,
    "one-way": _LFP | {"relays": {"wiring": "one-way"}},
    "two strings on main": _TWO | _MAIN,
    "jbd": _LFP | {"board": {"kind": "jbd", "switch_fets": True}},
    "daly": _LFP | {"board": {"kind": "daly", "switch_fets": True}},
    "jk": _LFP | {"board": {"kind": "jk", "switch_fets": True}},
    "read-only jk": _LFP | {"board": {"kind": "jk"}},
    "two jbds": _TWO | {"board": {"kind": "jbd", "switch_fets": True}},
}
WEAK_CELL = 2
"""The cell that reaches a limit first. Faults of a cell's sensor strike it."""


@cache
def config_of(rig, on_silence):
    ports = ["/dev/a", "/dev/b"] if "strings" in RIGS[rig]["pack"] else "/dev/a"
    return make_config(merged(RIGS[rig], {"board": {"port": ports, "on_silence": on_silence}}))


class Handles:
    """The handles act on the first board, and start out changing nothing."""

    def __init__(self, config, start, rng: random.Random, **conditions):
        self.rng = rng
        self.distortions = []
        """Each alters the board's raw readings in place, before the board itself sees them."""
        self.to_host = self.to_board = bytes
        self.clock_error_s = 0.0
        self.stalled = False
        self.listeners = []
        self.cleanup = ExitStack()
        self._backlog = []
        self.overview = None
        super().__init__(config, start, **conditions)
        hardware, receive = self.emulator.board._hardware, self.emulator.receive
        measure = hardware.advance

        def distorted(outputs, dt_s):
            raw = measure(outputs, dt_s)
            for distort in self.distortions:
                distort(raw)
            return raw

        def over_the_line(data, board):
            return receive(data, board) if board else self.to_host(receive(self.to_board(data), 0))

        hardware.advance, self.emulator.receive = distorted, over_the_line

    def awhile(self):
        """Steps for a mishap to yield: a moment, some seconds, or the rest of the run."""
        return [None] * self.rng.choice([self.rng.randint(2, 6), self.rng.randint(7, 30), 999, 999])


class Trial(Handles, Loop):
    """Our own boards. Charger and load take their limits from the first one's outputs."""

    @property
    def host_s(self):
        return self.plant.time_s + self.clock_error_s

    def step(self):
        first, *others = [data for data, _ in self.emulator.advance_all()]
        if self.session is None:
            return
        self._backlog.append([self.to_host(first), *others])
        if not self.stalled:
            sent, self._backlog = [b"".join(port) for port in zip(*self._backlog, strict=True)], []
            for overview in self.exchange(sent) + self.session.tick(self.host_s):
                self.overview = overview
                self.statuses.append(self.overview.status)
                for listener in self.listeners:
                    listener(self.overview)


class _Polled(Handles, TimedLoop):
    def step(self):
        if self.session is None or self.stalled:
            self.emulator.advance_all()
            self.now_s = self.plant.time_s
            return
        super().step()
        for listener in self.listeners if self.overview else ():
            listener(self.overview)


class InverterTrial(OnCan, Trial):
    """They take them from the CAN frames, and heed its alarms."""


class BoughtTrial(OnCan, _Polled):
    pass
