"""CPU time and residual of a fit, beside impedance.py's on the measured lead-acid spectra.

Run: python -m benchmarks.impedance_speed
"""

import os
import time
from pathlib import Path

import numpy as np
from impedance.models.circuits import CustomCircuit

from bms_daemon.estimators.impedance.fit import fit_circuit
from bms_daemon.offline.spectra import read_spectra

DATA = Path(os.environ.get("BMSD_DATA", Path(__file__).parents[2] / "shared" / "data"))
PEER_CIRCUITS = {"randles": "L0-R0-p(R1,C1)", "cpe": "L0-R0-p(R1,CPE1)"}


def peer_fit(hz, z_ohm, kind):
    """It needs a guess, and gets one read from the spectrum. The weights are the same as ours."""
    rs_ohm, rct_ohm = z_ohm.real.min(), np.ptp(z_ohm.real)
    cd_f = 1 / (2 * np.pi * hz[z_ohm.imag.argmin()] * rct_ohm)
    guess = [1e-7, rs_ohm, rct_ohm, cd_f, *[0.8] * (kind == "cpe")]
    circuit = CustomCircuit(PEER_CIRCUITS[kind], initial_guess=guess)
    return circuit.fit(hz, z_ohm, weight_by_modulus=True)


def timed(fit, *arguments):
    started = time.process_time()
    return fit(*arguments), time.process_time() - started


def main():
    spectra = read_spectra(DATA / "impedance" / "lead_acid_agm.csv")
    for kind in PEER_CIRCUITS:
        rows = []
        for spectrum in [spectra[0], *spectra]:  # the first run loads the code, and is not counted
            hz, z_ohm = map(np.array, zip(*spectrum.points, strict=True))
            kept = ~np.isin(hz, fit_circuit(hz, z_ohm, kind).outliers_hz)  # the peer cannot tell
            ours, our_s = timed(fit_circuit, hz[kept], z_ohm[kept], kind)
            peer, peer_s = timed(peer_fit, hz[kept], z_ohm[kept], kind)
            misses = peer.predict(hz[kept]) / z_ohm[kept] - 1
            rows.append((our_s, peer_s, ours.residual / np.sqrt(np.mean(abs(misses) ** 2))))
        our_s, peer_s, ratios = np.array(rows[1:]).T
        print(
            f"{kind}, {len(spectra)} spectra: {1e3 * our_s.mean():.2f} ms a fit against"
            f" {1e3 * peer_s.mean():.1f} ms, {peer_s.sum() / our_s.sum():.0f} times faster"
            f" (median {np.median(peer_s / our_s):.0f}); residual at most {ratios.max():.4f} of"
            " the peer's"
        )


if __name__ == "__main__":
    main()
