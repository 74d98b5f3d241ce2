"""Strings in parallel: which may connect, and what they can do together. Pure, like the pack."""

from collections.abc import Sequence
from dataclasses import replace

from bms_daemon.bank.joining import Joining
from bms_daemon.bank.sharing import shared_limit, shared_voltage
from bms_daemon.common.parts import build
from bms_daemon.common.state import Downtime, State, numbers, restore_each
from bms_daemon.config.strings import StringSpec
from bms_daemon.control.recovering import Recovering
from bms_daemon.messages import Cause, Command, Limit, Overview, Relay, Sample, Status
from bms_daemon.pack import Pack
from bms_daemon.protection.rules import RULES

_IGNORED = Cause.LIMIT_IGNORED


class Supervisor:
    def __init__(
        self,
        specs: Sequence[StringSpec],
        *,
        initial_soc: float | None = None,
        initial_soc_sigma: float = 0.02,
        estimating: bool = True,
    ) -> None:
        self.packs = [
            Pack(
                spec,
                initial_soc=initial_soc,
                initial_soc_sigma=initial_soc_sigma,
                estimating=estimating,
            )
            for spec in specs
        ]
        self._statuses: list[Status | None] = [None] * len(specs)
        self._charged_wh = self._discharged_wh = 0.0
        self._build(specs)

    def reload(self, specs: Sequence[StringSpec]) -> None:
        for pack, spec in zip(self.packs, specs, strict=True):
            pack.reload(spec)
        self._build(specs)

    def start_estimating(self) -> list[str]:
        packs = zip(self.packs, self.specs, strict=True)
        return [problem for pack, spec in packs for problem in pack.start_estimating(spec)]

    def _build(self, specs: Sequence[StringSpec]) -> None:
        old, first, count = dict(vars(self)).get, specs[0], len(specs)
        self.specs, self._longest_step_s = specs, first.board.timeout_s
        self._joining = build(Joining, first, old("_joining"), count=count)
        self._charge, self._discharge = (
            build(Recovering, way, old(name), full_a=count * way.max_current_a)
            for name, way in (("_charge", first.charge), ("_discharge", first.discharge))
        )

    @property
    def latched(self) -> list[str]:
        return [name for pack in self.packs for name in pack.latched]

    def start_from(self, soc: float, sigma: float) -> None:
        for pack in self.packs:
            pack.start_from(soc, sigma)

    def reset_faults(self) -> list[str]:
        """Gives the names of those that were latched."""
        names = self.latched + ["board_latch" for pack in self.packs if pack.board_is_latched]
        for pack in self.packs:
            pack.reset_faults()
        return names

    def state(self) -> State:
        energy_wh = [self._charged_wh, self._discharged_wh]
        return {"energy_wh": energy_wh, "strings": [pack.state() for pack in self.packs]}

    def restore(self, state: State, downtime: Downtime) -> list[str]:
        problems: list[str] = []

        def energy(saved: list[float]) -> None:
            self._charged_wh, self._discharged_wh = numbers(saved, 2, least=0).tolist()

        def strings(saved: list[State]) -> None:
            for pack, own in zip(self.packs, saved, strict=True):
                problems.extend(pack.restore(own, downtime))

        return restore_each(state, {"energy_wh": energy, "strings": strings}) + problems

    def step(self, index: int, sample: Sample) -> tuple[Command, Overview]:
        joining, before = self._joining, self._statuses[index]
        command, status = self.packs[index].step(
            sample,
            may_connect=joining.may_connect(index),
            stand_aside=joining.must_stand_aside(index),
        )
        self._statuses[index] = status
        if before:
            self._meter(status, min(status.time_s - before.time_s, self._longest_step_s))
        # What the strings share moves on the clock of the first that is alive.
        leader = next((s for s in self._statuses if s and not s.stale), None)
        dt_s = status.time_s - before.time_s if before and status is leader else 0.0
        joining.heard(index, sample, status, dt_s)
        overview = self._overview(index, status, dt_s)
        overview.sample = sample
        if len(self.packs) > 1:
            command = replace(
                command,
                charge_voltage_v=overview.charge_voltage_v.value,
                charge_limit_a=overview.charge_limit_a.value * bool(command.charge_limit_a),
                discharge_limit_a=overview.discharge_limit_a.value
                * bool(command.discharge_limit_a),
            )
        return command, overview

    def stale(self, index: int, silent_s: float) -> Overview:
        status = self._statuses[index] = self.packs[index].stale(silent_s)
        self._joining.silent(index, status, silent_s)
        return self._overview(index, status, 0.0)

    def _meter(self, status: Status, dt_s: float) -> None:
        energy_wh = (status.pack_v or 0.0) * (status.current_a or 0.0) * dt_s / 3600
        if energy_wh > 0:
            self._charged_wh += energy_wh
        else:
            self._discharged_wh -= energy_wh

    def _overview(self, index: int, status: Status, dt_s: float) -> Overview:
        strings = tuple(self._statuses)
        overview = Overview(
            strings=strings,
            string=index,
            status=status,
            current_a=status.current_a,
            voltage_v=status.pack_v,
            soc=None if status.stale else status.estimates.shown_soc,
            charge_voltage_v=status.charge_voltage_v,
            charge_limit_a=status.charge_limit_a,
            discharge_limit_a=status.discharge_limit_a,
            charged_wh=self._charged_wh,
            discharged_wh=self._discharged_wh,
        )
        if len(strings) > 1:
            self._combine(overview, [s for s in strings if s], dt_s)
        return overview

    def _combine(self, overview: Overview, heard: list[Status], dt_s: float) -> None:
        alive = [status for status in heard if not status.stale]
        connected = [status for status in alive if status.relays] or alive
        currents_a = [s.current_a for s in alive if s.current_a is not None]
        overview.current_a = sum(currents_a) if currents_a else None
        overview.voltage_v = _mean([status.pack_v for status in connected])
        overview.soc = _mean([status.estimates.shown_soc for status in connected])
        charging = [s for s in heard if _carries(s, Relay.CHARGE, s.charge_limit_a)]
        giving = [s for s in heard if _carries(s, Relay.DISCHARGE, s.discharge_limit_a)]
        voltages = [s.charge_voltage_v for s in charging or heard]
        voltages += [s.charge_voltage_v for s in alive if s.charge_voltage_v.cause is _IGNORED]
        overview.charge_voltage_v = shared_voltage(voltages)
        # A string that rides through a silence is taken to carry what the others do.
        usual_a = _mean([status.current_a for status in connected]) or 0.0
        charges = [(s.charge_limit_a, _or(s.current_a, usual_a)) for s in charging]
        discharges = [(s.discharge_limit_a, -_or(s.current_a, usual_a)) for s in giving]
        overview.charge_limit_a = _follow(self._charge, charges, overview.charge_limit_a, dt_s)
        overview.discharge_limit_a = _follow(
            self._discharge, discharges, overview.discharge_limit_a, dt_s
        )


def _carries(status: Status, relay: Relay, limit: Limit) -> bool:
    """A switch that is still closing, or closed only for its diode, must not limit the others."""
    stopped = limit.cause in RULES or limit.cause in (Cause.RELAY_OPEN, Cause.NOT_MATCHED)
    return relay in status.relays and not stopped


def _or(current_a: float | None, otherwise_a: float) -> float:
    return otherwise_a if current_a is None else current_a


def _follow(
    total: Recovering, strings: list[tuple[Limit, float]], otherwise: Limit, dt_s: float
) -> Limit:
    if strings:
        target = shared_limit(strings)
        total.follow(target.value, target.cause, dt_s)
    else:
        total.stop(otherwise.cause, resume_at_once=True)
    return total.limit


def _mean(values: list[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return sum(known) / len(known) if known else None
