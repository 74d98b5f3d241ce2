import re
import signal
import subprocess

import pytest

from bms_daemon.messages import Event
from bms_daemon.outputs.mqtt import publisher
from tests.support.broker import Broker, free_port
from tests.support.loop import Loop, profile
from tests.support.outputs import Watched, overview
from tests.support.processes import need, wait_for

TOPIC, DISCOVERY = "bmsd/battery", "homeassistant/device/bmsd_battery/config"
# From Home Assistant's sensor documentation.
UNITS = {
    "battery": {"%"},
    "voltage": {"V", "mV"},
    "current": {"A"},
    "power": {"W"},
    "temperature": {"°C"},
    "energy": {"kWh"},
    "energy_storage": {"kWh"},
    "duration": {"min"},
}


@pytest.fixture(autouse=True)
def quick_retries(monkeypatch):
    monkeypatch.setattr(publisher, "FIRST_RETRY_S", 0.02)
    monkeypatch.setattr(publisher, "LONGEST_RETRY_S", 0.1)


@pytest.fixture
def broker(tmp_path):
    with Broker(tmp_path) as broker:
        yield broker


def watch(port, name="lfp", **settings):
    mqtt = {"host": "127.0.0.1", "port": port, "interval_s": 1} | settings
    return Watched(Loop(profile(name, web={"enabled": False}, mqtt=mqtt), load_a=3.0))


def warned(watched):
    return " ".join(watched.run().overview.warnings)


@pytest.mark.parametrize("name", ["lfp", "lead-acid", "lic", "lfp-strings"])
def test_discovery_describes_exactly_what_the_state_holds(broker, name):
    with watch(broker.port, name) as watched:
        watched.run(30)
        broker.wait_for(f"{TOPIC}/fresh", "online")
    broker.wait_for(f"{TOPIC}/availability", "offline")
    device, state = broker.wait_for(DISCOVERY), broker.wait_for(f"{TOPIC}/state")
    assert device["state_topic"] == f"{TOPIC}/state"
    assert device["device"]["identifiers"] and device["origin"]["name"]
    assert len({c["unique_id"] for c in device["components"].values()}) == len(state) > 15
    for component in device["components"].values():
        value = state[
            re.fullmatch(r"{{ value_json.get\('(\w+)'\) }}", component["value_template"])[1]
        ]
        assert all(broker.all(entry["topic"]) for entry in component["availability"])
        if component["platform"] == "binary_sensor":
            assert value in ("ON", "OFF")
        elif units := UNITS.get(component.get("device_class")):
            assert component["unit_of_measurement"] in units
            assert isinstance(value, float | None)
    assert "command_topic" not in str(device)


def test_a_trip_is_sent_at_once_and_stale_data_is_unavailable(broker):
    with watch(broker.port, interval_s=3600) as watched:
        watched.run(30)
        broker.wait_for(f"{TOPIC}/fresh", "online")
        watched.run(10, silent=True)
        broker.wait_for(f"{TOPIC}/fresh", "offline")
        wait_for(lambda: "stale_data" in [event["name"] for event in broker.all(f"{TOPIC}/event")])
        state = broker.wait_for(f"{TOPIC}/state")
        assert (state["state"], state["soc_percent"], state["cell3_v"]) == ("stale", None, None)
        broker.wait_for(f"{TOPIC}/availability", "online")


def test_all_is_sent_again_when_the_broker_or_home_assistant_restarts(broker):
    def announced():
        broker.wait_for(f"{TOPIC}/availability", "online")
        return {DISCOVERY, f"{TOPIC}/state", f"{TOPIC}/fresh"} <= dict(broker.messages).keys()

    with watch(broker.port) as watched:
        watched.run(10)
        wait_for(announced)
        broker.stop()
        wait_for(lambda: "MQTT is not connected" in warned(watched))
        broker.start()
        wait_for(announced)
        assert warned(watched) == ""
        broker.messages.clear()
        broker.client.publish("homeassistant/status", "online")
        wait_for(announced)


def test_a_stalled_broker_holds_nothing_up_and_is_given_up_on(broker, monkeypatch):
    monkeypatch.setattr(publisher, "KEEPALIVE_S", 1)
    monkeypatch.setattr(publisher, "IDLE_S", 0.1)
    with watch(broker.port) as watched:
        watched.run(10)
        broker.wait_for(f"{TOPIC}/availability", "online")
        broker.process.send_signal(signal.SIGSTOP)
        for number in range(3000):  # far more than the sockets hold
            watched.monitors(overview(number, events=[Event(number, "gap", "flood", "x" * 10_000)]))
        wait_for(lambda: "fell silent" in warned(watched))
        broker.process.send_signal(signal.SIGCONT)
        wait_for(lambda: not warned(watched))
    broker.wait_for(f"{TOPIC}/availability", "offline")
    assert len(broker.all(f"{TOPIC}/event")) < 1500


def test_tls_and_a_password_from_a_file(tmp_path):
    key, certificate, users, password = (tmp_path / n for n in ("key", "pem", "users", "password"))
    request = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test"
    names = ["-addext", "subjectAltName=IP:127.0.0.1", "-keyout", key, "-out", certificate]
    subprocess.run([*request.split(), *names], check=True, capture_output=True)
    subprocess.run(
        [need("mosquitto_passwd"), "-c", "-b", users, "pack", "sésame ouvre"], check=True
    )
    port = free_port()
    secure = (
        f"listener {port} 127.0.0.1\ncertfile {certificate}\nkeyfile {key}\npassword_file {users}"
    )
    settings = {"tls": True, "username": "pack", "password_file": str(password)}
    with Broker(tmp_path, secure + "\n") as broker:
        with watch(port, ca_file=str(certificate), **settings) as watched:
            wait_for(lambda: "password: cannot read it" in warned(watched))
            password.write_text("wrong\n")
            wait_for(lambda: "Not authorized" in warned(watched))
            password.write_bytes("sésame ouvre\r\n".encode("utf-8-sig"))
            broker.wait_for(f"{TOPIC}/availability", "online")
        with watch(port, **settings) as watched:
            wait_for(lambda: "certificate verify failed" in warned(watched))
