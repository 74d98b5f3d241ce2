"""`bmsd run` between an emulated board, an emulated inverter and a real broker."""

import contextlib
import os
import select
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from bms_daemon.config import load_config
from bms_daemon.emulator import Emulator
from bms_daemon.emulator.inverter import Inverter
from bms_daemon.emulator.line import open_line
from tests.support.broker import Broker, free_port

BMSD = Path(sys.executable).with_name("bmsd")
CONFIG = """
pack = {{ chemistry = "lfp", cells = 16, capacity_ah = 100 }}
board = {{ port = "{folder}/board", period_s = {period_s} }}
inverter = {{ profile = "pylontech", port = "{folder}/can" }}
service = {{ state_dir = "state", socket = "control.sock" }}
history = {{ max_mb = 50 }}
web = {{ port = {web_port}, metrics = true }}
mqtt = {{ host = "127.0.0.1", port = {mqtt_port} }}
charge = {{ max_current_a = {charge_a} }}
"""


class Rig(contextlib.ExitStack):
    def __init__(self, period_s=1.0, command=(BMSD,)):
        super().__init__()
        self.folder = Path(self.enter_context(tempfile.TemporaryDirectory()))
        self._broker, self.web_port = self.enter_context(Broker(self.folder)), free_port()
        self._period_s, self._path = period_s, self.folder / "pack.toml"
        self.configure(charge_a=50)
        self.emulator = Emulator(load_config(self._path))
        self._inverter = self.emulator.inverter = Inverter()
        self._can = self.enter_context(open_line(self.folder / "can", 115_200))
        self._cable = self.enter_context(contextlib.ExitStack())
        self.replug()
        self._manager = self.enter_context(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM))
        self._manager.bind(str(self.folder / "notify"))
        self._manager.settimeout(600)
        started_s = time.monotonic()
        self.process = subprocess.Popen(
            [*command, "run", "--config", self._path],
            stderr=subprocess.DEVNULL,
            env=os.environ | {"NOTIFY_SOCKET": str(self.folder / "notify")},
        )
        self.callback(self.process.wait), self.callback(self.process.terminate)
        self.wait_until_ready()
        self.ready_s = time.monotonic() - started_s

    def configure(self, charge_a):
        ports = {"web_port": self.web_port, "mqtt_port": self._broker.port}
        self._path.write_text(
            CONFIG.format(folder=self.folder, period_s=self._period_s, charge_a=charge_a, **ports)
        )

    def wait_until_ready(self):
        while b"READY=1" not in self._manager.recv(1000):
            pass

    def replug(self):
        self._cable.close()
        self._line = self._cable.enter_context(open_line(self.folder / "board", 115_200))

    def greet(self):
        """Wait for the daemon to ask who is on the port."""
        board = self.emulator.board
        asked = board.identifies
        while board.identifies == asked:
            self.serve(1.0)

    def sample(self):
        """Send one. Gives the time from its last byte to the first byte of the answer."""
        board, data = self.emulator.board, self.emulator.advance().data
        answered = board.commands
        self._send(self._can, self._inverter.advance(self._period_s))
        sent_s = time.perf_counter()
        self._send(self._line, data)
        select.select([self._line], [], [], 2)
        waited_s = time.perf_counter() - sent_s
        while board.commands == answered and time.perf_counter() < sent_s + 2:
            self.serve(0.1)
        self._broker.messages.clear()
        return waited_s

    def serve(self, wait_s):
        for line in select.select([self._line, self._can], [], [], max(wait_s, 0))[0]:
            device = self.emulator if line == self._line else self._inverter
            with contextlib.suppress(BlockingIOError):
                self._send(line, device.receive(os.read(line, 4096)))

    def paced(self, count, interval_s):
        """The waits for `count` answers."""
        waits_s = []
        for _ in range(count):
            due_s = time.monotonic() + interval_s
            waits_s.append(self.sample())
            while (left_s := due_s - time.monotonic()) > 0:
                self.serve(left_s)
        return waits_s

    def _send(self, line, data):
        with contextlib.suppress(BlockingIOError):
            os.write(line, data)


def cpu_s(pid):
    return (
        sum(int(p.read_text().split()[0]) for p in Path(f"/proc/{pid}/task").glob("*/schedstat"))
        / 1e9
    )


def holdings(pid):
    """Resident MB, threads and descriptors."""
    fields = dict(line.split(":") for line in Path(f"/proc/{pid}/status").read_text().splitlines())
    descriptors = len(list(Path(f"/proc/{pid}/fd").iterdir()))
    return int(fields["VmRSS"].split()[0]) / 1024, int(fields["Threads"]), descriptors
