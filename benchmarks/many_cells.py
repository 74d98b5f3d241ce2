"""Time and memory of the daemon from 16 to 960 cells, with every estimator on.

Each size runs in a process of its own. The emulator's work is left out of the time; its memory is
not, so the memory figures are upper bounds.
"""

import resource
import time
from concurrent.futures import ProcessPoolExecutor

import structlog

from bms_daemon.bank.supervisor import Supervisor
from bms_daemon.config import make_config
from bms_daemon.config.strings import strings_of
from bms_daemon.emulator import Emulator, make_scenario
from bms_daemon.service.session import Session

LAYOUTS = [(1, 1), (1, 6), (3, 5), (5, 6), (10, 6)]  # strings, and boards of 16 cells in each
SETTLE_S, TIMED_S = 30, 120


def measure(strings: int, boards: int) -> tuple[float, float]:
    """CPU seconds for each emulated second, and peak resident MB."""
    structlog.configure(wrapper_class=structlog.make_filtering_bound_logger("error"))
    ids = [[f"s{s}b{b}" for b in range(boards)] for s in range(strings)]
    pack = {"chemistry": "nmc", "cells": 16 * boards, "capacity_ah": 50, "strings": ids}
    ports = range(strings * boards)
    config = make_config({"pack": pack, "board": {"port": [str(port) for port in ports]}})
    # A cool charge, so that the plating limit has to search.
    conditions = {"charger_a": 25.0 * strings, "ambient_c": 12.0}
    scenario = make_scenario({"start": {"soc": 0.7}, "step": [conditions]}, config)
    emulator, session = Emulator(config, scenario), Session(Supervisor(strings_of(config)), 0.0)
    for port in ports:
        session.connected(port, 0.0)
    spent_s, replies = 0.0, [b""] * len(ports)
    for second in range(SETTLE_S + TIMED_S):
        sent = emulator.advance_all()
        started_s = time.process_time()
        for port in ports:
            session.receive(port, replies[port] + sent[port].data, second)
        outputs = [session.switchboard.take_output(port) for port in ports]
        spent_s += (time.process_time() - started_s) * (second >= SETTLE_S)
        replies = [emulator.receive(outputs[port], port) for port in ports]
    if not all(plant.current_a > 0 for plant in emulator.plants):
        raise RuntimeError("a string is not charging, so its work was not measured")
    return spent_s / TIMED_S, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def main() -> None:
    print("| Cells | Strings × boards | Share of a core | Time per cell, to 16 cells' | Memory |")
    print("|---|---|---|---|---|")
    with ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:
        pool.submit(measure, 1, 1).result()  # fills numba's cache, which would swell the first row
        per_cell_s = None
        for strings, boards in LAYOUTS:
            share, memory_mb = pool.submit(measure, strings, boards).result()
            cells = 16 * strings * boards
            per_cell_s = per_cell_s or share / cells
            row = f"{cells} | {strings} × {boards} | {share:.2%} | {share / cells / per_cell_s:.2f}"
            print(f"| {row} | {memory_mb:.0f} MB |")


if __name__ == "__main__":
    main()
