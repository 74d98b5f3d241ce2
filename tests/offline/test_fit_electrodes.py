"""The electrodes' fit. The model itself plays a cell that is unlike the generic one."""

import json
from dataclasses import replace

import numpy as np
import pytest

from bms_daemon.cells.bpx import load_bpx
from bms_daemon.cells.bpx_writer import bpx_document
from bms_daemon.cells.cell_file import cell_file_text
from bms_daemon.cells.electrochemistry import Trust
from bms_daemon.cells.expression import constant
from bms_daemon.cells.files import load_cell
from bms_daemon.cells.presets import preset
from bms_daemon.config import make_config
from bms_daemon.errors import InputError
from bms_daemon.estimators.anode.simulation import Drive, Simulation
from bms_daemon.messages import Sample
from bms_daemon.offline.cell_rows import CellTest
from bms_daemon.offline.electrodes.fit import fit_electrodes, starting_file
from bms_daemon.offline.electrodes.report import page
from bms_daemon.offline.electrodes.runs import MOST_ROWS, runs_of
from bms_daemon.offline.electrodes.write import check_outputs, write_bpx
from bms_daemon.pack import Pack
from tests.support.anode import Guarded, Twin, fitted, slowed
from tests.support.processes import bmsd

M50 = replace(fitted("nmc"), trust=Trust.PUBLISHED)
REAL = replace(
    M50,
    negative=replace(slowed(M50, 2).negative, diffusivity_m2_s=constant(6e-15)),
    positive=replace(M50.positive, reaction_mol_m2_s=2e-5),
)
SOC = np.linspace(0, 1, 101)
REST_V = tuple(M50.ocv_v(SOC).tolist())
CELL = replace(
    preset("nmc"),
    capacity_ah=M50.capacity_ah,
    soc=tuple(SOC.tolist()),
    charge_ocv_v=REST_V,
    discharge_ocv_v=REST_V,
)


def logged(model, name, start_soc, celsius, stages, offset_v=0.0):
    rate_c = np.concatenate([np.full(minutes * 3, rate) for rate, minutes in stages])
    dt_s, temperature_c = np.full(len(rate_c), 20.0), np.full(len(rate_c), celsius)
    voltage_v = Simulation(model).run(start_soc, Drive(dt_s, rate_c, rate_c, temperature_c))[0]
    return CellTest(
        name=name,
        time_s=np.cumsum(dt_s),
        current_a=rate_c * CELL.capacity_ah,
        voltage_v=np.random.default_rng(0).normal(voltage_v + offset_v, 5e-4),
        temperature_c=temperature_c,
        soc=start_soc + np.cumsum(rate_c * dt_s) / 3600,
    )


def bench(model, offset_v=0.0):
    pulses = [(0.0, 5), (0.3, 140), (0.0, 10), (-1.0, 35), (0.0, 10), (0.7, 5), (0.0, 5)]
    return [
        logged(model, "slow", 0.01, 25.0, [(0.0, 5), (0.1, 570), (-0.1, 570)], offset_v),
        logged(model, "<b>pulses", 0.1, 25.0, pulses, offset_v),
    ]


def fit(tests, file=None):
    return fit_electrodes(tests, CELL, file, lambda _: None)


@pytest.fixture(scope="module")
def refitted():
    return fit(bench(REAL), M50)


def test_a_wrong_file_is_refitted_and_the_sets_follow_the_voltage(refitted):
    assert "so it is refitted" in refitted.notes[0]
    assert [model.trust for model in refitted.models] == [Trust.FITTED] * 5
    for log in refitted.logs:
        assert np.median(np.abs(log.voltage_v - log.run.voltage_v)) < 0.003


@pytest.mark.parametrize(("temperature_c", "most_v"), [(25.0, 0.035), (10.0, 0.06)])
def test_the_stored_sets_charge_the_cell_without_plating(refitted, tmp_path, temperature_c, most_v):
    (path := tmp_path / "cell.toml").write_text(
        cell_file_text(replace(CELL, electrodes=refitted.models), [])
    )
    real = Twin(REAL, 0.1, temperature_c)
    seen, lowest_v = Guarded(load_cell(path).electrodes, 0.1, temperature_c), 1.0
    while real.soc < 0.85:
        rate_c = min(seen.verdict.limit_a, 2.0)
        seen.step(rate_c, 5.0, real.step(rate_c, 5.0).voltage_v)
        lowest_v = min(lowest_v, real.potential_v)
    assert 0.005 < lowest_v < most_v


def test_the_band_reaches_the_true_potential(refitted):
    log = refitted.logs[1]
    true_v = Simulation(REAL).run(0.1, log.run.drive).anode_v
    assert log.anode_v.min() - 0.002 < true_v.min() < log.anode_v.min(axis=1).max() + 0.015


def test_the_report_keeps_names_as_text_and_asks_for_the_missing_cold_test(refitted):
    text = page("Fit", refitted.notes, refitted)
    assert "<h2>&lt;b&gt;pulses</h2>" in text
    assert "To narrow the band most: at 5 °C" in text
    assert all(part in text for part in ("Safe charge current", "Modelled", "Anode, worst set"))


def test_pybamm_runs_the_export_and_the_daemon_does_not_trust_it(refitted, tmp_path):
    pytest.importorskip("pybamm", reason="needs PyBaMM: pip install -e '.[bench]'")
    from benchmarks import dfn

    write_bpx(path := tmp_path / "fit.json", refitted)
    model = load_bpx(path)
    values = dfn.prepared(dfn.from_bpx(path), model, 0.3, 25.0)
    values["Current function [A]"] = -0.5 * model.capacity_ah
    peer = dfn.pybamm.lithium_ion.DFN({"contact resistance": "true"})
    solution = dfn.pybamm.Simulation(peer, parameter_values=values).solve([0, 900])
    own_v = Twin(refitted.models[0], 0.3).run(0.5, 900, 5).voltage_v
    assert solution["Voltage [V]"].entries[-1] == pytest.approx(own_v, abs=0.003)
    assert model.trust is Trust.GENERIC


@pytest.mark.parametrize("offset_v", [0.0, -0.025])
def test_a_file_that_the_logs_bear_out_is_trusted_less_its_offset(offset_v):
    (model,) = fit(bench(M50, offset_v), M50).models
    assert model.trust is Trust.CHECKED
    assert model.ocv_v(SOC[10:]) == pytest.approx(M50.ocv_v(SOC[10:]) + offset_v, abs=0.002)
    assert Twin(model, 0.6).limit_c == pytest.approx(Twin(fitted("nmc"), 0.6).limit_c, rel=0.02)


@pytest.mark.parametrize("file", [None, M50], ids=["generic", "file"])
@pytest.mark.parametrize(
    ("stages", "gap"),
    [([(-1.0, 50)], "no charge above 0.15C"), ([(-1.0, 28), (0.5, 56)], "two different currents")],
)
def test_logs_that_cannot_determine_the_electrodes_change_nothing(stages, gap, file, tmp_path):
    found = fit([logged(M50, "use", 0.9, 25.0, stages)], file)
    assert found.models == ((file,) if file else CELL.electrodes)
    assert gap in found.notes[0]
    with pytest.raises(InputError, match="do not determine"):
        write_bpx(tmp_path / "fit.json", found)


@pytest.mark.parametrize("parallel", [1, 3])
def test_a_cell_below_its_rating_is_limited_by_what_it_holds(tmp_path, parallel):
    def limit_a(rating_ah, configured_ah):
        cell = replace(CELL, capacity_ah=40.0, rating_ah=rating_ah, electrodes=(M50,))
        (path := tmp_path / "cell.toml").write_text(cell_file_text(cell, []))
        table = {"chemistry": "nmc", "cells": 1, "capacity_ah": configured_ah, "cell": str(path)}
        config = {"board": {"port": "unused"}, "pack": table, "charge": {"max_current_a": 99}}
        pack = Pack(make_config(config), initial_soc=0.7, initial_soc_sigma=0.01)
        sample = Sample(time_s=0.0, current_a=0.0, cells_v=(3.95,), temperatures_c=(10.0,))
        return pack.step(sample)[1].estimates.anode_limit_a

    assert limit_a((50.0, 40.0), 50.0 * parallel) == pytest.approx(
        parallel * limit_a(None, 40.0), rel=0.01
    )


def test_a_long_restless_log_is_thinned_and_keeps_its_charge():
    time_s = np.arange(200_000.0)
    current_a = np.random.default_rng(0).normal(0.05, 2, len(time_s))
    same = {"voltage_v": 0 * time_s + 3.7, "temperature_c": 0 * time_s, "soc": 0 * time_s}
    test = CellTest(name="noisy", time_s=time_s, current_a=current_a, **same)
    (run,) = runs_of([test], CELL)
    assert 100 < len(run.soc) <= MOST_ROWS + 2
    counted_ah = np.interp(run.time_s, time_s, test.charge_ah)
    assert run.soc * CELL.capacity_ah == pytest.approx(counted_ah, abs=1e-9)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('trust = "published"', 'trust = "sure"', "electrodes.trust"),
        ('"Porosity" = 0.25', '"Porosity" = true', "sets.1.*Negative electrode: Porosity"),
        ('"Particle radius [m]"', '"Radius"', "Particle radius .m.: missing"),
    ],
)
def test_a_damaged_set_is_refused_by_name(tmp_path, old, new, message):
    text = cell_file_text(replace(CELL, electrodes=(M50,)), [])
    (path := tmp_path / "cell.toml").write_text(text.replace(old, new))
    with pytest.raises(InputError, match=message):
        load_cell(path)


def test_slips_on_the_command_line_are_refused_before_the_fit(tmp_path):
    (path := tmp_path / "m50.json").write_text(json.dumps(bpx_document(M50)))
    with pytest.raises(InputError, match="is no lfp cell"):
        starting_file(path, preset("lfp"))
    with pytest.raises(InputError, match="also an input"):
        check_outputs([tmp_path / "cell.toml", None, path], [path])
    with pytest.raises(InputError, match="no such folder"):
        check_outputs([tmp_path / "none" / "fit.html"], [])


def test_the_command_checks_a_file_and_writes_all_three_outputs(tmp_path):
    (bpx := tmp_path / "m50.json").write_text(json.dumps(bpx_document(M50)))
    logs = [tmp_path / "slow.csv", tmp_path / "pulses.csv"]
    for path, test in zip(logs, bench(M50), strict=True):
        columns = np.transpose([test.time_s, test.current_a, test.voltage_v, test.soc])
        np.savetxt(path, columns, "%.6f", ",", header="time,current,voltage,soc_ref", comments="")
    out, report, export = (tmp_path / name for name in ("cell.toml", "fit.html", "fit.json"))
    options = "--bpx", bpx, "--out", out, "--report", report, "--export-bpx", export
    assert "so it is trusted" in bmsd("fit", "cell", *logs, "--chemistry", "nmc", *options).stdout
    assert [model.trust for model in load_cell(out).electrodes] == [Trust.CHECKED]
    assert "<h2>pulses.csv</h2>" in report.read_text()
    assert load_bpx(export).capacity_ah == pytest.approx(M50.capacity_ah, rel=0.01)
