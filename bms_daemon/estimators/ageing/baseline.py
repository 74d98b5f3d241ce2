"""A quantity's values when the battery was new, by condition, and its growth since."""

from bms_daemon.common.state import State

SOC_BAND, CELSIUS_BAND = 0.05, 2.0
SMOOTHING = 20
"""Comparisons that the growth is averaged over."""


def condition(temperature_c: float, soc: float = 0.0, flow: int = 0) -> str:
    """`flow` is the current's sign, or 0 at rest."""
    return f"{round(temperature_c / CELSIUS_BAND)} {round(soc / SOC_BAND)} {flow}"


class Baseline:
    def __init__(self, learning_s: float, meaning: str = "") -> None:
        """A saved baseline is dropped if `meaning` has changed, as by other frequencies."""
        self._learning_s, self._meaning = learning_s, meaning
        self._sums: dict[str, tuple[float, int]] = {}
        self._age_s, self._compared = 0.0, 0
        self.growth: float | None = None

    def advance(self, dt_s: float) -> None:
        """Only time since the first value counts, and only while the daemon runs."""
        self._age_s += dt_s * bool(self._sums)

    def compare(self, key: str, value: float, floor: float = 0.0) -> float | None:
        """The growth of this value. None while learning, or without a baseline above `floor`."""
        total, count = self._sums.get(key, (0.0, 0))
        if self._age_s <= self._learning_s:
            self._sums[key] = total + value, count + 1
            return None
        if total <= floor * count:
            return None
        growth, before = value * count / total - 1, self.growth or 0.0
        self._compared = min(self._compared + 1, SMOOTHING)
        self.growth = before + (growth - before) / self._compared
        return growth

    def state(self) -> State:
        return {
            "meaning": self._meaning,
            "sums": {key: list(sums) for key, sums in self._sums.items()},
            "age_s": self._age_s,
            "compared": self._compared,
            "growth": self.growth,
        }

    def restore(self, state: State) -> None:
        if state["meaning"] == self._meaning:
            self._sums = {key: (float(total), int(n)) for key, (total, n) in state["sums"].items()}
            self._age_s, self._compared = float(state["age_s"]), int(state["compared"])
            self.growth = None if state["growth"] is None else float(state["growth"])
