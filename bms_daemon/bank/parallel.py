"""What strings in parallel come to together: their readings, their SOC and their limits."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from statistics import fmean
from typing import Self

from bms_daemon.bank.division import Currents, Division
from bms_daemon.bank.member import Member, limit_of
from bms_daemon.bank.relief import Relief
from bms_daemon.bank.sharing import shared_limit, shared_voltage
from bms_daemon.common.parts import Part
from bms_daemon.config.strings import StringSpec
from bms_daemon.control.own_limits import capped_voltage
from bms_daemon.control.recovering import Recovering
from bms_daemon.messages import Cause, Limit, Overview, Relay, Status
from bms_daemon.protection.rules import RULES

TELLING_SHARE = 0.1
"""Of the sum of the limits. Under less, current from string to string hides how it divides."""
DRIFT_SHARE = 0.02
"""Of its current, kept in hand for each string: the split drifts between one round and the next."""
REACHED_SHARE = 0.005
"""Of the absorption voltage. A string that stands further above it must relax before it joins."""
_SIGNS = {Relay.CHARGE: 1, Relay.DISCHARGE: -1}


@dataclass(eq=False)
class Parallel(Part):
    specs: Sequence[StringSpec]
    members: list[Member] = field(default_factory=list)
    relief: Relief = field(default_factory=Relief)

    def __post_init__(self) -> None:
        specs = self.specs
        self.members = [Member(spec) for spec in specs]
        self._division = Division([spec.pack.capacity_ah for spec in specs])
        self._totals = {
            way: Recovering(sum(s.max_current_a for s in own), max(s.recovery_s for s in own))
            for way, own in (
                (Relay.CHARGE, [spec.charge for spec in specs]),
                (Relay.DISCHARGE, [spec.discharge for spec in specs]),
            )
        }

    def carry_on(self, old: Self) -> None:
        super().carry_on(old)
        for member, spec in zip(self.members, self.specs, strict=True):
            member.spec = spec
        self._division.carry_on(old._division)
        for way, total in self._totals.items():
            total.carry_on(old._totals[way])

    def soc(self) -> tuple[float | None, float | None]:
        """With its standard deviation. Each string counts by its capacity."""
        known = [
            (member.spec.pack.capacity_ah, status.estimates)
            for member, status in self._connected()
            if status.estimates.shown_soc is not None
        ]
        if not (total_ah := sum(ah for ah, _ in known)):
            return None, None
        soc = sum(ah * (own.shown_soc or 0.0) for ah, own in known) / total_ah
        return min(soc, 1.0), sum(ah * (own.soc_sigma or 0.0) for ah, own in known) / total_ah

    def combine(self, overview: Overview, dt_s: float) -> None:
        """`dt_s` is 0 but once in a round."""
        members = self.members
        currents_a = [m.current.now_a if m.is_alive else None for m in members]
        if dt_s:
            both_ways = [n for n, m in enumerate(members) if len(m.conducts) > 1]
            ripples = any(members[n].current.ripples for n in both_ways)
            self._division.note(currents_a, [] if ripples else both_ways)
            together = partial(self._shared, Relay.DISCHARGE, currents_a=currents_a)
            self.relief.step(members, together, max(-sum(filter(None, currents_a)), 0.0), dt_s)
        read_a = (m.status.current_a for m in members if m.status and m.is_alive)
        known_a = [current_a for current_a in read_a if current_a is not None]
        voltages_v = [status.pack_v for _, status in self._connected() if status.pack_v is not None]
        overview.current_a = sum(known_a) if known_a else None
        overview.voltage_v = fmean(voltages_v) if voltages_v else None
        overview.soc = self.soc()[0]
        overview.charge_voltage_v = self._voltage()
        for way, total in self._totals.items():
            if target := self._target(way, currents_a, members[overview.string]):
                total.follow(target.value, target.cause, dt_s)
            else:
                total.stop(limit_of(overview.status, way).cause, resume_at_once=True)
        overview.charge_limit_a = self._totals[Relay.CHARGE].limit
        overview.discharge_limit_a = self._totals[Relay.DISCHARGE].limit

    def awaiting_charge(self) -> Member | None:
        """A string that is too full to join, but that a charge of the others would reach."""
        for member in self.members:
            own = member.status
            if member.is_alive and own and own.discharge_limit_a.cause is Cause.NOT_MATCHED:
                on_bus = (s.pack_v for m, s in self._connected() if m is not member and s.pack_v)
                most_v = (1 + REACHED_SHARE) * _absorption_v(member)
                if max(on_bus, default=most_v) < (own.pack_v or 0.0) < most_v:
                    return member
        return None

    def _connected(self) -> list[tuple[Member, Status]]:
        alive = [(m, m.status) for m in self.members if m.status and m.is_alive]
        return [pair for pair in alive if pair[1].relays or pair[0].conducts] or alive

    def _voltage(self) -> Limit:
        heard = [(m, m.status.charge_voltage_v) for m in self.members if m.status]
        charging = [(m, own) for m, own in heard if m.is_alive and Relay.CHARGE in m.conducts]
        cuts = [own for m, own in heard if m.is_alive and own.cause is Cause.LIMIT_IGNORED]
        cuts += [own for m, own in heard if own.cause in RULES and m.unwatched_limit(Relay.CHARGE)]
        limit = shared_voltage([own for _, own in charging or heard] + cuts)
        if limit.cause is Cause.FLOAT and (fuller := self.awaiting_charge()):
            limit = Limit(max(limit.value, _absorption_v(fuller)), Cause.NOT_MATCHED)
        # No string is held above the most that it would ask for, nor a silent one above float.
        for member, own in charging:
            most_v = max(_absorption_v(member), own.value)
            limit = Limit(most_v, Cause.ABSORPTION) if most_v < limit.value else limit
            if member.stated.charge_voltage_v is not None:
                limit = capped_voltage(limit, member.stated, own.value)
        for member in self.members:
            if charging and not member.is_alive and _is_charged_unheard(member):
                most_v = member.spec.pack.cells * member.spec.charge.float_v
                limit = Limit(most_v, Cause.UNHEARD) if most_v < limit.value else limit
        return limit

    def _target(self, way: Relay, currents_a: Currents, latest: Member) -> Limit | None:
        """None if no string carries current that way."""
        members, now = self.members, self._totals[way].limit
        carrying = {
            n: limit_of(m.status, way)
            for n, m in enumerate(members)
            if m.status and m.is_alive and way in m.conducts
        }
        silent = [(n, m) for n, m in enumerate(members) if not m.is_alive]
        unwatched = {n: limit for n, m in silent if (limit := m.unwatched_limit(way))}
        riding = [n for n, m in silent if m.rides_a(way)]
        if carrying and not (not latest.is_alive and latest.rides_a(way)):
            target = self._shared(way, carrying, currents_a)
        elif carrying:  # the whole line may be falling silent; a sample will show if it is not
            target = now
        elif riding:
            most_a = sum(unwatched[n].value for n in riding)
            target = Limit(min(now.value or most_a, most_a), unwatched[riding[0]].cause)
        else:
            return None
        # A silent string may be gone, so it adds nothing. It may be there, so it still limits.
        shares = self._division.shares([*unwatched, *carrying]) if unwatched else ()
        for limit, share in zip(unwatched.values(), shares, strict=False):
            if limit.value / share < target.value and (carrying or not limit.value):
                target = Limit(limit.value / share, limit.cause)
        return target

    def _shared(self, way: Relay, limits: dict[int, Limit], currents_a: Currents) -> Limit:
        expected, sign = self._division.shares(list(limits)), _SIGNS[way]
        telling_a = TELLING_SHARE * sum(limit.value for limit in limits.values())
        ripples = any(self.members[n].current.ripples for n in limits)

        def judged(seen: Currents) -> Limit:
            own_a = [sign * (seen[n] or 0.0) for n in limits]
            total_a, shares = sum(max(a, 0.0) for a in own_a), expected
            if total_a > telling_a and not ripples:
                shares = [max(share, a / total_a) for share, a in zip(shares, own_a, strict=True)]
            drift = DRIFT_SHARE * (len(limits) > 1)
            strings = [
                (Limit(own.value - drift * min(max(a, 0.0), own.value), own.cause), a)
                for own, a in zip(limits.values(), own_a, strict=True)
            ]
            return shared_limit(strings, shares)

        rounds = [own for own in self._division.rounds if all(own[n] is not None for n in limits)]
        over = [n for n, limit in limits.items() if sign * (currents_a[n] or 0.0) > limit.value]
        found = sorted(map(judged, rounds or [currents_a]), key=lambda limit: limit.value)
        usual = found[(len(found) - 1) // 2]
        if not over:
            return usual
        now, before_a = judged(currents_a), {n: -self.members[n].current.before_a for n in limits}
        # One wrong reading must not drop a load that the strings have just carried.
        if way is Relay.DISCHARGE and all(before_a[n] <= limits[n].value for n in over):
            now = Limit(max(now.value, (1 + DRIFT_SHARE) * sum(before_a.values())), now.cause)
        return min(usual, now, key=lambda limit: limit.value)


def _absorption_v(member: Member) -> float:
    return member.spec.pack.cells * member.spec.charge.absorption_v


def _is_charged_unheard(member: Member) -> bool:
    limit = member.unwatched_limit(Relay.CHARGE)
    return bool(limit and limit.value and limit.cause is not Cause.WAKING)
