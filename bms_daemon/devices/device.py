"""What a kind of board declares of itself, and what the daemon asks of its driver."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol, Self

from bms_daemon.devices.bms.dialect import Dialect
from bms_daemon.link.counters import LinkCounters
from bms_daemon.messages import Command, Sample
from bms_daemon.settings.board import BoardSpec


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

    def carry_on(self, old: Self) -> None:
        """As any `Part`. A reload never changes the board, its sensors, its relays or its cells."""

    def connected(self) -> None:
        """The port has been opened, perhaps on another board than before."""

    def prompt(self) -> None:
        """Nothing has been heard for a while."""

    def tick(self, now_s: float) -> None: ...

    def feed(self, data: bytes, now_s: float) -> list[Sample]: ...

    def send(self, command: Command) -> None: ...

    def take_output(self) -> bytes: ...


class Greeter(Protocol):
    """Listens on a port that no board is known to be on."""

    def call(self) -> bytes:
        """What makes a board give its id."""

    def feed(self, data: bytes) -> tuple[list[tuple[str, bytes]], bool]:
        """Each id heard, with the bytes from there on; and whether a board needs calling."""


@dataclass(frozen=True, kw_only=True)
class Device:
    """Other code asks for a capability, and never for the kind."""

    kind: str
    """As in board.kind."""
    title: str
    baud: int
    other_bauds: tuple[int, ...] = ()
    """What some boards of the kind are set to."""
    driver: Callable[[BoardSpec, LinkCounters], Driver]
    dialect: Dialect | None = None
    """For a BMS that is polled."""
    addresses: Sequence[int] = ()
    """Several may share a line. The first is the default, and the usual ones follow it."""
    addressed: Callable[[int], Dialect] | None = None
    greeter: Callable[[], Greeter] | None = None
    """It has an identity, so its port may change and several may form a string."""
    command_timeout: bool = False
    """It switches off by itself when commands cease."""
    raw_counts: bool = False
    """The host converts its readings by [sensors], and gives it hard limits in return."""
    drives_relays: bool = False
    """It has relay outputs, bleed resistors and an excitation for the host to drive."""
    has_fets: bool = False
    """It is a BMS in its own right, with FETs, limits and a balancer."""
    has_clock: bool = False
    """It times its samples, and counts the charge between them."""
    needs_layout: bool = False
    """[lines] says what it sends."""
    current_lag_s: float = 0.0
    """How old its current may be, beside its voltages."""
    sleeps: bool = False
    """With no current it stops answering, until current wakes it."""
    period_range_s: tuple[float, float] = (0.0, 10.0)
    least_baud: int = 0

    @property
    def switches_fets(self) -> bool:
        return bool(self.dialect and self.dialect.switch)

    def dialect_at(self, address: int | None) -> Dialect:
        if self.addressed and address is not None:
            return self.addressed(address)
        if self.dialect is None:
            raise ValueError(f"{self.title} is not polled")
        return self.dialect
