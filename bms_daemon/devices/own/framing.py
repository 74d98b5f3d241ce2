"""COBS frames with a CRC-16, as docs/protocol.md defines them."""

from binascii import crc_hqx

from cobs import cobs

MAX_BODY_BYTES = 190
_MAX_ENCODED_BYTES = MAX_BODY_BYTES + 3  # the CRC and COBS's one byte


def _crc(body: bytes) -> bytes:
    return crc_hqx(body, 0xFFFF).to_bytes(2, "little")


def frame(body: bytes) -> bytes:
    """The leading zero ends any garbage, so that it cannot spoil this frame."""
    return b"\0" + bytes(cobs.encode(body + _crc(body))) + b"\0"


class Deframer:
    """Turns a byte stream, cut anywhere, into the bodies of its intact frames."""

    def __init__(self) -> None:
        self.bad_frames = 0
        self._partial = b""

    def feed(self, data: bytes) -> list[bytes]:
        *pieces, rest = (self._partial + data).split(b"\0")
        # One byte past the limit is enough to know later that the piece was too long.
        self._partial = rest[: _MAX_ENCODED_BYTES + 1]
        bodies = []
        for piece in filter(None, pieces):
            body = _unframe(piece)
            if body is None:
                self.bad_frames += 1
            else:
                bodies.append(body)
        return bodies


def _unframe(piece: bytes) -> bytes | None:
    if len(piece) > _MAX_ENCODED_BYTES:
        return None
    try:
        decoded: bytes = cobs.decode(piece)
    except cobs.DecodeError:
        return None
    body = decoded[:-2]
    return body if len(body) >= 2 and decoded[-2:] == _crc(body) else None
