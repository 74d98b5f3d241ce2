import pytest

from tests.support.banks import bank
from tests.support.home import home

SHUNT = {"shunt": {"port": "/dev/shunt"}}


def test_a_shunt_sees_what_the_bms_misses_and_its_loss_is_made_good_and_said():
    loop = home("jbd", tables=SHUNT, load_a=0.8, current_gain=0.0)
    loop.run(8)
    assert (loop.status.current_a, loop.session.warnings) == (-0.8, ())
    loop.set(silent_shunt=True, current_gain=1.0, load_a=20.0).run(6)
    assert loop.status.current_a == pytest.approx(-20, abs=0.3)
    assert loop.session.warnings == (
        "the shunt on /dev/shunt is silent, so the BMS's own current is used",
    )
    loop.set(silent_shunt=False).run(2)
    assert (loop.status.current_a, loop.session.warnings, loop.tripped) == (-20, (), [])


def test_a_shunt_counts_the_charge_between_slow_samples():
    loop = home("jbd", tables=SHUNT | {"board": {"period_s": 5}})
    loop.run(12)
    counted_as, seen = 0.0, loop.overview
    for second in range(30):
        loop.set(load_a=30.0 * (second % 5 == 0 and second < 20)).step()
        if loop.overview is not seen:
            seen = loop.overview
            counted_as += seen.sample.charge_as
    assert counted_as == pytest.approx(-120, abs=1)


@pytest.mark.parametrize("gain", [-1.0, 0.0], ids=["reversed", "dead"])
def test_a_wrong_shunt_never_hides_a_current(gain):
    loop = home("jbd", tables=SHUNT, load_a=60.0, shunt_gain=gain)
    assert all(s.current_a == pytest.approx(-60, abs=0.5) for s in loop.run(45)[6:])
    loop.set(load_a=0.0).run(5)
    assert "contradicts the BMS" in loop.session.warnings[0]


def test_a_banks_shunt_corrects_every_pack_and_sees_a_silent_one():
    loop = bank(conditions={"load_a": 40.0, "current_error_a": 0.8}, **SHUNT)
    loop.run(15)
    assert sum(status.current_a for status in loop.overview.strings) == pytest.approx(-40, abs=0.3)
    loop.set(string=1, silent=True).run(10)
    assert loop.told.current_a == pytest.approx(-40, abs=0.01)


def test_one_string_of_a_bank_has_a_shunt_of_its_own():
    loop = bank(conditions={"load_a": 40.0, "current_error_a": 0.8}, strings={"rack": SHUNT})
    loop.run(15)
    errors_a = [
        s.current_a - p.current_a
        for s, p in zip(loop.overview.strings, loop.emulator.plants, strict=True)
    ]
    assert errors_a == pytest.approx([0.8, 0.8, 0], abs=0.3)


def test_a_shunt_that_reads_far_too_much_trips_nothing():
    loop = home("jbd", tables=SHUNT, load_a=40.0)
    loop.run(10)
    assert set(loop.set(shunt_gain=5.0).currents_a(40)) == {-40}
    assert "contradicts the BMS" in loop.session.warnings[0]
