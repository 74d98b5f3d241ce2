"""An emulated board: it speaks the real bytes, and drives whatever stands behind it."""

from typing import Protocol

from bms_daemon.config.schema import Config
from bms_daemon.devices.own import codec, wire
from bms_daemon.devices.own.framing import Deframer, frame
from bms_daemon.devices.own.units import RelayMap
from bms_daemon.emulator.interlock import Interlock
from bms_daemon.messages import Command


class Hardware(Protocol):
    def advance(self, outputs: Command, dt_s: float) -> wire.RawSample | None:
        """The readings after `dt_s` under these outputs. None when there are no more."""


class Board:
    """Its clock moves only in `advance`, one sample period at a time."""

    def __init__(self, config: Config, hardware: Hardware, clock_ms: int = 0) -> None:
        self._id = config.board.id or "emulator"
        self._relays = RelayMap(config.relays)
        self._hardware = hardware
        self._readings = hardware.advance(Command(), 0.0) or wire.RawSample()
        self._deframer = Deframer()
        self.commands = self.identifies = 0
        self.elapsed_s = 0.0
        self.reset(wire.ResetCause.POWER_ON)
        self._clock_ms = clock_ms

    def reset(self, cause: wire.ResetCause) -> bytes:
        self.interlock = Interlock()
        self._reset_cause = cause
        self._clock_ms = self._sequence = self._charge_ms = 0
        return self._hello()

    @property
    def period_s(self) -> float:
        return self.interlock.config.period_ms / 1000 if self.interlock.config else 1.0

    @property
    def outputs(self) -> Command:
        applied = self.interlock.applied
        return Command(
            relays=self._relays.roles[applied.relays],
            balancing=applied.balancing,
            charge_voltage_v=applied.charge_voltage_mv / 1000,
            charge_limit_a=applied.charge_limit_ma / 1000,
            discharge_limit_a=applied.discharge_limit_ma / 1000,
            excitation_hz=applied.excitation_mhz / 1000,
        )

    def advance(self) -> bytes | None:
        """The next sample's frame, or None when the hardware has no more."""
        interlock, period_s = self.interlock, self.period_s
        sample = self._hardware.advance(self.outputs, period_s)
        if sample is None:
            return None
        self.elapsed_s += period_s
        self._clock_ms = (self._clock_ms + round(1000 * period_s)) % 2**32
        if sample.current is not None:
            if sample.current != wire.MISSING_32:
                self._charge_ms += sample.current * round(1000 * period_s)
            sample.charge = self._charge_ms // 1000 % 2**32
        interlock.tick(self._clock_ms)
        interlock.measure(sample, self._clock_ms)
        sample.outputs = interlock.outputs
        sample.faults = interlock.report_faults()
        sample.sequence, sample.clock_ms = self._sequence, self._clock_ms
        sample.config_id = interlock.config.config_id if interlock.config else 0
        self._sequence = (self._sequence + 1) % 2**16
        self._readings = sample
        return frame(codec.encode(sample))

    def receive(self, data: bytes) -> bytes:
        """The board's replies."""
        return b"".join(self._answer(body) for body in self._deframer.feed(data))

    def _answer(self, body: bytes) -> bytes:
        try:
            message = codec.decode(body)
        except codec.VersionError:
            return b""
        except codec.MalformedError:
            if body[1] not in (wire.Kind.CONFIG, wire.Kind.COMMAND):
                return b""
            return _ack(body[1], body[2] if len(body) > 2 else 0, wire.Result.MALFORMED)
        match message:
            case wire.RawCommand():
                self.commands += 1
                return _ack(body[1], message.tag, self.interlock.command(message, self._clock_ms))
            case wire.BoardConfig():
                return _ack(body[1], message.tag, self.interlock.configure(message))
            case wire.Identify():
                self.identifies += 1
                return self._hello()
        return b""

    def _hello(self) -> bytes:
        readings = self._readings
        counts_charge = wire.Channel.CHARGE * (readings.current is not None)
        hello = wire.Hello(
            board_id=self._id,
            firmware=2,
            reset_cause=self._reset_cause,
            cells=len(readings.cells),
            groups=len(readings.groups),
            temperatures=len(readings.temperatures),
            channels=codec.channels_of(readings) | counts_charge,
        )
        return frame(codec.encode(hello))


def _ack(kind: int, tag: int, result: wire.Result) -> bytes:
    return frame(codec.encode(wire.Ack(kind, tag, result)))
