"""Takes the drop in the sense wires out of the cells' readings."""

# A larger step when bleeding starts is a bad reading, not the drop in a sense wire.
MOST_SENSE_WIRE_V, STEADY_V = 0.05, 0.004


class SenseWires:
    """Bleed current in the sense wires makes a bled cell read low, and its neighbours high.

    The step that each reading takes when bleeding starts is that error, and is taken out again.
    """

    def __init__(self) -> None:
        self._clean_v: tuple[float, ...] = ()
        self._balancing = 0
        self._errors_v: list[float] = []

    def corrected(self, cells_v: tuple[float, ...], balancing: int) -> tuple[float, ...]:
        if balancing != self._balancing:
            self._errors_v = self._steps_v(cells_v) if not self._balancing else []
            self._balancing = balancing
        if not balancing:
            self._clean_v = cells_v
        if not self._errors_v:
            return cells_v
        return tuple([v - error_v for v, error_v in zip(cells_v, self._errors_v, strict=True)])

    def _steps_v(self, cells_v: tuple[float, ...]) -> list[float]:
        steps_v = [now_v - was_v for now_v, was_v in zip(cells_v, self._clean_v, strict=False)]
        # The errors sum to 0, so a shared step means that the load changed and hides them.
        steady = abs(sum(steps_v)) <= STEADY_V * len(steps_v)
        return steps_v if steady and all(abs(v) <= MOST_SENSE_WIRE_V for v in steps_v) else []
