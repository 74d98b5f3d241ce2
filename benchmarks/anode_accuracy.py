"""The observer's errors: voltage on measured runs, and negative potential on simulated ones.

Run: python -m benchmarks.anode_accuracy {measured,simulated}
"""

import argparse
from dataclasses import replace

import numpy as np

from benchmarks import dfn
from benchmarks.dfn import pybamm
from bms_daemon.cells.bpx import load_bpx
from bms_daemon.cells.electrochemistry import Trust
from bms_daemon.cells.generic import generic_electrochemistry
from tests.support.anode import observe, read_log

BUILT_IN = ("Ecker2015", "Mohtat2020", "Marquis2019", "NCA_Kim2011", "Prada2013")
START_SOC = 0.15
SATURATED_V = -0.100


def rms_mv(error_v):
    return 1e3 * np.sqrt(np.mean(np.square(error_v)))


def open_loop_v(model, log, **settings):
    return observe(model, log._replace(voltage_v=np.nan * log.voltage_v), 1.0, **settings).model_v


def pybamm_v(values, model, log):
    values = dfn.prepared(values, model, 1.0, 25.0)
    values["Current function [A]"] = pybamm.Interpolant(log.time_s, -log.current_a, pybamm.t)
    values["Lower voltage cut-off [V]"], values["Upper voltage cut-off [V]"] = 1.0, 5.0
    return dfn.simulation(values).solve(log.time_s, t_interp=log.time_s)["Voltage [V]"].entries


def measured():
    print("| Run | bmsd | PyBaMM | bmsd against PyBaMM |\n|---|---|---|---|")
    for name, prefix in (("LFP 18650", "lfp"), ("NMC pouch", "nmc")):
        path = dfn.DATA / dfn.BPX_FILES[name]
        model, values = load_bpx(path), dfn.from_bpx(path)
        for run in ("1c", "2c", "drivecycle"):
            log = read_log(dfn.DATA / f"cells/measured/{prefix}_25degc_{run}.csv.gz")
            peer_v = pybamm_v(values, model, log)
            own_v, real_v = open_loop_v(model, log)[: len(peer_v)], log.voltage_v[: len(peer_v)]
            errors = (own_v - real_v, peer_v - real_v, own_v - peer_v)
            print(f"| {name}, {run} |", *(f"{rms_mv(error):.1f} |" for error in errors), flush=True)

    print("\n| LNMO discharge | off | mixed | per-phase |\n|---|---|---|---|")
    model = generic_electrochemistry("lnmo")
    for rate in ("0.05", "0.2", "0.5", "1", "2"):
        log = read_log(dfn.DATA / f"lnmo/lnmo_discharge_{rate}c.csv")
        errors = (
            open_loop_v(model, log, phases=phases) - log.voltage_v
            for phases in ("off", "mixed", "per-phase")
        )
        print(f"| {rate}C |", *(f"{rms_mv(error):.0f} |" for error in errors))


def simulated_charge(values, model, temperature_c, rate_c, ageing):
    steps = [
        "Rest for 60 seconds",
        f"Charge at {rate_c * model.capacity_ah} A until {model.upper_v} V",
        f"Hold at {model.upper_v} V for 30 minutes or until {model.capacity_ah / 10} A",
    ]
    return dfn.experiment(dfn.prepared(values, model, START_SOC, temperature_c, ageing), steps)


def simulated():
    paths = [dfn.DATA / file for file in dfn.BPX_FILES.values()]
    cells = [(dfn.from_bpx(path), load_bpx(path)) for path in paths]
    cells += map(dfn.built_in, BUILT_IN)
    cells = [(values, replace(model, trust=Trust.CHECKED)) for values, model in cells]
    print(f"| Cell's state | RMS, median of {len(cells)} cells | RMS, worst | Most optimistic |")
    print("|---|---|---|---|")
    cases = [(25, 2, None), (10, 1, None), *((10, 1, ageing) for ageing in dfn.AGEING)]
    for temperature_c, rate_c, ageing in cases:
        rms, optimistic = [], []
        for values, model in cells:
            log = simulated_charge(values, model, temperature_c, rate_c, ageing)
            error_v = observe(model, log, START_SOC).potential_v - log.anode_v
            # Far below the line a cell would be plating, which neither model describes.
            scored = (log.current_a > 0) & (np.minimum.accumulate(log.anode_v) > SATURATED_V)
            if scored.any():
                rms.append(rms_mv(error_v[scored]))
                optimistic.append(1e3 * np.percentile(error_v[scored], 99))
        print(
            f"| {ageing or 'new'}, {rate_c}C at {temperature_c} °C | {np.median(rms):.1f} "
            f"| {max(rms):.1f} | {max(optimistic):+.1f} |",
            flush=True,
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("runs", choices=["measured", "simulated"])
    {"measured": measured, "simulated": simulated}[parser.parse_args().runs]()
