"""Where charger and load share a port, a switch that stops one direction also affects the other."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from bms_daemon.common.parts import Part
from bms_daemon.messages import Cause, Relay, Sample
from bms_daemon.protection.holds import Hold
from bms_daemon.protection.readings import Readings
from bms_daemon.protection.rule import Urgency
from bms_daemon.settings.faults import Faults

STEPS_S = 45.0
"""How long equipment gets to obey a current limit of 0 A, and then a lower voltage limit."""
WORSE, TOO_FAR = 0.1, 0.3
"""As `Hold.excess`: a change that shows current which the sensor misses, and where trials end."""
FIRST_REST_S, LONGEST_REST_S = 60.0, 900.0
CHARGER_SHOWS = 1.02
"""A DC link this far above the pack is being fed."""
HEAVY_READINGS, LIGHT_S = 2, 2.5
FAILED_AFTER_S, RETRY_S = 10.0, 60.0
WAYS = (Relay.CHARGE, Relay.DISCHARGE)


@dataclass(eq=False)
class MainContactor(Part):
    """It stays closed through a trip in one direction, for as long as the limits keep that safe.

    Once it has opened, it is tried again after a rest, since only current the other way cures most
    such trips: an empty pack must meet its charger, and a full one its load.
    """

    faults: Faults
    _flowing_s: float = 0.0
    _first_excess: float | None = None
    """At the trip, or when the contactor last closed."""
    _rest_s: float = 0.0
    _opened_s: float = -math.inf
    _was_on: bool = False

    def hold(
        self, wishes: Sequence[Hold], is_on: bool, sample: Sample, readings: Readings
    ) -> Hold | None:
        was_on, self._was_on = self._was_on, is_on
        trips = [hold for hold in wishes if hold.opens]
        if not trips:
            self._flowing_s, self._first_excess, self._rest_s = 0.0, None, 0.0
            return wishes[0]._replace(relay=Relay.MAIN) if wishes else None
        worst = max(trips, key=lambda hold: hold.urgency)
        if worst.urgency is Urgency.AT_ONCE or len({hold.relay for hold in trips}) > 1:
            return Hold(Relay.MAIN, worst.cause)
        excess = max(hold.excess for hold in trips)
        if is_on:
            harms = sample.driven is not None and self._harms(worst, excess, readings)
            return Hold(Relay.MAIN, Cause.LIMIT_IGNORED) if harms else _doubt(wishes, worst.relay)
        if was_on:  # whether the board opened it or this did
            self._rest_s = min(max(2 * self._rest_s, FIRST_REST_S), LONGEST_REST_S)
            self._opened_s = sample.time_s
        self._flowing_s, self._first_excess = 0.0, None
        fed = (
            worst.relay is Relay.DISCHARGE
            and (sample.load_v or 0) > CHARGER_SHOWS * readings.pack_v
        )
        rest_s = min(self._rest_s, FIRST_REST_S) if fed else self._rest_s
        if sample.time_s - self._opened_s < rest_s or (excess > TOO_FAR and not fed):
            return Hold(Relay.MAIN, worst.cause)
        return _doubt(wishes, worst.relay)

    def _harms(self, trip: Hold, excess: float, readings: Readings) -> bool:
        if self._first_excess is None:
            self._first_excess = max(excess, 0.0)
        leak = self.faults.charge_through_open_relay
        if trip.relay is Relay.DISCHARGE:
            leak = self.faults.discharge_through_open_relay
        flowing = readings.flow_a(trip.relay) > leak.trip_a
        # As in the fault table, a pause is forgiven at half speed.
        self._flowing_s = max(self._flowing_s + readings.dt_s * (1 if flowing else -0.5), 0.0)
        patience_s = STEPS_S if trip.urgency is Urgency.AFTER_STEPS else 0.0
        return (flowing and self._flowing_s > patience_s) or excess > self._first_excess + WORSE


def _doubt(wishes: Sequence[Hold], tripped: Relay) -> Hold | None:
    """It must not close while the direction that is left is in doubt."""
    return next((h._replace(relay=Relay.MAIN) for h in wishes if h.relay is not tripped), None)


class BodyDiode:
    """An open one-way switch passes the other direction through its diode, at about 0.8 V.

    So it is closed again while a heavy current flows the permitted way. Its limit stays at 0 A.
    """

    def __init__(self) -> None:
        self.spared = False
        """The switch may close."""
        self.overheats = False
        """It will not, so the current has to come down."""
        self._heavy = 0
        self._light_s = self._open_s = self._tried_s = 0.0

    def step(
        self, passing_a: float, most_a: float, dt_s: float, may_close: bool, is_closed: bool
    ) -> None:
        """`passing_a` is positive in the direction that the diode passes."""
        self._heavy = self._heavy + 1 if passing_a > most_a else 0
        self._light_s = 0.0 if passing_a > most_a / 2 else self._light_s + dt_s
        loaded = self._heavy >= HEAVY_READINGS or (
            (self.spared or self._open_s > 0)
            and self._light_s < LIGHT_S
            and passing_a > -most_a / 10  # a current the forbidden way, or none known, ends it
        )
        self._open_s = self._open_s + dt_s if loaded and not is_closed else 0.0
        self.overheats = self._open_s > FAILED_AFTER_S
        self._tried_s = self._tried_s + dt_s if self._open_s and may_close else 0.0
        self.spared = loaded and may_close and self._tried_s % RETRY_S <= FAILED_AFTER_S
