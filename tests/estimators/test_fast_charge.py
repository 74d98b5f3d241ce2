"""One short case of the closed-loop benchmark."""

import pytest


@pytest.mark.usefixtures("data")
def test_an_aged_cell_behind_the_link_charges_fast_and_never_plates(monkeypatch):
    monkeypatch.setenv("PYBAMM_DISABLE_TELEMETRY", "true")
    pytest.importorskip("pybamm", reason="needs PyBaMM: pip install -e '.[bench]'")
    from benchmarks.fast_charge import Bench, Case

    bench = Bench(Case("LG M50", 25, "negative 3x slower", start_soc=0.2, end_soc=0.35))
    own = bench.by_daemon()
    assert own.anode_v.min() > 0
    assert own.time_s[-1] < 1.5 * bench.ideal().time_s[-1]
