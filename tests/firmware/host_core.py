"""The firmware's C core, compiled for this machine and driven through host_port.c."""

import subprocess
from pathlib import Path

from bms_daemon.devices.own import codec, wire
from bms_daemon.devices.own.framing import Deframer, frame
from firmware.sim.build import FIRMWARE

CORE = FIRMWARE / "src" / "core"
OUTPUT_FIELDS = (
    "relays",
    "balancing",
    "charge_voltage_mv",
    "charge_limit_ma",
    "discharge_limit_ma",
    "excitation_mhz",
)


def compile_core(folder, *flags):
    sources = [Path(__file__).with_name("host_port.c"), *sorted(CORE.glob("*.c"))]
    warnings = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Wshadow", "-Werror"]
    command = ["gcc", *warnings, *flags, f"-I{CORE}", *sources, "-o", "core"]
    subprocess.run(command, cwd=folder, check=True)
    return folder / "core"


def lines(*messages):
    return b"".join(frame(codec.encode(message)) for message in messages)


def decoded(data):
    return [codec.decode(body) for body in Deframer().feed(data)]


class HostCore:
    def __init__(self, program):
        pipe = subprocess.PIPE
        self._process = subprocess.Popen([program], stdin=pipe, stdout=pipe, text=True)
        self.outputs = dict.fromkeys(OUTPUT_FIELDS, 0)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._process.communicate()
        assert self._process.returncode == 0

    def start(self, hello):
        name = hello.board_id.encode()
        counts = hello.cells, hello.groups, hello.temperatures, hello.channels
        reply = self._ask("start", len(name), *name, hello.firmware, hello.reset_cause, *counts)
        return _messages(reply[0])

    def measure(self, now_ms, readings):
        self._ask("measure", now_ms, *_numbers(readings))

    def measure_module(self, now_ms, readings):
        """`readings.inputs` has the code heard from the chain. Returns the code passed on."""
        return int(self._ask("measure_module", now_ms, *_numbers(readings))[0])

    def poll(self, now_ms, data=b""):
        """Polls until it has taken all the data, and returns the messages that it sent."""
        sent, outputs = self._ask("poll", now_ms, len(data), *data)
        self.outputs = dict(zip(OUTPUT_FIELDS, map(int, outputs.split()), strict=True))
        return _messages(sent)

    def eeprom(self):
        """Its bytes, and the number of writes so far."""
        contents, writes = self._ask("show_eeprom")
        return bytes.fromhex(contents), int(writes)

    def fill_eeprom(self, contents):
        self._ask("fill_eeprom", len(contents), *contents)

    def wear_out(self, address):
        self._ask("wear_out", address)

    def _ask(self, *words):
        print(*words, file=self._process.stdin, flush=True)
        reply = self._process.stdout.readline()
        assert reply, "the core has crashed"
        return reply.strip().split(";")


def _numbers(readings):
    return (
        *readings.cells,
        *readings.groups,
        *readings.temperatures,
        *(getattr(readings, name) or 0 for name in ("pack", "current", "load", "feedback")),
        readings.balancing or 0,
        *(readings.lock_in or [0] * 5),
        readings.inputs or 0,
        readings.backup or 0,
        int(bool(readings.faults & wire.FaultBit.OPEN_WIRE)),
    )


def _messages(sent_hex):
    sent = bytes.fromhex(sent_hex)
    messages = decoded(sent)
    assert lines(*messages) == sent, "the Python codec would have sent other bytes"
    return messages
