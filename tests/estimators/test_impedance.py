import cmath
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bms_daemon.estimators.impedance import impedance_from_lock_in, randles_from_magnitudes
from tests.support.loop import Loop, profile

FREQUENCIES_HZ = np.array([200.0, 1000.0, 2000.0])


@given(st.floats(0.001, 0.1), st.floats(0.001, 0.1), st.floats(100, 5000))
def test_three_magnitudes_give_back_the_circuit(rs_ohm, rct_ohm, peak_hz):
    magnitudes_ohm = abs(rs_ohm + rct_ohm / (1 + 1j * FREQUENCIES_HZ / peak_hz))
    expected = rs_ohm, rct_ohm, 1 / (2 * math.pi * peak_hz * rct_ohm)
    assert randles_from_magnitudes(FREQUENCIES_HZ, magnitudes_ohm) == pytest.approx(expected, 1e-6)


@pytest.mark.parametrize("magnitudes_ohm", [[1, 2, 3], [1, 1, 1], [3, 1, 2], [0, 0, 0]], ids=str)
def test_magnitudes_that_no_such_circuit_has_give_no_number(magnitudes_ohm):
    assert np.isnan(randles_from_magnitudes(FREQUENCIES_HZ, np.array(magnitudes_ohm, float))).all()


def test_the_lock_in_formula_matches_multiplying_the_waves():
    z_ohm, current_a, wave = cmath.rect(0.02, -0.4), 0.05, 1.5
    phase = (np.arange(10_000) + 0.5) / 10_000 * 2 * np.pi
    voltage_v = math.sqrt(2) * current_a * abs(z_ohm) * np.sin(phase + cmath.phase(z_ohm))
    real_v, lagging_v = (
        np.mean(voltage_v * wave * np.sign(np.sin(phase - lag))) for lag in (0, np.pi / 2)
    )
    assert impedance_from_lock_in(real_v, lagging_v, current_a, wave) == pytest.approx(z_ohm, 1e-5)


def test_the_daemon_steps_the_board_through_a_sweep_and_finds_the_plant():
    loop, asked_hz = Loop(profile("lead-acid")), []
    for _ in range(60):
        loop.step()
        asked_hz.append(loop.emulator.board.outputs.excitation_hz)
    assert list(dict.fromkeys(asked_hz)) == [500, 1000, 10_000, 0]
    found, battery = loop.status.estimates.impedance, loop.plant.battery
    assert (found.rs_ohm, found.rct_ohm, found.cd_f) == pytest.approx(battery.randles(), rel=0.02)
    assert dict(found.spectrum_ohm)[1000] == pytest.approx(battery.impedance_ohm(1000), rel=0.01)


@pytest.mark.parametrize(
    ("sensors", "channels"), [({}, ["pack"]), ({"lock_in": {"amplifier_gain": 1e4}}, None)]
)
def test_a_board_with_no_lock_in_or_a_clipped_one_gives_no_result(sensors, channels):
    loop = Loop(profile("lead-acid", sensors=sensors), {"channels": channels})
    assert loop.run(100)[-1].estimates.impedance is None
    assert loop.emulator.board.outputs.excitation_hz == 0
    assert "no settled, unclipped reading at 500 Hz" in loop.status.estimates.health.notes[0]


def swept(loop):
    loop.until(lambda: loop.status.estimates.impedance, 600)
    return loop.status.estimates.impedance


def test_readings_during_load_steps_are_not_used():
    loop = Loop(profile("lead-acid", impedance={"interval_s": 30}), {"lag_s": 0})
    first = swept(loop)
    for second in range(200):
        loop.set(load_a=2.0 * (second % 2)).step()
    assert loop.status.estimates.impedance is first
    assert "no steady current" in loop.status.estimates.health.notes[0]
    loop.until(lambda: loop.status.estimates.impedance is not first, 100)


def test_a_sweep_starts_again_when_the_direct_current_has_moved_far():
    loop = Loop(profile("lead-acid", impedance={"interval_s": 60}), {"lag_s": 0})
    swept(loop)
    loop.until(lambda: loop.emulator.board.outputs.excitation_hz == 10_000, 100)
    loop.set(load_a=6.0).run(2)
    assert loop.emulator.board.outputs.excitation_hz == 500


def test_a_frequency_that_clips_is_passed_over():
    config = profile("lead-acid", impedance={"frequencies_hz": [1, 100, 300, 1000, 3000]})
    rows = [
        [hz, (z := 0.01 + 0.02 / (1 + 1j * hz / 400)).real, z.imag] for hz in (100, 300, 1e3, 3e3)
    ]
    found = swept(Loop(config, {"spectrum_ohm": [[1, 0.5, 0], *rows]}))
    assert [hz for hz, _ in found.spectrum_ohm] == [100, 300, 1000, 3000]
    assert (found.rct_ohm, found.peak_hz) == pytest.approx((0.02, 400), rel=0.01)
    assert found.spread_ohm is None


@pytest.mark.parametrize("frequencies_hz", [[500, 1000, 10_000], [10, 30, 100, 300, 1000]])
def test_a_sweep_with_no_physical_solution_says_so(frequencies_hz):
    config = profile("lead-acid", impedance={"frequencies_hz": frequencies_hz})
    coil = [[hz, 0.02, 2e-6 * hz] for hz in frequencies_hz]
    found = swept(Loop(config, {"spectrum_ohm": coil}))
    assert (found.rs_ohm, found.rct_ohm, found.cd_f, found.circuit) == (None,) * 4
    assert found.problem


def test_the_indicators_move_with_soc_as_in_the_paper():
    full, low = (swept(Loop(profile("lead-acid"), {"soc": soc})) for soc in (0.95, 0.2))
    assert low.rct_ohm > 1.3 * full.rct_ohm
    assert low.cd_f < full.cd_f
    assert low.peak_hz < full.peak_hz
    assert low.phase_deg < full.phase_deg < 0
    assert low.spread_ohm > full.spread_ohm


def test_wear_is_judged_against_the_new_battery_at_a_like_temperature_only():
    config = profile("lead-acid", impedance={"interval_s": 20}, ageing={"baseline_days": 0.002})
    loop = Loop(config, {"soc": 0.8}, initial_soc=0.8, ambient_c=24.0)
    assert swept(loop).spread_growth is None
    loop.run(300)
    assert loop.status.estimates.impedance.spread_growth == pytest.approx(0, abs=0.01)
    loop.plant.battery._resistance_factors *= 1.3
    estimates = loop.run(1800)[-1].estimates
    assert estimates.impedance.spread_growth == pytest.approx(0.3, abs=0.02)
    assert estimates.health.resistance_growth == pytest.approx(0.3, abs=0.03)
    estimates = loop.set(ambient_c=18.0, battery_c=18.0).run(100)[-1].estimates
    assert estimates.impedance.spread_growth is None
