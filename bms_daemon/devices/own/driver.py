"""The driver for this project's own boards, which speak docs/protocol.md."""

import math
from collections import deque
from dataclasses import dataclass, field, replace
from typing import Self

from bms_daemon.common.parts import Part
from bms_daemon.devices.log import log
from bms_daemon.devices.own import codec, wire
from bms_daemon.devices.own.framing import Deframer, frame
from bms_daemon.devices.own.timeline import Timeline
from bms_daemon.devices.own.units import Units
from bms_daemon.link.counters import LinkCounters
from bms_daemon.messages import Command, Sample
from bms_daemon.settings.board import BoardSpec


@dataclass(eq=False)
class BoardDriver(Part):
    """Does no I/O: the caller feeds it what it reads, and writes what `take_output` returns.

    After a reload, new hard limits go out ahead of the next command, and move no output.
    """

    spec: BoardSpec
    counters: LinkCounters
    warning: str = ""
    _deframer: Deframer = field(default_factory=Deframer)
    _met_id: str | None = None
    _hello: wire.Hello | None = None
    _last: wire.RawSample | None = None
    _output: bytearray = field(default_factory=bytearray)
    _tag: int = 0
    _unanswered: deque[int] = field(default_factory=deque)
    _applied: bool = True
    wake_s = math.inf

    def __post_init__(self) -> None:
        self._units, self._timeline = Units(self.spec), Timeline(self.counters)

    def carry_on(self, old: Self) -> None:
        super().carry_on(old)
        self._timeline = old._timeline

    @property
    def identified(self) -> bool:
        return self._hello is not None

    @property
    def settled(self) -> bool:
        """The board has applied the last command, if there was one."""
        return not self._unanswered and self._applied

    def connected(self) -> None:
        """The port has been opened, perhaps on another board than before."""
        self._hello = None
        self._unanswered.clear()
        self.prompt()

    def prompt(self) -> None:
        """Nothing has been heard for a while."""
        if self._hello is None:
            self._send(wire.Identify())

    def tick(self, now_s: float) -> None:
        """The board keeps the pace."""

    def feed(self, data: bytes, now_s: float) -> list[Sample]:
        samples = []
        bad_before = self._deframer.bad_frames
        for body in self._deframer.feed(data):
            try:
                message = codec.decode(body)
            except (codec.MalformedError, codec.VersionError) as error:
                self.counters.bad_frames += 1
                log.error("the board's frame cannot be used", cause=str(error))
                continue
            if isinstance(message, wire.RawSample):
                if sample := self._on_sample(message):
                    samples.append(sample)
            elif isinstance(message, wire.Ack):
                self._on_ack(message)
            elif isinstance(message, wire.Hello):
                self._on_hello(message)
        if bad := self._deframer.bad_frames - bad_before:
            self.counters.bad_frames += bad
            log.warning("damaged frame", bad_frames=self.counters.bad_frames)
        return samples

    def send(self, command: Command) -> None:
        """Queue a command, with its deadline counted from the last sample."""
        if self._hello is None or self._last is None:
            return
        if self._last.config_id != self._units.board_config.config_id:
            self._send(replace(self._units.board_config, tag=self._next_tag()))
        if len(self._unanswered) > 1:
            self._give_up_on_oldest()
        deadline_ms = (self._last.clock_ms + round(1000 * self.spec.board.timeout_s)) % 2**32
        self._unanswered.append(self._next_tag())
        self._send(self._units.command(command, self._tag, deadline_ms))

    def take_output(self) -> bytes:
        output = bytes(self._output)
        self._output.clear()
        return output

    def _on_hello(self, hello: wire.Hello) -> None:
        if problem := self._mismatch(hello):
            self._hello = None
            self.warning = f"board {hello.board_id!r} is not driven: {problem}"
            log.error("refusing to drive this board", board=hello.board_id, cause=problem)
            return
        self._hello, self._met_id, self.warning = hello, hello.board_id, ""
        log.info(
            "board identified",
            board=hello.board_id,
            firmware=hello.firmware,
            reset_cause=_reset_cause(hello),
        )

    def _mismatch(self, hello: wire.Hello) -> str | None:
        pack, board_id = self.spec.pack, self.spec.board.id or self._met_id
        if board_id not in (None, hello.board_id):
            return f"it is not board {board_id!r}"
        if hello.cells not in (0, pack.cells):
            return f"it measures {hello.cells} cells, but the config gives it {pack.cells}"
        if hello.groups not in (0, pack.groups):
            return f"it measures {hello.groups} groups, but {pack.cells} cells make {pack.groups}"
        return None

    def _on_sample(self, raw: wire.RawSample) -> Sample | None:
        hello = self._hello
        if hello is None or _shape(raw) != (hello.cells, hello.groups, hello.temperatures):
            self._hello = None
            self.prompt()
            return None
        placed = self._timeline.place(raw)
        if placed is None:
            return None
        if has_reset := placed.previous is None and self._last is not None:
            log.warning("the board has reset", board_resets=self.counters.board_resets)
        if raw.faults & wire.FaultBit.STORAGE:
            if placed.previous is None:
                log.info("the board had no valid stored limits")
            elif placed.previous.config_id == raw.config_id != 0 and raw.sequence % 600 == 0:
                log.warning("the board cannot store its limits; its EEPROM may be worn out")
        sample = self._units.sample(raw, *placed)
        # Neither is a fault, but each explains relays that the board has dropped.
        if has_reset and not sample.board_faults:
            sample.board_fault_text = f"it was reset, cause {_reset_cause(hello)}"
        elif raw.faults & wire.FaultBit.DEADLINE and not sample.board_faults:
            sample.board_fault_text = "no command reached it within board.timeout_s"
        self._last = raw
        return sample

    def _on_ack(self, ack: wire.Ack) -> None:
        if ack.kind == wire.Kind.COMMAND and ack.tag in self._unanswered:
            while self._unanswered[0] != ack.tag:
                self._give_up_on_oldest()
            self._unanswered.popleft()
            self._applied = ack.result in (wire.Result.OK, wire.Result.WITHHELD)
        if ack.result != wire.Result.OK:
            self.counters.refused_commands += 1
            names = {result.value: result.name.lower() for result in wire.Result}
            what = "command" if ack.kind == wire.Kind.COMMAND else "config"
            log.warning(f"the board refused a {what}", result=names.get(ack.result, ack.result))

    def _give_up_on_oldest(self) -> None:
        self._unanswered.popleft()
        self.counters.unacknowledged_commands += 1
        log.warning("command not acknowledged", count=self.counters.unacknowledged_commands)

    def _next_tag(self) -> int:
        self._tag = (self._tag + 1) % 256
        return self._tag

    def _send(self, message: wire.Message) -> None:
        self._output += frame(codec.encode(message))


def _reset_cause(hello: wire.Hello) -> str:
    causes = {cause.value: cause.name.lower() for cause in wire.ResetCause}
    return causes.get(hello.reset_cause, "unknown")


def _shape(raw: wire.RawSample) -> tuple[int, int, int]:
    return len(raw.cells), len(raw.groups), len(raw.temperatures)
