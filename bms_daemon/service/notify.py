"""Readiness and the watchdog, as in sd_notify(3). Outside systemd it does nothing."""

import contextlib
import math
import os
import socket


class Notifier:
    def __init__(self) -> None:
        name = os.environ.get("NOTIFY_SOCKET", "")
        self._address = "\0" + name[1:] if name.startswith("@") else name
        period_us = os.environ.get("WATCHDOG_USEC", "")
        self._feed_every_s = int(period_us) / 4e6 if period_us.isdecimal() else math.inf
        self._fed_s = -math.inf

    def send(self, *lines: str) -> None:
        if not self._address:
            return
        with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as out:
            out.sendto("\n".join(lines).encode(), socket.MSG_DONTWAIT, self._address)

    def feed(self, now_s: float) -> None:
        """Only the control loop calls this, so the watchdog restarts a loop that has hung."""
        if now_s - self._fed_s >= self._feed_every_s and math.isfinite(self._feed_every_s):
            self._fed_s = now_s
            self.send("WATCHDOG=1")
