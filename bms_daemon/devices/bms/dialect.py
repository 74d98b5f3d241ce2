"""What the daemon needs to know of a BMS's protocol, and how its frames are found in a stream."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, TypedDict

from bms_daemon.messages import Gauge, OwnLimits, Relay

BOTH = Relay.CHARGE | Relay.DISCHARGE
BITS_PER_BYTE = 10
USUAL_REPLY_S = 0.04
"""From a request's end to its reply's start, with the adapter's latency."""


class Alarm(NamedTuple):
    name: str
    stops: Relay
    """The FETs that the BMS turns off for it."""


class Report(TypedDict, total=False):
    """What a BMS has said. A round of reads must give the first six, and no secret may enter.

    A value that the BMS marks as absent or failed is NaN.
    """

    cells_mv: list[int]
    voltage_v: float
    current_a: float
    temperatures_c: list[float]
    charge_fet: bool
    discharge_fet: bool
    alarms: list[Alarm]
    direction: int
    """1 if the BMS says, apart from the current's sign, that it is charging; −1 if discharging."""
    charge_switch: bool
    discharge_switch: bool
    """What the FETs are set to, where a BMS tells that apart from what they are."""
    cell_count: int
    sensor_count: int
    limits: OwnLimits
    failed: set[str]
    """The values, such as "current_a", whose sensor the BMS has reported as failed."""
    earlier_c: list[float]
    """The last round's temperatures, which the driver supplies."""
    notes: dict[str, float | str]
    """Figures that only the log shows, such as the BMS's own SOC."""


class BadReplyError(Exception):
    """An intact frame that cannot be used. The message never quotes the frame."""


Switch = Callable[[Mapping[Relay, bool], Report], list[bytes]]


class Dialect(NamedTuple):
    """Its functions do no I/O and keep no state."""

    start: bytes
    header_bytes: int
    frame_bytes: Callable[[bytes], int]
    """The length of the reply that begins with this header, or 0 if none does."""
    is_intact: Callable[[bytes], bool]
    quiet_s: float
    """How long the line must have been idle before a request."""
    reads: tuple[bytes, ...]
    """The requests of one round, in order."""
    decode: Callable[[bytes, Sequence[bytes], Report], Report | None]
    """From a request, its frames and what the round has given so far. None until they are whole.

    If it needs no frames, the request is not sent.
    """
    switch: Switch | None = None
    """The requests that turn these FETs on or off, and leave the other as it is."""
    reply_s: float = 0.7
    """The longest wait for a reply, beside the time of `exchange_bytes` on the wire."""
    exchange_bytes: tuple[int, ...] = ()
    """Of each read that every round makes, with its reply. It sizes a shared line's round."""
    optional: tuple[bytes, ...] = ()
    """Reads, but not the first, that some boards never answer."""
    rare: tuple[bytes, ...] = ()
    """Reads of settings, whose answer is kept for many rounds."""
    intruder: Callable[[bytes], str] | None = None
    """A warning, if this frame shows another master on the line."""

    def patience_s(self, baud: int) -> float:
        return self.reply_s + BITS_PER_BYTE * max(self.exchange_bytes, default=0) / baud

    def round_s(self, baud: int, reply_s: float = USUAL_REPLY_S) -> float:
        each_s = self.quiet_s + reply_s
        return sum(each_s + BITS_PER_BYTE * count / baud for count in self.exchange_bytes)

    def scanner(self) -> "Scanner":
        return Scanner(self.start, self.header_bytes, self.frame_bytes, self.is_intact)


def sensor_c(value_c: float) -> float:
    """Most makers let an open or shorted sensor read the end of its scale, or beyond."""
    return value_c if -40 < value_c < 150 else math.nan


def gauge_of(report: Report) -> Gauge:
    notes = report.get("notes", {})
    rated = notes.get("nominal_ah") or notes.get("capacity_ah") or notes.get("full_ah") or 0
    rated_ah, remaining_ah = float(rated), float(notes.get("remaining_ah", math.nan))
    return Gauge(rated_ah if rated_ah > 0 else None, remaining_ah if remaining_ah >= 0 else None)


def fet_is_on(report: Report, fet: Relay) -> bool:
    return report["charge_fet"] if fet is Relay.CHARGE else report["discharge_fet"]


def alarms_against(report: Report, fet: Relay) -> list[str]:
    return [alarm.name for alarm in report.get("alarms", ()) if fet in alarm.stops]


def alarms_in(bits: int, table: Mapping[int, Alarm]) -> list[Alarm]:
    return [alarm for bit, alarm in table.items() if bits >> bit & 1]


class Scanner:
    """Turns a stream, cut anywhere and mixed with noise, into its intact frames.

    These protocols have no escaping, so noise can look like the start of a long frame. Such a
    start is kept in mind, but never holds up a whole frame behind it.
    """

    def __init__(
        self,
        start: bytes,
        header_bytes: int,
        frame_bytes: Callable[[bytes], int],
        is_intact: Callable[[bytes], bool],
    ) -> None:
        self._start, self._header_bytes = start[:1], header_bytes
        self._frame_bytes, self._is_intact = frame_bytes, is_intact
        self._kept = b""
        self.bad_frames = 0

    def feed(self, data: bytes) -> list[bytes]:
        stream, frames = self._kept + data, []
        open_at, at = len(stream), -1
        while (at := stream.find(self._start, at + 1)) >= 0:
            end = at + self._header_bytes
            if end <= len(stream):
                end = at + self._frame_bytes(stream[at:end])
            if end > len(stream):
                open_at = min(open_at, at)
            elif end > max(at, len(self._kept)):  # the rest have been judged before
                if self._is_intact(stream[at:end]):
                    frames.append(stream[at:end])
                    open_at, at = len(stream), end - 1
                else:
                    self.bad_frames += 1
        self._kept = stream[open_at:]
        return frames
