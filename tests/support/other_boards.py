"""A board with no clock and the daemon's session, joined by a line that takes time."""

import contextlib
import threading

from bms_daemon.emulator.line import open_line
from bms_daemon.emulator.runner import Runner
from tests.support.loop import Loop, profile

BMSS = ["jbd", "daly", "jk"]
ADDRESSED = ["jk-pb", "pace", "seplos", "pylontech"]
LATENCY_S = 0.02


def small(kind, board=None, **tables):
    tables = {"pack": {"cells": 4}, "anode": {"enabled": False}} | tables
    return profile(kind, board=board or {}, **tables)


class TimedLoop(Loop):
    """`requests` has what the host wrote, with the time; `tamper` may change each reply."""

    def __init__(self, *args, **options):
        self.now_s, self.requests = 0.0, []
        self.tamper = lambda request, reply: reply
        super().__init__(*args, **options)

    def plug(self, boards):
        self._boards = list(boards)
        for port in range(len(self._boards)):
            self.session.connected(port, self.now_s)

    def step(self):
        for port, (data, _) in enumerate(self.emulator.advance_all()):
            self._note(self.session.receive(port, self.tamper(b"", data), self.now_s))
        while self.now_s < self.plant.time_s - 1e-9:
            self.turn(self.plant.time_s - self.now_s)

    def turn(self, at_most_s=0.25):
        session = self.session
        self._note(session.tick(self.now_s))
        requests = {port: session.switchboard.take_output(port) for port in self._boards}
        if not any(requests.values()):
            self.now_s += min(max(session.wake_in_s(self.now_s), 1e-6), at_most_s)
            return
        self.requests += [(self.now_s, request) for request in requests.values() if request]
        self.now_s += LATENCY_S
        for port, request in requests.items():
            reply = self.tamper(request, self.emulator.receive(request, port))
            self._note(session.receive(port, reply, self.now_s))

    def _note(self, overviews):
        for self.overview in overviews:
            self.statuses.append(self.overview.status)


@contextlib.contextmanager
def running(emulator, board_link, inverter_link=None, speed=1.0, lockstep=False):
    """The emulator on ptys, in a thread."""
    with contextlib.ExitStack() as stack:
        board = stack.enter_context(open_line(board_link, 9600))
        inverter = inverter_link and stack.enter_context(open_line(inverter_link, 9600))
        runner = Runner(emulator, board, speed, lockstep, inverter)
        thread = threading.Thread(target=runner.run)
        thread.start()
        try:
            yield
        finally:
            runner.stop()
            thread.join()
