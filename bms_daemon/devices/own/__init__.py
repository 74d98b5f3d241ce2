"""This project's own boards, which speak docs/protocol.md."""

from bms_daemon.devices.device import Device
from bms_daemon.devices.own.driver import BoardDriver
from bms_daemon.devices.own.greeter import HelloGreeter

DEVICE = Device(
    kind="bmsd",
    title="this project's board",
    baud=115_200,
    least_baud=9600,
    driver=BoardDriver,
    greeter=HelloGreeter,
    command_timeout=True,
    raw_counts=True,
    drives_relays=True,
    has_clock=True,
)
