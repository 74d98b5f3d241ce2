"""What the daemon asks of a driver, and which driver serves which kind of board."""

from typing import Protocol

from bms_daemon.config.schema import Config
from bms_daemon.link.bms import DIALECTS
from bms_daemon.link.bms.polled import PolledDriver
from bms_daemon.link.counters import LinkCounters
from bms_daemon.link.lines import LinesDriver
from bms_daemon.link.own.driver import BoardDriver
from bms_daemon.messages import Command, Sample


class Driver(Protocol):
    """Bytes in, samples out, and back. It does no I/O; `now_s` is the caller's monotonic time."""

    @property
    def identified(self) -> bool: ...

    @property
    def settled(self) -> bool:
        """No more can be done for the last command."""

    @property
    def wake_s(self) -> float:
        """When `tick` next has something to do."""

    @property
    def warning(self) -> str:
        """A lasting trouble that the user must mend, or nothing."""

    def reconfigure(self, config: Config) -> None:
        """A reload. It never changes the board, its sensors, its relays or its cells."""

    def connected(self) -> None:
        """The port has been opened, perhaps on another board than before."""

    def prompt(self) -> None:
        """Nothing has been heard for a while."""

    def tick(self, now_s: float) -> None: ...

    def feed(self, data: bytes, now_s: float) -> list[Sample]: ...

    def send(self, command: Command) -> None: ...

    def take_output(self) -> bytes: ...


def driver_for(config: Config, counters: LinkCounters) -> Driver:
    """`config` is one board's."""
    if config.lines:
        return LinesDriver(config, config.lines, counters)
    if dialect := DIALECTS.get(config.board.kind):
        return PolledDriver(config, dialect, counters)
    return BoardDriver(config, counters)
