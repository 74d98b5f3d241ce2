"""Seeded random boards, readings and host traffic, biased towards the edges of every rule."""

from bms_daemon.devices.own import codec, wire
from bms_daemon.devices.own.framing import frame
from firmware.sim.piped_core import OUTPUT_FIELDS

LOW, HIGH = 20_000, 40_000
_BLOCKS = ("pack", "current", "load", "feedback", "balancing", "lock_in", "inputs", "backup")


def random_hardware(rng):
    """Returns a function that gives one board's next readings."""
    cells, groups, temperatures = (rng.choice([0, 1, 3, most]) for most in (32, 8, 8))
    fitted = [name for name in _BLOCKS if rng.random() < 0.7]
    trouble = {}

    def values(name, count, missing):
        if name in trouble and rng.random() < 0.25:
            del trouble[name]
        elif rng.random() < 0.03:
            trouble[name] = rng.choice([LOW - 1, LOW, HIGH, HIGH + 1, missing])
        result = [rng.randint(LOW, HIGH) for _ in range(count)]
        if result and name in trouble:
            result[rng.randrange(count)] = trouble[name]
        return tuple(result)

    def readings():
        blocks = {
            "pack": values("pack", 1, wire.MISSING_32)[0],
            "current": values("current", 1, wire.MISSING_32)[0],
            "load": rng.randint(-(2**31), 2**31 - 1),
            "feedback": rng.getrandbits(8),
            "balancing": rng.getrandbits(32),
            "lock_in": wire.RawLockIn(*(rng.getrandbits(bits) for bits in (32, 16, 16, 16, 8))),
            "inputs": _usually(rng, [0x71], rng.getrandbits(8)),
            "backup": rng.randint(-(2**31), 2**31 - 1),
        }
        return wire.RawSample(
            cells=values("cells", cells, wire.MISSING_16),
            groups=values("groups", groups, wire.MISSING_16),
            temperatures=values("temperatures", temperatures, wire.MISSING_16),
            **{name: blocks[name] for name in fitted},
        )

    return readings


def _usually(rng, usual, *odd):
    return rng.choice(usual if rng.random() < 0.9 else odd)


def random_config(rng):
    def limit():
        window = rng.choice([(HIGH, HIGH), (-(2**31), 2**31 - 1), (-5, HIGH), *[(LOW, HIGH)] * 12])
        masks = (rng.getrandbits(8) & rng.getrandbits(8) for _ in range(2))
        return wire.HardLimit(*window, rng.choice([0, 100, 200, 201, 1000]), *masks)

    limits = wire.HardLimits(*(limit() for _ in wire.HardLimits._fields))
    reversed_row = {rng.choice(limits._fields): limit()._replace(low=1, high=0)}
    return wire.BoardConfig(
        tag=rng.getrandbits(8),
        config_id=_usually(rng, [1, 0xFFFF], 0),
        period_ms=_usually(rng, [100, 100, 200, 1000], 99, 10_000, 10_001),
        hold_outputs=_usually(rng, [0, 0x82, 0x8F], 0x10, 0x20, 0x40),
        hold_s=rng.choice([0, 1, 2, 0xFFFF]),
        limits=_usually(rng, [limits], limits._replace(**reversed_row)),
        one_port=rng.choice([None, limit()]),
    )


def random_command(rng, now_ms, config_id):
    ahead_ms = _usually(rng, [1, 100, 101, 300, 1000], -1, 0, 60_000, 60_001, 2**31)
    levels = {
        name: rng.choice([0, 1 << rng.randrange(32), rng.getrandbits(32)])
        for name in OUTPUT_FIELDS[1:]
    }
    return wire.RawCommand(
        **levels,
        tag=rng.getrandbits(8),
        config_id=_usually(rng, [config_id], 0, 7),
        deadline_ms=(now_ms + ahead_ms) % 2**32,
        relays=_usually(rng, [0, 1, 2, 3, 7, 15, 15], 16, 0x83),
    )


def random_line(rng, now_ms, config_id):
    """One frame from the host, or what a bad line or another version might make of it."""
    command = random_command(rng, now_ms, config_id)
    body = codec.encode(rng.choice([wire.Identify(), random_config(rng), *[command] * 8]))
    if rng.random() < 0.75:
        return frame(body)
    line = frame(body)
    at = rng.randrange(len(line))
    return rng.choice(
        [
            frame(body[: rng.choice([0, 1, 2, 3, len(body) - 1])]),
            frame(body + rng.randbytes(rng.choice([1, 190 - len(body), 191 - len(body)]))),
            frame(body.ljust(190, b"\1"))[:-1] + b"\1\0",
            frame(bytes([2]) + body[1:]),
            frame(bytes([1, rng.getrandbits(8)]) + body[2:]),
            line[:at] + bytes([line[at] ^ 1 << rng.randrange(8)]) + line[at + 1 :],
            line[:at] + line[at + 1 :],
            line[:at],
            line[at:],
            rng.randbytes(rng.randrange(600)),
        ]
    )
