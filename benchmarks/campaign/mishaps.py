"""The faults. Each is a generator over a Trial: it strikes, and then yields once a step."""

import math
import threading
from collections import deque
from collections.abc import Callable
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

from benchmarks.campaign.trial import WEAK_CELL
from bms_daemon.devices.own.wire import MISSING_16, MISSING_32
from bms_daemon.service.keeper import Keeper
from bms_daemon.service.store import Store


class Mishap(NamedTuple):
    family: str
    strike: Callable
    blinds: str | None
    """The reading that it can falsify by a believable amount."""
    needs: str | None
    """The capability of the board without which it cannot happen."""


MISHAPS = {}


def mishap(family, blinds=None, needs=None):
    def register(strike):
        MISHAPS[strike.__name__] = Mishap(family, strike, blinds, needs)
        return strike

    return register


def _with_conditions(trial, **conditions):
    before = {key: getattr(trial.plant.conditions, key) for key in conditions}
    trial.set(string=1, **conditions)
    yield from trial.awhile()
    trial.set(string=1, **before)


@contextmanager
def distorting(trial, field, change, index=None):
    """Pass a raw field, or one channel of it, through `change`, if the board has it."""

    def distort(raw):
        value = getattr(raw, field)
        if isinstance(value, tuple):
            changed = (change(n) if index in (None, i) else n for i, n in enumerate(value))
            setattr(raw, field, tuple(changed))
        elif value is not None:
            setattr(raw, field, change(value))

    trial.distortions.append(distort)
    yield
    trial.distortions.remove(distort)


def _distorted(trial, field, change, index=None):
    with distorting(trial, field, change, index):
        yield from trial.awhile()


def _spoilt(rng, missing):
    """One of the ways in which a channel goes wrong."""
    gain, stuck = rng.choice([0.5, 0.8, 0.9, 0.97, 1.03, 1.1, 1.2]), {}
    most = MISSING_16 - 1 if missing == MISSING_16 else 2**30
    return rng.choice(
        [
            lambda count: stuck.setdefault("at", count),
            lambda _: 0,
            lambda count: max(min(round(gain * count), most), MISSING_32),
            lambda count: rng.choice([count, missing]),
        ]
    )


# Sensors


@mishap("sensor", blinds="cell")
def cell_reads_wrong(trial):
    return _distorted(trial, "cells", _spoilt(trial.rng, MISSING_16), WEAK_CELL - 1)


@mishap("sensor")
def cells_unreadable(trial):
    return _with_conditions(trial, unreadable=["cells"])


@mishap("sensor")
def sense_wire_opens(trial):
    return _with_conditions(trial, open_wire=trial.rng.choice([WEAK_CELL - 1, WEAK_CELL]))


@mishap("sensor", blinds="cell")
def sense_wire_drifts(trial):
    v_per_s = trial.rng.choice([-1, 1]) * trial.rng.uniform(0.005, 0.05)
    for second, _ in enumerate(trial.awhile()):
        error_v = max(-1.2, min(v_per_s * second, 1.2))
        trial.set(string=1, cell_error_v={str(WEAK_CELL): error_v, str(WEAK_CELL + 1): -error_v})
        yield
    trial.set(string=1, cell_error_v={})


@mishap("sensor", needs="drives_relays")
def group_reads_wrong(trial):
    return _distorted(trial, "groups", _spoilt(trial.rng, MISSING_16), 0)


@mishap("sensor", blinds="total")
def total_reads_wrong(trial):
    return _distorted(trial, "pack", _spoilt(trial.rng, MISSING_32))


@mishap("sensor", needs="drives_relays")
def load_side_reads_wrong(trial):
    return _distorted(trial, "load", _spoilt(trial.rng, MISSING_32))


@mishap("sensor", blinds="current")
def current_reads_wrong(trial):
    change = trial.rng.choice([_spoilt(trial.rng, MISSING_32), lambda count: min(-count, 2**30)])
    return _distorted(trial, "current", change)


@mishap("sensor", needs="drives_relays")
def current_unreadable(trial):
    return _with_conditions(trial, unreadable=["current"])


@mishap("sensor")
def probe_breaks(trial):
    return _with_conditions(trial, probe_faults={"1": trial.rng.choice(["open", "short"])})


@mishap("sensor")
def probe_reads_wrong(trial):
    return _distorted(trial, "temperatures", _spoilt(trial.rng, MISSING_16), 0)


# The link, and what stands at either end of it


@mishap("link")
def line_is_cut(trial):
    return _with_conditions(trial, silent=True)


@mishap("link")
def frames_are_damaged(trial):
    return _with_conditions(trial, damaged_frames=trial.rng.uniform(0.1, 0.9))


@mishap("link")
def frames_are_repeated(trial):
    return _with_conditions(trial, repeated_frames=0.5)


@mishap("link")
def one_way_is_lost_or_noisy(trial):
    way, share = trial.rng.choice(["to_host", "to_board"]), trial.rng.choice([0.5, 1.0])
    noise = trial.rng.randbytes(trial.rng.choice([0, 40]))
    setattr(trial, way, lambda data: noise if data and trial.rng.random() < share else data)
    yield from trial.awhile()
    setattr(trial, way, bytes)


@mishap("link")
def one_way_is_late(trial):
    way, late_s, queue = trial.rng.choice(["to_host", "to_board"]), trial.rng.randint(1, 9), deque()

    def delayed(data):
        queue.append((trial.plant.time_s + late_s, data))
        due = b""
        while queue and queue[0][0] <= trial.plant.time_s:
            due += queue.popleft()[1]
        return due

    setattr(trial, way, delayed)
    yield from trial.awhile()
    setattr(trial, way, bytes)


@mishap("link")
def board_resets(trial):
    every_s = trial.rng.choice([7, 15, 999])
    for second, _ in enumerate(trial.awhile()):
        if second % every_s == 0:
            trial.set(string=1, reset=True)
        yield


@mishap("link")
def daemon_dies_and_returns(trial):
    trial.session = None
    yield from trial.awhile()
    trial.start_daemon()


# Equipment, and readings that are true but awkward


@mishap("equipment")
def charger_heeds_only_voltage(trial):
    return _with_conditions(trial, obey_charge_current=False)


@mishap("equipment")
def voltmeter_is_off(trial):
    error_v = trial.rng.uniform(-0.01, 0.02) * trial.plant.pack_v
    return _with_conditions(trial, voltmeter_error_v=error_v)


@mishap("sensor", blinds="current")
def current_ripples(trial):
    return _with_conditions(trial, ripple=trial.rng.uniform(0.3, 1.0))


@mishap("sensor", needs="has_fets")
def current_is_late(trial):
    return _with_conditions(trial, current_lag_s=trial.rng.uniform(2, 8))


@mishap("sensor")
def probe_falls_off(trial):
    return _with_conditions(trial, probe_faults={"1": "detached"})


# Relays


def _any_switch(trial, *more):
    roles = ["main"] if trial.config.relays.main else ["charge", "discharge"]
    return trial.rng.choice([*roles, *more])


@mishap("relay")
def relay_welds(trial):
    return _with_conditions(trial, welded=[_any_switch(trial)])


@mishap("relay", needs="drives_relays")
def relay_sticks_open(trial):
    return _with_conditions(trial, stuck_open=[_any_switch(trial, "precharge")])


@mishap("relay", needs="has_fets")
def fets_ignore_writes(trial):
    return _with_conditions(trial, ignores_writes=True)


@mishap("relay", needs="drives_relays")
def contact_reads_wrong(trial):
    bit = 1 << trial.rng.randrange(3)
    return _distorted(trial, "feedback", trial.rng.choice([bit.__or__, (~bit).__and__]))


# Clocks


def _shift_board_clock(trial, shift_ms):
    board = trial.emulator.board
    board._clock_ms = (board._clock_ms + round(shift_ms)) % 2**32


@mishap("clock", needs="drives_relays")
def board_clock_jumps(trial):
    _shift_board_clock(trial, trial.rng.choice([-1, 1]) * 10 ** trial.rng.uniform(3, 9.3))
    yield


@mishap("clock", needs="drives_relays")
def board_clock_runs_wrong(trial):
    error = trial.rng.uniform(-0.1, 0.1)
    for _ in trial.awhile():
        _shift_board_clock(trial, 1000 * error * trial.config.board.period_s)
        yield


@mishap("clock", needs="drives_relays")
def host_clock_jumps(trial):
    trial.clock_error_s += trial.rng.choice([-1, 1]) * 10 ** trial.rng.uniform(0, 7)
    yield


@mishap("clock")
def host_stalls(trial):
    trial.stalled = True
    yield from trial.awhile()
    trial.stalled = False


# The disk


def _keep_state(trial, directory):
    keeper = Keeper(directory, trial.config, trial.session.supervisor)
    trial.listeners[:] = [keeper]
    trial.cleanup.callback(keeper.close)
    return keeper


def _state_file(trial):
    directory = Path(trial.cleanup.enter_context(TemporaryDirectory()))
    return Store(directory, trial.config).path


@mishap("disk")
def disk_refuses_or_hangs(trial):
    if trial.session:
        path, freed = _state_file(trial), threading.Event()
        keeper = _keep_state(trial, path.parent)
        if trial.rng.random() < 0.5:
            path.parent.rmdir()
        else:
            keeper._store.save = lambda *_: freed.wait()
            trial.cleanup.callback(freed.set)
    yield


@mishap("disk")
def daemon_restarts_on_a_damaged_file(trial):
    path, rng = _state_file(trial), trial.rng
    if trial.session:
        Store(path.parent, trial.config).save(trial.session.supervisor.state(), final=False)
        saved = path.read_bytes()
        at = rng.randrange(len(saved))
        path.write_bytes(saved[:at] + rng.choice([b"", b"\0" * 64, b"7" + saved[at + 1 :]]))
    trial.start_daemon()
    _keep_state(trial, path.parent)
    yield


# Estimators


@mishap("estimator")
def estimator_raises(trial):
    def fail(*_, **__):
        raise FloatingPointError

    bank = trial.pack._estimators
    for _ in trial.awhile():  # each step, since a failed one is replaced
        for part in vars(bank).values():
            if hasattr(part, "step"):
                part.step = fail
        yield


@mishap("estimator")
def estimator_lies(trial):
    bank, cells = trial.pack._estimators, trial.config.pack.cells
    honest, lie = bank.step, trial.rng.choice([0.0, 1.0, -1e9, 1e9, math.nan, math.inf])

    def step(*arguments):
        estimated = honest(*arguments)
        estimates = estimated.estimates
        estimates.soc = estimates.shown_soc = estimates.anode_v = estimates.anode_limit_a = lie
        estimates.cells_soc = estimates.cells_excess_ah = (lie,) * cells
        return estimated

    bank.step = step
    yield from trial.awhile()
    bank.step = honest
