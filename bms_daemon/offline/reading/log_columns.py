"""Recognises a log's columns: our names, cyclers' names, and names behind a device's."""

import re
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

from bms_daemon.offline.reading.account import quoted
from bms_daemon.offline.reading.names import (
    BY_HAND,
    ByHand,
    Column,
    lacking,
    listed,
    match_name,
    readings_of,
)
from bms_daemon.offline.reading.table import Table
from bms_daemon.offline.reading.units import AMPERES, CELSIUS, SECONDS, SHARE, VOLTS, Units

UNITS: dict[str, Units] = {
    "time": SECONDS,
    "date": {},
    "step_time": SECONDS,
    "current": AMPERES,
    "charge_current": AMPERES,
    "discharge_current": AMPERES,
    "mode": {},
    "voltage": VOLTS,
    "cellN": VOLTS,
    "temperature": CELSIUS,
    "soc_ref": SHARE,
}
CURRENTS = "current", "charge_current", "discharge_current"
# Ranks. A WEAK name, such as V1 or T, counts only where its values bear it out.
PLAIN, MONITOR, BATTERY, OTHER, WEAK, AMBIENT = range(6)

# In order of preference: a bare "time" often starts again at every step.
_TIMES = (
    r"(test|cumulative|prog|total)time|总时间|测试时间",
    r"time|zeit|temps|tiempo|tempo|tijd|时间|時間",
    r"(run|elapsed|up|log|sample)time|(time)?elapsed|duration|laufzeit|millis|milliseconds"
    r"|sec(ond)?s?|minutes?|hours?|days?",
    r"\w{0,20}(timestamp|unixtime|datetime)\w{0,12}|date(and)?time|(real|absolute|dpt|local|system"
    r"|rtc|pc|epoch|utc|record|update)time|time(utc|local|ofday|date)|date(utc|local)?|datum(zeit)?"
    r"|fecha|epoch|unix|utc|ts|clock|uhrzeit|heure|hora|zeitstempel|createdat|last(changed|updated)"
    r"|日期|绝对时间|日時|時刻",
    r"t",
)
_STEP_TIME = r"(step|relative|work)time|相对时间|工步时间"
_MODE = (
    r"\w{0,40}(state|status|mode|direction)|md|step(type|name)|command|instructionname|action"
    r"|phase|type|状态|工步类型"
)
_FORMAT = re.compile(r"\s*[(\[][^()\[\]]*(:|yy|utc|gmt|local|iso|unix|epoch)[^()\[\]]*[)\]]", re.I)
ZONE = re.compile(r"(?:^|\s)([A-Za-z]{3,10}(?:/[\w+-]+){1,2}|UTC) \([-+]\d\d:\d\d\)$", re.I)

_OURS = "(?:batt(?:ery|erie)?|bat|pack|total|akku|bms)"
_VOLTAGE = "(?:voltage|volts?|vol|spannung|tension|voltaje|电压|電圧)"
_CURRENT = "(?:current|curr?|amps?|amperes?|strom|courant|corriente|电流|電流)"
_AS_MEASURED = "(?:measured|value|mean|avg|voltmeter|sensor)?"
# For each quantity: the names that mean it, and the letters that may.
_NAMES = {
    "cellN": (
        rf"{_VOLTAGE}?[vu]?(?:cell|zelle)s?(?:{_VOLTAGE}s?|v)?(\d{{1,4}}){_VOLTAGE}?",
        rf"(?:[vuc]|vc|cv|{_VOLTAGE})(\d{{1,4}})",
    ),
    "discharge_current": (rf"{_OURS}?(?:discharge|discharging|dchg|dsg){_CURRENT}", "idis"),
    "charge_current": (rf"{_OURS}?(?:charge|charging|chg){_CURRENT}", "ichg"),
    "current": (rf"{_OURS}?(?:cell)?{_CURRENT}{_AS_MEASURED}|i{_OURS}|{_OURS}i", "i|a|ma|icell"),
    "voltage": (
        rf"{_OURS}?{_VOLTAGE}{_AS_MEASURED}|ecell|ewe|potential|[vu]{_OURS}|{_OURS}[vu]",
        rf"[uve]|mv|[vu]cell|cell{_VOLTAGE}",
    ),
    "temperature": (
        rf"(?:{_OURS}|cell\d*|surface|aux)?(?:temp|temperature?|temperatura|温度|ntc)"
        rf"(?:measured|sensor|probe|cell|{_OURS})?t?\d{{0,3}}|t(?:{_OURS}|cell|surf)\d?",
        r"t\d{0,2}",
    ),
    "soc_ref": ("socref", "refsoc"),
}
_OF_A_MONITOR = {"monitor", "smartshunt", "shunt", "bmv"}
_OF_THE_BATTERY = {"battery", "batt", "bat", "pack", "bms", "total", "bank", "akku", "batterie"}
_OF_THE_AIR = {"ambient", "chamber", "env", "environment", "room", "air"}
_OTHER_DEVICE = re.compile(r"solar|pv\d*|panel|mppt|grid|ac|load|inverter|charger|ve|generator")
_NO_READING = re.compile(
    r"set|setpoint|target|limit|nominal|rated|delta|diff|difference|alarm|protection|cutoff"
    r"|start|end|onset|oneset|starter|mos|mosfet|fet|tube|cpu|pcb|board|heatsink|circuit"
    r"|balance|balancing|balancer|heat|heating|input|requested|float|absorption|over|under"
)
_NOT_THE_PACKS = re.compile(
    r"min|minimum|max|maximum|lowest|highest|low|high|average|avg|ave|peak|ripple|mid|midpoint"
    r"|aux|auxiliary|cell\d*|(dis)?charg(e|ing)|d?chg|ocv|ref|reference|supply|control|anode|cathode"
)


class Channel(NamedTuple):
    quantity: str
    """Cells are cell1, cell2 and so on."""
    column: Column

    @property
    def units(self) -> Units:
        return UNITS["cellN" if self.quantity.startswith("cell") else self.quantity]


def recognise(names: Sequence[str], by_hand: ByHand) -> dict[str, list[Column]]:
    """Every column that may be each quantity, the best first."""
    found: dict[str, list[Column]] = {}
    for position, name in enumerate(names):
        for quantity, column in _meanings(name) if any(map(str.isalpha, name[:200])) else ():
            found.setdefault(quantity, []).append(column._replace(position=position))
    found = {q: sorted(columns, key=lambda c: c.rank) for q, columns in found.items()}
    return by_hand.over(found, names)


@lru_cache(maxsize=4096)
def _meanings(name: str) -> tuple[tuple[str, Column], ...]:
    if len(name) > 200:
        return ()
    plain = name.replace("\uff08", "(").replace("\uff09", ")")  # as Chinese software writes them
    found = [*_as_time(plain)]
    if measured := next(_as_measurement(plain), None):
        found.append(measured)
    elif match_name(name, [_MODE], {}):
        found.append(("mode", Column(0, name)))
    return tuple((quantity, column._replace(name=name)) for quantity, column in found)


def _as_time(name: str) -> Iterator[tuple[str, Column]]:
    bare = _FORMAT.sub("", name)
    if ZONE.search(name):
        yield "time", Column(0, name, None, 3)
    elif match := match_name(bare, [*_TIMES, "test", _STEP_TIME], SECONDS):
        rank, unit = match
        # These name their unit, or that of a clock's first part.
        unit = unit or (SECONDS.get(bare.lower()) if rank == 2 else None)
        if clock := re.search(r"[(\[](hh?:mm|mm?:ss)[^:]*$", name.lower()):
            unit = SECONDS[clock[1][0]]
        if rank > len(_TIMES):
            yield "step_time", Column(0, name, unit)
        elif rank < len(_TIMES) or unit:  # Maccor has "Test (Sec)"; a bare "Test" is its number
            yield "time", Column(0, name, unit, rank % len(_TIMES))


def _as_measurement(name: str) -> Iterator[tuple[str, Column]]:
    for weak in (False, True):
        for kind, patterns in _NAMES.items():
            for words, unit in readings_of(name, UNITS[kind]):
                for split in range(len(words)):
                    stem = "".join(words[split:])
                    if not (match := re.fullmatch(patterns[weak], stem)):
                        continue
                    if (rank := _rank(kind, words[:split], stem, weak)) is not None:
                        quantity = f"cell{int(match[1])}" if kind == "cellN" else kind
                        # "Amps", "mV" and "Volts" are names and units at once.
                        unit = unit or UNITS[kind].get(stem)
                        yield quantity, Column(0, name, unit, rank, words[:split])
                    break


def _rank(kind: str, device: tuple[str, ...], stem: str, weak: bool) -> int | None:
    """None where the words before the name show that it is something else."""
    if weak:
        return WEAK if set(device) <= _OF_THE_BATTERY else None
    if not device:
        return PLAIN
    if any(map(_NO_READING.fullmatch, device)) or (device, kind) == (("shunt",), "voltage"):
        return None
    if kind == "temperature" and _OF_THE_AIR & set(device):
        return AMBIENT if len(device) == 1 else None
    if kind != "temperature" and any(map(_NOT_THE_PACKS.fullmatch, device)):
        return None
    named = re.match(_OURS, stem)
    if any(map(_OTHER_DEVICE.fullmatch, device)):
        return OTHER if named else None
    if _OF_A_MONITOR & set(device):
        return MONITOR
    return BATTERY if named or _OF_THE_BATTERY & set(device) else OTHER


def missing_from(found: dict[str, list[Column]]) -> list[str]:
    has = {
        "time": found.keys() & {"time", "date", "step_time"},
        "current": found.keys() & CURRENTS,
        "voltage": found.keys() & {"voltage", "cell0", "cell1"},
    }
    return [quantity for quantity, present in has.items() if not present]


def choose(table: Table, names: Sequence[str], found: dict[str, list[Column]]) -> list[Channel]:
    """The currents, the voltage, the cells in order, the temperatures and the reference."""
    if missing := [quantity for quantity in missing_from(found) if quantity != "time"]:
        raise lacking(table, names, missing, "A" if missing[0] == "current" else "V")
    parts = [quantity for quantity in CURRENTS[1:] if quantity in found]
    by_hand = any(found[quantity][0].rank == BY_HAND for quantity in parts)
    currents = ["current"] if "current" in found and not by_hand else parts
    channels = [_one(table, quantity, found[quantity], None) for quantity in currents]
    device = channels[0].column.device
    for quantity in ["voltage"] * ("voltage" in found) + _cells(table, found):
        channels.append(_one(table, quantity, found[quantity], device))
    channels += [Channel("temperature", c) for c in _temperatures(table, found, device)]
    return channels + [Channel("soc_ref", column) for column in found.get("soc_ref", [])[:1]]


def _one(
    table: Table, quantity: str, columns: list[Column], device: tuple[str, ...] | None
) -> Channel:
    best = [column for column in columns if column.rank == columns[0].rank]
    best = [column for column in best if column.device == device] or best
    if len({column.device for column in best}) > 1:
        raise table.refusal(
            f"the {quantity} may be any of {listed([column.name for column in best])};"
            f" choose with {best[0].option(quantity)}"
        )
    rivals = [c for c in columns if c.name != best[0].name and c.rank <= max(BATTERY, best[0].rank)]
    if rivals and not quantity.startswith("cell"):
        other = rivals[0]
        table.account.doubt(f"{quoted(other.name)} is not used; {other.option(quantity)} uses it")
    return Channel(quantity, best[0])


def _cells(table: Table, found: dict[str, list[Column]]) -> list[str]:
    ranks = {int(q[4:]): columns[0].rank for q, columns in found.items() if q.startswith("cell")}
    numbers = sorted(n for n, rank in ranks.items() if rank != WEAK) or sorted(ranks)
    if not numbers:
        return []
    absent = set(range(min(numbers[0], 1), numbers[-1])) - set(numbers)
    if "voltage" in found and ranks[numbers[0]] == WEAK and (absent or len(numbers) == 1):
        return []  # a cycler's spare input
    if absent:
        raise table.refusal(
            f"has columns for later cells, but none for cell{min(absent)};"
            f" name it with --column cell{min(absent)}=HEADER"
        )
    if numbers[0] == 0:
        table.account.doubt("its cells count from 0, and the results count them from 1")
    return [f"cell{number}" for number in numbers]


def _temperatures(
    table: Table, found: dict[str, list[Column]], device: tuple[str, ...]
) -> list[Column]:
    columns = found.get("temperature", [])
    times = found.get("time", [])
    if len(times) == 1:  # a lone "t" is the time
        columns = [column for column in columns if column.position != times[0].position]
    own = [c for c in columns if c.rank <= BATTERY or (c.rank == OTHER and c.device == device)]
    chosen = own or [c for c in columns if c.rank == WEAK]
    chosen = chosen or [c for c in columns if c.rank == OTHER and re.search(_OURS, c.name.lower())]
    chosen = chosen or [c for c in columns if c.rank == AMBIENT]
    if columns and not chosen:
        other = columns[0]
        table.account.doubt(
            f"{quoted(other.name)} may be the battery's: {other.option('temperature')}"
        )
    return chosen


@lru_cache(maxsize=256)
def direction_in(mode: str) -> float:
    """1 for a mode that charges, −1 for one that discharges, and otherwise 0."""
    text = re.sub(r"[\W_]", "", mode[:60].lower())
    if re.search(r"^(no|non)", text):
        return 0.0
    if re.search(
        r"disch|dchg|dsg|entlad|d[eé]charg|descarg|放电|放電|^(d|dch|dis|c[cpr]d|dc[cpr])$", text
    ):
        return -1.0
    return float(bool(re.search(r"charg|chg|laden|carga|充电|充電|^(c|ch|cha|c[cv]c|ccv)$", text)))
