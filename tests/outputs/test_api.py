import contextlib
import gc
import json
import re
import socket
import subprocess
import sys
import threading
from pathlib import Path
from urllib.parse import urlsplit

import pytest

from bms_daemon.errors import InputError
from bms_daemon.outputs import latest
from bms_daemon.outputs.monitors import Monitors
from bms_daemon.outputs.web import server
from tests.support.loop import Loop, profile
from tests.support.outputs import Watched, fetch, overview
from tests.support.processes import wait_for

ROOT = Path(__file__).parents[2]


@pytest.fixture
def watched():
    with Watched(Loop(profile(web={"port": 0}), load_a=20.0)) as watched:
        yield watched


def descriptors():
    gc.collect()
    return len(list(Path("/proc/self/fd").iterdir()))


def connect(url, request=b""):
    client = socket.create_connection(("127.0.0.1", urlsplit(url).port), timeout=60)
    client.sendall(request)
    return client


def test_the_status_follows_the_pack_and_stale_readings_are_withdrawn(watched):
    url = watched.url + "api/status"
    assert fetch(url) == (503, {"error": "the board has not been heard yet"})
    watched.run(30)
    _, well = fetch(url)
    assert (well["state"], well["current_a"]) == ("ok", pytest.approx(-20, abs=0.5))
    watched.run(10, cell_error_v={"5": -0.9, "10": -0.9})
    _, tripped = fetch(url)
    assert (tripped["state"], tripped["discharge_limit_a"]["value"]) == ("tripped", 0)
    watched.run(10, silent=True)
    _, stale = fetch(url)
    assert (stale["state"], stale["soc"], stale["strings"][0]["cells_v"]) == ("stale", None, [])


def test_a_loop_that_has_hung_shows_as_stale(watched, monkeypatch):
    watched.run(10)
    monkeypatch.setattr(latest, "GRACE_S", -watched.loop.config.board.timeout_s)
    assert fetch(watched.url + "api/status")[1]["state"] == "stale"


def test_a_reloaded_limit_is_served(watched):
    watched.monitors.latest.config = profile(charge={"max_current_a": 20})
    assert fetch(watched.url + "api/pack")[1]["max_charge_a"] == 20


def test_a_long_chart_is_made_anew_each_ten_seconds_and_a_short_one_each_time(watched, monkeypatch):
    def newest_s():
        spans = (fetch(f"{watched.url}api/history?span_s={span_s}")[1] for span_s in (600, 3600))
        return [chart["unix_s"][-1] % 100 for chart in spans]

    monkeypatch.setattr("bms_daemon.outputs.web.api.SHARED_S", 0)
    seen = []
    for steps in (21, 8, 1):
        watched.run(steps)
        seen.append(newest_s())
    assert seen == [[21, 21], [29, 21], [30, 30]]


def test_the_manual_names_every_key(watched):
    documented = set(re.findall(r"`(\w+)`", (ROOT / "docs/dashboard.md").read_text()))
    watched.run(10)
    pack, status, history, events = (
        fetch(f"{watched.url}api/{route}")[1] for route in ("pack", "status", "history", "events")
    )
    for table in (pack, status, status["strings"][0], history, events["events"][0]):
        assert table.keys() - documented == set()


def test_requests_can_only_read_and_bad_ones_are_explained(watched):
    for route, code, message in [
        ("history?span_s=1e3", 400, "span_s must be a whole number"),
        ("history?string=2", 400, "from 1 to 1"),
        ("history?span=60", 400, "unknown parameter span"),
        ("events?limit=1;DROP", 400, "limit must be"),
        ("trip", 404, "no such trip"),
    ]:
        status, answer = fetch(f"{watched.url}api/{route}")
        assert (status, message in answer["error"]) == (code, True)
    assert fetch(watched.url + "api/status", "POST")[0] == 405
    assert fetch(watched.url + "..%2fapi.py")[0] == fetch(watched.url + "metrics")[0] == 404


def test_twenty_watchers_get_the_very_same_bytes(watched):
    request = b"GET /api/stream HTTP/1.0\r\n\r\n"
    with contextlib.ExitStack() as stack:
        clients = [stack.enter_context(connect(watched.url, request)) for _ in range(20)]
        streams = [stack.enter_context(client.makefile("rb")) for client in clients]
        for stream in streams:
            next(line for line in stream if line.startswith(b"data: "))
        watched.run()
        frames = {
            next(line for line in stream if line.startswith(b"data: {")) for stream in streams
        }
    assert len(frames) == 1  # each has its age to the millisecond
    assert json.loads(frames.pop()[6:])["version"] == 1


def test_idle_clients_can_neither_use_up_descriptors_nor_lock_others_out(watched):
    before, count = descriptors(), 2 * server.MAX_CONNECTIONS
    with contextlib.ExitStack() as stack:
        for _ in range(count):
            stack.enter_context(connect(watched.url))
        assert fetch(watched.url + "api/pack")[0] == 200
        assert descriptors() - before - count <= server.MAX_CONNECTIONS + 2


def test_a_busy_port_is_waited_for(monkeypatch):
    monkeypatch.setattr(server, "RETRY_S", 0.02)
    with contextlib.ExitStack() as stack, socket.create_server(("127.0.0.1", 0)) as other:
        port = other.getsockname()[1]
        listener = stack.enter_context(contextlib.closing(Monitors(profile(web={"port": port}))))
        listener(overview(0))
        other.close()

        def answers():
            with contextlib.suppress(OSError):
                return fetch(f"http://127.0.0.1:{port}/api/status")

        assert wait_for(answers)[0] == 200


def test_restarts_keep_the_port_and_leave_no_thread_or_descriptor(watched, tmp_path):
    port = urlsplit(watched.url).port
    watched.close()
    with socket.socket() as no_broker:
        no_broker.bind(("127.0.0.1", 0))
        config = profile(
            web={"port": port, "metrics": True},
            mqtt={"host": "127.0.0.1", "port": no_broker.getsockname()[1]},
            service={"state_dir": str(tmp_path)},
        )
        threads, before = threading.active_count(), descriptors()
        for _ in range(20):
            with contextlib.ExitStack() as clients, contextlib.closing(Monitors(config)) as own:
                own(overview(0))
                request = b"GET /api/stream HTTP/1.0\r\n\r\n"
                assert b"200" in clients.enter_context(connect(watched.url, request)).recv(20)
        wait_for(lambda: threading.active_count() <= threads)
        assert descriptors() <= before


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"web": {"host": "my pi"}}, "web.host: must be an IP address"),
        ({"web": {"enabled": False, "metrics": True}}, "metrics need enabled"),
        ({"mqtt": {"host": "mqtt://broker"}}, "without mqtt://"),
        ({"mqtt": {"host": "broker:1883"}}, "or a port"),
        ({"mqtt": {"name": "shed/#"}}, "mqtt.name: must be"),
        ({"mqtt": {"password_file": "/etc/bmsd/password"}}, "needs a username"),
        ({"mqtt": {"ca_file": "/etc/bmsd/ca.pem"}}, "needs tls"),
    ],
)
def test_bad_settings_are_named(tables, message):
    with pytest.raises(InputError, match=message):
        profile(**tables)


def test_the_document_needs_no_heavy_import():
    code = "import sys, bms_daemon.outputs.document; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, cwd=ROOT)
    assert "bms_daemon.messages" in loaded.stdout
    assert not {"numpy", "numba", "pydantic"} & set(loaded.stdout.split())
