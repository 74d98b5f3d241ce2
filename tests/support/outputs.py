"""Ways to feed the outputs: made-up overviews for bulk, and the emulator for the real thing."""

import contextlib
import csv
import io
import json
import math
import urllib.error
import urllib.request

from bms_daemon.estimates import Estimates
from bms_daemon.messages import Limit, Overview, Relay, Status
from bms_daemon.outputs.history.export import Selection, reading, write_samples
from bms_daemon.outputs.history.recorder import Recorder
from bms_daemon.outputs.history.writer import Writer
from bms_daemon.outputs.monitors import Monitors
from bms_daemon.settings.outputs import History

NOON_S = 1_750_000_000
_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def overview(time_s, string=0, strings=1, **changes):
    """Sixteen cells under a slow swing of current."""
    current_a = 40 * math.sin(time_s / 500)
    limits = {
        "charge_voltage_v": Limit(56.0, "bulk"),
        "charge_limit_a": Limit(50.0, "maximum"),
        "discharge_limit_a": Limit(100.0, "maximum"),
    }
    fields = {
        "time_s": float(time_s),
        "current_a": current_a,
        "pack_v": 52.8 + current_a / 100,
        "cells_v": (3.3 + current_a / 1600,) * 16,
        "groups_v": (13.2,) * 4,
        "backup_v": None,
        "temperatures_c": (21.0, 22.5),
        "estimates": Estimates(soc=0.5, soc_sigma=0.02, anode_v=0.11),
        "stage": "bulk",
        "relays": Relay.CHARGE | Relay.DISCHARGE,
        "balancing": 0,
        "faults": (),
    }
    status = Status(**fields | limits | changes)
    return Overview(
        strings=(status,) * strings,
        string=string,
        status=status,
        current_a=status.current_a,
        voltage_v=status.pack_v,
        soc=0.5,
        **limits,
    )


class Recording(contextlib.AbstractContextManager):
    """A history on a host whose clocks the test sets."""

    def __init__(self, path, wall_s=NOON_S, **settings):
        self.wall_s, self.now_s = wall_s, 0.0
        settings = History(**settings)
        self.writer = Writer(path, settings, row_bytes=1000)
        self._recorder = Recorder(
            self.writer, settings.batch_s, lambda: self.wall_s + self.now_s, lambda: self.now_s
        )
        self.settle()

    def feed(self, times_s, **changes):
        for count, time_s in enumerate(times_s):
            self.add(overview(time_s, **changes), time_s)
            if count % 20 == 0:
                self.settle()
        self.settle()

    def add(self, overview, now_s):
        self.now_s = now_s
        self._recorder(overview)

    def settle(self):
        """Wait for the writer, which a real second would leave far behind."""
        self.writer.ask(lambda db: b"").exception()

    def ask(self, query, *arguments):
        return json.loads(self.writer.ask(lambda db: query(db, *arguments)).result())

    def __exit__(self, *_):
        self.settle()
        self.writer.close()


def exported(path, **chosen):
    with reading(path) as db:
        write_samples(db, Selection(**chosen), text := io.StringIO(), bdf=False)
    return list(csv.DictReader(text.getvalue().splitlines()))


def column(rows, name):
    return [float(row[name]) for row in rows]


class Watched(contextlib.ExitStack):
    """An emulated loop with its outputs on."""

    def __init__(self, loop):
        super().__init__()
        self.loop = loop
        self.monitors = Monitors(loop.config, lambda: NOON_S + loop.plant.time_s)
        self.callback(self.monitors.close)
        self.url = self.monitors.url

    def run(self, steps=1, **conditions):
        loop = self.loop.set(**conditions)
        for _ in range(steps):
            sent = [data for data, _ in loop.emulator.advance_all()]
            for self.overview in loop.exchange(sent) + loop.session.tick(loop.plant.time_s):
                self.overview.warnings += self.monitors.warnings
                self.monitors(self.overview)
        return self


def fetch(url, method="GET"):
    try:
        answer = _DIRECT.open(urllib.request.Request(url, method=method), timeout=60)
    except urllib.error.HTTPError as error:
        answer = error
    with answer:
        body = answer.read()
        is_json = answer.headers.get_content_type() == "application/json"
        return answer.status, json.loads(body) if is_json else body.decode()
