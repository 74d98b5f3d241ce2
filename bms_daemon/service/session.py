"""The supervisor behind its boards: the daemon without its ports and its clock."""

from itertools import chain

from bms_daemon.cells.cell import Cell
from bms_daemon.config.boards import boards_of
from bms_daemon.config.schema import Config
from bms_daemon.link.series import Series
from bms_daemon.link.switchboard import Switchboard
from bms_daemon.messages import Command, Overview, Relay
from bms_daemon.supervisor import Supervisor

TICK_S = 1.0
GRACE_S = 15.0
"""After a reload, equipment has this long to obey lower current limits before they trip."""


class Session:
    """`now_s` is the caller's monotonic time. It shows silence, and times boards with no clock."""

    def __init__(self, config: Config, supervisor: Supervisor, now_s: float) -> None:
        strings = boards_of(config)
        self.supervisor = supervisor
        self.switchboard = Switchboard(list(chain.from_iterable(strings)))
        self._series = [Series(boards) for boards in strings]
        self._places = [(s, b) for s, boards in enumerate(strings) for b in range(len(boards))]
        drivers = iter(self.switchboard.drivers)
        self._drivers = [[next(drivers) for _ in boards] for boards in strings]
        self._config = config
        self._graced: tuple[Config, float] | None = None
        """The config that takes over, and when."""
        self._commands = [Command()] * len(strings)
        self.listen_from(now_s)

    def listen_from(self, now_s: float) -> None:
        """Silence counts from here."""
        self._stepped_s = [now_s] * len(self._series)
        self._heard_s = [now_s] * len(self._places)
        self._ticked_s = now_s

    @property
    def warnings(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(d.warning for d in self.switchboard.drivers if d.warning))

    def reconfigure(self, config: Config, cell: Cell | None) -> None:
        lenient = _with_higher_current_trips(config, self._config)
        self._apply(lenient, cell)
        self._graced = None if lenient == config else (config, self._ticked_s + TICK_S + GRACE_S)

    def wake_in_s(self, now_s: float) -> float:
        """How soon a polled board needs a `tick`."""
        return max(0.0, min(driver.wake_s for driver in self.switchboard.drivers) - now_s)

    def connected(self, port: int, now_s: float) -> None:
        self.switchboard.connected(port)
        self._heard_s[port] = now_s

    def lost(self, port: int) -> None:
        """It has closed, or been silent for the timeout."""
        if (board := self.switchboard.release(port)) is not None:
            string, position = self._places[board]
            self._series[string].forget(position)

    def receive(self, port: int, data: bytes, now_s: float) -> list[Overview]:
        """Step on each sample. Only the newest is answered; the others' commands are outdated."""
        overviews = []
        for board, board_sample in self.switchboard.feed(port, data, now_s):
            self._heard_s[port] = now_s
            string, position = self._places[board]
            for sample in self._series[string].add(position, board_sample):
                self._commands[string], overview = self.supervisor.step(string, sample)
                self._stepped_s[string] = now_s
                overviews.append(overview)
        if overviews:
            self._send(overviews[-1].string, self._commands[overviews[-1].string])
        return overviews

    def tick(self, now_s: float) -> list[Overview]:
        """Call often. Once a second it prompts quiet ports, and reports the stale strings."""
        self.switchboard.tick(now_s)
        if now_s - self._ticked_s < TICK_S:
            return []
        self._ticked_s, timeout_s = now_s, self._config.board.timeout_s
        if self._graced and now_s >= self._graced[1]:
            self._apply(self._graced[0], None)
            self._graced = None
        for port, heard_s in enumerate(self._heard_s):
            if now_s - heard_s >= timeout_s:
                self.lost(port)
                self._heard_s[port] = now_s  # a board that answers gets time for its first sample
            if now_s - heard_s >= TICK_S:
                self.switchboard.prompt(port)
        return [
            self.supervisor.stale(string, now_s - stepped_s)
            for string, stepped_s in enumerate(self._stepped_s)
            if now_s - stepped_s >= timeout_s
        ]

    def part(self) -> None:
        """Queue the last commands: all off, but for a load that the config says to hold."""
        for string, last in enumerate(self._commands):
            parting = Command()
            if self._config.board.on_silence == "hold":
                parting.relays = last.relays & (Relay.DISCHARGE | Relay.BACKUP)
                parting.discharge_limit_a = last.discharge_limit_a
            self._send(string, parting)

    def _apply(self, config: Config, cell: Cell | None) -> None:
        self.supervisor.reconfigure(config, cell)
        self.switchboard.reconfigure(list(chain.from_iterable(boards_of(config))))
        self._config = config

    def _send(self, string: int, command: Command) -> None:
        shares = self._series[string].split(command)
        for driver, share in zip(self._drivers[string], shares, strict=True):
            driver.send(share)


def _with_higher_current_trips(new: Config, old: Config) -> Config:
    faults, hard = {}, {}
    for way in ("charge", "discharge"):
        fault, limit = f"{way}_overcurrent", f"{way}_current_a"
        faults[fault] = max((getattr(c.faults, fault) for c in (new, old)), key=lambda f: f.trip_a)
        hard[limit] = max(getattr(c.hard_limits, limit) for c in (new, old))
    tables = {
        "faults": new.faults.model_copy(update=faults),
        "hard_limits": new.hard_limits.model_copy(update=hard),
    }
    return new.model_copy(update=tables)
