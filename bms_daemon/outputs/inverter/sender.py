"""Keeps an inverter told, from a thread of its own, so that no bus can hold up the loop."""

import math
import threading
import time

import structlog

from bms_daemon.common.parts import build
from bms_daemon.config.schema import Config
from bms_daemon.messages import Overview
from bms_daemon.outputs.inverter.bus import BUS_ERRORS, CanBus
from bms_daemon.outputs.inverter.frames import Battery, frames_for
from bms_daemon.outputs.inverter.view import View, parting, unwatched
from bms_daemon.settings.inverter import Inverter

PERIOD_S = 1.0
LEAST_GAP_S = 0.2
"""The fastest that SMA allows. Only a cut in a limit is sent so soon."""
CUT = 0.95
STOP_S = 0.5
HEARTBEATS, OTHER_BATTERY = {0x305, 0x307}, 0x351
OTHER_BATTERY_S = 10.0
_log = structlog.get_logger()


class Sender:
    """Says nothing until the first overview: a placeholder could stop a running inverter."""

    def __init__(self, config: Config, settings: Inverter) -> None:
        self._settings, self._board = settings, config.board
        self.view = build(View, config)
        self._latest: tuple[Battery, float] | None = None
        """With the time at which it was made."""
        self._sent: Battery | None = None
        self._bus: CanBus | None = None
        self._beat_s = self._restarted_s = time.monotonic()
        self._other_s = -math.inf
        self._troubles: dict[str, str] = {}
        self.warnings: tuple[str, ...] = ()
        self._wake, self._stopping = threading.Event(), threading.Event()
        self._thread = threading.Thread(target=self._run, name="inverter", daemon=True)
        self._thread.start()

    def __call__(self, overview: Overview) -> None:
        now_s, lockstep = time.monotonic(), self._board.lockstep
        dt_s = self._board.period_s if lockstep or not self._latest else now_s - self._latest[1]
        battery, sent = self.view.of(overview, dt_s), self._sent
        self._latest = battery, now_s
        if lockstep or sent is None or _is_cut(battery, sent):
            self._wake.set()

    def part(self) -> None:
        """Have the last word sent, without waiting for it."""
        self._stopping.set()
        self._wake.set()

    def close(self) -> None:
        self.part()
        for _ in range(3):
            self._thread.join(STOP_S)
            if bus := self._bus:
                bus.unblock()

    def _run(self) -> None:
        gap_s = 0.0 if self._board.lockstep else LEAST_GAP_S
        while not self._stopping.is_set():
            self._wake.clear()
            self._turn()
            if not self._stopping.wait(gap_s):
                self._wake.wait(PERIOD_S - gap_s)
        if self._bus:
            self._turn()
        self._drop_bus()

    def _turn(self) -> None:
        try:
            self._bus = bus = self._bus or CanBus(self._settings, {*HEARTBEATS, OTHER_BATTERY})
            self._listen(bus)
            if battery := self._battery():
                self._sent = battery
                bus.send(frames_for(battery, self._settings))
        except Exception as error:  # noqa: BLE001 - whatever it was, the next turn must come
            self._drop_bus()
            cause = str(error) if isinstance(error, BUS_ERRORS) else repr(error)
            self._report("CAN bus fault", True, cause)
        else:
            self._report("CAN bus fault", False)

    def _battery(self) -> Battery | None:
        if self._latest is None:
            return None
        battery, made_s = self._latest
        # The loop reports a silent board too, but not if it hangs itself.
        late_s, hold = (
            time.monotonic() - made_s - self._board.timeout_s,
            self._board.on_silence == "hold",
        )
        if late_s > self._board.hold_s * hold:
            return unwatched(battery)
        if late_s > 0 or self._stopping.is_set():
            return parting(battery, hold)
        return battery

    def _listen(self, bus: CanBus) -> None:
        heard, now_s, patience_s = bus.heard(), time.monotonic(), self._settings.heartbeat_s
        # Some inverters speak only once the battery has.
        if heard & HEARTBEATS or self._sent is None:
            self._beat_s = now_s
        if OTHER_BATTERY in heard:
            self._other_s = now_s
        silent = 0 < patience_s < now_s - self._beat_s
        self._report("no heartbeat from the inverter", silent)
        self._report("another battery sends limits", now_s - self._other_s < OTHER_BATTERY_S)
        if silent and now_s - self._restarted_s > patience_s:
            self._restarted_s = now_s
            bus.restart()

    def _report(self, trouble: str, present: bool, cause: str = "") -> None:
        """The log gets each trouble's start and end only."""
        if present == (trouble in self._troubles):
            return
        port = self._settings.port
        if present:
            self._troubles[trouble] = f"{trouble} on {port}"
            _log.warning(trouble, port=port, **({"cause": cause} if cause else {}))
        else:
            del self._troubles[trouble]
            _log.info("inverter trouble over", port=port, name=trouble)
        self.warnings = tuple(self._troubles.values())

    def _drop_bus(self) -> None:
        if self._bus:
            self._bus.close()
            self._bus = None


def _is_cut(battery: Battery, sent: Battery) -> bool:
    return (
        battery.charge_limit_a < CUT * sent.charge_limit_a
        or battery.discharge_limit_a < CUT * sent.discharge_limit_a
    )
