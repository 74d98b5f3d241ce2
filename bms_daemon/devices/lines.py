"""The driver for a sketch that prints its readings as lines of delimited numbers."""

import dataclasses
import math
import re

from bms_daemon.common.parts import Part
from bms_daemon.devices.device import Device
from bms_daemon.devices.host_clock import HostClock
from bms_daemon.devices.log import log
from bms_daemon.link.counters import LinkCounters
from bms_daemon.messages import Command, Relay, Sample
from bms_daemon.settings.board import BoardSpec
from bms_daemon.settings.lines import Column, Columns, Lines

MAX_LINE_BYTES = 1024
MOST_BEHIND_S, MOST_WORDY_LINES = 3.0, 20
CALL, ANSWER = b"?", b"\n"
"""Sent only in lockstep, for the emulator to wait on."""
_FLAGS = re.ASCII | re.IGNORECASE
_UNIT = r"(?:m?[vas]|[°\ufffd]?c|%)"
# A label as for Arduino's plotter, a number or what Serial.print makes of a failed one, a unit.
_FIELD = re.compile(
    rf"(?:[^:=]*[:=])?(?:([-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:e[-+]?\d+)?)|-?(?:nan|inf|ovf)){_UNIT}?",
    _FLAGS,
)
# Spaces that only part a number from its label or its unit.
_DETACHED = re.compile(rf" +(?=[:=])|(?<=[:=]) +|(?<=\d) (?={_UNIT}(?!\w| *[:=]))", _FLAGS)
_DECIMAL_COMMAS = re.compile(r"[-+]?\d+(,\d+)?( +[-+]?\d+(,\d+)?)+", _FLAGS)


class BadLineError(Exception):
    """The message never quotes the line: on the wrong port it could hold anything."""


def split_fields(line: bytes) -> list[str]:
    """Where something else separates the fields, a comma is a decimal mark."""
    text = _DETACHED.sub("", line.decode("utf-8-sig", "replace").strip(" \0"))
    # "1,\t2" has a tab, but only for looks.
    separator = next((s for s in ";|\t" if s in text and f",{s}" not in text), None)
    if separator is None and not _DECIMAL_COMMAS.fullmatch(text):
        separator = "," if "," in text else None
    fields = text.removesuffix(separator or "").split(separator)
    return [field.strip().strip('"').replace(",", ".") for field in fields]


def number_in(field: str) -> float | None:
    """NaN for a failed reading, and None for anything else that is not a number."""
    if not (found := _FIELD.fullmatch(field)):
        return None
    return float(found[1] or "nan")


def parse(line: bytes, layout: Lines) -> list[dict[str, list[float]]]:
    """Each reading's scaled values by quantity. A heading or a message gives no reading."""
    if len(line) > MAX_LINE_BYTES:
        raise BadLineError(f"it is longer than {MAX_LINE_BYTES} bytes")
    fields = split_fields(line)
    numbers = [number_in(field) for field in fields]
    width, quantities = layout.width, layout.quantities
    if all(number is None for number in numbers):
        if "".join(fields).count("\ufffd") > len(line) / 4:
            raise BadLineError("it is not text; check board.baud")
        return []
    # With no checksum, the count is what shows a line that is cut or run into the next.
    if len(numbers) != width * layout.readings:
        raise BadLineError(
            f"it has {len(numbers)} fields; lines.fields × lines.readings is"
            f" {width * layout.readings}"
        )
    return [
        {name: _values(numbers, first, place) for name, place in quantities.items()}
        for first in range(0, len(numbers), width)
    ]


def _values(numbers: list[float | None], first: int, place: Column | Columns) -> list[float]:
    values = []
    for column in place.columns:
        if (number := numbers[first + column - 1]) is None:
            raise BadLineError(f"field {first + column} is not a number")
        value = number * place.scale + place.offset
        values.append(value if math.isfinite(value) else math.nan)
    return values


@dataclasses.dataclass(eq=False)
class LinesDriver(Part):
    """It only listens."""

    spec: BoardSpec
    counters: LinkCounters
    warning: str = ""
    _clock: HostClock = dataclasses.field(default_factory=HostClock)
    _partial: bytes = b""
    _output: bytes = b""
    _printed_s: float = math.nan
    _heard_s: float = math.nan
    _behind_s: float = 0.0
    _wordy_lines: int = 0
    identified = settled = True
    wake_s = math.inf

    def __post_init__(self) -> None:
        if self.spec.lines is None:
            raise ValueError("a sketch needs [lines]")
        self._layout = self.spec.lines

    def connected(self) -> None:
        self._partial, self._printed_s = b"", math.nan
        self.prompt()

    def prompt(self) -> None:
        self._output = CALL

    def tick(self, now_s: float) -> None:
        """The sketch keeps the pace."""

    def feed(self, data: bytes, now_s: float) -> list[Sample]:
        *lines, rest = re.split(rb"[\r\n]", self._partial + data)
        self._partial = rest[: MAX_LINE_BYTES + 1]
        samples = []
        for line in filter(None, lines):
            try:
                readings = parse(line, self._layout)
            except BadLineError as error:
                self.counters.bad_frames += 1
                log.warning("a line cannot be used", cause=str(error))
                continue
            samples += [self._sample(values, now_s) for values in readings]
            self._wordy_lines = 0 if readings else self._wordy_lines + 1
            if self._wordy_lines == MOST_WORDY_LINES:
                log.warning("lines arrive, but none has a field that is a number")
        return samples

    def send(self, command: Command) -> None:
        self._output = ANSWER

    def take_output(self) -> bytes:
        output, self._output = self._output, b""
        return output if self.spec.board.lockstep else b""

    def _sample(self, values: dict[str, list[float]], now_s: float) -> Sample:
        self.counters.frames += 1
        sensors = self.spec.sensors
        current_a = sensors.current.corrected_a(values["current_a"][0])
        has_probes = sensors.temperature.kind != "none"
        step_s = self._step_s(values["time_s"][0], now_s) if "time_s" in values else None
        return Sample(
            time_s=self._clock.stamp(self.spec.board, now_s, step_s),
            current_a=None if math.isnan(current_a) else current_a,
            pack_v=values["pack_v"][0] if "pack_v" in values else None,
            cells_v=tuple(values.get("cells_v", ())),
            temperatures_c=tuple(values.get("temperatures_c", ()) if has_probes else ()),
            driven=Relay.NONE,
        )

    def _step_s(self, printed_s: float, now_s: float) -> float | None:
        """None after a reset, a wrap, a gap or a wrong digit, which only the host can time."""
        step_s, self._printed_s = printed_s - self._printed_s, printed_s
        if step_s < 0:
            self.counters.board_resets += 1
            log.warning("the sketch's time went back", board_resets=self.counters.board_resets)
        passed_s, self._heard_s = now_s - self._heard_s, now_s
        if self.warning or not 0 <= step_s <= self.spec.board.timeout_s:
            return None
        # A clock that stands, or has too small a scale, would stretch every fault's delay.
        self._behind_s = max(0.0, self._behind_s + min(passed_s / 2 - step_s, 1.0))
        if self._behind_s > MOST_BEHIND_S and not self.spec.board.lockstep:
            self.warning = "the sketch's time runs slow, and is ignored; see lines.time_s.scale"
            log.error(self.warning)
        return step_s


DEVICE = Device(
    kind="lines",
    title="a sketch that prints lines",
    baud=115_200,
    driver=LinesDriver,
    needs_layout=True,
    period_range_s=(0.0, math.inf),
)
