"""The supervisor behind its boards: the daemon without its ports and its clock."""

from collections.abc import Sequence
from dataclasses import replace

from bms_daemon.bank.supervisor import Supervisor
from bms_daemon.bank.switchboard import Switchboard
from bms_daemon.config.strings import StringSpec
from bms_daemon.messages import Command, Overview, Relay

TICK_S = 1.0
GRACE_S = 15.0
"""After a reload, equipment has this long to obey lower current limits before they trip."""


class Session:
    """`now_s` is the caller's monotonic time. It shows silence, and times boards with no clock."""

    def __init__(self, supervisor: Supervisor, now_s: float) -> None:
        self.supervisor = supervisor
        self.switchboard = Switchboard([spec.boards for spec in supervisor.specs], supervisor.specs)
        self._timeouts_s = [spec.board.timeout_s for spec in supervisor.specs]
        self._graced: tuple[Sequence[StringSpec], float] | None = None
        """The settings that take over, and when."""
        self._commands = [Command()] * len(supervisor.specs)
        self.listen_from(now_s)

    def listen_from(self, now_s: float) -> None:
        """Silence counts from here."""
        self._stepped_s = [now_s] * len(self._commands)
        self._heard_s = [now_s] * len(self.switchboard.paths)
        self._ticked_s = now_s

    @property
    def warnings(self) -> tuple[str, ...]:
        specs, switchboard = self.supervisor.specs, self.switchboard
        texts = [
            f"{specs[n].name}: " * bool(specs[n].name) + text for n, text in switchboard.warnings
        ]
        texts += [meter.warning(self._ticked_s) for meter in switchboard.meters]
        return tuple(dict.fromkeys(filter(None, texts)))

    def reload(self, specs: Sequence[StringSpec]) -> None:
        lenient = list(map(_with_higher_current_trips, specs, self.supervisor.specs))
        self._apply(lenient)
        due_s = self._ticked_s + TICK_S + GRACE_S
        self._graced = None if lenient == list(specs) else (specs, due_s)

    def wake_in_s(self, now_s: float) -> float:
        """How soon a polled board needs a `tick`."""
        return max(0.0, self.switchboard.wake_s - now_s)

    def connected(self, port: int, now_s: float) -> None:
        self.switchboard.connected(port)
        self._heard_s[port] = now_s

    def lost(self, port: int) -> None:
        """It has closed, or been silent for the timeout."""
        self.switchboard.unbind(port)

    def receive(self, port: int, data: bytes, now_s: float) -> list[Overview]:
        """Step on each sample. Only the newest is answered; the others' commands are outdated."""
        heard, samples = self.switchboard.feed(port, data, now_s)
        if heard:
            self._heard_s[port] = now_s
        overviews = []
        for string, sample in samples:
            self._commands[string], overview = self.supervisor.step(string, sample)
            self._stepped_s[string] = now_s
            overviews.append(self._metered(overview, now_s))
        if overviews:
            self.switchboard.send(overviews[-1].string, self._commands[overviews[-1].string])
        return overviews

    def tick(self, now_s: float) -> list[Overview]:
        """Call often. Once a second it prompts quiet ports, and reports the stale strings."""
        self.switchboard.tick(now_s)
        if now_s - self._ticked_s < TICK_S:
            return []
        self._ticked_s, timeout_s = now_s, max(self._timeouts_s)
        if self._graced and now_s >= self._graced[1]:
            self._apply(self._graced[0])
            self._graced = None
        for port, heard_s in enumerate(self._heard_s):
            if now_s - heard_s >= timeout_s:
                self.lost(port)
                self._heard_s[port] = now_s  # a board that answers gets time for its first sample
            if now_s - heard_s >= TICK_S:
                self.switchboard.prompt(port)
        return [
            self._metered(self.supervisor.stale(string, now_s - stepped_s), now_s)
            for string, stepped_s in enumerate(self._stepped_s)
            if now_s - stepped_s >= self._timeouts_s[string]
        ]

    def part(self) -> None:
        """Queue the last commands: all off, but for a load that the config says to hold."""
        for string, last in enumerate(self._commands):
            parting, spec = Command(), self.supervisor.specs[string]
            if spec.board.on_silence == "hold":
                # With no command timeout, a charge switch would stay closed for good.
                ends = spec.has_command_timeout
                parting.relays = last.relays & (spec.relays.held if ends else Relay.DISCHARGE)
                parting.discharge_limit_a = last.discharge_limit_a
            self.switchboard.send(string, parting)

    def _metered(self, overview: Overview, now_s: float) -> Overview:
        """The bank's shunt also sees what flows in a string that is silent."""
        for meter in self.switchboard.meters:
            if len(meter.strings) > 1 and (current_a := meter.current_a(now_s)) is not None:
                overview.current_a = current_a
        return overview

    def _apply(self, specs: Sequence[StringSpec]) -> None:
        self.supervisor.reload(specs)
        self.switchboard.reload([spec.boards for spec in specs])


def _with_higher_current_trips(new: StringSpec, old: StringSpec) -> StringSpec:
    faults, hard = {}, {}
    for way in ("charge", "discharge"):
        fault, limit = f"{way}_overcurrent", f"{way}_current_a"
        faults[fault] = max((getattr(s.faults, fault) for s in (new, old)), key=lambda f: f.trip_a)
        hard[limit] = max(getattr(s.hard_limits, limit) for s in (new, old))
    return replace(
        new,
        faults=new.faults.model_copy(update=faults),
        hard_limits=new.hard_limits.model_copy(update=hard),
        boards=tuple(
            replace(board, hard_limits=board.hard_limits.model_copy(update=hard))
            for board in new.boards
        ),
    )
