"""A circuit from a spectrum, with no starting guess; or the reason why there is none."""

import math
from typing import Literal

import numpy as np

from bms_daemon.estimators.impedance import least_squares, outliers
from bms_daemon.estimators.impedance.least_squares import PARAMETERS, RS, Complexes, G, L, N
from bms_daemon.estimators.kernel import Floats
from bms_daemon.health import Circuit

FEWEST_FREQUENCIES = 4
POOR_RESIDUAL, WORST_RESIDUAL = 0.05, 0.5
LEAST_GAIN, LEAST_NOISE = 16.0, 1e-4
"""An arc must take this many noise variances off the cost, or it is noise itself."""


class NoCircuitError(Exception):
    """The spectrum has no physical solution. The message says why."""


def fit_circuit(frequency_hz: Floats, z_ohm: Complexes, kind: Literal["randles", "cpe"]) -> Circuit:
    """Minimises Σ |fitted − measured|² / |measured|² over the points that are not outliers."""
    order = frequency_hz.argsort(kind="stable")
    frequency_hz, z_ohm = frequency_hz[order], z_ohm[order]
    kept = z_ohm.real > 0  # nothing passive has less
    if len(set(frequency_hz[kept].tolist())) < FEWEST_FREQUENCIES:
        raise NoCircuitError(f"a fit needs Re Z above 0 at {FEWEST_FREQUENCIES} frequencies")
    centre_hz = math.sqrt(frequency_hz[0] * frequency_hz[-1])
    size_ohm = float(np.sort(np.abs(z_ohm[kept]))[kept.sum() // 2])
    omega, z = frequency_hz / centre_hz, z_ohm / size_ohm
    if kept.sum() >= outliers.FEWEST_POINTS:
        kept[kept] = outliers.believable(omega[kept], z[kept])
    if 3 * kept.sum() < 2 * len(kept):
        raise NoCircuitError("over a third of the points are outliers")
    omega, z = omega[kept], z[kept]
    weights = 1 / np.abs(z) ** 2
    p = least_squares.solve(omega, z, weights, kind == "cpe", 1e-9)
    residual, covariance = _judge(p, omega, z, weights)

    centre = math.tau * centre_hz
    inductance, rs, conductance, log_q, n = p.tolist()
    cpe_q = math.exp(log_q) / size_ohm / centre**n
    log_q_slopes = np.array([0, 0, 0, 1, -math.log(centre)])
    sigmas = np.sqrt(np.abs(covariance.diagonal())).tolist()
    errors = {
        "inductance_h": sigmas[L] * size_ohm / centre,
        "rs_ohm": sigmas[RS] * size_ohm,
        "rct_ohm": sigmas[G] * size_ohm / conductance**2 if conductance else 0.0,
        "cpe_q": cpe_q * math.sqrt(abs(log_q_slopes @ covariance @ log_q_slopes)),
        "cpe_n": sigmas[N],
    }
    return Circuit(
        kind=kind,
        inductance_h=inductance * size_ohm / centre,
        rs_ohm=rs * size_ohm,
        rct_ohm=size_ohm / conductance if conductance else None,
        cpe_q=cpe_q,
        cpe_n=n,
        residual=residual,
        errors={name: error for name, error in errors.items() if 0 < error < math.inf},
        outliers_hz=tuple(frequency_hz[~kept].tolist()),
    )


def _judge(p: Floats, omega: Floats, z: Complexes, weights: Floats) -> tuple[float, Floats]:
    """The RMS residual, and the covariance of the parameters that are not at a bound."""
    normal = np.empty((PARAMETERS, PARAMETERS))
    cost = least_squares.linearise(p, omega, z, weights, normal, np.empty(PARAMETERS))
    residual = math.sqrt(cost / len(z))
    if not residual <= WORST_RESIDUAL:
        raise NoCircuitError("this circuit does not describe the spectrum")
    held = np.array([p[L] == 0, p[RS] == 0, p[G] == 0, False, p[N] == 1])
    variance = cost / (2 * len(z) - PARAMETERS + held.sum())
    # What a resistor and an inductor alone would leave; each |z|² has weight 1.
    plain = len(z) - (weights @ z.real) ** 2 / weights.sum()
    plain -= max(float(weights @ (omega * z.imag)), 0) ** 2 / (weights @ omega**2)
    if plain - cost < LEAST_GAIN * max(variance, LEAST_NOISE**2):
        raise NoCircuitError("the spectrum shows no arc")
    return residual, variance * least_squares.invert(normal, held, 0.0)


def doubts_about(circuit: Circuit) -> list[str]:
    """What a reader of these values must know."""
    doubts = []
    if circuit.rct_ohm is None:
        doubts.append("the arc does not close, so Rct has no value; measure lower frequencies")
    for name, label in (("rs_ohm", "Rs"), ("rct_ohm", "Rct"), ("cpe_q", "the capacitance")):
        if circuit.sure(name) is None and getattr(circuit, name) is not None:
            doubts.append(f"these frequencies do not determine {label}")
    if circuit.residual > POOR_RESIDUAL:
        hint = "; try the cpe circuit" if circuit.kind == "randles" else "; try a narrower band"
        doubts.append(f"the circuit misses by {circuit.residual:.0%}{hint}")
    if circuit.outliers_hz:
        doubts.append(f"outliers left out at {', '.join(f'{f:g}' for f in circuit.outliers_hz)} Hz")
    return doubts
