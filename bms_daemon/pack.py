"""The pack: a state and one step. It does no I/O and reads no clock."""

import math

from bms_daemon.cells.cell import Cell
from bms_daemon.config.load import cell_of
from bms_daemon.config.schema import Config
from bms_daemon.control.all_at_once import AllAtOnceBalancer
from bms_daemon.control.backup import Backup
from bms_daemon.control.balancing import Balancer
from bms_daemon.control.contactors import Contactors, Holds
from bms_daemon.control.faults import FaultTable
from bms_daemon.control.limits import Limits
from bms_daemon.control.plausibility import Screen
from bms_daemon.control.rules import DRAINS
from bms_daemon.control.stages import ChargeStages
from bms_daemon.control.unmeasured import UnmeasuredCurrent
from bms_daemon.estimates import Estimates
from bms_daemon.estimators.bank import Estimators
from bms_daemon.estimators.capacitor import CapacitorEstimators
from bms_daemon.estimators.warm_up import warm_up
from bms_daemon.messages import Command, Event, Relay, Sample, Status
from bms_daemon.readings import Finding, Readings
from bms_daemon.state import Downtime, State, restore_each


class Pack:
    """Making one compiles every kernel, so that no step ever waits for the compiler."""

    def __init__(
        self, config: Config, *, initial_soc: float | None = None, initial_soc_sigma: float = 0.02
    ) -> None:
        self._estimators: Estimators | CapacitorEstimators
        self._balancer: Balancer | AllAtOnceBalancer
        if config.pack.chemistry == "lic":
            self._estimators = CapacitorEstimators(config)
            self._balancer = AllAtOnceBalancer(config)
            self.resistance_ohm = self._estimators.resistance_ohm
            step_ohm = self._estimators.step_resistance_ohm
        else:
            cell = cell_of(config)
            warm_up(config, cell)
            self._estimators, self._balancer = Estimators(config, cell), Balancer(config)
            self.resistance_ohm = step_ohm = cell.resistance_ohm_ah / cell.capacity_ah
        self._timeout_s = config.board.timeout_s
        self._screen = Screen(config)
        self._unmeasured = UnmeasuredCurrent(config, self.resistance_ohm)
        self._stages = ChargeStages(config)
        self._faults = FaultTable(config.faults)
        self._contactors = Contactors(config)
        self._limits = Limits(config, step_ohm)
        self._backup = Backup(config) if config.relays.backup else None
        self._time_s: float | None = None
        self._estimates = Estimates()
        if initial_soc is not None:
            self.start_from(initial_soc, initial_soc_sigma)

    @property
    def latched(self) -> list[str]:
        return [fault.name for fault in self._faults.active if fault.level == "latched"]

    def start_from(self, soc: float, sigma: float) -> None:
        self._estimators.start_from(soc, sigma)

    def step(
        self, sample: Sample, *, may_connect: bool = True, stand_aside: bool = False
    ) -> tuple[Command, Status]:
        """With `may_connect` false, no relay that is open closes: other strings do not match.

        With `stand_aside`, its relays open, so that another string can take the load.
        """
        events: list[Event] = []
        # Check
        dt_s, watched_s = self._advance(sample, events)
        readings = self._screen.apply(sample, watched_s)
        self._unmeasured.inspect(readings, sample.charge_as)
        self._contactors.inspect(sample, readings)
        # Estimate
        full = self._stages.step(readings, events)
        self._estimates = self._estimators.step(sample, readings, dt_s, full, events)
        if self._estimates.failed:
            readings.findings["estimator_failed"] = Finding(self._estimates.failed)
        # Protect
        if self._backup:
            self._backup.inspect(readings)
        self._faults.update(readings, events)
        holds = self._faults.holds()
        if not may_connect:
            holds.wait |= {Relay.CHARGE: "not_matched", Relay.DISCHARGE: "not_matched"}
        if stand_aside:
            holds.open = dict.fromkeys((Relay.CHARGE, Relay.DISCHARGE), "not_matched") | holds.open
        if self._backup:
            self._backup.arbitrate(sample, readings, self._contactors, holds, self._faults.active)
        self._contactors.step(sample, holds, events)
        # Decide
        may_drain = sample.ignition and not self._faults.doubted & DRAINS
        self._balancer.step(readings, bool(sample.balancing), may_drain, self._estimates)
        self._estimators.sweep(sample, may_drain)
        self._set_limits(readings, holds)
        status = self._status(readings, events)
        command = Command(
            relays=status.relays,
            balancing=status.balancing,
            charge_voltage_v=status.charge_voltage_v.value,
            charge_limit_a=status.charge_limit_a.value,
            discharge_limit_a=status.discharge_limit_a.value,
            excitation_hz=self._estimators.excitation_hz,
        )
        return command, status

    def stale(self, silent_s: float) -> Status:
        """Tell the pack that no sample has come. There is no command: the board's deadline acts."""
        events: list[Event] = []
        readings = Readings(self._time_s or 0.0, 0.0)
        self._unmeasured.forget()
        self._faults.trip_stale(readings.time_s, silent_s, events)
        self._contactors.lose_contact(readings.time_s, events)
        self._balancer.step(readings, False, False, self._estimates)
        self._limits.lose_contact("stale_data")
        return self._status(readings, events)

    def reset_faults(self) -> None:
        """Unlatch. Each fault then releases as usual, once its cause has gone."""
        self._faults.unlatch()

    def state(self) -> State:
        return {"latched": self._faults.state(), **self._estimators.state()}

    def restore(self, state: State, downtime: Downtime) -> list[str]:
        """Before the first step. Gives the parts that were unusable, and so start afresh."""
        problems = restore_each(state, {"latched": self._faults.restore})
        return problems + self._estimators.restore(state, downtime)

    def reconfigure(self, config: Config, cell: Cell | None) -> None:
        """New levels and settings for the same pack and wiring; `cell` if that has changed."""
        self._estimators.reconfigure(config, cell)
        control = self._screen, self._stages, self._faults, self._contactors, self._limits
        for part in (*control, self._unmeasured, self._balancer, self._backup):
            if part:
                part.reconfigure(config)

    def _advance(self, sample: Sample, events: list[Event]) -> tuple[float, float]:
        """The time since the last sample, and how much of it control may count as watched."""
        dt_s = 0.0 if self._time_s is None else sample.time_s - self._time_s
        if not 0 <= dt_s < math.inf:
            raise ValueError(f"time went from {self._time_s} s to {sample.time_s} s")
        self._time_s = sample.time_s
        if dt_s <= self._timeout_s or sample.driven is None:
            return dt_s, dt_s
        events.append(Event(sample.time_s, "gap", "samples", f"none for {dt_s:.0f} s"))
        return dt_s, self._timeout_s

    def _set_limits(self, readings: Readings, holds: Holds) -> None:
        limits, closed = self._limits, self._contactors.closed
        limits.limit_voltage(readings, self._stages.stage, self._stages.target_v)
        if Relay.CHARGE in closed:
            limits.limit_charge(readings, self._estimates.anode_limit_a)
        else:
            limits.stop_charge(holds.cause(Relay.CHARGE))
        if Relay.DISCHARGE in closed:
            limits.limit_discharge(readings)
        else:
            limits.stop_discharge(holds.cause(Relay.DISCHARGE))

    def _status(self, readings: Readings, events: list[Event]) -> Status:
        status = Status(
            time_s=readings.time_s,
            current_a=None if math.isnan(readings.current_a) else readings.current_a,
            pack_v=None if math.isnan(readings.pack_v) else readings.pack_v,
            cells_v=readings.cells_v,
            groups_v=readings.groups_v,
            backup_v=None if math.isnan(readings.backup_v) else readings.backup_v,
            temperatures_c=readings.temperatures_c,
            estimates=self._estimates,
            stage=self._stages.stage,
            charge_voltage_v=self._limits.charge_voltage_v,
            charge_limit_a=self._limits.charge_a,
            discharge_limit_a=self._limits.discharge_a,
            relays=self._contactors.relays,
            balancing=self._balancer.cells,
            faults=self._faults.active,
            events=events,
        )
        if self._backup:
            self._backup.apply_limits(status, self._contactors.closed)
        return status
