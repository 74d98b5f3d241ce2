"""Compiles every kernel that a config will use, by running throw-away estimators."""

import contextlib

from bms_daemon.cells.cell import Cell
from bms_daemon.config.schema import Config
from bms_daemon.estimators.bank import Estimators
from bms_daemon.estimators.impedance.solve import Solver
from bms_daemon.messages import Sample
from bms_daemon.readings import Readings


def warm_up(config: Config, cell: Cell) -> None:
    estimators = Estimators(config, cell)
    cells_v = (cell.full_v,) * config.pack.cells
    # A start, a rest long enough for a correction, and full charges from afar and from near.
    for step in range(5):
        dt_s = max(config.soc.rest_s, 60.0) * bool(step)
        sample = Sample(time_s=step * dt_s, current_a=0.0)
        readings = Readings(
            sample.time_s, dt_s, current_a=0.0, cells_v=cells_v, coldest_c=25.0, hottest_c=25.0
        )
        estimators.step(sample, readings, dt_s, step >= 3, [])
    if config.impedance.enabled:
        with contextlib.suppress(Exception):  # it will fail again in the step, and be reported
            Solver(config).warm_up()
