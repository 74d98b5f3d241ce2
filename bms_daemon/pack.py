"""The pack: a state and one step. It does no I/O and reads no clock."""

import math
from collections.abc import Callable
from functools import cache, partial

from bms_daemon.common.parts import build
from bms_daemon.common.state import Downtime, State, numbers, restore_each
from bms_daemon.config.schema import Config
from bms_daemon.config.strings import StringSpec, strings_of
from bms_daemon.control.all_at_once import AllAtOnceBalancer
from bms_daemon.control.backup import Backup
from bms_daemon.control.balancing import Balancer
from bms_daemon.control.charge_request import ChargeRequest
from bms_daemon.control.charge_voltage import ChargeVoltage
from bms_daemon.control.limits import Allowed, Limits, Stress
from bms_daemon.control.own_limits import UNSTATED, cap, capped_voltage
from bms_daemon.control.pace import Pace, Tick
from bms_daemon.control.silence import Silence
from bms_daemon.control.soc_window import Gauge, SocWindow
from bms_daemon.control.stages import ChargeStages
from bms_daemon.estimates import Estimates
from bms_daemon.estimators.waiting import Waiting
from bms_daemon.estimators.warm_up import ESTIMATORS
from bms_daemon.messages import BoardFault, Cause, Command, Event, Limit, Relay, Sample, Status
from bms_daemon.protection.contactors import Contactors
from bms_daemon.protection.faults import FaultTable
from bms_daemon.protection.heat import Heat
from bms_daemon.protection.holds import Hold
from bms_daemon.protection.plausibility import Screen
from bms_daemon.protection.readings import Finding, Findings, Readings
from bms_daemon.protection.rule import BLEEDING, Urgency
from bms_daemon.protection.rules import FaultName
from bms_daemon.protection.unmeasured import UnmeasuredCurrent

_BALANCERS: dict[str, Callable[..., Balancer | AllAtOnceBalancer]] = {
    "per_cell": Balancer,
    "all_at_once": AllAtOnceBalancer,
}


@cache  # testing a flag is slow
def _is_latched(faults: BoardFault) -> bool:
    return BoardFault.LATCHED in faults


class Pack:
    """Making one compiles every kernel, so that no step ever waits for the compiler.

    With `estimating` false it does not, and protects under cautious limits until told to start.
    """

    def __init__(
        self,
        config: Config | StringSpec,
        *,
        initial_soc: float | None = None,
        initial_soc_sigma: float = 0.02,
        estimating: bool = True,
    ) -> None:
        spec = strings_of(config)[0] if isinstance(config, Config) else config
        self._estimators_kind = ESTIMATORS[spec.pack.traits.store] if estimating else Waiting
        build(self._estimators_kind, spec).warm_up()
        self.reload(spec)
        self._time_s: float | None = None
        self._estimates = Estimates()
        self._estimators_found: Findings = {}
        self._releasing = self.board_is_latched = False
        self._heard: Status | None = None
        self._own = UNSTATED
        if initial_soc is not None:
            self.start_from(initial_soc, initial_soc_sigma)

    def reload(self, spec: StringSpec) -> None:
        """Build every part from the settings, and from the state of the part that it replaces."""
        old, traits = dict(vars(self)).get, spec.pack.traits
        self._timeout_s = spec.board.timeout_s
        self._screen = build(Screen, spec, old("_screen"))
        self._unmeasured = build(UnmeasuredCurrent, spec, old("_unmeasured"))
        self._heat = build(Heat, spec, old("_heat"))
        self._faults = build(FaultTable, spec, old("_faults"))
        self._contactors = build(Contactors, spec, old("_contactors"))
        self._estimators = build(self._estimators_kind, spec, old("_estimators"))
        self._pace = build(Pace, spec, old("_pace"))
        self._stages = build(ChargeStages, spec, old("_stages"))
        self._limits = build(Limits, spec, old("_limits"))
        self._voltage = build(ChargeVoltage, spec, old("_voltage"))
        self._request = build(ChargeRequest, spec, old("_request"))
        self._window = build(SocWindow, spec, old("_window"))
        self._silence = build(Silence, spec, old("_silence"))
        self._balancer = build(_BALANCERS[traits.balances], spec, old("_balancer"))
        self._backup = build(Backup, spec, old("_backup")) if spec.relays.backup else None

    def start_estimating(self, spec: StringSpec) -> list[str]:
        """Once the kernels are ready. Gives the parts of the saved state that were unusable."""
        waiting, self._estimators_kind = self._estimators, ESTIMATORS[spec.pack.traits.store]
        if not isinstance(waiting, Waiting):
            return []
        self._estimators = build(self._estimators_kind, spec)
        self._pace.disturb()
        return waiting.hand_over(self._estimators)

    def step(
        self,
        sample: Sample,
        *,
        may_connect: bool = True,
        stand_aside: bool = False,
        spent: bool = False,
        bank: Gauge | None = None,
    ) -> tuple[Command, Status]:
        """With `may_connect` false, no switch that is open closes: other strings do not match.

        With `stand_aside`, its switches open, so that another string can take the load, and if
        `spent`, only the load's does. The SOC of a `bank` counts for the ceiling and the floor.
        """
        # Check
        self.board_is_latched = _is_latched(sample.board_faults)
        dt_s, watched_s, events = self._advance(sample)
        readings, findings = self._screen.apply(sample, watched_s)
        findings |= self._unmeasured.inspect(readings, sample.charge_as)
        findings |= self._heat.inspect(readings)
        findings |= self._contactors.inspect(sample, readings)
        if self._backup:
            findings |= self._backup.inspect(readings)
        # Estimate
        is_held = not (events or findings) and self._pace.holds(sample, readings, dt_s)
        if earlier := self._pace.due(at_once=not is_held):
            events += self._estimate(earlier)
            events += self._control(earlier.sample, earlier.readings, bank)
        if not is_held:
            events += self._estimate(Tick(sample, readings, dt_s))
        # Protect
        events += self._faults.update(readings, findings | self._estimators_found)
        wishes = self._wishes(sample, readings, may_connect, stand_aside, spent)
        events += self._contactors.step(sample, readings, wishes)
        # Control
        self._estimators.sweep(sample, self._may_bleed(sample))
        if is_eventful := not is_held or bool(events or wishes):
            events += self._control(sample, readings, bank)
        status = self._status(readings, self._contactors.commanded, self._limited, events)
        if is_eventful or earlier:
            self._pace.note(sample, readings, status, is_free=not (wishes or self._backup))
        status.alarms, self._heard = sample.alarms, status
        return self._command(status), status

    def stale(self, silent_s: float) -> Status:
        """Tell the pack that no sample has come. There is no command: the board's timeout acts."""
        readings = Readings(self._time_s or 0.0, 0.0)
        self._unmeasured.forget()
        self._pace.disturb()
        unheard = self._silence.allows(self._heard, silent_s)
        events = self._faults.trip_stale(readings.time_s, unheard.finding)
        events += self._contactors.lose_contact(readings.time_s)
        self._balancer.step(readings, False, False, self._estimates)
        self._limits.lose_contact(FaultName.STALE_DATA)
        voltage = self._capped(self._voltage.in_silence(self._heard))
        allowed = Allowed(voltage, unheard.charge_a, unheard.discharge_a)
        return self._status(readings, unheard.relays, allowed, events)

    @property
    def latched(self) -> list[str]:
        return [fault.name for fault in self._faults.active if fault.level == "latched"]

    @property
    def needs_full_charge(self) -> bool:
        return self._window.needs_full_charge

    def reset_faults(self) -> None:
        """Unlatch. Each fault then releases as usual, once its cause has gone."""
        self._faults.unlatch()
        self._screen.forget()
        self._releasing = True

    def start_from(self, soc: float, sigma: float) -> None:
        self._estimators.start_from(soc, sigma)
        self._pace.disturb()

    def state(self) -> State:
        own = {"latched": self._faults.state(), "since_full_s": self._window.state()}
        return self._estimators.state() | own

    def restore(self, state: State, downtime: Downtime) -> list[str]:
        """Before the first step. Gives the parts that were unusable, and so start afresh."""

        def lengthen(unwatched_s: list[float]) -> None:
            nonlocal downtime
            downtime = Downtime(*(numbers(unwatched_s, 2, least=0) + downtime).tolist())

        problems = restore_each(state, {"latched": self._faults.restore, "unwatched_s": lengthen})
        since_full = partial(self._window.restore, downtime_s=downtime.total_s)
        problems += restore_each(state, {"since_full_s": since_full})
        return problems + self._estimators.restore(state, downtime)

    def _advance(self, sample: Sample) -> tuple[float, float, list[Event]]:
        """The time since the last sample, and how much of it control may count as watched."""
        dt_s = 0.0 if self._time_s is None else sample.time_s - self._time_s
        if not 0 <= dt_s < math.inf:
            raise ValueError(f"time went from {self._time_s} s to {sample.time_s} s")
        self._time_s = sample.time_s
        if dt_s <= self._timeout_s or sample.driven is None:
            return dt_s, dt_s, []
        gap = Event(sample.time_s, "gap", "samples", f"none for {dt_s:.0f} s")
        return dt_s, self._timeout_s, [gap]

    def _estimate(self, tick: Tick) -> list[Event]:
        staged = self._stages.step(tick.readings)
        self._estimates, found, events = self._estimators.step(*tick, self._stages.found_full)
        if failed := self._estimates.failed:
            found = found | {FaultName.ESTIMATOR_FAILED: Finding(failed)}
        self._estimators_found = found
        return staged + events

    def _may_bleed(self, sample: Sample) -> bool:
        return sample.ignition and not self._faults.doubted & BLEEDING

    def _control(self, sample: Sample, readings: Readings, bank: Gauge | None) -> list[Event]:
        may_bleed = self._may_bleed(sample)
        self._balancer.step(readings, bool(sample.balancing), may_bleed, self._estimates)
        self._request.step(readings)
        events = self._window.step(readings, self._stages.stage, self._estimates, bank)
        if self._window.needs_full_charge:
            events += self._stages.leave_float(readings)
        self._limited = self._allowed(sample, readings)
        return events

    def _wishes(
        self, sample: Sample, readings: Readings, may_connect: bool, stand_aside: bool, spent: bool
    ) -> list[Hold]:
        """The weightiest first."""
        faults, contactors = self._faults, self._contactors
        wishes = [*faults.trips]
        if stand_aside or not may_connect:
            paths = Relay.CHARGE | Relay.DISCHARGE
            wishes += [Hold(relay, Cause.NOT_MATCHED, opens=stand_aside) for relay in paths]
        if self._backup:
            switches = contactors.commanded, contactors.closed
            trips = faults.active, faults.backup_trips
            wishes += self._backup.holds(sample, readings, *switches, *trips)
        wishes += faults.doubts
        if spent:
            wishes.append(Hold(Relay.DISCHARGE, Cause.SPENT, urgency=Urgency.IF_FLOWING))
        return wishes

    def _allowed(self, sample: Sample, readings: Readings) -> Allowed:
        limits, contactors, heat = self._limits, self._contactors, self._heat
        own = self._own = sample.own_limits or UNSTATED
        if cause := contactors.stopped_by(Relay.CHARGE):
            limits.stop_charge(cause)
        else:
            caps = cap(own.charge_a), self._window.charge_cap
            stress = Stress(heat.charge_share, contactors.diode_limit_a(Relay.CHARGE), caps)
            limits.limit_charge(readings, self._estimates.anode_limit_a, stress)
        if cause := contactors.stopped_by(Relay.DISCHARGE):
            limits.stop_discharge(cause)
        else:
            caps = cap(own.discharge_a), self._window.discharge_cap
            stress = Stress(heat.discharge_share, contactors.diode_limit_a(Relay.DISCHARGE), caps)
            limits.limit_discharge(readings, stress)
        self._voltage.follow(readings, self._stages.stage, self._stages.target_v)
        if sample.driven is not None:  # a log cannot obey
            is_blocked = contactors.blocks(Relay.CHARGE, sample.driven)
            self._voltage.enforce(
                readings, limits.charge_a.value, is_blocked, heat.charge_share > 0
            )
        allowed = Allowed(self._capped(self._voltage.limit), limits.charge_a, limits.discharge_a)
        return self._backup.limits(allowed, contactors.closed) if self._backup else allowed

    def _capped(self, voltage: Limit) -> Limit:
        return capped_voltage(voltage, self._own, self._voltage.least_v)

    def _status(
        self, readings: Readings, relays: Relay, allowed: Allowed, events: list[Event]
    ) -> Status:
        return Status(
            time_s=readings.time_s,
            current_a=None if math.isnan(readings.current_a) else readings.current_a,
            pack_v=None if math.isnan(readings.pack_v) else readings.pack_v,
            cells_v=readings.cells_v,
            groups_v=readings.groups_v,
            backup_v=None if math.isnan(readings.backup_v) else readings.backup_v,
            temperatures_c=readings.temperatures_c,
            estimates=self._estimates,
            stage=self._stages.stage,
            charge_voltage_v=allowed.charge_voltage_v,
            charge_limit_a=allowed.charge_a,
            discharge_limit_a=allowed.discharge_a,
            relays=relays,
            balancing=self._balancer.cells,
            faults=self._faults.active,
            events=events,
            wants_charge=self._request.active or self._own.wants_charge,
        )

    def _command(self, status: Status) -> Command:
        release, self._releasing = self._releasing, False
        return Command(
            relays=status.relays,
            balancing=status.balancing,
            charge_voltage_v=status.charge_voltage_v.value,
            charge_limit_a=status.charge_limit_a.value,
            discharge_limit_a=status.discharge_limit_a.value,
            excitation_hz=self._estimators.excitation_hz,
            latched=self._faults.latched_relays,
            release=release,
        )
