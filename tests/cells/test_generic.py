import numpy as np
import pytest

from bms_daemon.cells.bpx import load_bpx
from bms_daemon.cells.generic import generic_electrochemistry
from bms_daemon.errors import InputError

SOC = np.linspace(0, 1, 101)


@pytest.mark.parametrize("chemistry", ["lfp", "nmc", "nca", "lnmo"])
def test_a_generic_cell_is_consistent(chemistry):
    cell = generic_electrochemistry(chemistry)
    assert cell.trust == "generic"
    assert cell.negative.window_as_m2 == pytest.approx(cell.positive.window_as_m2, rel=0.005)
    assert cell.ocv_v(SOC)[[0, -1]] == pytest.approx([cell.lower_v, cell.upper_v], abs=0.02)
    assert (np.diff(cell.ocv_v(SOC)) > 0).all()


@pytest.mark.parametrize(("chemistry", "name"), [("lfp", "lfp_18650_cell"), ("nmc", "lg_m50")])
def test_a_generic_cell_agrees_with_its_source(data, chemistry, name):
    cell, source = generic_electrochemistry(chemistry), load_bpx(data / f"cells/{name}_BPX.json")
    assert cell.capacity_ah == pytest.approx(source.capacity_ah, rel=0.001)
    assert cell.ocv_v(SOC[1:-1]) == pytest.approx(source.ocv_v(SOC[1:-1]), abs=0.001)


def test_a_chemistry_without_parameters_is_named():
    with pytest.raises(InputError, match="'lead-acid'"):
        generic_electrochemistry("lead-acid")
