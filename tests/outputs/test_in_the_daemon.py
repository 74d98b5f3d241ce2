"""The outputs inside the real commands."""

import contextlib
import re
import resource
import signal
import socket

from tests.support.broker import Broker
from tests.support.outputs import exported, fetch
from tests.support.processes import background, wait_for


def test_protection_outlives_a_full_disk_and_a_stalled_broker(tmp_path):
    with contextlib.ExitStack() as stack:
        broker = stack.enter_context(Broker(tmp_path))
        (config := tmp_path / "pack.toml").write_text(f"""
            pack = {{chemistry = "lfp", cells = 4, capacity_ah = 100}}
            board.port = "{tmp_path}/board"
            service.state_dir = "{tmp_path}/state"
            history.batch_s = 1
            web.port = 0
            mqtt = {{host = "127.0.0.1", port = {broker.port}}}
        """)
        (scenario := tmp_path / "scenario.toml").write_text("""
            repeat_s = 120
            step = [{battery_c = 25.0}, {at_s = 100, battery_c = 70.0}]
        """)
        daemon = stack.enter_context(background(tmp_path / "log", "run", "--config", config))
        url = daemon.wait_for("dashboard")[0]["url"] + "api/status"
        broker.wait_for("bmsd/battery/availability", "online")
        board = ["--link", tmp_path / "board", "--scenario", scenario, "--speed", "max"]
        stack.enter_context(
            background(tmp_path / "board.log", "emulate", "--config", config, *board)
        )

        def warnings():
            return " ".join(fetch(url)[1].get("warnings", []))

        def trips():
            return fetch(url)[1].get("state") == "tripped"

        broker.process.send_signal(signal.SIGSTOP)
        _, most = resource.getrlimit(resource.RLIMIT_FSIZE)
        resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, (1, most))
        wait_for(lambda: "history is not being saved" in warnings())
        wait_for(lambda: not trips())
        wait_for(trips)
        resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, (most, most))
        broker.process.send_signal(signal.SIGCONT)
        wait_for(lambda: "history" not in warnings() and "MQTT" not in warnings())
        daemon.process.kill()
        broker.wait_for("bmsd/battery/availability", "offline")  # the last will
    assert exported(tmp_path / "state" / "history.sqlite", trip=0)


def test_the_demo_serves_the_dashboard_though_its_port_is_busy(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as other:
        log, port = tmp_path / "log", other.getsockname()[1]
        with background(log, "demo", "--profile", "lic", "--port", port) as demo:
            url = wait_for(lambda: re.search(r"Dashboard: (\S+)\n", log.read_text()))[1]
            wait_for(lambda: fetch(url + "api/history")[1]["unix_s"])
            assert demo.stop() == 0
