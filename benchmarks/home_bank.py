"""A home bank: an emulated week of three unlike packs, and sixteen packs on one line."""

import argparse
import json
import math
import os
import random
import select
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

from bms_daemon.config import load_config
from bms_daemon.emulator import Emulator, make_scenario
from bms_daemon.emulator.line import open_line
from bms_daemon.pack import Pack
from bms_daemon.service.client import ask
from bms_daemon.service.log import logging_to
from tests.support.banks import bank

HOUR_S, DAY_S = 3600, 86_400
SUN_A = (330, 120, 300, 340, 70, 280, 330)
"""Each day's peak. The bank may take 290 A at most."""
MATCHED_V = 0.3


def weather(time_s, chance):
    """Sun with clouds, a base load, and a cooker and a car that ask for more than the bank has."""
    day, hour = int(time_s // DAY_S), time_s % DAY_S / HOUR_S
    sun = max(math.sin(math.pi * (hour - 7) / 11), 0) * (7 < hour < 18)
    load_a = chance.uniform(4, 10) + 60 * (chance.random() < 0.04)
    load_a += 110 * (18 < hour < 18.5) + 480 * (19 < hour < 19.15)
    return {
        "charger_a": SUN_A[day % 7] * sun * chance.choice((1.0, 1.0, 0.8, 0.25)),
        "load_a": load_a,
        "ambient_c": 17 + 6 * sun,
    }


def week(days, period_s):
    """The smallest pack has the shortest cables. One leaves for a night, and one falls silent."""
    start = {"soc": 0.6, "string_resistance_factor": {"1": 1.3, "3": 0.7}, "echo": True}
    home, chance = bank(start, cells=16, board={"period_s": period_s}), random.Random(1)
    plants, each = home.emulator.plants, home.config.each
    trips, worst, over_s, dark_s, away_s = Counter(), [0.0] * 3, [0.0] * 3, 0.0, 0.0
    longest_s, cells_v = [0.0] * 3, []
    while (time_s := home.plant.time_s) < days * DAY_S:
        hour = time_s / HOUR_S
        if time_s % 120 < period_s:
            home.set(**weather(time_s, chance))
        if time_s == 22 * HOUR_S:
            home.set(string=2, unplugged=True)
        if hour > 32 and plants[1].conditions.unplugged:
            home.set(string=2, unplugged=abs(plants[1].pack_v - plants[0].pack_v) > MATCHED_V)
        home.set(string=3, silent=56 < hour < 64)
        home.step()
        trips.update(e.name for s in home.statuses for e in s.events if e.kind == "trip")
        del home.statuses[:], home.requests[:]
        away_s += period_s * plants[1].conditions.unplugged
        dark_s += period_s * (time_s > 60 and home.told.discharge_limit_a < 10)
        cells_v = [pick(cells_v + [pick(p.battery.cells_v) for p in plants]) for pick in (min, max)]
        for n, (plant, own) in enumerate(zip(plants, each, strict=True)):
            way = own.charge if plant.current_a > 0 else own.discharge
            share = abs(plant.current_a) / way.max_current_a
            worst[n], over_s[n] = max(worst[n], share), (over_s[n] + period_s) * (share > 1)
            longest_s[n] = max(longest_s[n], over_s[n])
        if home.plant.time_s % DAY_S < period_s:
            shares = ", ".join(f"{share:.1%}" for share in worst)
            print(
                f"So far: away {away_s / HOUR_S:.1f} h, {shares}, {dict(trips)}, dark {dark_s:g} s",
                flush=True,
            )
    print(f"{days:g} days, {away_s / HOUR_S:.0f} h with one pack unplugged; trips: {dict(trips)}")
    print(f"DCL under 10 A for {dark_s:.0f} s; cells from {cells_v[0]:.3f} to {cells_v[1]:.3f} V")
    for name, share, seconds in zip(home.config.names, worst, longest_s, strict=True):
        print(f"{name}: at most {share:.1%} of its maximum, and over it for {seconds:.0f} s on end")


def cpu_s(pid):
    tasks = Path(f"/proc/{pid}/task").glob("*/schedstat")
    return sum(int(task.read_text().split()[0]) for task in tasks) / 1e9


def serve(emulator, descriptor, baud, duration_s, piece_bytes=16):
    """Each reply begins 30 ms after its request, and comes in pieces at the wire's speed."""
    end_s = time.monotonic() + duration_s
    step_s = time.monotonic()
    while (now_s := time.monotonic()) < end_s:
        if now_s >= step_s:
            emulator.advance_all()
            step_s += emulator.period_s
        if select.select([descriptor], [], [], 0.1)[0]:
            heard = emulator.receive(os.read(descriptor, 4096))
            from_s = time.monotonic() + 0.03
            for at in range(0, len(heard), piece_bytes):
                time.sleep(max(from_s + 10 * (at + piece_bytes) / baud - time.monotonic(), 0))
                os.write(descriptor, heard[at : at + piece_bytes])


def line(kind, duration_s):
    """The whole daemon, with its history and its web server, as a process of its own."""
    with tempfile.TemporaryDirectory() as folder:
        path, socket = Path(folder) / "bank.toml", Path(folder) / "socket"
        keys = {"pack.chemistry": "lfp", "pack.cells": 16, "pack.capacity_ah": 100, "web.port": 0}
        keys |= {"board.kind": kind, "board.port": f"{folder}/line"}
        keys |= {"service.state_dir": folder, "service.socket": str(socket)}
        keys |= {f"strings.pack{n}.board.address": n for n in range(2, 18)}
        path.write_text("".join(f"{key} = {json.dumps(value)}\n" for key, value in keys.items()))
        config, table = load_config(path), {"start": {"echo": True}, "step": [{"load_a": 90}]}
        emulator, board = Emulator(config, make_scenario(table, config)), config.board
        Pack(config)  # so that the daemon finds its kernels compiled
        command = [sys.executable, "-c", "from bms_daemon.cli.main import main; main()", "run"]
        with (
            open_line(Path(folder) / "line", board.baud) as descriptor,
            subprocess.Popen([*command, "--config", path], stderr=subprocess.DEVNULL) as daemon,
        ):
            try:
                select.select([descriptor], [], [], 300)
                serve(emulator, descriptor, board.baud, 3 * board.period_s)
                before, from_s = ask("status", socket)["link"], cpu_s(daemon.pid)
                serve(emulator, descriptor, board.baud, duration_s)
                used_s, status = cpu_s(daemon.pid) - from_s, ask("status", socket)
            finally:
                daemon.terminate()
    frames, lost = (status["link"][key] - before[key] for key in ("frames", "lost_frames"))
    print(
        f"{kind} at {board.baud}: period {board.period_s:g} s, timeout {board.timeout_s:g} s,"
        f" a round in {16 * duration_s / frames:.1f} s, {lost} lost,"
        f" {used_s / duration_s:.1%} of a core. {status['summary']}"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m benchmarks.home_bank", description=__doc__)
    parser.add_argument("what", nargs="+", help="week, or a kind of BMS")
    parser.add_argument("--days", type=float, default=7)
    parser.add_argument(
        "--period", type=float, default=10, help="of the week's samples, in seconds"
    )
    parser.add_argument("--seconds", type=float, default=60, help="for each line")
    options = parser.parse_args()
    with logging_to(sys.stderr, "error"):
        for what in options.what:
            week(options.days, options.period) if what == "week" else line(what, options.seconds)
