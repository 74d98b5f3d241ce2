"""The daemon charges PyBaMM's DFN over a pty, with sensor noise and a charger that lags 3 s.

Run: python -m benchmarks.fast_charge [--plot FILE]
"""

import argparse
import contextlib
import functools
import subprocess
import tempfile
import threading
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks import dfn
from benchmarks.dfn import pybamm
from benchmarks.electrode_fit import BMSD, fit
from bms_daemon.cells.bpx import load_bpx
from bms_daemon.cells.cell_file import cell_file_text
from bms_daemon.cells.electrochemistry import Trust
from bms_daemon.cells.files import load_cell
from bms_daemon.config import load_config
from bms_daemon.emulator import Emulator, make_scenario
from bms_daemon.emulator.line import open_line
from bms_daemon.emulator.runner import Runner

HELD_V, MAX_RATE_C, MAX_V = 0.010, 2.0, 4.2
PACK_AH, PERIOD_S = 12.5, 5.0
GIVE_UP_S = 6 * 3600


class Case(NamedTuple):
    cell: str
    temperature_c: float
    ageing: str | None = None
    given: str = "BPX file"
    """What the user has: "logs", a "BPX file", "BPX file and logs", or a "datasheet"."""
    offset_v: float = 0.0
    start_soc: float = 0.1
    end_soc: float = 0.8

    @property
    def name(self):
        low = f"{-1e3 * self.offset_v:g} mV low" if self.offset_v else None
        return ", ".join(filter(None, (self.cell, f"{self.temperature_c:g} °C", self.ageing, low)))


CASES = (
    Case("LG M50", 25, given="logs"),
    Case("Ecker2015", 25, given="logs"),
    Case("NMC pouch", 10, given="logs"),
    Case("LG M50", 25, given="BPX file and logs"),
    Case("LG M50", 25),
    Case("LG M50", 25, "negative 3x slower", offset_v=-0.025),
    Case("NMC pouch", 25, given="datasheet"),
)
PLOTTED = CASES[0], CASES[2], CASES[3]


@functools.cache
def described(cell):
    """PyBaMM's parameters, and ours."""
    if cell not in dfn.BPX_FILES:
        return dfn.built_in(cell)
    path = dfn.DATA / dfn.BPX_FILES[cell]
    return dfn.from_bpx(path), load_bpx(path)


@functools.cache
def plan_logs(cell):
    """The manual's test plan, on the new cell."""
    values, model = described(cell)
    amps, top = model.capacity_ah, f"or until {model.upper_v} V"
    slow = [f"Charge at {amps / 20} A until {model.upper_v} V"]
    slow += [f"Discharge at {amps / 20} A until {model.lower_v} V"]
    tests = [(0.01, 25, slow, 60)]
    for celsius, share in ((25, 1.0), (10, 0.5)):
        rest = "Rest for 5 minutes"
        steps = [f"Charge at {0.3 * share * amps} A for {150 / share} minutes {top}", rest]
        steps += [f"Discharge at {amps} A for 7 minutes or until {model.lower_v} V", rest] * 6
        steps += [
            *(f"Charge at {0.7 * share * amps} A for 1 minute {top}", rest),
            *(f"Charge at {0.4 * share * amps} A for 10 minutes {top}", rest),
        ] * 4
        tests.append((0.1, celsius, steps, 10))
    return [
        dfn.experiment(
            dfn.prepared(values, model, soc, celsius),
            ["Rest for 10 minutes", *steps],
            period_s,
            dfn.CHARGE_MESH,
        )
        for soc, celsius, steps, period_s in tests
    ]


@functools.cache
def fitted_text(cell, with_bpx):
    noise = np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as folder:
        paths, out = [Path(folder) / f"{n}.csv" for n in range(3)], Path(folder) / "cell.toml"
        for path, log in zip(paths, plan_logs(cell), strict=True):
            rows = np.transpose(log._replace(voltage_v=noise.normal(log.voltage_v, 5e-4))[:4])
            np.savetxt(path, rows, "%.10g", ",", header=",".join(log._fields[:4]), comments="")
        options = ["--bpx", dfn.DATA / dfn.BPX_FILES[cell]] if with_bpx else []
        fit(paths, "nmc", out, "--capacity-ah", described(cell)[1].capacity_ah, *options)
        return out.read_text()


def checked_text(bpx):
    """The cell file of a BPX file that has passed its check."""
    cell = load_cell(bpx)
    return cell_file_text(
        replace(cell, electrodes=(replace(*cell.electrodes, trust=Trust.CHECKED),)), []
    )


class Trace(NamedTuple):
    time_s: np.ndarray
    current_a: np.ndarray
    anode_v: np.ndarray


class Bench:
    """One case's cell, and three ways to charge it."""

    def __init__(self, case):
        self.case, (values, self.model) = case, described(case.cell)
        self.values = dfn.prepared(
            values, self.model, case.start_soc, case.temperature_c, case.ageing
        )
        # Cells in parallel, so that the board's sensors suit even the smallest.
        nominal_ah = self.values["Nominal cell capacity [A.h]"]
        parallel = round(PACK_AH / nominal_ah)
        self.values["Number of electrodes connected in parallel to make a cell"] *= parallel
        self.values["Nominal cell capacity [A.h]"] *= parallel
        self.max_a = MAX_RATE_C * nominal_ah * parallel
        self.capacity_ah = self.model.capacity_ah * parallel
        self.needed_ah = (case.end_soc - case.start_soc) * self.capacity_ah

    def by_daemon(self):
        """The daemon gets default settings, no starting SOC, and no word of any ageing."""
        with tempfile.TemporaryDirectory() as folder:
            link, config_path = Path(folder) / "board", Path(folder) / "pack.toml"
            config_path.write_text(self._config_text(link))
            config = load_config(config_path)
            step = {"charger_a": self.max_a, "ambient_c": float(self.case.temperature_c)}
            scenario = make_scenario({"start": {"lag_s": 3.0}, "step": [step]}, config)
            battery = DfnBattery(self.values, config.pack.cells, self.case.offset_v)
            emulator = Emulator(config, scenario, battery)
            with open_line(link, config.board.baud) as descriptor:
                runner = Runner(emulator, descriptor, np.inf, lockstep=True)
                with _daemon(config_path, on_exit=runner.stop) as daemon:
                    while emulator.plant.charge_as < 3600 * self.needed_ah:
                        if daemon.poll() is not None or emulator.plant.time_s > GIVE_UP_S:
                            raise RuntimeError(f"{self.case.name}: the charge did not finish")
                        runner.run(emulator.board.elapsed_s + PERIOD_S)
        return Trace(*np.transpose(battery.history))

    def _config_text(self, link):
        case, cell = self.case, ""
        if "logs" in case.given:
            path = link.with_name("cell.toml")
            path.write_text(fitted_text(case.cell, "BPX" in case.given))
            cell = f"cell = '{path}'"
        elif "BPX" in case.given:
            cell = f"cell = '{(dfn.DATA / dfn.BPX_FILES[case.cell]).resolve()}'"
        return f"""
            board.port = '{link}'
            board.period_s = {PERIOD_S}
            log.level = 'error'
            charge = {{ max_current_a = {self.max_a}, absorption_v = {MAX_V} }}
            discharge.max_current_a = {self.max_a}
            [pack]
            chemistry = 'nmc'
            cells = 4
            capacity_ah = {self.capacity_ah}
            {cell}
        """

    def ideal(self):
        """A charger that sees the true potential, and holds it at 10 mV."""
        return self._solved(self.max_a, HELD_V)

    def best_cc_cv(self):
        """The fastest constant current, then 4.2 V, that stays above 10 mV."""
        low_a, high_a = 0.0, self.max_a
        while high_a - low_a > 0.005 * high_a:
            trial_a = (low_a + high_a) / 2
            trace = self._solved(trial_a, held_v=-1.0)
            if trace.anode_v.min() >= HELD_V:
                low_a, best = trial_a, trace
            else:
                high_a = trial_a
        return best

    def _solved(self, current_a, held_v):
        """Charge at `current_a`, then hold the potential, then the voltage, as each is reached."""
        termination = pybamm.step.CustomTermination
        done = termination("done", lambda v: self.needed_ah + v["Discharge capacity [A.h]"])
        at_line = termination("line", lambda v: v[dfn.ANODE] - held_v)
        options = {"duration": GIVE_UP_S, "period": 5}
        steps = [
            pybamm.step.current(-current_a, termination=[done, at_line, f"{MAX_V} V"], **options),
            pybamm.step.CustomStepImplicit(
                lambda v: v[dfn.ANODE] - held_v,
                direction="charge",
                termination=[done, f"{MAX_V} V"],
                **options,
            ),
            pybamm.step.voltage(MAX_V, termination=done, **options),
        ]
        values = self.values.copy()
        values["Upper voltage cut-off [V]"] = MAX_V + 0.1
        solution = None
        for step in steps:
            reached = solution.termination if solution else ""
            if "done" in reached or ("Voltage" in reached and step is steps[1]):
                continue
            simulation = dfn.simulation(
                values, dfn.CHARGE_MESH, experiment=pybamm.Experiment([step])
            )
            solution = simulation.solve(starting_solution=solution, calc_esoh=False)
        return Trace(solution.t, -solution["Current [A]"].entries, solution[dfn.ANODE].entries)


class DfnBattery:
    """A string of identical cells at a fixed temperature, for the emulator's plant."""

    def __init__(self, values, cells, offset_v):
        self._cell, self._cells = dfn.SteppedCell(values, dfn.CHARGE_MESH), cells
        self._offset_v = offset_v
        self.temperature_c = values["Ambient temperature [K]"] - 273.15
        # Only the charger's voltage loop reads this, and too much keeps that loop calm.
        self.resistance_ohm = cells * 0.3 / values["Nominal cell capacity [A.h]"]
        self.history = [(0.0, 0.0, self._cell.anode_v)]

    @property
    def cells_v(self):
        return [self._cell.voltage_v + self._offset_v] * self._cells

    def step(self, current_a, bleed_a, ambient_c, dt_s):
        if dt_s > 0:
            self._cell.step(current_a, dt_s)
            self.history.append((self.history[-1][0] + dt_s, current_a, self._cell.anode_v))

    def impedance_ohm(self, frequency_hz):
        return complex(self.resistance_ohm)


@contextlib.contextmanager
def _daemon(config_path, on_exit):
    """`bmsd run`, as its own process."""
    with subprocess.Popen([*BMSD, "run", "--config", config_path]) as daemon:
        threading.Thread(target=lambda: (daemon.wait(), on_exit()), daemon=True).start()
        try:
            yield daemon
        finally:
            daemon.terminate()


def plot(results, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(3.3 * len(results), 5), layout="constrained")
    axes = figure.subplots(2, len(results), sharex="col", sharey="row", squeeze=False)
    for (bench, own, ideal, cc_cv), (top, bottom) in zip(results, axes.T, strict=True):
        for trace, label, style in (
            (cc_cv, "Best plating-free CC-CV", {"color": "0.55"}),
            (ideal, "Ideal: true potential held", {"color": "black", "ls": ":"}),
            (own, "bmsd", {"color": "tab:blue"}),
        ):
            minutes, rate_c = trace.time_s / 60, MAX_RATE_C * trace.current_a / bench.max_a
            top.plot(minutes, rate_c, label=label, **style)
            bottom.plot(minutes, 1e3 * trace.anode_v, **style)
            if trace is not ideal:
                end = minutes[-1], rate_c[-1]
                top.plot(*end, "o", color=style["color"], markersize=4)
                top.annotate(
                    f"{end[0]:.0f} min",
                    end,
                    (2, -14) if trace is own else (2, 7),
                    textcoords="offset points",
                    color=style["color"],
                    ha="right",
                )
        bottom.axhspan(-15, 0, color="tab:red", alpha=0.15, lw=0)
        bottom.set(xlabel="Minutes", ylim=(-15, 100))
        top.set_title(f"{bench.case.name}\nfrom {bench.case.given}", fontsize=10)
        top.set_ylim(-0.1, 2.1)
    axes[0, 0].set_ylabel("Current (C)")
    axes[0, 0].legend(frameon=False, fontsize=9)
    axes[1, 0].set_ylabel("True anode potential (mV)")
    axes[1, 0].text(0, -10, "lithium plates", color="tab:red")
    figure.suptitle("Charging from 10 to 80 %, simulated with PyBaMM's DFN as the battery")
    figure.savefig(path, dpi=100)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", type=Path, help="draw three of the cases into this file")
    arguments = parser.parse_args()
    print("| Given | Case | bmsd | Ideal | Over ideal | Lowest true potential |")
    print("|---|---|---|---|---|---|")
    results = []
    for case in CASES:
        bench = Bench(case)
        own, ideal = bench.by_daemon(), bench.ideal()
        own_min, ideal_min = own.time_s[-1] / 60, ideal.time_s[-1] / 60
        print(
            f"| {case.given} | {case.name} | {own_min:.0f} min | {ideal_min:.0f} min "
            f"| {own_min / ideal_min:.2f} | {1e3 * own.anode_v.min():+.0f} mV |",
            flush=True,
        )
        if arguments.plot and case in PLOTTED:
            results.append((bench, own, ideal, bench.best_cc_cv()))
    lowest_v = min(log.anode_v.min() for case in CASES for log in plan_logs(case.cell))
    print(f"\nThe lowest true potential in the test plan is {1e3 * lowest_v:+.0f} mV.")
    if arguments.plot:
        plot(results, arguments.plot)


if __name__ == "__main__":
    main()
