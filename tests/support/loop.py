"""The daemon's session and the emulator joined byte for byte, without a port or a clock."""

from bms_daemon.bank.supervisor import Supervisor
from bms_daemon.common.parts import build
from bms_daemon.config import load_config
from bms_daemon.config.profiles import profile_path
from bms_daemon.config.strings import strings_of
from bms_daemon.emulator import Emulator, make_scenario
from bms_daemon.emulator.scenario import Step
from bms_daemon.service.session import Session


def profile(name="lfp", **tables):
    return load_config(profile_path(name), tables)


def part(kind, config=None, old=None, **given):
    """As the pack builds it; from `old`, as at a reload."""
    return build(kind, strings_of(config or profile())[0], old, **given)


class Loop:
    def __init__(self, config=None, start=None, scenario=None, initial_soc=None, **conditions):
        self.config = config or profile()
        table = {"start": start or {}, "step": [conditions]}
        self.emulator = Emulator(self.config, scenario or make_scenario(table, self.config))
        self.plant = self.emulator.plant
        self.statuses = []
        self.start_daemon(initial_soc)

    def start_daemon(self, initial_soc=None):
        supervisor = Supervisor(strings_of(self.config), initial_soc=initial_soc)
        self.session = Session(supervisor, self.host_s)
        self.pack, self.counters = supervisor.packs[0], self.session.switchboard.counters
        self.plug(range(len(self.emulator.ports)))

    def reload(self, config):
        self.session.reload(strings_of(config))

    def plug(self, boards):
        """Open every port anew, with these boards on them."""
        self._boards = list(boards)
        for port in range(len(self._boards)):
            self.session.connected(port, self.host_s)
        self.exchange([b""] * len(self._boards))

    def set(self, **conditions):
        step = Step(**conditions)
        for number, plant in enumerate(self.emulator.plants, start=1):
            if step.string in (0, number):
                plant.apply(step)
        return self

    def exchange(self, sent):
        overviews, session = [], self.session
        while True:
            for port, board in enumerate(self._boards):
                overviews += session.receive(port, sent[board], self.host_s)
            for port, board in enumerate(self._boards):
                sent[board] = self.emulator.receive(session.switchboard.take_output(port), board)
            if not any(sent):
                return overviews

    def step(self):
        sent = [data for data, _ in self.emulator.advance_all()]
        if self.session is None:  # the daemon is dead
            return
        for overview in self.exchange(sent) + self.session.tick(self.host_s):
            self.overview = overview
            self.statuses.append(overview.status)

    def run(self, duration_s):
        """The statuses of this stretch."""
        first, end_s = len(self.statuses), self.plant.time_s + duration_s
        while self.plant.time_s < end_s - 1e-6:
            self.step()
        return self.statuses[first:]

    def until(self, condition, within_s):
        """How long it took for the condition to hold."""
        start_s = self.plant.time_s
        while True:
            self.step()
            if condition():
                return self.plant.time_s - start_s
            assert self.plant.time_s - start_s < within_s, f"not in {within_s} s: {self.status}"

    @property
    def host_s(self):
        """The host's clock."""
        return self.plant.time_s

    @property
    def status(self):
        return self.statuses[-1]

    @property
    def tripped(self):
        return [fault.name for fault in self.status.faults if fault.level != "warning"]

    def events(self, kind):
        return [event for status in self.statuses for event in status.events if event.kind == kind]
