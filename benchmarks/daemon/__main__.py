"""Prints the table in docs/benchmarks.md. It takes ten minutes, and needs mosquitto.

Run: python -m benchmarks.daemon [--quick]
"""

import contextlib
import os
import pty
import select
import signal
import subprocess
import sys
import time
import tty

import numpy as np

from benchmarks.daemon.rig import BMSD, Rig, cpu_s, holdings

SCALE = 0.1 if "--quick" in sys.argv else 1
DASHBOARDS = """
import sys, threading, time, urllib.request
direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
fetch = lambda path: direct.open(sys.argv[1] + path)
def watch():
    for _ in fetch("/api/stream"):
        pass
for _ in range(20):
    threading.Thread(target=watch, daemon=True).start()
while True:  # each page redraws its charts every ten seconds, and Prometheus scrapes as often
    for path in ["/api/history?span_s=3600"] * 20 + ["/metrics"]:
        fetch(path).read()
        time.sleep(10 / 21)
"""
ECHO = "import os\nwhile data := os.read(0, 4096): os.write(0, data)"
NUMBA = "import numba; numba.njit(lambda x: x + 1)(1); print(open('/proc/self/statm').read())"
# The pause before a port is opened again would make 10,000 reconnects take an hour.
IMPATIENT = """
from bms_daemon.link import port
port.FIRST_RETRY_S = port.LONGEST_RETRY_S = 0.002
from bms_daemon.cli.main import main
main()
"""


def row(*cells):
    print("|", " | ".join(cells), "|", flush=True)


def timed(*command):
    """The median of five runs in seconds, and the last one's output."""
    times_s = []
    for _ in range(5):
        started_s = time.monotonic()
        output = subprocess.run(command, check=True, capture_output=True).stdout
        times_s.append(time.monotonic() - started_s)
    return float(np.median(times_s)), output


@contextlib.contextmanager
def running(*command, **options):
    with subprocess.Popen([sys.executable, "-c", *command], **options) as process:
        try:
            yield
        finally:
            process.kill()


def echo_waits_s(count, interval_s):
    ours, theirs = pty.openpty()
    tty.setraw(theirs)
    waits_s = []
    with running(ECHO, stdin=theirs):
        for _ in range(count + 10):
            time.sleep(interval_s)
            sent_s = time.perf_counter()
            os.write(ours, bytes(80))
            select.select([ours], [], [])
            waits_s.append(time.perf_counter() - sent_s)
            os.read(ours, 4096)
    return waits_s[10:]


def spread_ms(waits_s):
    return "{:.2f} ms (median {:.2f})".format(*1000 * np.percentile(waits_s, [99, 50]))


def speed():
    Rig().close()  # fills the cache
    numba_s, statm = timed(sys.executable, "-c", NUMBA)
    numba_mb = int(statm.split()[1]) * os.sysconf("SC_PAGESIZE") / 2**20
    with Rig() as rig:
        pid, seconds, answers = rig.process.pid, int(120 * SCALE), int(1200 * SCALE)
        rig.greet(), rig.paced(100, 0.02)
        before_s, started_s = cpu_s(pid), time.monotonic()
        rig.paced(seconds, 1.0)
        share = (cpu_s(pid) - before_s) / (time.monotonic() - started_s)
        row("CPU at 1 Hz", "under 0.5 %", f"{share:.2%} of a core", "")
        echo = f"a bare echo: {spread_ms(echo_waits_s(answers // 4, 0.05))}"
        rig.paced(20, 0.02)
        row("Sample to command, p99", "2 ms", spread_ms(rig.paced(answers, 0.05)), echo)
        with running(DASHBOARDS, f"http://127.0.0.1:{rig.web_port}"):
            rig.paced(20, 0.05)
            row("The same with 20 dashboards", "2 ms", spread_ms(rig.paced(answers, 0.05)), "")
        peer = f"numba with one kernel: {numba_mb:.0f} MB"
        row("Resident memory", "210 MB", f"{holdings(pid)[0]:.0f} MB", peer)
        row("Ready, on a warm cache", "3 s", f"{rig.ready_s:.1f} s", f"that: {numba_s:.1f} s")
        status_s, _ = timed(BMSD, "status", "--socket", rig.folder / "control.sock")
        python_s, _ = timed(sys.executable, "-c", "")
        row("`bmsd status`", "0.5 s", f"{status_s:.2f} s", f"bare Python: {python_s:.2f} s")


def endurance(title, rig, turns, turn):
    """Holdings after each quarter."""
    quarters = []
    for _ in range(4):
        for _ in range(int(turns * SCALE / 4)):
            turn()
        quarters.append(holdings(rig.process.pid))
    megabytes, threads, descriptors = (
        ", ".join(f"{value:.0f}" for value in column) for column in zip(*quarters, strict=True)
    )
    row(title, "level", f"{megabytes} MB; {threads} threads; {descriptors} descriptors", "")


def years():
    with Rig(period_s=10.0, command=(sys.executable, "-c", IMPATIENT)) as rig:
        rig.greet()
        endurance("30 days, at 10 s a sample", rig, 30 * 8640, rig.sample)

        def upset():
            rig.configure(charge_a=45 + rig.emulator.board.commands % 5)
            rig.process.send_signal(signal.SIGHUP)
            rig.replug(), rig.greet(), rig.sample(), rig.wait_until_ready()

        endurance("10,000 reconnects and reloads", rig, 10_000, upset)


if __name__ == "__main__":
    print("| | Target | Measured | A peer in the same run |\n|---|---|---|---|")
    speed()
    years()
