"""`bmsd run` as a process, with an emulated board on a pty."""

import contextlib
import threading

from bms_daemon.config import load_config
from bms_daemon.emulator import Emulator, make_scenario
from bms_daemon.emulator.line import open_line
from bms_daemon.emulator.runner import Runner
from tests.support.processes import background


def write_config(folder, pack='chemistry = "lfp"\ncells = 4\ncapacity_ah = 100', board="", more=""):
    path = folder / "pack.toml"
    path.write_text(f'[pack]\n{pack}\n[board]\nport = "{folder}/board"\n{board}\n{more}')
    return path


@contextlib.contextmanager
def emulated_board(config_file):
    config = load_config(config_file)
    scenario = make_scenario({"step": [{"charger_a": 30.0, "load_a": 10.0}]}, config)
    emulator = Emulator(config, scenario)
    with open_line(config_file.with_name("board"), config.board.baud) as descriptor:
        runner = Runner(emulator, descriptor, speed=50, lockstep=True)
        thread = threading.Thread(target=runner.run)
        thread.start()
        try:
            yield emulator
        finally:
            runner.stop()
            thread.join()


def daemon(config_file, *options, log="daemon.log"):
    return background(config_file.with_name(log), "run", "--config", config_file, *options)
