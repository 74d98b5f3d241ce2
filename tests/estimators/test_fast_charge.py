"""One short case of the closed-loop benchmark."""

import pytest


def test_an_aged_cell_behind_the_link_charges_fast_and_never_plates(data, monkeypatch):
    monkeypatch.setenv("PYBAMM_DISABLE_TELEMETRY", "true")
    pytest.importorskip("pybamm", reason="needs PyBaMM: pip install -e '.[bench]'")
    from benchmarks import fast_charge
    from benchmarks.fast_charge import Bench, Case

    checked = fast_charge.checked_text(data / "cells/lg_m50_BPX.json")
    monkeypatch.setattr(fast_charge, "fitted_text", lambda *_: checked)  # a fit takes too long
    given = "BPX file and logs"
    bench = Bench(Case("LG M50", 25, "negative 3x slower", given, start_soc=0.2, end_soc=0.35))
    own = bench.by_daemon()
    assert own.anode_v.min() > 0
    assert own.time_s[-1] < 1.1 * bench.ideal().time_s[-1]
