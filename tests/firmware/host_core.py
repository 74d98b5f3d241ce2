"""The firmware's C core behind a pipe, in messages rather than bytes."""

import subprocess

from bms_daemon.devices.own import codec
from bms_daemon.devices.own.framing import Deframer, frame
from firmware.sim.build import FIRMWARE
from firmware.sim.piped_core import PipedCore

CORE = FIRMWARE / "src" / "core"


def compile_core(folder, *flags):
    """For this machine. Returns the command that runs it."""
    sources = [FIRMWARE / "sim" / "pipe_port.c", *sorted(CORE.glob("*.c"))]
    warnings = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Wshadow", "-Werror"]
    command = ["gcc", *warnings, *flags, f"-I{CORE}", *sources, "-o", "core"]
    subprocess.run(command, cwd=folder, check=True)
    return [folder / "core"]


def lines(*messages):
    return b"".join(frame(codec.encode(message)) for message in messages)


def decoded(data):
    return [codec.decode(body) for body in Deframer().feed(data)]


class HostCore(PipedCore):
    def start(self, hello):
        self.reset(hello)
        return self._messages()

    def poll(self, now_ms, data=b""):
        self.serve(now_ms, data)
        return self._messages()

    def _messages(self):
        sent = self.take_sent()
        messages = decoded(sent)
        assert lines(*messages) == sent, "the Python codec would have sent other bytes"
        return messages
