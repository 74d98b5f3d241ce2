"""What the parameter sets allow, and which test would best tell them apart."""

from collections.abc import Iterator, Sequence

import numpy as np

from bms_daemon.cells.electrochemistry import Electrochemistry, Trust
from bms_daemon.estimators.anode.simulation import Drive, Simulation
from bms_daemon.estimators.kernel import Floats

FROM_SOC, TO_SOC = 0.05, 0.95
_MARGIN_V = {Trust.FITTED: 0.020, Trust.CHECKED: 0.010}
"""About where the daemon holds the worst set, once it has seen a charge."""
_TEST_TEMPERATURES_C, _TEST_MAX_C = (5, 15, 25, 35), 2.0


def safe_rates_c(
    models: Sequence[Electrochemistry], temperature_c: float, max_c: float
) -> tuple[Floats, Floats]:
    """SOC, and the rate there that every set allows in a charge as fast as it can be."""
    simulations = (Simulation(model, _MARGIN_V[model.trust], max_c) for model in models)
    drives = (each.fastest_charge(FROM_SOC, TO_SOC, temperature_c) for each in simulations)
    rate_c = np.min([drive.mean_c for drive in drives], axis=0)
    return np.linspace(FROM_SOC, TO_SOC, len(rate_c) + 1)[1:], rate_c


def next_test(models: Sequence[Electrochemistry]) -> str:
    """The test on whose voltage the sets disagree most, among those that none of them plates in."""
    simulations = [Simulation(model) for model in models]

    def disagreement_v(test: tuple[str, float, Drive]) -> float:
        best_v, *others_v = (each.run(*test[1:]).voltage_v for each in simulations)
        return float(np.mean(np.abs(np.array(others_v) - best_v)))

    return max(_tests(models), key=disagreement_v)[0]


def _tests(models: Sequence[Electrochemistry]) -> Iterator[tuple[str, float, Drive]]:
    for celsius in _TEST_TEMPERATURES_C:
        soc, rate_c = safe_rates_c(models, celsius, _TEST_MAX_C)
        stages, words = [], []
        for start, end in ((0.1, 0.35), (0.35, 0.6), (0.6, 0.85)):
            safe_c = max(np.floor(100 * rate_c[soc <= end].min()) / 100, 0.01)
            stages += [(safe_c, 3600 * (end - start) / safe_c), (0.0, 600.0)]
            words.append(f"{safe_c:g}C to {end:.0%}")
        text = f"at {celsius} °C, from 10%, charge at {', '.join(words)}, resting 10 min after each"
        yield (
            f"{text} (or at the datasheet's limit, if that is lower)",
            0.1,
            _drive(stages, celsius),
        )
        pulses = [(-1.0, 420.0), (0.0, 300.0)] * 6
        text = f"at {celsius} °C, from 90%, six discharges of 7 min at 1C, resting 5 min after each"
        yield text, 0.9, _drive(pulses, celsius)


def _drive(stages: Sequence[tuple[float, float]], temperature_c: float) -> Drive:
    shares = np.diff(np.linspace(0, 1, 16) ** 2)
    rate_c = np.repeat([rate_c for rate_c, _ in stages], len(shares))
    dt_s = np.concatenate([duration_s * shares for _, duration_s in stages])
    return Drive(dt_s, rate_c, rate_c, np.full(len(dt_s), float(temperature_c)))
