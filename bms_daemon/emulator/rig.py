"""Boards, their batteries and their lines to the host, built from a config and a scenario."""

import math
import random
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import reduce
from itertools import accumulate
from operator import and_

from bms_daemon.config.boards import boards_of
from bms_daemon.config.schema import Config
from bms_daemon.devices.own.wire import ResetCause
from bms_daemon.emulator.battery import Battery
from bms_daemon.emulator.bus import Bus, Sent
from bms_daemon.emulator.day import ordinary_day
from bms_daemon.emulator.flow import Source, parallel_flow_a
from bms_daemon.emulator.front_end import FrontEnd
from bms_daemon.emulator.inverter import Inverter
from bms_daemon.emulator.other_boards import Bms, as_wired, board_for
from bms_daemon.emulator.plant import Plant
from bms_daemon.emulator.playback import Playback
from bms_daemon.emulator.scenario import Scenario, Start, Step
from bms_daemon.emulator.shunt import SmartShunt
from bms_daemon.errors import InputError
from bms_daemon.messages import Command, Sample

WAKING_A, SHUNT_PERIOD_S = 1.0, 1.0


class _Line:
    """One board, and what the scenario does to its line."""

    def __init__(self, config: Config, start: Start, plant: Plant, first_cell: int) -> None:
        hardware = FrontEnd(config, start, plant, first_cell)
        self.board = board_for(config, hardware, start.clock_ms, start.quirks)
        self.first_cell = first_cell
        self.port = config.board.ports[0] if config.device.addresses else id(self)
        """The same for boards that share a line."""
        self._id, self._plant = config.board.id, plant
        self._random = random.Random(start.seed + 2 + first_cell)
        self._silent = plant.conditions.silent or plant.conditions.unplugged
        self._booting, self._idle_s, self._waited_s = b"", 0.0, 0.0

    @property
    def conditions(self) -> Step:
        return self._plant.conditions

    def let_go(self) -> None:
        if isinstance(self.board, Bms):
            now = self.conditions
            self.board.limits_a = now.bms_charge_limit_a, now.bms_discharge_limit_a
            self.board.let_go()

    def reset(self) -> None:
        self._booting = self.board.reset(ResetCause.WATCHDOG)

    def receive(self, data: bytes) -> bytes:
        if isinstance(self.board, Bms):
            self.board.ignores_writes = self._plant.conditions.ignores_writes
        reply = b"" if self._silent else self.board.receive(data)
        return self._disturbed(reply).data if isinstance(self.board, Bms) else reply

    def report(self, step_s: float) -> Sent:
        self._waited_s += step_s
        if self._waited_s < self.board.period_s - 1e-9:
            return Sent(b"", False)
        self._waited_s -= self.board.period_s
        now, sample = self._plant.conditions, self.board.advance() or b""
        booting, self._booting = self._booting, b""
        self._idle_s = (self._idle_s + self.board.period_s) * (
            abs(self._plant.current_a) < WAKING_A
        )
        asleep = isinstance(self.board, Bms) and self._idle_s > (now.sleeps_after_s or math.inf)
        self._silent = now.silent or now.unplugged or self._id in now.silent_boards or asleep
        if self._silent:
            return Sent(b"", False)
        sent = self._disturbed(sample)
        return Sent(booting + sent.data, sent.intact)

    def _disturbed(self, sample: bytes) -> Sent:
        now = self._plant.conditions
        if sample and now.damaged_frames and self._random.random() < now.damaged_frames:
            damaged = bytearray(sample)
            damaged[self._random.randrange(1, len(sample) - 1)] ^= 1 << self._random.randrange(8)
            return Sent(bytes(damaged), False)
        if now.repeated_frames and self._random.random() < now.repeated_frames:
            sample *= 2
        return Sent(sample, True)


class Emulator:
    """`plant` and `board` are the first of `plants` (one a string) and `boards`."""

    def __init__(
        self, config: Config, scenario: Scenario | None = None, battery: Battery | None = None
    ) -> None:
        """A given `battery` stands in for the first string's."""
        scenario = scenario or ordinary_day(config)
        self.plants: list[Plant] = []
        self._strings: list[list[_Line]] = []
        for number, boards in enumerate(boards_of(config), start=1):
            own = scenario.of_string(number)
            plant = Plant(as_wired(config.each[number - 1]), own, battery if number == 1 else None)
            firsts = accumulate((b.pack.cells * b.pack.parallel for b in boards), initial=0)
            self.plants.append(plant)
            self._strings.append(
                [_Line(b, own.start, plant, n) for b, n in zip(boards, firsts, strict=False)]
            )
        self._lines = [line for lines in self._strings for line in lines]
        self.boards = [line.board for line in self._lines]
        ports = dict.fromkeys(line.port for line in self._lines)
        self._ports = [[line for line in self._lines if line.port == port] for port in ports]
        self._buses = [Bus(own, scenario.start.echo, scenario.start.seed) for own in self._ports]
        self.ports = [[line.board for line in own] for own in self._ports]
        """The boards on each port. The shunts' ports come last, and have none."""
        named = zip(config.each if config.strings else (), self.plants, strict=False)
        self._shunts = [SmartShunt(own.shunt, [plant]) for own, plant in named if own.shunt]
        self._shunts += [SmartShunt(config.shunt, self.plants)] if config.shunt else []
        self.ports += [[] for _ in self._shunts]
        self.told: Command | None = None
        """If set, charger and load heed these limits, and not the boards'."""
        self.plant, self.board = self.plants[0], self.boards[0]
        self.inverter: Inverter | None = None
        """If set, charger and load heed what it has heard on CAN, and not the boards."""

    @property
    def period_s(self) -> float:
        """Of one step, which a CONFIG may change. A slower board sits some steps out."""
        periods_s = [board.period_s for board in self.boards]
        return min(periods_s + [SHUNT_PERIOD_S] * bool(self._shunts))

    def receive(self, data: bytes, board: int = 0) -> bytes:
        """`board` counts ports, where boards share them."""
        return self._buses[board].receive(data) if board < len(self._buses) else b""

    def advance(self) -> Sent:
        """Run for one sample period. Gives what the first board sent."""
        return self.advance_all()[0]

    def advance_all(self) -> list[Sent]:
        for plant, lines in zip(self.plants, self._strings, strict=True):
            if plant.reset_due:
                plant.reset_due = False
                lines[-1].reset()
        outputs = [_outputs(lines) for lines in self._strings]
        for plant in self.plants if self.inverter else ():
            plant.is_asked_for_charge = bool(self.inverter and self.inverter.is_asked_for_charge)
        if heard := self.inverter.limits if self.inverter else self.told:
            outputs = [
                replace(heard, relays=own.relays, balancing=own.balancing) for own in outputs
            ]
        if len(outputs) == 1:
            self.plant.step(outputs[0], self.period_s)
        else:
            _step_in_parallel(self.plants, outputs, self.period_s)
        sent: dict[_Line, Sent] = {}
        for lines in self._strings:
            reports = [line.report(self.period_s) for line in lines]
            whole = all(report.intact for report in reports)
            sent |= {n: Sent(own.data, whole) for n, own in zip(lines, reports, strict=True)}
        return [
            bus.carry([sent[line] for line in own])
            for bus, own in zip(self._buses, self._ports, strict=True)
        ] + [shunt.report() for shunt in self._shunts]


def _outputs(lines: Sequence[_Line]) -> Command:
    """The boards' relay contacts are wired in series with each coil."""
    each = [line.board.outputs for line in lines]
    if len(each) == 1:
        return each[0]
    return replace(
        each[0],
        relays=reduce(and_, (outputs.relays for outputs in each)),
        balancing=sum(o.balancing << line.first_cell for o, line in zip(each, lines, strict=True)),
    )


def _step_in_parallel(plants: Sequence[Plant], outputs: Sequence[Command], dt_s: float) -> None:
    """One inverter on a common bus, which heeds the highest limit that any string's board gives."""
    heard = [plant.switch(own) for plant, own in zip(plants, outputs, strict=True)]
    limits = replace(
        max(heard, key=lambda own: own.charge_limit_a),
        discharge_limit_a=max(own.discharge_limit_a for own in heard),
    )
    sources = [Source(p.pack_v, p.current_a, p.battery.resistance_ohm) for p in plants]
    ways = [plant.ways for plant in plants]
    currents_a = parallel_flow_a(plants[0].equipment, limits, sources, ways)
    for plant, own, current_a in zip(plants, outputs, currents_a, strict=True):
        plant.carry(current_a, own.balancing, dt_s)
    if live_v := [plant.load_v for plant, way in zip(plants, ways, strict=True) if way.giving]:
        for plant in plants:
            plant.load_v = live_v[0]


class LogEmulator:
    """A board that reports a measured log."""

    def __init__(self, config: Config, rows: Iterator[Sample]) -> None:
        if config.pack.strings or config.shunt:
            raise InputError("a log is played by one board, but the config has several, or a shunt")
        self.boards = [board_for(config, Playback(config, rows))]
        self.ports = [self.boards]
        self.inverter: Inverter | None = None

    @property
    def period_s(self) -> float:
        return self.boards[0].period_s

    def receive(self, data: bytes, board: int = 0) -> bytes:
        return self.boards[board].receive(data)

    def advance_all(self) -> list[Sent]:
        """Nothing once the log has ended."""
        sample = self.boards[0].advance()
        return [] if sample is None else [Sent(sample, True)]
