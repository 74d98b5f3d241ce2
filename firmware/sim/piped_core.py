"""The firmware's C core in a process of its own, driven through pipe_port.c."""

import struct
import subprocess
from collections.abc import Sequence
from enum import IntEnum, auto
from pathlib import Path
from typing import IO, Self, cast

from bms_daemon.devices.own import wire

EEPROM_BYTES = 66
OUTPUT_FIELDS = (
    "relays",
    "balancing",
    "charge_voltage_mv",
    "charge_limit_ma",
    "discharge_limit_ma",
    "excitation_mhz",
)


class _Verb(IntEnum):
    START = 0
    MEASURE = auto()
    MEASURE_MODULE = auto()
    POLL = auto()
    SHOW_EEPROM = auto()
    FILL_EEPROM = auto()
    WEAR_OUT = auto()


class PipedCore:
    def __init__(self, command: Sequence[str | Path]) -> None:
        # Ctrl-C must not reach it: a daemon that stops in good order still has things to say.
        self._process = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, start_new_session=True
        )
        self._requests = cast(IO[bytes], self._process.stdin)
        self._replies = cast(IO[bytes], self._process.stdout)
        self._sent = bytearray()
        self.outputs = dict.fromkeys(OUTPUT_FIELDS, 0)
        self.fill_eeprom(b"")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._process.communicate()
        if status := self._process.returncode:
            raise RuntimeError(f"the core ended with status {status}")

    def take_sent(self) -> bytes:
        """What the core has sent to its host since the last call."""
        sent = bytes(self._sent)
        self._sent.clear()
        return sent

    def reset(self, hello: wire.Hello) -> None:
        layout = hello.cells, hello.groups, hello.temperatures, hello.channels
        name = hello.board_id.encode().ljust(8, b"\0")
        self._ask(_Verb.START, hello.firmware, hello.reset_cause, *layout, data=name)

    def measure(self, now_ms: int, readings: wire.RawSample) -> None:
        self._ask(_Verb.MEASURE, now_ms, *_numbers(readings))

    def measure_module(
        self, now_ms: int, readings: wire.RawSample, main_contactor: bool, contacts_read: bool
    ) -> int:
        """`readings.inputs` has the code heard from the chain. Returns the code passed on."""
        numbers = now_ms, main_contactor, contacts_read, *_numbers(readings)
        return self._ask(_Verb.MEASURE_MODULE, *numbers, results=1)[0]

    def serve(self, now_ms: int, data: bytes = b"") -> None:
        """Polls until it has taken all the data."""
        outputs = self._ask(_Verb.POLL, now_ms, len(data), data=data, results=len(OUTPUT_FIELDS))
        self.outputs = dict(zip(OUTPUT_FIELDS, outputs, strict=True))

    def eeprom(self) -> tuple[bytes, int]:
        """Its bytes, and the number of writes so far."""
        writes, *contents = self._ask(_Verb.SHOW_EEPROM, results=1 + EEPROM_BYTES)
        return bytes(contents), writes

    def fill_eeprom(self, contents: bytes) -> None:
        """The rest is erased."""
        self._ask(_Verb.FILL_EEPROM, data=contents.ljust(EEPROM_BYTES, b"\xff"))

    def wear_out(self, address: int) -> None:
        self._ask(_Verb.WEAR_OUT, address)

    def _ask(self, *numbers: int, data: bytes = b"", results: int = 0) -> tuple[int, ...]:
        self._requests.write(struct.pack(f"<{len(numbers)}I", *(n % 2**32 for n in numbers)) + data)
        self._requests.flush()
        while length := self._read(1)[0]:
            self._sent += self._read(length)
        return struct.unpack(f"<{results}I", self._read(4 * results))

    def _read(self, length: int) -> bytes:
        if len(data := self._replies.read(length)) < length:
            raise RuntimeError("the core has crashed")
        return data


def _numbers(readings: wire.RawSample) -> tuple[int, ...]:
    return (
        *readings.cells,
        *readings.groups,
        *readings.temperatures,
        *(getattr(readings, name) or 0 for name in ("pack", "current", "load", "feedback")),
        readings.balancing or 0,
        *(readings.lock_in or [0] * 5),
        readings.inputs or 0,
        readings.backup or 0,
        bool(readings.faults & wire.FaultBit.OPEN_WIRE),
    )
