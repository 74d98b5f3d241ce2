"""As much of Modbus RTU as a write and its acknowledgement need."""

import struct

WRITE = 0x10
ACKNOWLEDGEMENT_BYTES = 8


def sealed(body: bytes) -> bytes:
    crc = 0xFFFF
    for byte in body:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ 0xA001 * (crc & 1)
    return body + crc.to_bytes(2, "little")


def is_intact(frame: bytes) -> bool:
    return frame == sealed(frame[:-2])


def write(address: int, register: int, data: bytes) -> bytes:
    return sealed(struct.pack(">BBHHB", address, WRITE, register, len(data) // 2, len(data)) + data)
