import csv
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bms_daemon.estimators.impedance.fit import NoCircuitError, doubts_about, fit_circuit
from bms_daemon.offline.spectra import read_spectra

HZ = np.geomspace(1, 10_000, 25)
NAMES = "inductance_h", "rs_ohm", "rct_ohm", "cpe_q", "cpe_n"


def spectrum(inductance_h=2e-7, rs_ohm=0.02, rct_ohm=0.03, cpe_q=1.0, cpe_n=0.7):
    s = 2j * np.pi * HZ
    return s * inductance_h + rs_ohm + 1 / (1 / rct_ohm + cpe_q * s**cpe_n)


def noisy(z_ohm, rng, share=0.005):
    return z_ohm + abs(z_ohm) * share * (rng.normal(size=len(HZ)) + 1j * rng.normal(size=len(HZ)))


def values(circuit):
    return [getattr(circuit, name) for name in NAMES]


@given(st.floats(-4, 3), st.floats(0.2, 10), st.floats(0.5, 3.3), st.floats(0.45, 1))
def test_any_arc_is_found_without_a_guess(log_rs, ratio, log_peak, n):
    rs_ohm = 10**log_rs
    true = (
        1e-5 * rs_ohm,
        rs_ohm,
        ratio * rs_ohm,
        (math.tau * 10**log_peak) ** -n / ratio / rs_ohm,
        n,
    )
    circuit = fit_circuit(HZ, spectrum(*true), "cpe")
    assert values(circuit) == pytest.approx(true, rel=1e-4)
    assert circuit.peak_hz == pytest.approx(10**log_peak, rel=1e-3)
    assert doubts_about(circuit) == []


@pytest.mark.parametrize(("kind", "n"), [("cpe", 0.7), ("randles", 1.0)])
def test_standard_errors_match_the_scatter_of_repeated_fits(kind, n):
    rng = np.random.default_rng(0)
    fits = [fit_circuit(HZ, noisy(spectrum(cpe_n=n), rng), kind) for _ in range(300)]
    assert not any(fit.outliers_hz for fit in fits)
    for name in NAMES if kind == "cpe" else NAMES[:-1]:
        stated = np.mean([fit.errors[name] for fit in fits])
        assert np.std([getattr(fit, name) for fit in fits]) == pytest.approx(stated, rel=0.15)


def test_glitches_are_left_out_and_named():
    rng, right = np.random.default_rng(1), 0
    for _ in range(200):
        z_ohm, bad = noisy(spectrum(), rng), np.sort(rng.choice(len(HZ), 3, replace=False))
        z_ohm[bad] *= rng.choice([0.02, 0.5, 0.8, 1.3, 3, 100, 1 + 0.4j], 3)
        right += fit_circuit(HZ, z_ohm, "cpe").outliers_hz == tuple(HZ[bad])
    assert right >= 196


@pytest.mark.parametrize(
    "z_ohm",
    [
        np.full(len(HZ), 0.05 + 0j),
        noisy(0.05 + 1e-6j * HZ, np.random.default_rng(2)),
        -spectrum(),
        np.zeros(len(HZ), complex),
    ],
    ids=["resistor", "coil", "reversed leads", "short"],
)
@pytest.mark.parametrize("kind", ["randles", "cpe"])
def test_what_is_no_battery_gives_no_circuit(z_ohm, kind):
    with pytest.raises(NoCircuitError):
        fit_circuit(HZ, z_ohm, kind)


def test_an_arc_that_does_not_close_has_no_rct():
    circuit = fit_circuit(HZ, spectrum(rct_ohm=-5.0), "cpe")
    assert (circuit.rct_ohm, circuit.peak_hz, circuit.cd_f) == (None, None, None)
    assert circuit.rs_ohm == pytest.approx(0.02, rel=0.02)
    assert "does not close" in doubts_about(circuit)[0]


def test_noise_is_refused_or_doubted_and_never_crashes():
    rng = np.random.default_rng(3)
    for _ in range(300):
        count = rng.integers(8, 30)
        z_ohm = 10 ** rng.uniform(-3, 0, count) * np.exp(1j * rng.uniform(-1.7, 1.7, count))
        try:
            assert doubts_about(fit_circuit(10 ** rng.uniform(-3, 6, count), z_ohm, "cpe"))
        except NoCircuitError as error:
            assert str(error)


@pytest.fixture(scope="module")
def measured(data):
    """Frequency, Z and whether it is suspect, by spectrum."""
    spectra = {}
    with (data / "impedance/lead_acid_agm.csv").open() as file:
        for row in csv.DictReader(file):
            z_ohm = complex(float(row["z_real_ohm"]), float(row["z_imag_ohm"]))
            point = float(row["frequency_hz"]), z_ohm, row["suspect"] == "1"
            spectra.setdefault(row["spectrum_id"], []).append(point)
    return {name: [np.array(c) for c in zip(*rows, strict=True)] for name, rows in spectra.items()}


def test_measured_spectra_fit_as_well_as_with_impedance_py(data, measured):
    with (data / "impedance/lead_acid_agm_peer_fits.csv").open() as file:
        peers = list(csv.DictReader(file))
    assert peers
    for peer in peers:
        hz, z_ohm, suspect = measured[peer["spectrum_id"]]
        circuit = fit_circuit(hz[~suspect], z_ohm[~suspect], peer["circuit"])
        misses = [circuit.impedance_ohm(f) for f in hz[~suspect]] / z_ohm[~suspect] - 1
        assert np.sqrt(np.mean(abs(misses) ** 2)) <= 1.01 * float(peer["residual"])


@pytest.mark.parametrize("kind", ["randles", "cpe"])
def test_exactly_the_suspect_rows_are_left_out(measured, kind):
    assert any(suspect.any() for *_, suspect in measured.values())
    for hz, z_ohm, suspect in measured.values():
        assert fit_circuit(hz, z_ohm, kind).outliers_hz == tuple(sorted(hz[suspect]))


def test_a_diffusion_tail_is_no_outlier(data):
    for found in read_spectra(data / "impedance/nca_panasonic.csv"):
        hz, z_ohm = map(np.array, zip(*found.points, strict=True))
        assert fit_circuit(hz, z_ohm, "cpe").outliers_hz == ()
