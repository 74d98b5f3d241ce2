"""A shunt's current in place of a BMS's coarse one, for one string or for the whole bank."""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from statistics import fmean

from bms_daemon.config.strings import StringSpec
from bms_daemon.devices import vedirect
from bms_daemon.link.counters import LinkCounters
from bms_daemon.messages import Relay, Sample
from bms_daemon.settings.board import Shunt

SILENT_S = 3.5
KEPT_READINGS = 90
AGREES_A, AGREES_C, AGREES_SHARE = 1.0, 0.02, 0.2
"""A BMS may be out by the sum of these three. Beyond that, one of the two is wrong."""
STEADY_A, STEADY_SHARE = 1.0, 0.1
DISAGREEING_S = 30.0


class Meter:
    """One shunt, and the strings whose current passes through it."""

    def __init__(self, shunt: Shunt, specs: dict[int, StringSpec], counters: LinkCounters) -> None:
        self.path, self.strings = shunt.port, specs
        self._sign, self._blocks = -1 if shunt.reverse else 1, vedirect.Blocks(counters)
        self._readings: deque[tuple[float, float]] = deque(maxlen=KEPT_READINGS)
        self._samples: dict[int, tuple[float, Sample]] = {}
        """Each string's last, as its board gave it, with the host's time."""
        self._started_s = self._disagrees_since_s = math.nan
        self._is_no_shunt = False
        capacity_ah = sum(spec.pack.capacity_ah for spec in specs.values())
        self._offset_a = len(specs) * AGREES_A + AGREES_C * capacity_ah

    def feed(self, data: bytes, now_s: float) -> None:
        for block in self._blocks.feed(data):
            if "I" in block:
                self._is_no_shunt = not vedirect.is_of_a_shunt(block)
            if (current_a := vedirect.current_a(block)) is not None:
                self._readings.append((now_s, self._sign * current_a))

    def current_a(self, now_s: float) -> float | None:
        """None while it cannot be relied on."""
        doubted = now_s - self._disagrees_since_s > DISAGREEING_S
        return None if doubted or self._is_silent(now_s) else self._readings[-1][1]

    def warning(self, now_s: float) -> str:
        if self.current_a(now_s) is not None or not now_s - self._started_s > SILENT_S:
            return ""
        if not self._is_silent(now_s):
            trouble = "contradicts the BMS (see its wiring, and shunt.reverse)"
        else:
            trouble = "is another Victron device" if self._is_no_shunt else "is silent"
        return f"the shunt on {self.path} {trouble}, so the BMS's own current is used"

    def corrected(self, string: int, sample: Sample, now_s: float) -> Sample:
        before = self._samples.get(string)
        self._samples[string] = now_s, sample
        if math.isnan(self._started_s):
            self._started_s = now_s
        if self._is_silent(now_s):
            return sample
        if len(self.strings) == 1:
            return self._replaced(sample, before, now_s)
        return self._trimmed(string, sample, now_s)

    def _replaced(
        self, sample: Sample, before: tuple[float, Sample] | None, now_s: float
    ) -> Sample:
        shunt_a, own_a, charge_as = self._readings[-1][1], sample.current_a, sample.charge_as
        agrees = own_a is None or self._agrees(shunt_a, own_a, now_s)
        if self.current_a(now_s) is None:
            return sample
        # It reads each second, so it also sees what flowed between two samples.
        (spec,) = self.strings.values()
        if before and charge_as is None and now_s - before[0] <= spec.board.timeout_s:
            charge_as = fmean(self._since(before[0])) * (sample.time_s - before[1].time_s)
        if not agrees and own_a is not None:
            # Until it is clear which is wrong, the worse counts, but the shunt alone trips nothing.
            shunt_a = min(max(shunt_a, -spec.discharge.max_current_a), spec.charge.max_current_a)
            shunt_a = shunt_a if own_a * (shunt_a - own_a) >= 0 else own_a
        return replace(sample, current_a=shunt_a, charge_as=charge_as)

    def _trimmed(self, string: int, sample: Sample, now_s: float) -> Sample:
        """What the BMSs miss together is shared out among the strings by their capacity."""
        specs, samples = self.strings, self._samples
        known = [
            (heard_s, own.current_a)
            for n, (heard_s, own) in samples.items()
            if own.current_a is not None and now_s - heard_s <= 2 * specs[n].board.period_s
        ]
        if len(known) < len(specs) or sample.current_a is None:
            return sample
        # They were read in turn, so their sum means something only under a steady current.
        seen_a, own_a = self._since(min(known)[0] - 1.0), sum(a for _, a in known)
        steady = max(seen_a) - min(seen_a) <= STEADY_A + STEADY_SHARE * abs(seen_a[-1])
        if not (steady and self._agrees(fmean(seen_a), own_a, now_s)):
            return sample
        sharing = [n for n, (_, own) in samples.items() if _takes_a_share(specs[n], own)]
        if string not in sharing:
            return sample
        share = specs[string].pack.capacity_ah / sum(specs[n].pack.capacity_ah for n in sharing)
        return replace(sample, current_a=sample.current_a + share * (fmean(seen_a) - own_a))

    def _agrees(self, shunt_a: float, own_a: float, now_s: float) -> bool:
        if agrees := abs(shunt_a - own_a) <= self._offset_a + AGREES_SHARE * abs(own_a):
            # A reversed or dead shunt agrees at rest too, which must not clear its name.
            if abs(own_a) > 2 * self._offset_a or self.current_a(now_s) is not None:
                self._disagrees_since_s = math.nan
        elif math.isnan(self._disagrees_since_s):
            self._disagrees_since_s = now_s
        return agrees and math.isnan(self._disagrees_since_s)

    def _since(self, from_s: float) -> list[float]:
        found_a = [current_a for heard_s, current_a in self._readings if heard_s > from_s]
        return found_a or [self._readings[-1][1]]

    def _is_silent(self, now_s: float) -> bool:
        return not self._readings or now_s - self._readings[-1][0] > SILENT_S


def meters_for(specs: Sequence[StringSpec], counters: LinkCounters) -> list[Meter]:
    """The strings' own, and then the bank's."""
    meters = [Meter(s.shunt, {n: s}, counters) for n, s in enumerate(specs) if s.shunt]
    if shunt := specs[0].bank_shunt:
        meters.append(Meter(shunt, dict(enumerate(specs)), counters))
    return meters


def _takes_a_share(spec: StringSpec, sample: Sample) -> bool:
    """Not with a switch open, nor with a shunt of its own."""
    switches = Relay(sum(spec.relays.numbers)) & (Relay.CHARGE | Relay.DISCHARGE | Relay.MAIN)
    closed = not sample.board_faults and switches in (sample.driven or Relay.NONE)
    return closed and not spec.shunt
