"""A current sensor that is dead or the wrong way round."""

from dataclasses import replace

import pytest

from bms_daemon.config.load import one_cell_config
from bms_daemon.messages import Relay, Sample
from bms_daemon.offline.logs import LogOptions, read_log
from bms_daemon.protection.plausibility import Screen
from bms_daemon.protection.readings import Readings
from bms_daemon.protection.unmeasured import UnmeasuredCurrent
from tests.support.loop import Loop, part, profile

IDLE = [(0.0, 3.3)] * 5


def doubted(samples, config=None, resistance_ohm=0.0008):
    """For each sample, whether it is. The default is 100 Ah of LFP, which trips at 125 A."""
    config = config or profile()
    screen, found = part(Screen, config), []
    check = part(UnmeasuredCurrent, config, resistance_ohm=resistance_ohm)
    last_s = None
    for sample in samples:
        readings, _ = screen.apply(sample, 0.0 if last_s is None else sample.time_s - last_s)
        found.append("unmeasured_current" in check.inspect(readings, sample.charge_as))
        last_s = sample.time_s
    return found


def seconds(rows, celsius=25.0, period_s=1.0):
    return [
        Sample(time_s=n * period_s, current_a=amps, cells_v=(v,) * 16, temperatures_c=(celsius,))
        for n, (amps, v) in enumerate(rows)
    ]


def test_a_jump_at_no_current_is_doubted_for_ten_seconds():
    assert doubted(seconds(IDLE + [(0.2, 3.2)] * 15)) == [False] * 5 + [True] * 10 + [False] * 5


@pytest.mark.parametrize(
    ("samples", "count"),
    [
        (seconds([*IDLE, (0.0, 3.1), *IDLE]), 1),
        (seconds([(0.0, 3.1), *IDLE]), 0),
        (seconds([*IDLE, (0.0, 3.2), (0.0, 3.2)] + [(-120.0, 3.2)] * 9), 2),
        (seconds([(-120.0, 3.2)] * 5 + [(0.0, 3.2)] * 3 + IDLE), 0),
        (seconds([(-100.0, 3.3)] * 5 + [(-100.0, 3.14)] * 5), 0),
        (seconds(IDLE + [(-8.0, 3.2)] * 5), 0),
        (seconds(IDLE + [(0.0, 3.2)] * 5, celsius=0.0), 0),
        (seconds(IDLE + [(0.0, 3.2)] * 5, period_s=10.0), 0),
        (seconds([(0.0, 2.5)] * 5 + [(0.0, 2.6)] * 5), 0),
        (
            [
                replace(s, charge_as=-60.0 * (s.time_s == 5))
                for s in seconds(IDLE + [(0.0, 3.2)] * 5)
            ],
            0,
        ),
        (seconds(IDLE + [(None, 3.2)] * 5), 0),
        (
            [
                replace(s, cells_v=(3.3 + 0.2 * (s.time_s > 2), *s.cells_v[1:]))
                for s in seconds(IDLE)
            ],
            0,
        ),
    ],
    ids=[
        "a glitch",
        "a wrong first reading",
        "the current lags",
        "the voltage lags",
        "ripple",
        "worn cells",
        "cold cells",
        "slow samples",
        "empty cells",
        "a counted burst",
        "no reading",
        "one cell",
    ],
)
def test_what_has_another_explanation_is_too_brief_to_trip(samples, count):
    assert sum(doubted(samples)) == count


def test_a_surge_that_takes_two_samples_to_rise_is_doubted():
    samples = seconds([*IDLE, (0.0, 3.24)] + [(0.0, 3.1)] * 5, celsius=10.0)
    assert doubted(samples) == [False] * 6 + [True] * 5


def test_a_charge_counted_in_no_time_is_ignored():
    assert not any(doubted([replace(s, time_s=0.0, charge_as=1.0) for s in seconds(IDLE)]))


def test_a_delay_above_ten_seconds_turns_the_check_off():
    config = profile(faults={"unmeasured_current": {"delay_s": 11.0}})
    assert not any(doubted(seconds(IDLE + [(0.0, 3.2)] * 5), config))


def test_drift_while_the_board_was_off_is_no_jump():
    loop = Loop(profile("lic"), {"soc": 0.8})
    loop.run(20)
    loop.set(silent=True, cell_leak_a={str(cell): 0.5 for cell in range(1, 17)}).run(300)
    loop.set(silent=False, reset=True).run(20)
    assert "unmeasured_current" not in [event.name for event in loop.events("trip")]


def test_a_small_leak_after_an_overcurrent_leaves_the_pack_able_to_recharge():
    loop = Loop(obey_limits=False, load_a=5.0)
    loop.run(15)
    loop.set(load_a=140.0, welded=["discharge"])
    loop.until(lambda: "discharge_overcurrent" in loop.tripped, 10)
    loop.set(load_a=5.0).run(100)
    assert Relay.CHARGE in loop.plant.closed


@pytest.mark.parametrize(("folder", "cell"), [("lfp_a123", "lfp"), ("nca_panasonic", "nca")])
def test_no_measured_drive_cycle_is_doubted_unless_its_current_is_erased(data, folder, cell):
    config = one_cell_config(cell, {"discharge": {"max_current_a": 3.0}})
    path = max((data / "soc" / folder).glob("*us06*.csv*" if cell == "nca" else "*udds*.csv*"))
    samples = [row.sample for row in read_log(path, LogOptions())]
    assert not any(doubted(samples, config, 0.03))
    assert any(doubted([replace(sample, current_a=0.0) for sample in samples], config, 0.03))


@pytest.mark.parametrize(
    ("gain", "flow", "latched"),
    [
        (0.0, "load_a", "unmeasured_current"),
        (0.0, "charger_a", "unmeasured_current"),
        (-1.0, "load_a", "charge_through_open_relay"),
        (-1.0, "charger_a", "discharge_through_open_relay"),
    ],
)
def test_a_surge_is_stopped_and_in_the_end_latched_out(gain, flow, latched):
    loop = Loop(current_gain=gain, obey_limits=False)
    loop.run(15)
    loop.set(**{flow: 300.0}).until(lambda: loop.plant.closed == Relay.NONE, 9)
    loop.run(400)
    assert latched in loop.pack.latched
    assert loop.plant.closed == Relay.NONE


def found_after(*rows):
    """For a board that measures only the pack. A row is the mean cell and the charge in 2 s."""
    check = part(UnmeasuredCurrent)
    for number, (cell_v, charge_as) in enumerate(rows):
        findings = check.inspect(Readings(2.0 * number, 2.0, 0.0, 16 * cell_v), charge_as)
    return [finding.text for finding in findings.values()]


def test_a_load_that_was_counted_explains_a_jump_only_for_a_while():
    load, rest, jump = (3.3, -200.0), (3.3, 0.0), (3.2, 0.0)
    assert found_after(rest, load, jump) == found_after(rest, rest, (3.29, 0.0)) == []
    assert found_after(load, *[rest] * 30, jump) == ["the cells moved by -0.100 V at 0.0 A"]
    assert found_after(rest, (3.3, -8.0), jump)


def test_a_second_jump_is_doubted_like_the_first():
    assert found_after(*[(3.3, 0.0)] * 3, *[(3.2, 0.0)] * 9, (3.1, 0.0))
