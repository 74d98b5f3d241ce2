"""The driver for any BMS that speaks only when asked."""

import math
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Self

from bms_daemon.common.parts import Part
from bms_daemon.devices.bms.dialect import BadReplyError, Dialect, Report, gauge_of
from bms_daemon.devices.bms.fets import Fets
from bms_daemon.devices.bms.rounds import Rounds
from bms_daemon.devices.device import Device
from bms_daemon.devices.host_clock import HostClock
from bms_daemon.devices.log import log
from bms_daemon.link.counters import LinkCounters
from bms_daemon.messages import Command, Relay, Sample
from bms_daemon.settings.board import BoardSpec

TRIES, NOTABLE_MISSES = 2, 3
RESTING_PERIODS = 2
"""On a shared line, a BMS that has gone silent leaves this many rounds to the others."""
INTRUDER_S = 60.0
WRITE_S = 0.15
"""Left for a write to act. Its effect is checked, not its acknowledgement."""
HURRIED_REPLY_S = 0.3
"""With writes waiting, as when the daemon stops, a lost reply must not use up their time."""
LONGEST_BABBLE_S = 0.5
"""A noisy line may never fall quiet. A shared one cannot spare this long for each request."""
MOST_FRAMES = 64
WRONG_SIGN_SAMPLES, TELLING_A = 5, 1.0
_WRONG_SIGN = "the BMS contradicts the current's sign; see sensors.current.reverse"


def polled(kind: str, title: str, baud: int, dialect: Dialect, sleeps: bool = False) -> Device:
    """The declaration of a BMS that speaks only when asked."""
    return Device(
        kind=kind,
        title=title,
        baud=baud,
        driver=partial(PolledDriver, dialect),
        dialect=dialect,
        has_fets=True,
        current_lag_s=8.0,
        sleeps=sleeps,
        period_range_s=(0.5, 10.0),
    )


def addressed(
    kind: str,
    title: str,
    baud: int,
    dialect: Callable[[int], Dialect],
    addresses: Sequence[int],
    other_bauds: tuple[int, ...] = (),
) -> Device:
    """The declaration of a polled BMS that can share its line with others."""
    return replace(
        polled(kind, title, baud, dialect(addresses[0])),
        driver=partial(_driver_at, dialect, addresses[0]),
        addresses=addresses,
        addressed=dialect,
        other_bauds=other_bauds,
    )


def _driver_at(
    dialect: Callable[[int], Dialect], usual: int, spec: BoardSpec, counters: LinkCounters
) -> "PolledDriver":
    address = spec.board.address
    return PolledDriver(dialect(usual if address is None else address), spec, counters)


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
    _intruder: tuple[str, float] = ("", -math.inf)
    """The warning, and when it ends."""

    def __post_init__(self) -> None:
        self._board = self.spec.board
        self._fets, self._scanner = Fets(self.spec), self.dialect.scanner()
        self._rounds = Rounds(self.dialect)
        self._patience_s = self.dialect.patience_s(self._board.baud)
        self._babble_s = self.dialect.quiet_s if self.dialect.exchange_bytes else LONGEST_BABBLE_S

    def carry_on(self, old: Self) -> None:
        super().carry_on(old)
        self._fets, self._scanner, self._rounds = old._fets, old._scanner, old._rounds

    @property
    def warning(self) -> str:
        intruder, until_s = self._intruder
        return self._unusable or self._sign_warning or intruder * (self._sent_s < until_s)

    @property
    def identified(self) -> bool:
        return self._last is not None

    @property
    def settled(self) -> bool:
        return not (self._writes or self._output)

    @property
    def holds_line(self) -> bool:
        return self._frames is not None or self._rounds.under_way or bool(self._writes)

    @property
    def due_s(self) -> float:
        rest_s = RESTING_PERIODS * self._board.period_s * (self._misses > NOTABLE_MISSES)
        return -math.inf if self._writes else self._due_s + rest_s

    @property
    def free_s(self) -> float:
        return self._rested_s(-math.inf)

    @property
    def wake_s(self) -> float:
        if self._frames is not None:
            return self._sent_s + (HURRIED_REPLY_S if self._writes else self._patience_s)
        if self._board.lockstep:
            return -math.inf
        return self._rested_s(-math.inf if self.holds_line else self._due_s)

    def _rested_s(self, due_s: float) -> float:
        ready_s = max(self._sent_s + WRITE_S * self._wrote, due_s)
        quiet_s = self._heard_s + self.dialect.quiet_s
        return max(ready_s, min(quiet_s, max(ready_s, self._answered_s) + self._babble_s))

    def connected(self) -> None:
        self._last, self._frames = None, None
        self._rounds.restart()
        self._rounds.outdate()
        self._writes.clear()
        self._fets.forget()

    def prompt(self) -> None:
        """Polling never stops."""

    def tick(self, now_s: float) -> None:
        if now_s < self.wake_s or (self._frames is not None and self._gives_up(now_s)):
            return
        if now_s - self._round_s > self._board.timeout_s / 2:
            self._rounds.restart()
        self._sent_s, self._wrote = now_s, bool(self._writes)
        if self._writes:
            self._output = self._writes.popleft()
            return
        if not self._rounds.under_way:
            self._rounds.restart()
            self._round_s, self._due_s = now_s, now_s + self._board.period_s
        # Not added to: requests that piled up behind a closed port would all go out at once.
        self._output, self._frames = self._rounds.request, []

    def _gives_up(self, now_s: float) -> bool:
        """The wait for a reply is over. True if the line is left to others until the next round."""
        self._frames, self._answered_s = None, now_s
        if self._rounds.do_without():
            self._rounds.restart()
            return False
        self.counters.lost_frames += self.identified
        self._misses += 1
        if self._misses == NOTABLE_MISSES:
            log.warning("the BMS does not answer", board=self._board.id or self._board.kind)
        if self._misses >= TRIES:
            self._rounds.restart()
        return self._misses >= TRIES and not self._writes

    def feed(self, data: bytes, now_s: float) -> list[Sample]:
        if not data:
            return []
        self._heard_s, rounds = now_s, self._rounds
        frames = self._scan(data, now_s)
        if self._frames is None or not frames:
            return []
        self._frames = (self._frames + frames)[-MOST_FRAMES:]
        try:
            if not rounds.take(self._frames):
                return []
        except BadReplyError as error:
            self._refuse(error, now_s)
            return []
        self._frames, self._misses, self._answered_s = None, 0, now_s
        # After a hold-up of the loop, an answer may have lain in the port for a long time.
        if rounds.under_way or now_s - self._round_s > self._board.timeout_s:
            return []
        return [self._sample(rounds.report, now_s)]

    def _scan(self, data: bytes, now_s: float) -> list[bytes]:
        bad_before, frames = self._scanner.bad_frames, self._scanner.feed(data)
        if bad := self._scanner.bad_frames - bad_before:
            self.counters.bad_frames += bad
            log.warning("damaged frame", bad_frames=self.counters.bad_frames)
        for text in (
            filter(None, map(self.dialect.intruder, frames)) if self.dialect.intruder else ()
        ):
            self._intruder = text, now_s + INTRUDER_S
        return frames

    def _refuse(self, error: BadReplyError, now_s: float) -> None:
        if self._rounds.do_without():
            self._due_s = now_s
        else:
            self.counters.bad_frames += 1
            log.error("the board's frame cannot be used", cause=str(error))
            self._unusable = f"the BMS's reply cannot be used: {error}"
        self._frames, self._answered_s = None, now_s
        self._rounds.restart()

    def send(self, command: Command) -> None:
        report = self._last
        # With another number of cells it is another pack, perhaps after ports changed names.
        if report is None or len(report["cells_mv"]) != self.spec.pack.cells:
            return
        if self.dialect.switch is None:
            return
        wanted = self._fets.command(command.relays, report)
        if wanted and wanted != self._written:
            self._writes = deque(self.dialect.switch(wanted, report))
            self._written = wanted
            self._rounds.outdate()

    def take_output(self) -> bytes:
        output, self._output = self._output, b""
        return output

    def _sample(self, report: Report, now_s: float) -> Sample:
        if self._last is None:
            cells, probes = len(report["cells_mv"]), len(report["temperatures_c"])
            kind = self._board.kind
            log.info("board identified", kind=kind, cells=cells, probes=probes, **report["notes"])
        self._last, self._written, self._unusable = report, {}, ""
        self.counters.frames += 1
        sensors, probes_c = self.spec.sensors, dict(enumerate(report["temperatures_c"], start=1))
        chosen = () if sensors.temperature.kind == "none" else self._board.probes or probes_c
        current_a = sensors.current.corrected_a(report["current_a"])
        fets = self._fets.observe(report)
        sample = Sample(
            time_s=self._clock.stamp(self._board, now_s),
            current_a=None if math.isnan(current_a) else current_a,
            pack_v=report["voltage_v"] or math.nan,
            cells_v=tuple(
                [mv / 1000 if 0 < mv < 0xFFFF else math.nan for mv in report["cells_mv"]]
            ),
            temperatures_c=tuple([probes_c.get(number, math.nan) for number in chosen]),
            gauge=gauge_of(report),
            driven=fets.driven,
            sensed=fets.sensed,
            closed=fets.closed,
            board_faults=fets.faults,
            board_fault_text=fets.cause,
            alarms=tuple(
                [own.name for own in report.get("alarms", ()) if own.name not in fets.cause]
            ),
            own_limits=report.get("limits"),
        )
        self._check_sign(current_a, report.get("direction", 0))
        return sample

    def _check_sign(self, current_a: float, direction: int) -> None:
        if not (direction and abs(current_a) >= TELLING_A):
            return
        self._wrong_signs = self._wrong_signs + 1 if current_a * direction < 0 else 0
        if self._wrong_signs == WRONG_SIGN_SAMPLES:
            self._sign_warning = _WRONG_SIGN
            log.error(_WRONG_SIGN)
        elif not self._wrong_signs:
            self._sign_warning = ""
