"""Single bad frames: spoilt on the line, or whole but with wrong readings."""

from contextlib import ExitStack

from benchmarks.campaign.mishaps import distorting, mishap
from bms_daemon.devices.own.wire import MISSING_16, MISSING_32

_SHORT = ("cells", "groups", "temperatures")
_LONG = ("pack", "current", "load", "backup")


@mishap("frame")
def one_frame_is_spoilt(trial):
    rng, way = trial.rng, trial.rng.choice(["to_host", "to_board"])
    earlier = []
    setattr(trial, way, lambda data: earlier.append(data) or data)
    yield from [None] * rng.randint(1, 8)

    def spoil(data):
        if not data:
            return data
        setattr(trial, way, bytes)
        at = rng.randrange(len(data))
        flipped = data[:at] + bytes([data[at] ^ 1 << rng.randrange(8)]) + data[at + 1 :]
        # An old command would bring its old deadline. A serial line cannot do that.
        replayed = next(filter(None, earlier)) if way == "to_host" else data
        junk = rng.randbytes(rng.randint(1, 400))
        return rng.choice([b"", data[:at], flipped, data * 2, replayed, data + replayed, junk])

    setattr(trial, way, spoil)


@mishap("frame")
def one_frame_reads_wrong(trial):
    rng = trial.rng

    def short(count):
        near = min(round(count * rng.uniform(0.6, 1.4)), MISSING_16)
        return rng.choice([0, MISSING_16, rng.randrange(2**16), near, near])

    def long(count):
        near = round(count * rng.uniform(-1, 3))
        return rng.choice([0, MISSING_32, rng.randrange(-(2**31), 2**31), near, near])

    changes = dict.fromkeys(_SHORT, short) | dict.fromkeys(_LONG, long)
    changes["feedback"] = lambda bits: bits ^ rng.randint(1, 15)
    with ExitStack() as stack:
        for field in rng.sample(list(changes), rng.choice([1, 1, 2, len(changes)])):
            stack.enter_context(distorting(trial, field, changes[field], rng.choice([None, 0, 1])))
        yield
