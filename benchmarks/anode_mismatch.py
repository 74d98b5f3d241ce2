"""Charges of aged cells whose voltage reads wrong. The daemon's own model plays the cell.

Run: python -m benchmarks.anode_mismatch [--charges N]
"""

import argparse
import itertools
import json
import random
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks import dfn
from benchmarks.anode_accuracy import BUILT_IN
from benchmarks.fast_charge import checked_text, described
from bms_daemon.cells.bpx_writer import bpx_document
from bms_daemon.config import make_config
from bms_daemon.messages import Sample
from bms_daemon.pack import Pack
from tests.support.anode import Twin, crowded, on_charge_branch, slowed

PACK_AH, DT_S, END_SOC, GIVE_UP_S = 50.0, 5.0, 0.8, 6 * 3600
CELLS = (*dfn.BPX_FILES, *BUILT_IN, "Ai2020")


def _less_graphite(model):
    anode = model.negative
    most = anode.min_stoichiometry + (anode.max_stoichiometry - anode.min_stoichiometry) / 0.9
    anode = replace(anode, surface_m2_m3=0.9 * anode.surface_m2_m3, max_stoichiometry=most)
    return replace(model, negative=anode)


AGEING = {
    "3x slower": lambda model: slowed(model, 3),
    "3x slower, charge branch": lambda model: on_charge_branch(slowed(model, 3)),
    "5x slower": lambda model: slowed(model, 5),
    "diffusion halved": lambda model: crowded(model, 2),
    "10 % lost": _less_graphite,
}
# What the user has, and the errors of the voltage. A check takes out the file's own.
GIVEN = {
    "BPX file": (-0.04, -0.025, 0.0, 0.025, 0.04),
    "datasheet": (-0.04, -0.025, 0.0, 0.025, 0.04),
    "checked BPX file": (-0.005, 0.0, 0.005),
}


class Case(NamedTuple):
    cell: str
    ageing: str
    offset_v: float
    temperature_c: float
    start_soc: float


def configured(cell, given, folder):
    model = described(cell)[1]
    lfp = model.upper_v < 4
    table = {"chemistry": "lfp" if lfp else "nmc", "cells": 1, "capacity_ah": PACK_AH}
    top_v, float_v = (3.55, 3.375) if lfp else (model.upper_v, 4.05)
    rate = {"max_current_a": 2 * PACK_AH}
    charge = rate | {"absorption_v": top_v, "float_v": float_v}
    if given != "datasheet":
        (path := folder / f"{cell}, {given}").write_text(json.dumps(bpx_document(model)))
        if given == "checked BPX file":
            path.write_text(checked_text(path))
        table["cell"] = str(path)
    board = {"port": "unused"}
    return make_config({"board": board, "pack": table, "charge": charge, "discharge": rate})


def lowest_v(case, config):
    """The lowest true potential. The charger obeys a frame late, and keeps to its voltage."""
    pack, noise = Pack(config), np.random.default_rng(0)
    real = Twin(AGEING[case.ageing](described(case.cell)[1]), case.start_soc, case.temperature_c)
    lowest, rate_c, obeyed_c = 1.0, 0.0, 0.0
    for time_s in np.arange(0, GIVE_UP_S, DT_S).tolist():
        lowest = min(lowest, real.step(rate_c, DT_S).potential_v)
        if real.soc > END_SOC:
            break
        sample = Sample(
            time_s=time_s,
            current_a=noise.normal(rate_c * PACK_AH, 0.05),
            cells_v=(noise.normal(real.voltage_v + case.offset_v, 5e-4),),
            temperatures_c=(case.temperature_c,),
        )
        held_c = rate_c + (config.charge.absorption_v - real.voltage_v) / 0.3
        rate_c = max(min(obeyed_c, held_c), 0.0)
        obeyed_c = pack.step(sample)[0].charge_limit_a / PACK_AH
    return lowest


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--charges", type=int, default=200, help="drawn for each row")
    count = parser.parse_args().charges
    for given, offsets_v in GIVEN.items():
        every = itertools.product(CELLS, AGEING, offsets_v, (10.0, 25.0, 40.0), (0.1, 0.35, 0.6))
        cases = random.Random(0).sample([Case(*each) for each in every], count)
        with tempfile.TemporaryDirectory() as folder:
            configs = {cell: configured(cell, given, Path(folder)) for cell in CELLS}
            found = sorted((1e3 * lowest_v(case, configs[case.cell]), case) for case in cases)
        plated = sum(mv < 0 for mv, _ in found)
        print(f"{given}: {plated} of {count} charges plated", flush=True)
        for mv, case in found[: plated + 1]:
            print(f"  {mv:+.0f} mV:", ", ".join(map(str, case)))


if __name__ == "__main__":
    main()
