"""Checks of what the daemon talks to: the CAN interface, the inverter and the broker."""

import contextlib
import os
import re
import socket
import time
from collections.abc import Iterator

from bms_daemon.commissioning import adapters
from bms_daemon.commissioning.doctor import remedies
from bms_daemon.commissioning.doctor.computer import output_of
from bms_daemon.commissioning.doctor.findings import Finding, note, ok, problem
from bms_daemon.errors import InputError
from bms_daemon.settings.inverter import Inverter
from bms_daemon.settings.outputs import Mqtt, Web

ARPHRD_CAN, IFF_UP, BITRATE = "280", 1, 500_000
LISTEN_S, BROKER_S = 2.5, 5.0


def can_findings(name: str, installed: bool) -> Iterator[Finding]:
    """Of a SocketCAN interface."""
    folder = f"sys/class/net/{name}"
    bring_up = (
        "`sudo bmsd install --config /etc/bmsd/pack.toml` sets it up, now and at each boot. By"
        f" hand: `sudo ip link set {name} down; sudo ip link set {name} up type can bitrate"
        f" {BITRATE}`."
    )
    if adapters.system_text(f"{folder}/type") != ARPHRD_CAN:
        remedy = "Plug the adapter in, or add the HAT's dtoverlay to /boot/firmware/config.txt."
        yield problem("CAN", f"there is no CAN interface {name}", remedy)
        return
    details = output_of("ip", "-details", "link", "show", "dev", name)
    rate, state = (re.search(form, details) for form in (r"\bbitrate (\d+)", "BUS-OFF|ERROR-PASS"))
    if not int(adapters.system_text(f"{folder}/flags") or "0", 16) & IFF_UP:
        yield problem("CAN", f"{name} is down", bring_up)
    elif rate and int(rate[1]) != BITRATE:
        yield problem("CAN", f"{name} runs at {rate[1]} bit/s, and not at {BITRATE}", bring_up)
    elif state:
        yield problem("CAN", f"nothing acknowledges the frames on {name}", remedies.CAN_WIRING)
    else:
        yield ok("CAN", f"{name} is up")
    units = adapters.ROOT / "etc/systemd/system"
    if installed and not any(units.glob("*.wants/bmsd-can@*.service")):
        yield note("CAN", f"bmsd does not bring {name} up at boot", bring_up)


def inverter_findings(settings: Inverter) -> Iterator[Finding]:
    """With the daemon stopped. It only listens, since made-up limits could start a charge."""
    from bms_daemon.outputs.inverter.bus import BUS_ERRORS, CanBus
    from bms_daemon.outputs.inverter.sender import HEARTBEATS, OTHER_BATTERY

    heard: set[int] = set()
    try:
        with contextlib.closing(CanBus(settings, {*HEARTBEATS, OTHER_BATTERY})) as bus:
            until_s = time.monotonic() + LISTEN_S
            while time.monotonic() < until_s:
                time.sleep(LISTEN_S / 25)
                heard |= bus.heard()
    except BUS_ERRORS as error:
        text = f"the CAN bus on {settings.port} cannot be opened: {error}"
        yield problem("inverter", text, "Check inverter.port, and that nothing else uses it.")
        return
    if OTHER_BATTERY in heard:
        text = f"another battery sends limits on {settings.port}"
        yield problem("inverter", text, remedies.ONE_BATTERY)
    if heard & HEARTBEATS:
        yield ok("inverter", "the inverter answers")
    elif settings.heartbeat_s:
        remedy = "Some speak only once the battery has: start the daemon, and check again."
        yield note("inverter", f"no heartbeat from the inverter on {settings.port}", remedy)


def broker_finding(settings: Mqtt) -> Finding:
    """With the daemon stopped. It logs in under a name of its own, and publishes nothing."""
    from paho.mqtt.client import Client
    from paho.mqtt.enums import CallbackAPIVersion

    from bms_daemon.outputs.mqtt.publisher import connect

    answers = []
    client = Client(CallbackAPIVersion.VERSION2, f"bmsd-doctor-{os.getpid()}")
    client.on_connect = lambda _client, _data, _flags, reason, _: answers.append(reason)
    try:
        connect(client, settings)
        until_s = time.monotonic() + BROKER_S
        while not answers and client.socket() and time.monotonic() < until_s:
            client.loop(0.1)
        cause = "" if answers else "the broker does not answer as one; check mqtt.tls"
        if answers and answers[0].is_failure:
            cause = f"the broker refused: {answers[0]}"
    except (OSError, InputError, ValueError) as error:
        cause = getattr(error, "strerror", None) or str(error)
    finally:
        client.disconnect()
    if cause:
        return problem("broker", f"MQTT is not connected: {cause}", remedies.BROKER)
    return ok("broker", "the broker accepts the connection")


def dashboard_finding(settings: Web, is_served: bool | None) -> Finding:
    """`is_served` is None with the daemon stopped."""
    where, cause = f"{settings.host}, port {settings.port}", "the daemon cannot listen there"
    if is_served is None:
        family = socket.AF_INET6 if ":" in settings.host else socket.AF_INET
        try:
            socket.create_server((settings.host, settings.port), family=family).close()
            is_served = True
        except OSError as error:
            cause = os.strerror(error.errno or 0)
    if is_served:
        return ok("web", f"the dashboard has {where}")
    remedy = "Change web.host or web.port, or stop the program that has the port."
    return problem("web", f"the dashboard cannot have {where}: {cause}", remedy)
