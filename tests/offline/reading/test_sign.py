import numpy as np
import pytest

from bms_daemon.errors import InputError
from tests.support.logs import lines, read

CYCLE_A = np.repeat([0, -10, 0, 5, 0, -10], 1500).astype(float)


def log(logged_a, true_a, ohm=0.005, volts_per_as=2e-6, modes=None):
    voltages_v = 3.3 + ohm * true_a + volts_per_as * np.cumsum(true_a)
    rows = zip(
        range(len(true_a)), logged_a, voltages_v.round(4), modes or [""] * 9000, strict=False
    )
    return lines("time,current,voltage,Status", *rows)


def currents(samples):
    return [sample.current_a for sample in samples]


@pytest.mark.parametrize("seed", range(16))
def test_noise_never_decides_the_sign(tmp_path, seed):
    noise = np.random.default_rng(seed)
    currents_a = np.linspace(0, 20, 300) if seed % 2 else noise.normal(0, 0.05, 300)
    cells_v = (3.3 + noise.normal(0, 0.0005 * (1 + seed // 4), (300, 16))).round(4)
    header = ",".join(["time_s,current_a", *(f"cell{n}_v" for n in range(1, 17))])
    _, account = read(tmp_path, lines(header, *np.c_[range(300), currents_a, cells_v].tolist()))
    assert "the voltage cannot show it" in account


def test_a_reversed_sign_is_refused_until_it_is_given(tmp_path):
    assert "the voltage confirms" in read(tmp_path, log(CYCLE_A, CYCLE_A))[1]
    with pytest.raises(InputError, match="give --positive discharge"):
        read(tmp_path, text := log(-CYCLE_A, CYCLE_A))
    samples, account = read(tmp_path, text, positive="discharge")
    assert currents(samples) == list(CYCLE_A) and "disagrees" not in account
    assert "the voltage disagrees" in read(tmp_path, text, positive="charge")[1]


def test_a_steady_discharge_that_is_logged_as_positive_shows_by_its_drift(tmp_path):
    steady_a = np.full(9000, 10.0)
    assert "the voltage confirms" in read(tmp_path, log(steady_a, steady_a))[1]
    with pytest.raises(InputError, match="give --positive discharge"):
        read(tmp_path, log(steady_a, -steady_a))


def test_a_current_with_no_sign_needs_a_mode_or_the_users_word(tmp_path):
    with pytest.raises(InputError, match=r"no sign.*--column mode=.*--positive both"):
        read(tmp_path, text := log(abs(CYCLE_A), CYCLE_A))
    samples, account = read(tmp_path, text, positive="both")
    assert currents(samples) == list(CYCLE_A) and "disagrees" not in account


def test_a_turn_from_charge_to_discharge_with_no_rest_is_noticed(tmp_path):
    true_a = np.repeat([0.0, 10, -10], [10, 500, 4000])
    with pytest.raises(InputError, match="no sign"):
        read(tmp_path, text := log(abs(true_a), true_a, volts_per_as=2e-5))
    assert "the voltage disagrees" in read(tmp_path, text, positive="both")[1]


@pytest.mark.parametrize(
    "words", [("R", "C", "D"), ("Rest", "CCCV_Chg", "CC DChg"), ("idle", "Charging", "discharging")]
)
def test_a_mode_gives_the_sign(tmp_path, words):
    true_a = CYCLE_A[::100]
    modes = [words[int(np.sign(current_a))] for current_a in true_a]
    for logged_a in (abs(true_a), true_a):
        assert currents(read(tmp_path, log(logged_a, true_a, modes=modes))[0]) == list(true_a)


@pytest.mark.parametrize("lag", [-1, 1])
def test_a_voltage_that_is_a_row_early_or_late_still_shows_the_sign(tmp_path, lag):
    true_a = np.random.default_rng(0).normal(-2, 5, 500)
    assert "the voltage confirms" in read(tmp_path, log(np.roll(true_a, lag), true_a, 0.03))[1]
    with pytest.raises(InputError, match="give --positive discharge"):
        read(tmp_path, log(-np.roll(true_a, lag), true_a, 0.03))
