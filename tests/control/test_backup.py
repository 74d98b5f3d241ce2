"""The backup's changeover when something else goes wrong too."""

import pytest

from bms_daemon.messages import Relay
from tests.support.loop import Loop, profile

SUPPLIES = Relay.DISCHARGE | Relay.BACKUP


def on_backup(soc=0.1, config=None):
    loop = Loop(config or profile("lic"), {"soc": soc}, load_a=3.0)
    loop.until(lambda: Relay.BACKUP in loop.plant.closed, 60)
    return loop


def dark_samples(statuses):
    return sum(not status.relays & SUPPLIES for status in statuses)


def test_a_capacitor_below_the_boards_limit_leaves_the_backup_on():
    loop = on_backup()
    loop.plant.battery.rest_v[:] = [2.05] * 16
    assert dark_samples(loop.run(60)) == 0
    assert "board_discharge_limit" in loop.tripped


def test_the_load_is_not_handed_back_while_the_capacitor_is_still_tripped():
    loop = on_backup(soc=0.0)
    loop.set(cell_leak_a={str(n): 1.0 for n in range(1, 17)}).run(40)
    assert "pack_undervoltage" in loop.tripped
    assert dark_samples(loop.set(cell_leak_a={}, charger_a=25.0).run(120)) <= 2
    assert loop.plant.closed & SUPPLIES == Relay.DISCHARGE


def test_the_backup_takes_the_load_from_a_capacitor_with_a_low_group():
    loop = Loop(profile("lic"), {"soc": 0.7, "soc_offset": {"2": -0.55}}, load_a=1.0)
    loop.run(20)
    assert (loop.tripped, loop.plant.backup.current_a) == (["cell_spread_low"], -1)


@pytest.mark.parametrize(
    "trouble",
    [
        {"battery_c": 77.0, "ambient_c": 77.0},
        {"unreadable": ["current"]},
        {"probe_faults": {"1": "open", "2": "open"}},
    ],
    ids=["heat", "current", "probes"],
)
def test_an_older_undervoltage_does_not_hide_a_fault_that_stops_the_backup(trouble):
    loop = on_backup()
    loop.plant.battery.rest_v[:] = [2.15] * 16
    loop.run(15)
    assert (loop.tripped, loop.plant.closed & SUPPLIES) == (["pack_undervoltage"], Relay.BACKUP)
    loop.set(**trouble).run(15)
    assert loop.plant.closed == Relay.NONE


def test_the_backup_is_not_closed_onto_a_load_that_failed_its_precharge():
    config = profile("lic", relays={"precharge": 4, "backup_charge": 0})
    loop = Loop(config, {"soc": 0.2}, load_short=True)
    loop.until(lambda: "precharge_timeout" in loop.tripped, 20)
    loop.plant.battery.rest_v[:] = [2.35] * 16
    assert not any(Relay.BACKUP in status.relays for status in loop.run(40))


def test_one_low_reading_does_not_change_over():
    loop = Loop(profile("lic"), {"soc": 0.8}, load_a=1.0)
    loop.run(40)
    statuses = loop.set(group_error_v={"1": -12.0, "2": -12.0}).run(1)
    statuses += loop.set(group_error_v={}).run(10)
    assert all(status.relays & SUPPLIES == Relay.DISCHARGE for status in statuses)


def test_one_wrong_contact_reading_does_not_drop_the_load():
    loop = Loop(profile("lic"), {"soc": 0.8}, load_a=1.0)
    loop.run(10)
    assert dark_samples(loop.set(welded=["backup"]).run(1) + loop.set(welded=[]).run(10)) == 0


def test_a_restarted_daemon_leaves_the_load_on_the_backup():
    loop = on_backup()
    loop.plant.battery.rest_v[:] = [2.7] * 16
    loop.run(5)
    loop.start_daemon()
    assert all(status.relays & SUPPLIES == Relay.BACKUP for status in loop.run(60))


def test_a_backup_that_was_never_read_is_never_closed():
    loop = Loop(profile("lic"), {"soc": 0.1, "channels": ["groups", "pack"]}, load_a=3.0)
    assert not any(Relay.BACKUP in status.relays for status in loop.run(10))


def test_a_hold_keeps_the_backup_on_the_load_but_not_on_the_charger():
    loop = on_backup(config=profile("lic", board={"on_silence": "hold", "hold_s": 30}))
    loop.session = None
    loop.run(30)
    assert (loop.plant.closed, loop.plant.backup.current_a) == (Relay.BACKUP, -3)
    loop.run(8)
    assert loop.plant.closed == Relay.NONE


@pytest.mark.parametrize(
    ("soc", "trouble", "relay"),
    [
        (0.1, {"current_error_a": -200.0}, Relay.BACKUP),
        (0.97, {"current_error_a": 200.0}, Relay.BACKUP_CHARGE),
        (0.97, {"battery_c": -20.0, "ambient_c": -20.0}, Relay.BACKUP_CHARGE),
    ],
)
def test_the_boards_own_limits_stop_the_backup_with_the_daemon_dead(soc, trouble, relay):
    loop = Loop(profile("lic", board={"timeout_s": 30.0}), {"soc": soc})
    loop.until(lambda: relay in loop.plant.closed, 60)
    loop.session = None
    loop.set(**trouble).run(3)
    assert relay not in loop.plant.closed
