"""A Victron SmartShunt or BMV, which sends VE.Direct text about once a second. It is only heard."""

import re

from bms_daemon.link.counters import LinkCounters

BAUD, TITLE = 19_200, "a Victron shunt"
MOST_BYTES = 1024
END = b"\r\nChecksum\t"
_HEX_MESSAGE = re.compile(rb":[0-9A-F]+\n")
_FIELDS = re.compile(rb"(?:\r\n[!-~]+\t[ -~]*)+")
_MILLIAMPS = re.compile(r"-?\d{1,8}")
_SHUNT_PID = re.compile(r"0x(0?20[345]|A38[1-39AB])", re.IGNORECASE)

Block = dict[str, str]


def block(fields: Block) -> bytes:
    covered = "".join(f"\r\n{label}\t{value}" for label, value in fields.items()).encode() + END
    return covered + bytes([-sum(covered) & 0xFF])


class Blocks:
    """Turns a stream into its intact blocks. It is not read by lines: a checksum is any byte."""

    def __init__(self, counters: LinkCounters) -> None:
        self._counters, self._kept, self._in_step = counters, b"", False

    def feed(self, data: bytes) -> list[Block]:
        stream, blocks = self._kept + data, []
        while 0 <= (at := stream.find(END)) < len(stream) - len(END):
            text, checksum = _HEX_MESSAGE.sub(b"", stream[:at][-MOST_BYTES:]), stream[at + len(END)]
            stream = stream[at + len(END) + 1 :]
            # A live block starts with its PID. What lies before that is the stump of another.
            first = text.rfind(b"\r\nPID\t")
            text = text[first if first >= 0 else max(text.find(b"\r\n"), 0) :]
            if (sum(text + END) + checksum) & 0xFF == 0 and _FIELDS.fullmatch(text):
                fields = (line.partition("\t") for line in text.decode().split("\r\n")[1:])
                blocks.append({label: value for label, _, value in fields})
            else:  # the first is cut by the opening of the port
                self._counters.bad_frames += self._in_step
            self._in_step = True
        self._kept = stream[-MOST_BYTES - len(END) :]
        return blocks


def is_of_a_shunt(fields: Block) -> bool:
    """A solar charger also sends a current, which is only its own."""
    return "CE" in fields or bool(_SHUNT_PID.fullmatch(fields.get("PID", "")))


def current_a(fields: Block) -> float | None:
    """None in a block of history, or where the value is `---`."""
    text = fields.get("I", "")
    return int(text) / 1000 if is_of_a_shunt(fields) and _MILLIAMPS.fullmatch(text) else None
