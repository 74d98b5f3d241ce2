"""A real mosquitto on loopback, and a client that notes all that it passes on."""

import contextlib
import getpass
import json
import socket
import subprocess

from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

from tests.support.processes import need, wait_for


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


class Broker(contextlib.AbstractContextManager):
    def __init__(self, folder, more=""):
        self.port, self._config = free_port(), folder / "mosquitto.conf"
        self._config.write_text(
            f"per_listener_settings true\nuser {getpass.getuser()}\n"
            f"listener {self.port} 127.0.0.1\nallow_anonymous true\n{more}"
        )
        self.start()

    def start(self):
        """With no retained messages."""
        self.process = subprocess.Popen(
            [need("mosquitto"), "-c", self._config], stderr=subprocess.DEVNULL
        )
        self.messages = []
        self.client = Client(CallbackAPIVersion.VERSION2)
        self.client.on_message = lambda _, __, m: self.messages.append(
            (m.topic, m.payload.decode())
        )

        def connected():
            assert self.process.poll() is None, "mosquitto did not start"
            with contextlib.suppress(ConnectionError):
                return self.client.connect("127.0.0.1", self.port) == 0

        wait_for(connected, "mosquitto")
        self.client.subscribe("#")
        self.client.loop_start()
        self.client.publish("ready", "yes")
        self.wait_for("ready", "yes")

    def stop(self):
        self.process.kill()
        self.process.wait()
        self.client.disconnect()
        self.client.loop_stop()

    def all(self, topic):
        texts = [text for name, text in self.messages if name == topic]
        return [json.loads(text) if text.startswith("{") else text for text in texts]

    def wait_for(self, topic, text=None):
        """The last message on a topic, once there is one and it is `text`."""
        last = wait_for(lambda: [m for m in self.all(topic)[-1:] if text in (None, m)], topic)
        return last[0]

    def __exit__(self, *_):
        self.stop()
