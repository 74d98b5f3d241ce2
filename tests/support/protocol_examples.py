"""The messages that docs/protocol.md prints byte for byte, in the order that it prints them."""

from bms_daemon.devices.own import wire

EXAMPLES = {
    "IDENTIFY": wire.Identify(),
    "HELLO": wire.Hello(
        board_id="shed", firmware=1, reset_cause=1, cells=4, groups=1, temperatures=1, channels=0x37
    ),
    "CONFIG": wire.BoardConfig(
        tag=1,
        config_id=0x1234,
        period_ms=1000,
        hold_outputs=0x82,
        hold_s=120,
        limits=wire.HardLimits(
            cell=wire.HardLimit(23000, 37500, 1000, 0xB6, 0x41),
            pack=wire.HardLimit(9200, 15000, 1000, 0xB6, 0x41),
            current=wire.HardLimit(-200000, 100000, 500, 0x86, 0x41),
            charge_temperature=wire.HardLimit(13000, 52000, 2000, 0x41, 0x41),
            discharge_temperature=wire.HardLimit(11000, 65534, 2000, 0xFF, 0x00),
        ),
    ),
    "SAMPLE": wire.RawSample(
        sequence=7,
        clock_ms=8000,
        config_id=0x1234,
        outputs=0xC3,
        cells=(33010, 33020, 32990, 33000),
        groups=(13202,),
        temperatures=(32768,),
        pack=13202,
        current=-1500,
        charge=2**32 - 6000,
        feedback=0x33,
        balancing=0,
    ),
    "COMMAND": wire.RawCommand(
        tag=2,
        config_id=0x1234,
        deadline_ms=13000,
        relays=0x03,
        balancing=0b0010,
        charge_voltage_mv=14000,
        charge_limit_ma=50000,
        discharge_limit_ma=100000,
    ),
    "ACK": wire.Ack(0x83, 2, 0),
}
