"""Strings in parallel: which may connect, and what they can do together. Pure, like the pack."""

from collections.abc import Sequence
from dataclasses import replace

from bms_daemon.bank.joining import Joining
from bms_daemon.bank.parallel import Parallel
from bms_daemon.common.parts import build
from bms_daemon.common.state import Downtime, State, numbers, restore_each
from bms_daemon.config.strings import StringSpec
from bms_daemon.control.soc_window import Gauge
from bms_daemon.messages import Command, Overview, Relay, Sample, Status
from bms_daemon.pack import Pack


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
        self.numbers = tuple(range(1, len(specs) + 1))
        """As outputs know the strings. Saved state may give them others."""
        self._build(specs)

    def reload(self, specs: Sequence[StringSpec]) -> None:
        for pack, spec in zip(self.packs, specs, strict=True):
            pack.reload(spec)
        self._build(specs)

    def start_estimating(self) -> list[str]:
        packs = zip(self.packs, self.specs, strict=True)
        return [problem for pack, spec in packs for problem in pack.start_estimating(spec)]

    def _build(self, specs: Sequence[StringSpec]) -> None:
        old, self.specs = dict(vars(self)).get, specs
        self._joining = build(Joining, self, old("_joining"))
        self._parallel = build(Parallel, self, old("_parallel"))
        self._names = tuple(spec.name for spec in specs if spec.name)
        self._capacity_ah = sum(spec.pack.capacity_ah for spec in specs)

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
            spent=index in self._parallel.relief.spent_s,
            bank=self._gauge(),
        )
        self._statuses[index] = status
        step_s = status.time_s - before.time_s if before else 0.0
        step_s = min(step_s, self.specs[index].board.timeout_s)
        self._meter(status, step_s)
        # What the strings share moves on the clock of the first that is alive.
        leader = next((s for s in self._statuses if s and not s.stale), None)
        dt_s = step_s if status is leader else 0.0
        joining.heard(index, sample, status, dt_s)
        if len(self.packs) > 1:
            self._parallel.members[index].heard(sample, status)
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
        self._parallel.members[index].silent(status, silent_s)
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
            capacity_ah=self._capacity_ah,
            names=self._names,
            numbers=self.numbers,
        )
        if len(strings) > 1:
            self._parallel.combine(overview, dt_s)
        return overview

    def _gauge(self) -> Gauge | None:
        first = self.specs[0]
        if len(self.packs) == 1 or not (first.charge.max_soc < 1 or first.discharge.min_soc):
            return None
        due = (
            pack.needs_full_charge and member.is_alive and Relay.CHARGE in member.conducts
            for pack, member in zip(self.packs, self._parallel.members, strict=True)
        )
        return Gauge(*self._parallel.soc(), any(due) or bool(self._parallel.awaiting_charge()))
