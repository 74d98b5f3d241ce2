"""Judges a precharge: done, under way, held down by a standing load, or into a short."""

import math
from dataclasses import dataclass
from enum import Enum, auto

from bms_daemon.common.parts import Part
from bms_daemon.messages import Sample
from bms_daemon.protection.readings import Finding, Findings, Readings
from bms_daemon.protection.rules import FaultName
from bms_daemon.settings.control import Precharge as Settings

SHORT_FRACTION = 0.02
"""Through 33 Ω, only a load of under 0.7 Ω stays below this share of the pack's voltage."""
SETTLED_PER_S = 0.005
"""As a share of the pack's voltage, over at least a second."""
LEAST_SETTLED_FRACTION = 0.5
FIRST_REST_S, LONGEST_REST_S = 60.0, 300.0


class Verdict(Enum):
    UNDER_WAY = auto()
    DONE = auto()
    LOADED = auto()
    FAILED = auto()


@dataclass(eq=False)
class Precharge(Part):
    """A standing load may go away, so it is tried for ever, with rests that spare the resistor."""

    precharge: Settings
    verdict: Verdict = Verdict.UNDER_WAY
    _loaded: Finding | None = None
    _rest_s: float = 0.0
    _rested_at_s: float = -math.inf
    _mark_s: float = -math.inf
    _mark_v: float = math.nan
    _settled: bool = False

    def inspect(self, sample: Sample, readings: Readings, on_for_s: float | None) -> Findings:
        """`on_for_s` is None unless the board is driving the resistor's relay for this attempt."""
        if on_for_s is None:
            self.verdict = Verdict.UNDER_WAY
            self._mark_s, self._mark_v, self._settled = -math.inf, math.nan, False
        else:
            self.verdict = self._judge(sample, readings, on_for_s)
        if self.verdict is Verdict.FAILED:
            self._loaded = None
            return {FaultName.PRECHARGE_TIMEOUT: Finding(_seen(sample, readings))}
        if self.verdict is Verdict.LOADED:
            self._rest_s = min(max(2 * self._rest_s, FIRST_REST_S), LONGEST_REST_S)
            self._rested_at_s = sample.time_s + self._rest_s
            advice = "switch the load off for a while, or fit a smaller resistor"
            self._loaded = Finding(f"{_seen(sample, readings)}: {advice}")
        return {FaultName.PRECHARGE_LOADED: self._loaded} if self._loaded else {}

    def is_resting(self, time_s: float) -> bool:
        return time_s < self._rested_at_s

    def forget(self) -> None:
        """The load has been connected."""
        self._loaded, self._rest_s = None, 0.0

    def _judge(self, sample: Sample, readings: Readings, on_for_s: float) -> Verdict:
        settings, load_v, pack_v = self.precharge, sample.load_v, readings.pack_v
        if load_v is not None and (span_s := sample.time_s - self._mark_s) >= 1:
            self._settled = abs(load_v - self._mark_v) <= SETTLED_PER_S * pack_v * span_s
            self._mark_s, self._mark_v = sample.time_s, load_v
        if on_for_s < settings.min_s:
            return Verdict.UNDER_WAY
        late = on_for_s > settings.timeout_s
        if load_v is None:  # by the current alone, a load looks like a short
            if abs(readings.current_a) <= settings.done_current_a:
                return Verdict.DONE
            return Verdict.FAILED if late else Verdict.UNDER_WAY
        near_v = max(pack_v - settings.settled_gap_v, LEAST_SETTLED_FRACTION * pack_v)
        if load_v >= settings.done_fraction * pack_v or (self._settled and load_v >= near_v):
            return Verdict.DONE
        if not (late or self._settled):
            return Verdict.UNDER_WAY
        return Verdict.LOADED if load_v > SHORT_FRACTION * pack_v else Verdict.FAILED


def _seen(sample: Sample, readings: Readings) -> str:
    if sample.load_v is None:
        return f"{readings.discharge_a:.2f} A still flows"
    return f"the DC link is at {sample.load_v:.1f} of {readings.pack_v:.1f} V"
