"""One health status. Each step only accumulates; the status is made anew once a minute."""

import math
from dataclasses import dataclass, replace
from statistics import median

from bms_daemon.common.parts import build
from bms_daemon.common.state import State
from bms_daemon.estimates import Estimates
from bms_daemon.estimators.ageing import capacity, odd_cells
from bms_daemon.estimators.ageing.baseline import Baseline, condition
from bms_daemon.estimators.ageing.electrolyte import OVER_DISCHARGED_V, Electrolyte
from bms_daemon.estimators.ageing.leaks import Leaks
from bms_daemon.estimators.ageing.rest import Rest, RestWatcher
from bms_daemon.estimators.ageing.running import DAY_S, StorageLoss
from bms_daemon.estimators.kernel import Floats
from bms_daemon.health import Health, Impedance, Source
from bms_daemon.protection.readings import Finding, Findings, Readings
from bms_daemon.protection.rules import FaultName
from bms_daemon.settings.ageing import Ageing, shipped_storage_law
from bms_daemon.settings.control import Charge
from bms_daemon.settings.impedance import Impedance as Sweeps
from bms_daemon.settings.pack import Pack
from bms_daemon.settings.sensors import Sensors
from bms_daemon.settings.soc import Soc

STATE_VERSION = 1
PERIOD_S = 60.0
REST_HOLDS_S = 90 * DAY_S
"""An older rest no longer speaks for the capacity."""
LEAST_SPREAD = 0.02
"""Of |Z|. The growth of a narrower spread would be mostly noise."""


@dataclass(eq=False)
class HealthMonitor:
    pack: Pack
    ageing: Ageing
    impedance: Sweeps
    charge: Charge
    soc: Soc
    sensors: Sensors

    def __post_init__(self) -> None:
        settings, sweep = self.ageing, self.impedance
        law = settings.storage or shipped_storage_law(self.pack.chemistry)
        self._storage = StorageLoss(law, 1 - (settings.initial_soh or 1)) if law else None
        self._electrolyte = build(Electrolyte, self) if self.pack.traits.has_acid else None
        self._watcher, self._leaks = build(RestWatcher, self), build(Leaks, self)
        learning_s = settings.baseline_days * DAY_S
        corrections = [list(row.model_dump().values()) for row in sweep.calibration]
        rig = repr([sorted(sweep.frequencies_hz), corrections, self.sensors.lock_in.model_dump()])
        self._baselines = {
            "spread": Baseline(learning_s, rig),
            "least": Baseline(learning_s, rig),
            "factor": Baseline(learning_s, (self.pack.cell or "").rpartition("/")[2]),
        }
        self._rests: list[Rest] = []
        """The last two."""
        self._cycles = self._rest_cycles = self._rest_age_s = self._waited_s = 0.0
        self._cycle_as = 2 * 3600 * self.pack.capacity_ah
        self._health: Health | None = None
        self.findings: Findings = {}
        self.sweep_problem = ""

    def step(
        self,
        readings: Readings,
        dt_s: float,
        cells_v: Floats,
        temperature_c: float,
        estimates: Estimates,
        *,
        full: bool,
        bled_as: Floats | None,
    ) -> Health:
        charge = self.charge
        compensation_v = charge.compensation_v_per_c * (temperature_c - 25)
        if bled_as is not None:
            self._watcher.spoil()
        self._leaks.step(dt_s, bled_as, full, estimates)
        charge_v = charge.absorption_v + compensation_v
        if rest := self._watcher.step(readings, dt_s, cells_v, temperature_c, charge_v):
            self._rests = [*self._rests[-1:], rest]
            self._rest_cycles, self._rest_age_s, self._health = self._cycles, 0.0, None
        if self._electrolyte:
            self._electrolyte.step(readings, compensation_v, full)
        if not math.isnan(readings.current_a):
            self._cycles += abs(readings.current_a) * readings.dt_s / self._cycle_as
        self._waited_s += dt_s
        if self._health is None or self._waited_s >= PERIOD_S:
            self._advance(temperature_c, estimates)
            self._health = self._report(estimates)
            self.findings = _findings(self._health)
        return self._health

    def weigh(self, sweep: Impedance, current_a: float) -> Impedance:
        """Hold a new sweep against those of the new battery."""
        if sweep.soc is None or sweep.temperature_c is None:
            return sweep
        if sweep.spread_ohm is None or sweep.least_ohm is None:
            return sweep
        step_a = self.impedance.load_step_a
        key = condition(
            sweep.temperature_c, sweep.soc, (current_a > step_a) - (current_a < -step_a)
        )
        self._baselines["least"].compare(key, sweep.least_ohm)
        floor_ohm = LEAST_SPREAD * sweep.least_ohm
        growth = self._baselines["spread"].compare(key, sweep.spread_ohm, floor_ohm)
        return replace(sweep, spread_growth=growth)

    def state(self) -> State:
        """What must outlive a restart, as plain JSON values."""
        return {
            "version": STATE_VERSION,
            "storage": self._storage and self._storage.state(),
            "electrolyte": self._electrolyte and self._electrolyte.state(),
            "baselines": {name: baseline.state() for name, baseline in self._baselines.items()},
            "leaks": self._leaks.state(),
            "rests": [rest._asdict() for rest in self._rests],
            "rest_age_s": self._rest_age_s,
            "rest_cycles": self._rest_cycles,
            "cycles": self._cycles,
            "waited_s": self._waited_s,
        }

    def restore(self, state: State, downtime_s: float) -> None:
        """A ValueError, with nothing changed, if `state` is damaged or of another version."""
        try:
            if state["version"] != STATE_VERSION:
                raise ValueError(f"its version is {state['version']!r}")
            for monitor in (replace(self), self):  # a trial first
                monitor._load(state, max(0.0, downtime_s))
        except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
            raise ValueError(f"the saved health cannot be used: {error!r}") from error

    def _load(self, state: State, downtime_s: float) -> None:
        if self._storage and state["storage"]:
            self._storage.restore(state["storage"], downtime_s)
        if self._electrolyte and state["electrolyte"]:
            self._electrolyte.restore(state["electrolyte"])
        for name, baseline in self._baselines.items():
            baseline.restore(state["baselines"][name])
        self._leaks.restore(state["leaks"], downtime_s)
        rests = [Rest(**rest) for rest in state["rests"]]
        self._rests = [rest for rest in rests if len(rest.start_v) == self.pack.cells]
        self._rest_age_s = state["rest_age_s"] + downtime_s
        self._cycles, self._rest_cycles = float(state["cycles"]), float(state["rest_cycles"])
        self._waited_s = float(state["waited_s"])
        self._report(Estimates())
        self._health = None

    def _advance(self, temperature_c: float, estimates: Estimates) -> None:
        dt_s, self._waited_s = self._waited_s, 0.0
        self._rest_age_s += dt_s
        if self._storage:
            soc = math.nan if estimates.soc is None else estimates.soc
            self._storage.advance(dt_s, temperature_c, soc)
        for baseline in self._baselines.values():
            baseline.advance(dt_s)
        factors = estimates.cells_resistance_factor
        if factors and math.isfinite(sum(factors) + temperature_c):
            self._baselines["factor"].compare(condition(temperature_c), sum(factors) / len(factors))

    def _report(self, estimates: Estimates) -> Health:
        settings, storage, electrolyte = self.ageing, self._storage, self._electrolyte
        notes = [self.sweep_problem] if self.sweep_problem else []
        if storage:
            notes += storage.notes()
            if self.sensors.temperature.kind == "none":
                notes.append("with no temperature sensor, the storage loss is that of 25 °C")
        sources = self._sources(estimates, notes)
        soh, sigma = capacity.combined(sources) if sources else (None, None)
        slopes = self._rests[-1].slopes_v_per_decade if self._rests else []
        growths = (self._baselines[name].growth for name in ("least", "factor"))
        before = self._health.odd_cells if self._health else ()
        return Health(
            soh=soh,
            soh_sigma=sigma,
            sources=tuple(sources),
            resistance_growth=next((growth for growth in growths if growth is not None), None),
            storage_loss=storage.loss if storage and storage.known else None,
            slope_v_per_decade=median(slopes) if slopes else None,
            cells_slope_v_per_decade=tuple(slopes),
            specific_gravity=electrolyte.specific_gravity if electrolyte else None,
            over_discharged=electrolyte.over_discharged if electrolyte else False,
            odd_cells=(
                *odd_cells.by_use(estimates, settings, before),
                *odd_cells.by_rest(self._rests, settings),
                *self._leaks.odd_cells,
            ),
            notes=tuple(notes),
        )

    def _sources(self, estimates: Estimates, notes: list[str]) -> list[Source]:
        settings, storage = self.ageing, self._storage
        counted = capacity.counted(estimates, self.pack.capacity_ah)
        sources = [counted] if counted else []
        if self._rests and settings.relaxation.lines and self._rest_age_s < REST_HOLDS_S:
            cycles = self._cycles - self._rest_cycles
            found = capacity.from_rest(self._rests[-1], settings.relaxation.lines, cycles)
            if isinstance(found, Source):
                sources.append(found)
            else:
                notes.append(f"the slope gives no capacity: no line covers {found}")
        # The law knows nothing of cycling or of this very pack, so it yields to any measurement.
        if not sources and storage and storage.known and settings.initial_soh is not None:
            return [
                capacity.from_storage(
                    settings.initial_soh, storage.loss, storage.law.error, self._cycles
                )
            ]
        return sources


def _findings(health: Health) -> Findings:
    findings = {}
    if odd := health.odd_cells:
        more = f", and {len(odd) - 3} more" if len(odd) > 3 else ""
        findings[FaultName.ODD_CELL] = Finding(
            "; ".join(o.text for o in odd[:3]) + more, odd[0].cell
        )
    if health.over_discharged:
        findings[FaultName.OVER_DISCHARGED] = Finding(
            f"below {OVER_DISCHARGED_V} V a cell at light load"
        )
    return findings
