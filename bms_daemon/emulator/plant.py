"""The wiring around the battery: relays, precharge, bleed resistors, a charger and a load.

charger ── charge relay ─────────────┬── battery
load ──┬── discharge relay ──────────┤
       └── precharge relay, resistor ┘

With one port, charger and load share a DC link, behind a main contactor or two one-way switches.
"""

import math
from collections import deque

from bms_daemon.config.schema import Config
from bms_daemon.emulator.battery import Battery, CircuitBattery
from bms_daemon.emulator.capacitor import Backup, CapacitorBattery
from bms_daemon.emulator.flow import Source, Ways, flow_a
from bms_daemon.emulator.scenario import Role, Scenario, Start, Step
from bms_daemon.messages import Command, Relay

PRECHARGE_OHM_PER_V = 0.6
PRECHARGE_TIME_CONSTANT_S = 0.4
LOAD_SIDE_DECAY_S = 3.0
SHORT_OHM = 0.02
DIODE_V = 0.8


class Plant:
    """Its public attributes are the truth, which sensors blur and tests judge."""

    def __init__(self, config: Config, scenario: Scenario, battery: Battery | None = None) -> None:
        self._config, self._lag_s = config, scenario.start.lag_s
        self._one_bleed_switch = config.pack.traits.balances == "all_at_once"
        self._steps = scenario.steps()
        self._next = next(self._steps, None)
        self.time_s = 0.0
        self.conditions = Step()
        self.reset_due = False
        """The scenario has asked for a board reset; whoever does it clears this."""
        start_c = self._take_steps()
        self.battery: Battery = battery or new_battery(config, scenario.start)
        self.backup = Backup(config) if config.relays.backup else None
        self.battery.temperature_c = self.conditions.ambient_c if start_c is None else start_c
        # A path with no relay is wired straight through.
        both = Relay.CHARGE | Relay.DISCHARGE
        self._wired = Relay(sum(way for way in both if not config.relays.can_stop(way)))
        self._wiring = config.relays.wiring
        self._feeder = Relay.MAIN if config.relays.main else Relay.DISCHARGE
        self._precharge_ohm = PRECHARGE_OHM_PER_V * self.pack_v
        self._sent: deque[tuple[float, Command]] = deque([(-math.inf, Command())])
        self.closed = Relay.NONE
        self.current_a = self.charge_as = self.load_v = 0.0
        self.worst_inrush_v = 0.0
        """The most voltage that the discharge relay has closed across."""
        self.diode_w = 0.0
        """The heat in the body diode of a one-way switch."""
        self.is_asked_for_charge = False

    @property
    def pack_v(self) -> float:
        return sum(self.battery.cells_v) / self._config.pack.parallel

    @property
    def ways(self) -> Ways:
        if self.conditions.unplugged:
            return Ways(False, False, True)
        charger = Relay.MAIN if self._feeder is Relay.MAIN else Relay.CHARGE
        return Ways(charger in self.closed, self._feeder in self.closed, self._wiring != "separate")

    @property
    def equipment(self) -> Step:
        now = self.conditions
        if not self.is_asked_for_charge:
            return now
        return now.model_copy(update={"charger_a": now.charger_a + now.grid_a})

    def step(self, outputs: Command, dt_s: float) -> None:
        """Run for `dt_s` under what the board is driving."""
        limits = self.switch(outputs)
        source = Source(self.pack_v, self.current_a, self.battery.resistance_ohm)
        current_a = flow_a(self.equipment, limits, source, self.ways)
        if self.backup:
            current_a += self.backup.step(self.conditions, limits, self.closed, source, dt_s)
        self.carry(current_a, outputs.balancing, dt_s)

    def switch(self, outputs: Command) -> Command:
        """Move the contacts. Gives the limits as charger and load know them, one lag late."""
        now, closed = self.conditions, outputs.relays | self._wired
        if now.welded or now.stuck_open:
            closed = (closed | _relays(now.welded)) & ~_relays(now.stuck_open)
        if self._feeder in closed and self._feeder not in self.closed:
            self.worst_inrush_v = max(self.worst_inrush_v, self.pack_v - self.load_v)
        self.closed, sent = closed, self._sent
        sent.append((self.time_s, outputs))
        while len(sent) > 1 and sent[1][0] <= self.time_s - self._lag_s + 1e-9:
            sent.popleft()
        return sent[0][1]

    def carry(self, current_a: float, balancing: int, dt_s: float) -> None:
        now, battery = self.conditions, self.battery
        self.current_a = current_a - self._load_side_a(
            self.pack_v, dt_s, current_a > 0 and self._wiring == "one-way"
        )
        if self._wiring == "one-way":
            other = Relay.DISCHARGE if self.current_a > 0 else Relay.CHARGE
            self.diode_w = DIODE_V * abs(self.current_a) * (other not in self.closed)
        self.charge_as += self.current_a * dt_s
        if self._one_bleed_switch:  # it is fed by the ignition
            balancing = -1 if balancing and now.ignition else 0
        bleed_ohm = self._config.balancing.resistor_ohm
        bleed_a = [
            (balancing >> index & 1) * voltage_v / bleed_ohm
            for index, voltage_v in enumerate(battery.cells_v)
        ]
        for number, leak_a in now.cell_leak_a.items():
            bleed_a[int(number) - 1] += leak_a
        battery.step(self.current_a, bleed_a, now.ambient_c, dt_s)
        self.time_s += dt_s
        if (battery_c := self._take_steps()) is not None:
            battery.temperature_c = battery_c

    def apply(self, step: Step) -> None:
        """Change the conditions now, as a scenario's step would."""
        self._merge(step)
        if step.battery_c is not None:
            self.battery.temperature_c = step.battery_c

    def _merge(self, step: Step) -> None:
        changes = {key: getattr(step, key) for key in step.model_fields_set}
        self.conditions = self.conditions.model_copy(update=changes)
        self.reset_due |= step.reset

    def _take_steps(self) -> float | None:
        """Apply the steps that are due. Gives the battery temperature that they set, if any."""
        battery_c = None
        while self._next and self._next[0] <= self.time_s + 1e-9:
            step = self._next[1]
            self._merge(step)
            battery_c = battery_c if step.battery_c is None else step.battery_c
            self._next = next(self._steps, None)
        return battery_c

    def _load_side_a(self, pack_v: float, dt_s: float, through_diode: bool) -> float:
        """Update the load's input capacitor. Gives the current into it, or into a short."""
        shorted = self.conditions.load_short
        if self._feeder in self.closed or (through_diode and not shorted):
            if not shorted:
                self.load_v = pack_v
                return 0.0
            resistance_ohm = self.battery.resistance_ohm
            short_a = (pack_v - self.current_a * resistance_ohm) / (SHORT_OHM + resistance_ohm)
            self.load_v = short_a * SHORT_OHM
            return short_a
        now = self.conditions
        fed = self._wiring != "separate" and now.charger_a > now.load_a + now.standing_load_a
        if fed and not shorted:  # the charger holds the link at its voltage
            self.load_v = max(self._sent[0][1].charge_voltage_v, pack_v)
            return 0.0
        if Relay.PRECHARGE in self.closed:
            end_v = self._precharged_v(pack_v)
            gap_v = (end_v - self.load_v) * math.exp(-dt_s / PRECHARGE_TIME_CONSTANT_S)
            self.load_v = 0.0 if shorted else end_v - gap_v
            return (pack_v - self.load_v) / self._precharge_ohm
        self.load_v *= 0.0 if shorted else math.exp(-dt_s / LOAD_SIDE_DECAY_S)
        return 0.0

    def _precharged_v(self, pack_v: float) -> float:
        """A standing load draws its current down to half the voltage, and is a resistor below."""
        drop_v, knee_v = self.conditions.standing_load_a * self._precharge_ohm, pack_v / 2
        return pack_v - drop_v if drop_v <= knee_v else pack_v * knee_v / (knee_v + drop_v)


def _relays(roles: list[Role]) -> Relay:
    return Relay(sum({Relay[role.upper()] for role in roles}))


def new_battery(config: Config, start: Start) -> CircuitBattery | CapacitorBattery:
    kind = CapacitorBattery if config.pack.traits.capacitor else CircuitBattery
    return kind(config, start)
