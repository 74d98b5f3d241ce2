"""The connection to the broker, kept up by a thread of its own."""

import contextlib
import select
import socket
import ssl
import threading
import time
from collections import deque
from pathlib import Path
from typing import Any

import structlog
from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.reasoncodes import ReasonCode

from bms_daemon.common.textfile import read_text
from bms_daemon.errors import InputError
from bms_daemon.messages import Overview
from bms_daemon.outputs.document import Document, plain
from bms_daemon.outputs.latest import Latest, as_json
from bms_daemon.outputs.mqtt.entities import Device
from bms_daemon.settings.outputs import Mqtt

KEEPALIVE_S = 20
FIRST_RETRY_S, LONGEST_RETRY_S = 1.0, 30.0
IDLE_S, CLOSE_S = 2.0, 1.0
MAX_EVENTS = 100
_log = structlog.get_logger()


def connect(client: Client, settings: Mqtt) -> None:
    """Files are read anew for each try, so a corrected one needs no restart."""
    if settings.username:
        path = settings.password_file
        client.username_pw_set(
            settings.username, path and read_text(Path(path), 4096).split("\n")[0]
        )
    if settings.tls:
        try:
            client.tls_set_context(ssl.create_default_context(cafile=settings.ca_file))
        except OSError as error:
            raise InputError(f"{settings.ca_file}: {error.strerror}") from error
    port = settings.port or (8883 if settings.tls else 1883)
    client.connect(str(settings.host), port, KEEPALIVE_S)


class Publisher:
    """A listener. Only the newest state and the last events wait for a broker that is away."""

    def __init__(self, latest: Latest) -> None:
        self._settings = settings = latest.config.mqtt
        self._latest = latest
        self._topic = f"{settings.prefix}/{settings.name}"
        self._device = Device(latest.config, self._topic)
        self._events: deque[Document] = deque(maxlen=MAX_EVENTS)
        self._due_s = self._retry_s = 0.0
        self._due = self._greet = False
        self._announced = 0
        self._fresh: bool | None = None
        self._refusal = self.warning = ""
        self._stopping = threading.Event()
        self._bell, self._ringer = socket.socketpair()
        self._ringer.setblocking(False)
        self._thread = threading.Thread(target=self._run, name="mqtt", daemon=True)
        self._thread.start()

    def __call__(self, overview: Overview) -> None:
        now_s, events = time.monotonic(), overview.status.events
        for event in events:
            self._events.append(
                plain(event) | {"string": overview.numbers[overview.string], "unix_s": time.time()}
            )
        if events or now_s >= self._due_s:
            # A little early, or jitter would put every state off by one sample.
            self._due_s, self._due = now_s + self._settings.interval_s - 0.05, True
            self._ring()

    def close(self) -> None:
        """A thread that is still waiting to connect ends by itself when that is over."""
        self._stopping.set()
        self._ringer.close()
        self._thread.join(CLOSE_S)

    def _ring(self) -> None:
        with contextlib.suppress(OSError):
            self._ringer.send(b"\0")

    def _run(self) -> None:
        with self._bell:
            while not self._stopping.wait(self._retry_s):
                self._retry_s = min(max(2 * self._retry_s, FIRST_RETRY_S), LONGEST_RETRY_S)
                try:
                    self._session()
                except Exception as error:  # noqa: BLE001 - whatever it is, it becomes the warning
                    cause = getattr(error, "strerror", None) or str(error)
                    if (warning := f"MQTT is not connected: {cause}") != self.warning:
                        _log.warning("MQTT is not connected", host=self._settings.host, cause=cause)
                    self.warning = warning

    def _session(self) -> None:
        client, self._refusal = self._client(), ""
        connect(client, self._settings)
        if (link := client.socket()) is None:
            raise ConnectionError("the broker hung up")
        with contextlib.closing(link):
            while not self._stopping.is_set():
                if client.is_connected() and not client.want_write():
                    self._publish(client)
                self._exchange(client, link)
                if client.socket() is None:
                    raise ConnectionError(self._refusal or "the broker hung up or fell silent")
            if client.is_connected():
                self._send(client, "availability", b"offline", retain=True)
                client.disconnect()

    def _client(self) -> Client:
        client = Client(
            CallbackAPIVersion.VERSION2, self._topic.replace("/", "-"), reconnect_on_failure=False
        )
        client.will_set(f"{self._topic}/availability", "offline", qos=1, retain=True)
        client.on_connect, client.on_message = self._on_connect, self._on_message
        return client

    def _exchange(self, client: Client, link: Any) -> None:
        buffered = isinstance(link, ssl.SSLSocket) and link.pending()
        readable, writable, _ = select.select(
            [link, self._bell], [link] * client.want_write(), [], 0 if buffered else IDLE_S
        )
        if self._bell in readable:
            self._bell.recv(4096)
        if buffered or link in readable:
            client.loop_read()
        if writable:
            client.loop_write()
        client.loop_misc()
        if not (readable or writable) and time.monotonic() > self._due_s + IDLE_S:
            self._due |= bool(self._fresh)  # the loop is late, and what we said may have gone stale

    def _on_connect(
        self, client: Client, _data: Any, _flags: Any, reason: ReasonCode, _: Any
    ) -> None:
        if reason.is_failure:
            self._refusal = f"the broker refused: {reason}"
            return
        _log.info("MQTT connected", host=self._settings.host)
        self.warning, self._retry_s, self._greet = "", FIRST_RETRY_S, True
        if self._settings.discovery:
            client.subscribe(f"{self._settings.discovery_prefix}/status")

    def _on_message(self, _client: Client, _data: Any, message: MQTTMessage) -> None:
        self._greet |= message.payload == b"online"  # Home Assistant has restarted

    def _publish(self, client: Client) -> None:
        greet, self._greet = self._greet, False
        if greet:
            self._announced, self._fresh = 0, None
        if greet or self._due:
            self._due = False
            self._publish_state(client, self._latest.document())
        if greet:
            self._send(client, "availability", b"online", retain=True)
        while self._events:
            self._send(client, "event", as_json(self._events.popleft()))

    def _publish_state(self, client: Client, document: Document | None) -> None:
        if document:
            state, settings = self._device.state(document), self._settings
            if settings.discovery and len(state) != self._announced:
                self._announced = len(state)
                topic = f"{settings.discovery_prefix}/device/{self._topic.replace('/', '_')}/config"
                client.publish(topic, as_json(self._device.discovery()), retain=True)
            self._send(client, "state", as_json(state), retain=True)
            self._send(client, "status", as_json(document))
        if (fresh := document is not None and document["state"] != "stale") != self._fresh:
            self._fresh = fresh
            self._send(client, "fresh", b"online" if fresh else b"offline", retain=True)

    def _send(self, client: Client, end: str, payload: bytes, *, retain: bool = False) -> None:
        client.publish(f"{self._topic}/{end}", payload, retain=retain)
