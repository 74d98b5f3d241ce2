"""What the backup asks of the relays, one sample at a time."""

import pytest

from bms_daemon.control.backup import Backup
from bms_daemon.control.limits import Allowed
from bms_daemon.messages import Fault, Limit, Relay, Sample
from bms_daemon.protection.readings import Readings
from bms_daemon.protection.rules import RULES
from tests.support.loop import Loop, part, profile

CONFIG = profile("lic")
LOW_V, FULL_V = 2.3, 3.75


class Bench:
    def __init__(self, config=CONFIG):
        self.backup, self.time_s = part(Backup, config), 0.0
        self.commanded = self.closed = Relay.NONE

    def holds(self, cell_v, backup_v=50.0, samples=2, step_s=20.0, faults=(), **sample):
        faults = [Fault(name, "tripped", 0.0, "") for name in faults]
        shared = [fault for fault in faults if not RULES[fault.name].spares_backup]
        for _ in range(samples):
            self.time_s += step_s
            readings = Readings(self.time_s, step_s, pack_v=16 * cell_v, backup_v=backup_v)
            now = Sample(time_s=self.time_s, current_a=0.0, **sample)
            self.backup.inspect(readings)
            holds = self.backup.holds(now, readings, self.commanded, self.closed, faults, shared)
        return holds

    def opened(self, *arguments, **options):
        return {h.relay: h.cause for h in reversed(self.holds(*arguments, **options)) if h.opens}

    def free(self, *arguments, **options):
        held = {hold.relay for hold in self.holds(*arguments, **options)}
        return ~Relay.PRECHARGE & ~Relay(sum(held))


@pytest.mark.parametrize("backup_v", [41.0, 70.0])
def test_a_backup_that_is_empty_or_unbelievable_loses_the_load_at_once(backup_v):
    bench = Bench()
    assert Relay.BACKUP in bench.free(LOW_V)
    assert Relay.BACKUP not in bench.free(LOW_V, backup_v, step_s=1.0)
    assert Relay.BACKUP not in bench.free(LOW_V, 47.0)
    assert Relay.BACKUP in bench.free(LOW_V, 49.0)


def test_an_empty_backup_is_charged_but_not_an_unbelievable_or_unwired_one():
    bench = Bench()
    assert Relay.BACKUP_CHARGE in bench.free(FULL_V, 41.0)
    assert Relay.BACKUP_CHARGE not in bench.free(FULL_V, 70.0, step_s=1.0)
    assert Relay.CHARGE in Bench(profile("lic", relays={"backup_charge": 0})).free(FULL_V)


def test_the_load_goes_back_only_after_the_dwell_and_on_two_samples():
    bench = Bench()
    bench.free(LOW_V, samples=1)
    assert Relay.BACKUP in bench.free(3.3, samples=25, step_s=1.0)
    bench.free(2.7)
    assert Relay.BACKUP in bench.free(3.3, samples=1)
    assert Relay.DISCHARGE in bench.free(3.3, samples=1)


@pytest.mark.parametrize("seen", ["commanded", "driven", "contact"])
def test_any_sign_that_the_old_relay_is_closed_keeps_the_new_one_open(seen):
    bench, old = Bench(), Relay.DISCHARGE
    bench.commanded = old if seen == "commanded" else Relay.NONE
    sample = {"driven": {"driven": old}, "contact": {"sensed": old, "closed": old}}.get(seen, {})
    assert bench.opened(LOW_V, **sample)[Relay.BACKUP] == "changing_over"


def test_like_voltages_do_not_overlap_if_either_store_is_at_fault():
    closed = {"driven": Relay.DISCHARGE}
    assert Relay.BACKUP in Bench().opened(3.1, 49.6, faults=["cell_spread_low"], **closed)
    closed = {"driven": Relay.BACKUP}
    assert Relay.DISCHARGE in Bench().opened(2.55, 40.8, **closed)


def test_a_fault_in_charging_leaves_the_load_where_it_is():
    assert Relay.DISCHARGE in Bench().free(3.3, faults=["pack_overvoltage"])
    assert Bench().free(LOW_V, faults=["charge_undertemperature"]) & Relay.BACKUP


def test_a_restart_leaves_the_charger_on_the_backup():
    assert Relay.BACKUP_CHARGE in Bench().free(3.65, driven=Relay.BACKUP_CHARGE)


def test_the_backup_is_charged_at_its_own_voltage_and_current():
    loop = Loop(CONFIG, {"soc": 0.97})
    loop.until(lambda: Relay.BACKUP_CHARGE in loop.plant.closed, 10)
    assert (loop.status.charge_voltage_v.value, loop.status.charge_limit_a.value) == (54, 2)


def test_one_wrong_contact_reading_does_not_drop_a_relay_that_has_just_been_driven():
    bench, old = Bench(), Relay.BACKUP
    bench.commanded = Relay.DISCHARGE
    assert Relay.DISCHARGE not in bench.opened(3.3, driven=Relay.DISCHARGE, sensed=old, closed=old)


def test_the_charger_changes_over_only_on_two_samples():
    bench = Bench()
    assert Relay.CHARGE in bench.free(3.3) & bench.free(FULL_V, samples=1)
    assert Relay.BACKUP_CHARGE in bench.free(FULL_V) & bench.free(3.3, samples=1)
    assert Relay.CHARGE in bench.free(3.3, samples=1)


def test_the_limits_are_those_of_the_store_that_is_connected():
    backup, own = part(Backup, CONFIG), Allowed(*(Limit(value, "own") for value in (60, 90, 80)))
    assert backup.limits(own, Relay.BACKUP) == (*own[:2], Limit(20, "backup"))
    voltage, *currents = backup.limits(own, Relay.BACKUP_CHARGE)
    assert (53 < voltage.value < 56, currents) == (True, [Limit(2, "backup"), own[2]])


@pytest.mark.parametrize(("level", "opened"), [("warning", "BACKUP"), ("tripped", "DISCHARGE")])
def test_only_a_trip_of_the_capacitor_moves_the_load_to_the_backup(level, opened):
    backup, readings = part(Backup, CONFIG), Readings(0.0, 1.0, pack_v=56.0, backup_v=50.0)
    backup.inspect(readings)
    sample, faults = Sample(time_s=0.0, current_a=0.0), [Fault("cell_spread_low", level, 0.0, "")]
    holds = backup.holds(sample, readings, Relay.NONE, Relay.NONE, faults, [])
    assert {hold.relay for hold in holds if hold.opens} == {Relay[opened], Relay.BACKUP_CHARGE}


def test_like_voltages_make_before_they_break():
    bench, load = Bench(), {Relay.BACKUP, Relay.DISCHARGE}
    bench.free(LOW_V)
    bench.commanded = bench.closed = Relay.BACKUP
    assert not load & set(bench.opened(3.1, 49.6))
    bench.closed |= Relay.DISCHARGE
    assert load & set(bench.opened(3.1, 49.6)) == {Relay.BACKUP}


def test_a_relay_that_is_only_commanded_waits_for_the_old_one_and_an_open_contact_holds_none():
    bench = Bench()
    bench.commanded = Relay.DISCHARGE
    assert Relay.DISCHARGE not in bench.opened(3.3, sensed=Relay.BACKUP)
    assert Relay.DISCHARGE in bench.opened(3.3, driven=Relay.BACKUP)


def test_a_restart_leaves_the_load_on_the_backup():
    assert Relay.BACKUP in Bench().free(2.7, driven=Relay.BACKUP)


def test_the_dwell_counts_from_the_last_change_alone():
    bench = Bench()
    bench.free(3.3)
    assert Relay.BACKUP in bench.free(LOW_V, step_s=1.0)


def test_a_trip_that_stops_both_stores_does_not_change_them_over():
    bench = Bench()
    bench.free(2.7, faults=["discharge_overcurrent"])
    assert Relay.DISCHARGE in bench.free(2.7)


def test_a_backup_is_reported_only_while_it_is_unusable():
    backup = part(Backup, CONFIG)
    found = [backup.inspect(Readings(0.0, 1.0, backup_v=v)) for v in (50.0, 41.0, 41.0)]
    assert [list(findings) for findings in found] == [[], [], ["backup_unusable"]]
