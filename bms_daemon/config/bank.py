"""The [strings] tables: each is laid over the top of the file, and checked on its own."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator

from pydantic import ValidationError

from bms_daemon.common.tables import Table, leaves, lookup, merged, problems_in, without
from bms_daemon.config.boards import switch_problems
from bms_daemon.config.equipment import port_problems
from bms_daemon.config.schema import Config
from bms_daemon.settings.board import Shunt
from bms_daemon.settings.section import Section

Checked = tuple[Config | None, list[str]]
"""The config, unless it could not be made, and the problems found."""

MOST_STRINGS, LONGEST_NAME = 64, 32
SLOW_ROUNDS, LEAST_ROUNDS = 1.5, 2
"""A default timeout outlasts rounds of the slowest replies. Any must outlast usual ones."""
_OF_THE_BANK = (
    *("version", "inverter", "service", "history", "web", "mqtt", "log", "boards", "strings"),
    *("pack.strings", "board.lockstep"),
    *("charge.max_soc", "charge.full_every_days", "discharge.min_soc"),
)


class _ShuntTable(Section):
    shunt: Shunt | None


def bank_of(table: Table, check: Callable[[Table, bool], Checked]) -> Checked:
    """`check` makes the config of one string, given whether it is one of several."""
    tables, top = table["strings"], without(table, ("strings",))
    ids = lookup(top, "pack.strings") or []
    if problems := list(_table_problems(tables, ids)):
        return None, problems
    boards = {own[0]: own for own in ids} or {name: [name] for name in tables}
    own_tables = {name: tables.get(name, {}) for name in boards}
    ports = _ports(lookup(top, "board.port"), boards, own_tables)
    if ports is None:
        return None, ["board.port needs one port, or one for each board that names none itself"]
    wholes = {
        name: merged(_inherited(top, own_ids if ids else [], ports.get(name)), own_tables[name])
        for name, own_ids in boards.items()
    }
    checked = {name: check(whole, len(boards) > 1) for name, whole in wholes.items()}
    for name, timing in _timings({n: own for n, (own, _) in checked.items() if own}).items():
        checked[name] = check(merged({"board": timing}, wholes[name]), True)
    problems = _attributed({name: found for name, (_, found) in checked.items()}, own_tables)
    each = {name: own for name, (own, _) in checked.items() if own}
    if problems or len(each) < len(boards):
        return None, problems
    try:
        shunt = _ShuntTable.model_validate({"shunt": top.get("shunt")}).shunt
    except ValidationError as error:
        return None, list(problems_in(error, Config).values())
    pooled = [name for name in ports if ids and each[name].device.greeter]
    config = Config.of_strings(each, tables, list(boards.values()), pooled)
    config = config.model_copy(update={"shunt": shunt})
    strangers = set(top.get("boards", ())).difference(*ids)
    problems += [f"boards.{name}: pack.strings has no such board" for name in sorted(strangers)]
    return config, [
        *problems,
        *_parallel_problems(each),
        *_line_problems(each),
        *port_problems(config),
    ]


def _table_problems(tables: object, ids: object) -> Iterator[str]:
    if not (isinstance(tables, dict) and all(isinstance(own, dict) for own in tables.values())):
        yield "strings: each must be a table with a name, written [strings.NAME]"
        return
    if not isinstance(ids, list) or not all(
        isinstance(own, list) and own and all(isinstance(one, str) for one in own) for own in ids
    ):
        yield 'pack.strings: must list the boards of each string, such as [["a"], ["b"]]'
        return
    if max(len(tables), len(ids)) > MOST_STRINGS:
        yield f"strings: there may be at most {MOST_STRINGS}"
        return
    counts = Counter(one for own in ids for one in own)
    yield from (f"pack.strings names {one!r} twice" for one, count in counts.items() if count > 1)
    for name, own in tables.items():
        if not (name.strip() and name.isprintable() and len(name) <= LONGEST_NAME):
            yield f"strings: {name!r:.40} is no name; use 1 to {LONGEST_NAME} printable characters"
        elif ids and name not in (first for first, *_ in ids):
            yield f"strings.{name}: no string of pack.strings starts with this board"
        for key in _OF_THE_BANK:
            if lookup(own, key) is not None:
                yield f"strings.{name}.{key}: this is the whole bank's; set it at the top"


def _ports(
    shared: object, boards: dict[str, list[str]], tables: dict[str, Table]
) -> dict[str, object] | None:
    """Of the strings that name none: the one port at the top, or their part of a list."""
    names = [name for name in boards if lookup(tables[name], "board.port") is None]
    if not isinstance(shared, list) or not names:
        return dict.fromkeys(names, shared)
    if len(shared) == 1:
        return dict.fromkeys(names, shared[0])
    if len(shared) != sum(len(boards[name]) for name in names):
        return None
    left = iter(shared)
    return {name: [next(left) for _ in boards[name]] for name in names}


def _inherited(top: Table, ids: list[str], port: object) -> Table:
    table = without(without(without(top, ("shunt",)), ("pack", "strings")), ("board", "port"))
    if isinstance(boards := table.get("boards"), dict):
        table["boards"] = {name: own for name, own in boards.items() if name in ids}
    own = {"pack": {"strings": [ids]} if ids else {}, "board": {"port": port} if port else {}}
    return merged(own, table)


def _attributed(found: dict[str, list[str]], tables: dict[str, Table]) -> list[str]:
    """A problem at the top of the file is given once. The others name their string."""
    problems = []
    for name, own in found.items():
        keys = [key for key, _ in leaves(tables[name])]
        for problem in own:
            subject = problem.split()[0].rstrip(":")
            if any(f"{key}.".startswith(f"{subject}.") for key in keys):
                problems.append(f"strings.{name}.{problem}")
            elif all(problem in others for others in found.values()):
                problems.append(problem)
            else:
                problems.append(f"strings.{name}: {problem}")
    return list(dict.fromkeys(problems))


def _lines(each: dict[str, Config]) -> Iterator[dict[str, Config]]:
    """The strings on each port that several use."""
    lines: defaultdict[str, dict[str, Config]] = defaultdict(dict)
    for name, own in each.items():
        for port in own.board.ports:
            lines[port][name] = own
    return (line for line in lines.values() if len(line) > 1)


def _round_s(line: dict[str, Config], slowest: bool = False) -> float:
    dialects = [(own.device.dialect, own.board.baud) for own in line.values()]
    return sum(
        dialect.round_s(baud, dialect.reply_s) if slowest else dialect.round_s(baud)
        for dialect, baud in dialects
        if dialect
    )


def _timings(each: dict[str, Config]) -> dict[str, Table]:
    """The defaults that follow from how long a shared line's round takes."""
    timings = {}
    for line in _lines(each):
        for name, own in line.items():
            period_s = float(min(max(math.ceil(_round_s(line)), 1), own.device.period_range_s[1]))
            timeout_s = math.ceil(max(SLOW_ROUNDS * _round_s(line, slowest=True), 3 * period_s))
            timings[name] = {
                "period_s": period_s,
                "timeout_s": min(max(own.board.timeout_s, timeout_s), 60.0),
            }
    return timings


def _parallel_problems(each: dict[str, Config]) -> Iterator[str]:
    (first_name, first), *others = each.items()
    for name, own in others:
        pack = own.pack
        if pack.cells != first.pack.cells or not first.pack.traits.takes_cells_of(pack.traits):
            yield (
                f"strings.{name} has {pack.cells} {pack.chemistry} cells and strings.{first_name}"
                f" {first.pack.cells} {first.pack.chemistry}: strings in parallel share one voltage"
            )
    for name, own in each.items() if others else ():
        yield from (f"strings.{name}: {problem}" for problem in switch_problems(own))
        if own.relays.backup:
            yield f"strings.{name}: relays.backup needs one string"


def _line_problems(each: dict[str, Config]) -> Iterator[str]:
    for line in _lines(each):
        taken: dict[object, str] = {}
        least_s = LEAST_ROUNDS * _round_s(line)
        for name, own in line.items():
            device, board = own.device, own.board
            if not (device.addresses and device.dialect):
                yield f"strings.{name}.board.port: {device.title} needs a port of its own"
                continue
            address = device.addresses[0] if board.address is None else board.address
            # Makers with one framing would take each other's requests for their own.
            if (other := taken.setdefault((device.dialect.start, address), name)) != name:
                yield f"strings.{name}.board.address: strings.{other} is at {address} already"
            if board.timeout_s < least_s:
                yield (
                    f"strings.{name}: board.timeout_s must be at least {math.ceil(least_s)}, for"
                    f" {LEAST_ROUNDS} rounds of its line; or spread the packs over more ports"
                )
        if len({own.board.period_s for own in line.values()}) > 1:
            yield f"board.period_s must be the same for {', '.join(line)}, which share a line"
