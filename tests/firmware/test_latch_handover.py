"""Latches between the daemon's session and the compiled CapacitorModule."""

import pytest

from bms_daemon.bank.supervisor import Supervisor
from bms_daemon.config.strings import strings_of
from bms_daemon.emulator.scenario import Step
from bms_daemon.messages import Relay
from bms_daemon.service.session import Session
from firmware.sim.mcu import POWER_ON
from tests.firmware.core.test_latches import WELD_RECORD
from tests.firmware.test_capacitor_module import BOTH, OTHER, WELL, module, until

pytestmark = pytest.mark.usefixtures("simulator")


class Host:
    def __init__(self, bench):
        self.bench, self.supervisor = bench, Supervisor(strings_of(bench.config))
        self.session = Session(self.supervisor, bench.time_s)
        bench.read()
        self.session.connected(0, bench.time_s)
        self.faults = ()

    def step(self):
        self.bench.write(self.session.switchboard.take_output(0))
        self.bench.step()
        for overview in self.session.receive(0, self.bench.read(), self.bench.time_s):
            self.faults = overview.status.faults

    def stop(self):
        self.session.part()
        for _ in range(5):
            self.step()


def relays_after_a_power_cut(bench):
    bench.mcu.reset(POWER_ON)
    started_s = bench.time_s
    until([bench], lambda: bench.time_s > started_s + 3.5, 4)
    return bench.relays


def test_a_fault_that_the_daemon_latched_outlasts_the_daemon_and_a_power_cut():
    bench = module(welded=["backup"])
    host = Host(bench)
    until([host], lambda: host.supervisor.latched, 6)
    host.stop()
    bench.plant.apply(Step(welded=[]))
    assert relays_after_a_power_cut(bench) == Relay.CHARGE

    host.supervisor.reset_faults()
    until([host], lambda: bench.mcu.eeprom[64] == 0xFF, 3)
    assert relays_after_a_power_cut(bench) == BOTH


def test_the_modules_own_latch_outlasts_the_daemons_start_but_not_bmsd_reset():
    bench = module()
    bench.mcu.eeprom[63:66] = WELD_RECORD
    host = Host(bench)
    until([host], lambda: bench.time_s > 3, 4)
    assert bench.code == OTHER
    assert any("`bmsd reset` releases it" in fault.cause for fault in host.faults)
    assert host.supervisor.reset_faults() == ["board_latch"]
    until([host], lambda: bench.code == WELL, 2)
