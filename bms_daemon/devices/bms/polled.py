"""The driver for any BMS that speaks only when asked."""

import math
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Self

import structlog

from bms_daemon.common.parts import Part
from bms_daemon.devices.bms.dialect import BadReplyError, Dialect, Report
from bms_daemon.devices.bms.fets import Fets
from bms_daemon.devices.device import Device
from bms_daemon.devices.host_clock import HostClock
from bms_daemon.link.counters import LinkCounters
from bms_daemon.messages import Command, Relay, Sample
from bms_daemon.settings.board import BoardSpec

REPLY_S, NOTABLE_MISSES = 0.7, 3
WRITE_S = 0.15
"""Left for a write to act. Its effect is checked, not its acknowledgement."""
HURRIED_REPLY_S = 0.3
"""With writes waiting, as when the daemon stops, a lost reply must not use up their time."""
LONGEST_BABBLE_S = 0.5
"""A noisy line may never fall quiet."""
MOST_FRAMES = 64
WRONG_SIGN_SAMPLES, TELLING_A = 5, 1.0
_WRONG_SIGN = "the BMS contradicts the current's sign; see sensors.current.reverse"
_log = structlog.get_logger()


def polled(kind: str, title: str, baud: int, dialect: Dialect) -> Device:
    """The declaration of a BMS that speaks only when asked."""
    return Device(
        kind=kind,
        title=title,
        baud=baud,
        driver=partial(PolledDriver, dialect),
        dialect=dialect,
        has_fets=True,
        period_range_s=(0.5, 10.0),
    )


@dataclass(eq=False)
class PolledDriver(Part):
    """Makes a sample from each whole round of reads, so that no old value passes for new."""

    dialect: Dialect
    spec: BoardSpec
    counters: LinkCounters
    _clock: HostClock = field(default_factory=HostClock)
    _output: bytes = b""
    _writes: deque[bytes] = field(default_factory=deque)
    _written: Mapping[Relay, bool] = field(default_factory=dict)
    _wrote: bool = False
    _last: Report | None = None
    _round: Report = field(default_factory=lambda: Report())
    _read: int = 0
    """The next, or the awaited, of the round's reads."""
    _frames: list[bytes] | None = None
    """Of the awaited answer; None while no read is out."""
    _round_s: float = -math.inf
    _due_s: float = -math.inf
    _sent_s: float = -math.inf
    _heard_s: float = -math.inf
    _answered_s: float = -math.inf
    _misses: int = 0
    _wrong_signs: int = 0
    _sign_warning: str = ""
    _unusable: str = ""

    def __post_init__(self) -> None:
        self._board = self.spec.board
        self._fets, self._scanner = Fets(self.spec), self.dialect.scanner()

    def carry_on(self, old: Self) -> None:
        super().carry_on(old)
        self._fets, self._scanner = old._fets, old._scanner

    @property
    def warning(self) -> str:
        return self._unusable or self._sign_warning

    @property
    def identified(self) -> bool:
        return self._last is not None

    @property
    def settled(self) -> bool:
        return not (self._writes or self._output)

    @property
    def wake_s(self) -> float:
        if self._frames is not None:
            return self._sent_s + (HURRIED_REPLY_S if self._writes else REPLY_S)
        if self._board.lockstep:
            return -math.inf
        ready_s = self._sent_s + WRITE_S * self._wrote
        if not (self._writes or self._read):
            ready_s = max(ready_s, self._due_s)
        quiet_s = self._heard_s + self.dialect.quiet_s
        return max(ready_s, min(quiet_s, max(ready_s, self._answered_s) + LONGEST_BABBLE_S))

    def connected(self) -> None:
        self._last, self._frames, self._read = None, None, 0
        self._writes.clear()
        self._fets.forget()

    def prompt(self) -> None:
        """Polling never stops."""

    def tick(self, now_s: float) -> None:
        if now_s < self.wake_s:
            return
        if self._frames is not None:
            self.counters.lost_frames += self.identified
            self._frames, self._misses = None, self._misses + 1
            if self._misses == NOTABLE_MISSES:
                _log.warning("the BMS does not answer", board=self._board.id or self._board.kind)
        if now_s - self._round_s > self._board.timeout_s / 2:
            self._read = 0
        self._sent_s, self._wrote = now_s, bool(self._writes)
        if self._writes:
            self._output = self._writes.popleft()
            return
        if self._read == 0:
            earlier_c = self._last["temperatures_c"] if self._last else []
            self._round, self._round_s = {"earlier_c": earlier_c}, now_s
            self._due_s = now_s + self._board.period_s
        # Not added to: requests that piled up behind a closed port would all go out at once.
        self._output, self._frames = self.dialect.reads[self._read], []

    def feed(self, data: bytes, now_s: float) -> list[Sample]:
        if not data:
            return []
        self._heard_s, bad_before = now_s, self._scanner.bad_frames
        frames = self._scanner.feed(data)
        if bad := self._scanner.bad_frames - bad_before:
            self.counters.bad_frames += bad
            _log.warning("damaged frame", bad_frames=self.counters.bad_frames)
        if self._frames is None or not frames:
            return []
        self._frames = (self._frames + frames)[-MOST_FRAMES:]
        try:
            part = self.dialect.decode(self.dialect.reads[self._read], self._frames, self._round)
        except BadReplyError as error:
            self.counters.bad_frames += 1
            _log.error("the board's frame cannot be used", cause=str(error))
            self._frames, self._read = None, 0
            self._unusable = f"the BMS's reply cannot be used: {error}"
            return []
        if part is None:
            return []
        self._misses, self._answered_s = 0, now_s
        reads, self._frames = self.dialect.reads, None
        while part is not None:
            notes = self._round.get("notes", {}) | part.get("notes", {})
            self._round = self._round | part | {"notes": notes}
            self._read = (self._read + 1) % len(reads)
            part = self.dialect.decode(reads[self._read], [], self._round) if self._read else None
        # After a hold-up of the loop, an answer may have lain in the port for a long time.
        if self._read or now_s - self._round_s > self._board.timeout_s:
            return []
        return [self._sample(self._round, now_s)]

    def send(self, command: Command) -> None:
        report = self._last
        # With another number of cells it is another pack, perhaps after ports changed names.
        if report is None or len(report["cells_mv"]) != self.spec.pack.cells:
            return
        wanted = self._fets.command(command.relays, report)
        if wanted and wanted != self._written:
            self._writes = deque(self.dialect.switch(wanted, report))
            self._written = wanted

    def take_output(self) -> bytes:
        output, self._output = self._output, b""
        return output

    def _sample(self, report: Report, now_s: float) -> Sample:
        if self._last is None:
            cells, probes = len(report["cells_mv"]), len(report["temperatures_c"])
            kind = self._board.kind
            _log.info("board identified", kind=kind, cells=cells, probes=probes, **report["notes"])
        self._last, self._written, self._unusable = report, {}, ""
        self.counters.frames += 1
        sensors, probes_c = self.spec.sensors, dict(enumerate(report["temperatures_c"], start=1))
        chosen = () if sensors.temperature.kind == "none" else self._board.probes or probes_c
        current_a = sensors.current.corrected_a(report["current_a"])
        driven, board_faults, text = self._fets.observe(report)
        sample = Sample(
            time_s=self._clock.stamp(self._board, now_s),
            current_a=None if math.isnan(current_a) else current_a,
            pack_v=report["voltage_v"] or math.nan,
            cells_v=tuple(
                [mv / 1000 if 0 < mv < 0xFFFF else math.nan for mv in report["cells_mv"]]
            ),
            temperatures_c=tuple([probes_c.get(number, math.nan) for number in chosen]),
            driven=driven,
            board_faults=board_faults,
            board_fault_text=text,
        )
        self._check_sign(current_a, report.get("direction", 0))
        return sample

    def _check_sign(self, current_a: float, direction: int) -> None:
        if not (direction and abs(current_a) >= TELLING_A):
            return
        self._wrong_signs = self._wrong_signs + 1 if current_a * direction < 0 else 0
        if self._wrong_signs == WRONG_SIGN_SAMPLES:
            self._sign_warning = _WRONG_SIGN
            _log.error(_WRONG_SIGN)
        elif not self._wrong_signs:
            self._sign_warning = ""
