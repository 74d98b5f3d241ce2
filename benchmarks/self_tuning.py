"""An emulated LFP pack of another make on the stock config: a month of sun, then one of winter.

The daemon's own child process tries a fit on the history after the first week and after the month.
In service it would try every week.

Run: python -m benchmarks.self_tuning [CELLS]
"""

import json
import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.solar import House, write_history
from bms_daemon.cells.files import cell_from_text
from bms_daemon.config import make_config
from bms_daemon.config.strings import strings_of
from bms_daemon.outputs.history.store import FILE_NAME
from bms_daemon.pack import Pack
from bms_daemon.service.tuner import COMMAND

MAKES = ((0.1, 0.02, 1), (-0.1, -0.02, -1), (0.1, -0.02, -1), (-0.1, 0.02, 1))
"""The steps' shift, the curve's level, and the sign of the sensor's offset of C/500."""
FLOORS = 0.05, 0.25
METER = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True)
used = resource.getrusage(resource.RUSAGE_CHILDREN)
print(f"\\n{used.ru_utime + used.ru_stime} {used.ru_maxrss / 1024}")
"""


def attempt(folder, config, tuned):
    """The cell file to adopt, the CPU seconds and the peak MB."""
    request = {"history": str(Path(folder, FILE_NAME)), "string": 0, "since_s": 0, "tuned": tuned}
    request |= config.pack.model_dump()
    # Through a small parent, since a child's peak memory starts from its parent's.
    command = [sys.executable, "-c", METER, *COMMAND]
    done = subprocess.run(
        command, input=json.dumps(request), capture_output=True, text=True, check=True
    )
    outcome, cost = done.stdout.splitlines()
    return json.loads(outcome)["cell"], *map(float, cost.split())


def run(config, floor, shift, level_v, sign):
    """In winter: the largest error, and that in σ. Then the capacity's error, and a fit's cost."""
    make = {"make_shift": shift, "make_level_v": level_v, "make_capacity_factor": 1.15}
    house, (spec,) = House(config, floor, sign / 500, **make), strings_of(config)
    pack, tuned, errors, costs = Pack(spec), None, [], []
    with tempfile.TemporaryDirectory() as folder:
        for week in range(8):
            samples = []
            for sample in house.days(7.5, winter=week >= 4):
                samples.append(sample)
                estimates = pack.step(sample)[1].estimates
                if week >= 4:
                    errors.append((abs(estimates.soc - house.battery.soc), estimates.soc_sigma))
            write_history(folder, samples, first_s=0)
            if week in (0, 3):
                cell, *cost = attempt(folder, config, tuned)
                tuned, costs = cell or tuned, [*costs, cost]
                pack.reload(replace(spec, tuned_cell=tuned and cell_from_text(tuned, "the fit")))
    error, sigma = np.array(errors).T
    true_ah = np.median([cell.capacity_ah for cell in house.battery.cells])
    found_ah = (cell_from_text(tuned, "the fit") if tuned else spec.cell).capacity_ah
    return error.max(), (error / sigma).max(), found_ah / true_ah - 1, *np.max(costs, axis=0)


def main():
    pack = {"chemistry": "lfp", "cells": int(sys.argv[1]) if sys.argv[1:] else 16}
    tables = {"board": {"port": "emulated"}, "anode": {"enabled": False}}  # which only costs time
    config = make_config({"pack": pack | {"capacity_ah": 100}, **tables})
    print("| Summer's lowest SOC | Steps | Level | Winter's worst | In σ | Capacity | Fit |")
    print("|---" * 7 + "|")
    for floor in FLOORS:
        for make in MAKES:
            error, sigmas, capacity, cpu_s, peak_mb = run(config, floor, *make)
            print(
                f"| {floor:.0%} | {100 * make[0]:+.0f} | {1000 * make[1]:+.0f} mV | "
                f"{100 * error:.1f} | {sigmas:.1f} | {capacity:+.1%} | "
                f"{cpu_s:.0f} s, {peak_mb:.0f} MB |",
                flush=True,
            )


if __name__ == "__main__":
    main()
