"""An Arduino Uno: the ATmega328P of shim.c, with a bootloader and a sketch in its flash."""

import ctypes
import weakref
from collections import deque
from collections.abc import Callable
from ctypes import CFUNCTYPE, POINTER, c_double, c_int, c_uint8, c_uint16, c_uint32, c_uint64
from functools import cache
from pathlib import Path
from typing import Protocol

from firmware.sim.build import make

CLOCK_HZ = 16_000_000
EEPROM_BYTES = 1024
POWER_ON, RESET_PIN, BROWN_OUT = 1, 2, 4
_RAM = slice(0x100, 0x900)
_UNTOUCHED = 0xA5
_SPCR, _TCCR1A, _OCR1A, _TWSR = 0x4C, 0x80, 0x88, 0xB9
_I2C_READ_ACKED = 0x40
_SPI_MASTER_MODE_3 = 0x5C
_I2C_ADDRESS, _I2C_WRITE = 0, 1

_PinsChanged = CFUNCTYPE(None, c_uint16, c_uint16)
_Spi = CFUNCTYPE(c_uint8, c_uint8)
_I2c = CFUNCTYPE(c_uint8, c_uint8, c_uint8)
_UartOutput = CFUNCTYPE(None, c_uint8)
_UartInput = CFUNCTYPE(c_int)


class _Wires(ctypes.Structure):
    _fields_ = (
        ("pins_changed", _PinsChanged),
        ("spi", _Spi),
        ("i2c", _I2c),
        ("uart_output", _UartOutput),
        ("uart_input", _UartInput),
        ("ram", POINTER(c_uint8 * _RAM.stop)),
        ("eeprom", POINTER(c_uint8 * EEPROM_BYTES)),
        ("cycle", POINTER(c_uint64)),
        ("analog_v", c_double * 8),
        ("aref_v", c_double),
        ("avcc_v", c_double),
        ("noise_codes", c_double),
        ("carry_over", c_double * 8),
        ("eeprom_writes", c_uint32),
        ("grounded", c_uint32),
        ("i2c_stuck", c_uint8),
        ("sda_held_pulses", c_uint8),
    )


class I2cDevice(Protocol):
    def start(self) -> None: ...
    def write(self, byte: int) -> None: ...
    def read(self) -> int: ...


@cache
def _shim() -> ctypes.CDLL:
    shim = ctypes.CDLL(str(make("shim.so")))
    shim.mcu_new.restype = POINTER(_Wires)
    return shim


class Mcu:
    def __init__(self, sketch: Path, bootloader: Path | None) -> None:
        self.high_pins = self.low_pins = 0
        """Bit n is set while Dn is driven so. A pin in neither floats."""
        self.pin_watchers: list[Callable[[], None]] = []
        self.spi_device: Callable[[int], int] | None = None
        self.i2c_devices: dict[int, I2cDevice] = {}
        self._addressed: I2cDevice | None = None
        self._to_chip: deque[int] = deque()
        self._from_chip = bytearray()

        self._handle = _shim().mcu_new()
        weakref.finalize(self, _shim().mcu_free, self._handle)
        wires = self.wires = self._handle.contents
        wires.pins_changed = _PinsChanged(self._pins_changed)
        wires.spi = _Spi(self._spi)
        wires.i2c = _I2c(self._i2c)
        wires.uart_output = _UartOutput(self._from_chip.append)
        wires.uart_input = _UartInput(lambda: self._to_chip.popleft() if self._to_chip else -1)
        wires.avcc_v = wires.aref_v = 5.0
        wires.noise_codes = 0.5
        self._ram = memoryview(wires.ram.contents).cast("B")
        self.eeprom = memoryview(wires.eeprom.contents).cast("B")
        self._program(sketch)
        if bootloader:
            _shim().mcu_boot_from(self._handle, self._program(bootloader))
        self.reset(POWER_ON)

    @property
    def time_s(self) -> float:
        return float(self.wires.cycle[0]) / CLOCK_HZ

    @property
    def is_reading_i2c(self) -> bool:
        return self._ram[_TWSR] == _I2C_READ_ACKED

    def reset(self, cause: int) -> None:
        _shim().mcu_reset(self._handle, cause)
        if cause == POWER_ON:
            self._ram[_RAM] = bytes([_UNTOUCHED]) * (_RAM.stop - _RAM.start)

    def run(self, duration_s: float) -> None:
        if not _shim().mcu_run(
            self._handle, c_uint64(round((self.time_s + duration_s) * CLOCK_HZ))
        ):
            raise RuntimeError("the firmware crashed")

    def hang(self, *, with_interrupts: bool) -> None:
        """Trap the main loop, as a bug or a glitch might."""
        _shim().mcu_hang(self._handle, with_interrupts)

    def write(self, data: bytes) -> None:
        self._to_chip.extend(data)

    def read(self) -> bytes:
        data = bytes(self._from_chip)
        self._from_chip.clear()
        return data

    def is_high(self, pin: int) -> bool:
        return bool(self.high_pins >> pin & 1)

    def d9_duty(self) -> float:
        """simavr does not toggle the pin in Arduino's PWM mode, so this reads the timer."""
        if self._ram[_TCCR1A] & 0x80 and (self.high_pins | self.low_pins) >> 9 & 1:
            return self._ram[_OCR1A] / 255
        return float(self.is_high(9))

    def ram_used_bytes(self) -> int:
        """Variables and the deepest stack so far: all but the longest run of untouched bytes."""
        ram = bytes(self._ram[_RAM])
        return len(ram) - next(
            n for n in range(len(ram)) if bytes([_UNTOUCHED] * (n + 1)) not in ram
        )

    def _program(self, hex_file: Path) -> int:
        """Returns the lowest address written."""
        records = [bytes.fromhex(line[1:]) for line in hex_file.read_text().split()]
        blocks = {int.from_bytes(record[1:3]): record[4:-1] for record in records if not record[3]}
        for address, data in blocks.items():
            _shim().mcu_program(self._handle, address, data, len(data))
        return min(blocks)

    def _pins_changed(self, high: int, low: int) -> None:
        self.high_pins, self.low_pins = high, low
        for watcher in self.pin_watchers:
            watcher()

    def _spi(self, byte: int) -> int:
        """The only SPI part here needs mode 3, top bit first, and at most 1 MHz."""
        control = self._ram[_SPCR]
        usable = control & 0x7C == _SPI_MASTER_MODE_3 and control & 0x03
        return self.spi_device(byte) if self.spi_device and usable else 0xFF

    def _i2c(self, event: int, byte: int) -> int:
        if event == _I2C_ADDRESS:
            self._addressed = self.i2c_devices.get(byte >> 1)
            if self._addressed:
                self._addressed.start()
            return self._addressed is not None
        if self._addressed is None:
            return 0xFF
        if event == _I2C_WRITE:
            self._addressed.write(byte)
            return 0
        return self._addressed.read()
