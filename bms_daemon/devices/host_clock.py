"""Time for a board that has no clock."""

from bms_daemon.settings.board import Board


class HostClock:
    """It starts from 0 at the first sample."""

    def __init__(self) -> None:
        self._stamped_s: float | None = None
        self._time_s = 0.0

    def stamp(self, board: Board, now_s: float, step_s: float | None = None) -> float:
        """`step_s` is the time since the last sample, where the board knows it after all."""
        if self._stamped_s is not None:
            own_s = board.period_s if board.lockstep else now_s - self._stamped_s
            self._time_s += own_s if step_s is None else step_s
        self._stamped_s = now_s
        return round(self._time_s, 3)
