"""A string of unknown voltage matches no other."""

from dataclasses import replace

import pytest

from bms_daemon.bank.joining import Joining
from bms_daemon.bank.supervisor import Supervisor
from bms_daemon.config.strings import strings_of
from bms_daemon.messages import Fault, Limit, Relay, Sample
from tests.support.loop import profile


def two_strings(**board):
    pack = {"cells": 4, "strings": [["a"], ["b"]]}
    board |= {"port": ["/dev/a", "/dev/b"]}
    return Supervisor(strings_of(profile(pack=pack, board=board, anode={"enabled": False})))


def joining_two():
    (spec,) = strings_of(profile(pack={"cells": 4}))
    return Joining([replace(spec, resistance_ohm=0.001)] * 2)


def sample(time_s, cell_v=3.3, driven=Relay.NONE):
    cells_v = (cell_v,) * 4
    return Sample(
        time_s=time_s, current_a=0.0, cells_v=cells_v, temperatures_c=(25.0,), driven=driven
    )


def test_nothing_joins_a_connected_string_whose_voltage_was_never_read():
    supervisor = two_strings()
    supervisor.step(0, sample(0, float("nan"), Relay.DISCHARGE))
    assert not any(supervisor.step(1, sample(time_s))[0].relays for time_s in (0, 0.5))
    supervisor.step(0, sample(1, 3.3, Relay.DISCHARGE))
    assert supervisor.step(1, sample(1))[0].relays


def test_nothing_joins_while_a_board_that_was_never_heard_may_be_holding_its_string():
    supervisor = two_strings(on_silence="hold", hold_s=20)
    for second in range(5, 30):
        supervisor.stale(0, second)
        assert bool(supervisor.step(1, sample(second))[0].relays) == (second > 25)


def handed_over(joining, limit, current_a=0.0, spare_v=(3.3,) * 4, giver=0):
    """Whether a connected string must stand aside after 15 s with this limit and this load."""
    template = two_strings().step(0, sample(0))[1].status
    giving = {"relays": Relay.DISCHARGE, "current_a": current_a, "discharge_limit_a": limit}
    waiting = {"relays": Relay.NONE, "discharge_limit_a": Limit(0, "not_matched")}
    for _ in range(15):
        joining.heard(giver, sample(0), replace(template, pack_v=12.0, **giving), 1.0)
        joining.heard(1 - giver, sample(0), replace(template, cells_v=spare_v, **waiting), 0.0)
    return joining.must_stand_aside(giver)


@pytest.mark.parametrize(
    ("limit_a", "current_a", "spare_v", "expected"),
    [
        (20, -19, (3.3,) * 4, True),
        (20, -19, (), True),
        (20, -10, (3.3,) * 4, False),
        (30, -30, (3.3,) * 4, False),
        (20, -19, (3.4, 3.4, 3.4, 3.0), False),
    ],
)
def test_only_a_spent_string_in_full_use_yields_and_only_to_a_fit_one(
    limit_a, current_a, spare_v, expected
):
    joining = joining_two()
    assert handed_over(joining, Limit(limit_a, "bottom_cell"), current_a, spare_v) == expected


def test_a_string_that_has_just_stood_aside_does_not_take_the_bus_back():
    joining, spent = joining_two(), Limit(0, "bottom_cell")
    assert handed_over(joining, spent)
    assert not handed_over(joining, spent, giver=1)
    for _ in range(40):
        handed = handed_over(joining, spent, giver=1)
    assert handed


def test_a_handover_that_does_not_finish_is_called_off():
    joining = joining_two()
    seen = [handed_over(joining, Limit(0, "bottom_cell"))]
    seen += [handed_over(joining, Limit(50, "maximum")) for _ in range(4)]
    assert seen == [True] * 4 + [False]


@pytest.mark.parametrize(
    ("status", "seen", "pack_v", "expected"),
    [
        ({"relays": Relay.CHARGE}, {}, 13.29, True),
        ({"relays": Relay.CHARGE}, {}, 13.31, False),
        ({}, {}, 14.0, True),
        ({}, {"driven": Relay.DISCHARGE}, 14.0, False),
        ({}, {"sensed": Relay.CHARGE, "closed": Relay.CHARGE}, 14.0, False),
        ({"faults": (Fault("charge_through_open_relay", "latched", 0, ""),)}, {}, 14.0, False),
        ({"faults": (Fault("charge_through_open_relay", "warning", 0, ""),)}, {}, 14.0, True),
    ],
)
def test_a_string_must_match_every_other_that_shows_a_sign_of_being_connected(
    status, seen, pack_v, expected
):
    joining = joining_two()
    idle = two_strings().step(0, sample(0))[1].status
    joining.heard(0, sample(0), idle, 0.0)
    assert not joining.may_connect(0)  # the other has not been heard
    joining.heard(1, replace(sample(0), **seen), replace(idle, pack_v=pack_v, **status), 0.0)
    assert joining.may_connect(0) == expected
