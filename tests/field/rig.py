"""`bmsd run` as a process, with emulated boards on ptys."""

import contextlib
import threading

from bms_daemon.config import load_config
from bms_daemon.emulator import Emulator, make_scenario
from bms_daemon.emulator.line import open_line
from bms_daemon.emulator.runner import Runner
from bms_daemon.messages import Relay
from tests.support.processes import background

BOTH = Relay.CHARGE | Relay.DISCHARGE


class Rig:
    """Four LFP cells of 100 Ah to a board, with everything that it writes in `folder`."""

    def __init__(self, folder, boards=(), board="", more="", start=None, **conditions):
        self.folder, self.path = folder, folder / "pack.toml"
        self.links = [folder / f"ttyUSB{number}" for number in range(len(boards) or 1)]
        strings = f"strings = [{list(boards)}]" if boards else ""
        self.path.write_text(
            f'[pack]\nchemistry = "lfp"\ncapacity_ah = 100\ncells = {4 * len(self.links)}\n'
            f"{strings}\n[board]\nport = {[str(link) for link in self.links]}\n{board}\n"
            f'[anode]\nenabled = false\n[web]\nport = 0\n[service]\nstate_dir = "{folder}/state"\n'
            f"{more}\n"
        )
        self.config = load_config(self.path)
        scenario = make_scenario({"start": start or {}, "step": [conditions]}, self.config)
        self.emulator = Emulator(self.config, scenario)
        self.plant = self.emulator.plant
        self._runs = 0

    @contextlib.contextmanager
    def plugged(self, links=None, speed=50, lockstep=True, first=lambda line: None):
        """New ptys each time, as when an adapter is plugged in again."""
        with contextlib.ExitStack() as stack:
            lines = [stack.enter_context(open_line(link, 9600)) for link in links or self.links]
            first(lines[0])
            runner = Runner(self.emulator, lines, speed, lockstep)
            thread = threading.Thread(target=runner.run)
            thread.start()
            stack.callback(thread.join)
            stack.callback(runner.stop)
            yield

    def daemon(self, *options):
        self._runs += 1
        return background(self.folder / f"{self._runs}.log", "run", "--config", self.path, *options)
