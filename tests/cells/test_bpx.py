import copy
import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bms_daemon.cells.bpx import load_bpx
from bms_daemon.errors import InputError
from bms_daemon.estimators.anode import AnodeObserver
from bms_daemon.settings.anode import Anode

NEGATIVE = ("Parameterisation", "Negative electrode")
ELECTROLYTE = ("Parameterisation", "Electrolyte")
CELL = ("Parameterisation", "Cell")
REMOVED = object()


def electrode(ocp):
    return {
        "Thickness [m]": 6e-5,
        "Particle radius [m]": 5e-6,
        "Surface area per unit volume [m-1]": 360_000,
        "Maximum concentration [mol.m-3]": 30_000,
        "Minimum stoichiometry": 0.1,
        "Maximum stoichiometry": 0.9,
        "OCP [V]": ocp,
        "Diffusivity [m2.s-1]": 2e-14,
        "Reaction rate constant [mol.m-2.s-1]": 1e-5,
        "Reaction rate constant activation energy [J.mol-1]": 40_000,
        "Porosity": 0.3,
        "Transport efficiency": 0.15,
        "Conductivity [S.m-1]": 10,
    }


VERSION_0 = {
    "Header": {"BPX": 0.4, "Model": "DFN"},
    "Parameterisation": {
        "Cell": {
            "Electrode area [m2]": 0.01,
            "Number of electrode pairs connected in parallel to make a cell": 10,
            "Lower voltage cut-off [V]": 3.0,
            "Upper voltage cut-off [V]": 4.2,
            "Nominal cell capacity [A.h]": 2.3,
        },
        "Electrolyte": {
            "Initial concentration [mol.m-3]": 1200,
            "Cation transference number": 0.3,
            "Conductivity [S.m-1]": "x / 1000",
            "Diffusivity [m2.s-1]": 2e-10,
        },
        "Negative electrode": electrode("0.08 + exp(-20 * x)"),
        "Positive electrode": electrode({"x": [0.8, 0.2], "y": [3.6, 4.2]}),
        "Separator": {"Thickness [m]": 2e-5, "Porosity": 0.4, "Transport efficiency": 0.3},
    },
}


def places(value, above=()):
    for key, child in value.items() if isinstance(value, dict) else ():
        yield (*above, key)
        yield from places(child, (*above, key))


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("bpx") / "made-up.json"


def load(path, changes=()):
    document = copy.deepcopy(VERSION_0)
    for (*parents, key), value in dict(changes).items():
        table = document
        for parent in parents:
            table = table.setdefault(parent, {})
        table[key] = value
        if value is REMOVED:
            del table[key]
    path.write_text(json.dumps(document))
    return load_bpx(path)


def test_capacity_and_voltage_follow_from_the_electrodes(path):
    cell = load(path)
    moles = 0.1 * 6e-5 * 0.6 * 30_000 * 0.8
    assert cell.capacity_ah == pytest.approx(moles * 96_485.33 / 3600)
    assert cell.ocv_v(np.array([0.0, 1.0])) == pytest.approx([3.5 - 0.08 - np.exp(-2), 4.22])
    assert (cell.title, cell.trust) == ("made-up", "published")


def test_version_1_gives_the_same_cell(path):
    moved = {
        ("Header", "BPX"): "1.1.0",
        (*ELECTROLYTE, "Initial concentration [mol.m-3]"): REMOVED,
        ("State", "Initial conditions", "Initial electrolyte concentration [mol.m-3]"): 1200,
        ("State", "Degradation", "LLI"): 0,
        (*NEGATIVE, "OCP (lithiation) [V]"): None,
    }
    assert load(path, moved) == load(path)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_files_saved_on_windows_give_the_same_cell(path, encoding):
    expected = load(path)
    path.write_text(json.dumps(VERSION_0, indent=1), encoding, newline="\r\n")
    assert load_bpx(path) == expected


@pytest.mark.parametrize(
    ("place", "value", "cause"),
    [
        (("Header", "BPX"), "2.0.0", "version 2.0.0 is not supported"),
        (("Header", "Model"), "Partial", "'Partial' is not supported"),
        (("State", "Degradation", "LLI"), 0.1, "degraded state is not supported"),
        ((*NEGATIVE, "Particle"), {}, "Negative electrode: Particle: a blended electrode"),
        ((*NEGATIVE, "OCP (lithiation) [V]"), "x", "OCP hysteresis is not supported"),
        ((*NEGATIVE, "OCP [V]"), 0, "hysteresis under User-defined"),
        ((*NEGATIVE, "OCP [V]"), "print(x)", r"OCP \[V\]: 'print' is not allowed"),
        ((*NEGATIVE, "OCP [V]"), "1 / (x - x)", "found inf at x = 0.1"),
        ((*NEGATIVE, "OCP [V]"), 1.5, "does not fit the cut-offs"),
        ((*NEGATIVE, "OCP [V]"), {"x": [0, 0], "y": [1, 2]}, "different x"),
        ((*NEGATIVE, "Thickness [m]"), 60, r"Thickness \[m\]: expected a number from"),
        ((*NEGATIVE, "Thickness [m]"), 1.2e-4, "holds 2.00 times"),
        ((*NEGATIVE, "Porosity"), True, "Porosity: expected a number"),
        ((*NEGATIVE, "Porosity"), float("nan"), "found nan"),
        ((*NEGATIVE, "Maximum stoichiometry"), 0.05, "Maximum stoichiometry"),
        ((*NEGATIVE, "Diffusivity activation energy [J/mol]"), 1, "the nearest is 'Diffusivity a"),
        ((*CELL, "Lower voltage cut-off [V]"), 4.5, "must be below"),
        (ELECTROLYTE, REMOVED, "Electrolyte: missing"),
        (CELL, [], "Cell: expected a JSON object"),
    ],
)
def test_what_cannot_be_used_is_refused_by_name(path, place, value, cause):
    with pytest.raises(InputError, match=f"made-up.json: .*{cause}"):
        load(path, {place: value})


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "line 1: not JSON"),
        ('{\n"Header": {},\n}', "not JSON"),
        ('{"Header": 1, "Header": 2}', "'Header' is given twice"),
        ("[" * 100_000, "nested too deeply"),
    ],
    ids=["empty", "comma", "twice", "deep"],
)
def test_broken_json_is_refused(path, text, cause):
    path.write_text(text)
    with pytest.raises(InputError, match=cause):
        load_bpx(path)


VALUES = st.recursive(
    st.none() | st.booleans() | st.floats() | st.floats(0, 1) | st.integers() | st.text("x1-/e"),
    lambda inner: st.lists(inner) | st.dictionaries(st.sampled_from("xy"), inner),
    max_leaves=5,
)


@given(st.sampled_from(list(places(VERSION_0))), VALUES | st.just(REMOVED))
def test_any_one_change_is_refused_or_gives_a_cell_that_runs(path, place, value):
    try:
        cell = load(path, {place: value})
    except InputError:
        return
    observer, half = AnodeObserver(cell, Anode(), 1, 2.0, 2.0), np.array([0.5])
    for dt_s in (0.0, 1.0):
        estimate = observer.step(dt_s, 1.0, 1.0, cell.ocv_v(half), 25.0, half, half / 50)
    assert np.isfinite(estimate.potential_v).all()


@pytest.mark.parametrize(
    ("name", "capacity_ah", "porous"),
    [
        ("lg_m50_BPX", 5.15, True),
        ("lfp_18650_cell_BPX", 2.08, True),
        ("nmc_pouch_cell_BPX", 13.19, True),
        ("nmc_pouch_cell_BPX_SPM", 13.19, False),
    ],
)
def test_published_files_load(data, name, capacity_ah, porous):
    cell = load_bpx(data / "cells" / f"{name}.json")
    assert cell.capacity_ah == pytest.approx(capacity_ah, abs=0.01)
    assert cell.ocv_v(np.array([0.0, 1.0])) == pytest.approx([cell.lower_v, cell.upper_v], abs=0.01)
    assert (cell.transport is not None) == porous


def test_the_published_blend_is_refused(data):
    with pytest.raises(InputError, match="Positive electrode: Particle: a blended electrode"):
        load_bpx(data / "cells" / "nmc_pouch_cell_BPX_blended_electrode.json")
