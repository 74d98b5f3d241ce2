"""A config of many boards, as one single-board config for each of them."""

from collections import Counter
from collections.abc import Iterator
from itertools import repeat

from pydantic import ValidationError

from bms_daemon.common.tables import merged, problems_in
from bms_daemon.config.schema import Config
from bms_daemon.errors import InputError
from bms_daemon.messages import Relay
from bms_daemon.settings.board import OneBoard
from bms_daemon.settings.pack import CELLS_PER_GROUP
from bms_daemon.settings.sensors import Sensors

MAX_CELLS = 32
_PLAIN = OneBoard()


def boards_of(config: Config) -> list[list[Config]]:
    """By string, each from its negative end. An InputError has one problem to a line."""
    if config.strings:
        return [_named(config, index) for index in range(len(config.each))]
    if problems := list(_problems(config)):
        raise InputError("\n".join(problems))
    if not config.pack.strings:
        return [[config]]
    # Boards that have no identity belong to the ports in order.
    ports = repeat(config.board.port) if config.device.greeter else iter(config.board.ports)
    return [
        [
            _one_board(config, board_id, cells, next(ports))
            for board_id, cells in zip(ids, _cells(config, ids), strict=True)
        ]
        for ids in config.pack.strings
    ]


def _named(config: Config, index: int) -> list[Config]:
    own, changes = config.each[index], dict[str, object]()
    if index in config.pooled:
        changes["port"] = [port for n in config.pooled for port in config.each[n].board.ports]
    if not own.device.greeter:  # for the log, as it has no id of its own
        changes["id"] = config.names[index]
    return [
        board.model_copy(update={"board": board.board.model_copy(update=changes)})
        for board in boards_of(own)[0]
    ]


def switch_problems(config: Config) -> Iterator[str]:
    """Of one of several strings."""
    switches = config.device.drives_relays or config.board.switch_fets
    if switches and not all(map(config.relays.can_stop, Relay.CHARGE | Relay.DISCHARGE)):
        yield "relays.charge and relays.discharge are needed to take one of several strings out"


def _cells(config: Config, ids: list[str]) -> list[int]:
    given = [config.boards.get(board_id, _PLAIN).cells for board_id in ids]
    rest = config.pack.cells - sum(filter(None, given))
    return [cells or rest // given.count(None) for cells in given]


def _one_board(config: Config, board_id: str, cells: int, port: str | list[str]) -> Config:
    hard, share = config.hard_limits, cells / config.pack.cells
    shares = {"pack_min_v": share * hard.pack_min_v, "pack_max_v": share * hard.pack_max_v}
    return config.model_copy(
        update={
            "pack": config.pack.model_copy(update={"cells": cells, "strings": []}),
            "board": config.board.model_copy(update={"id": board_id, "port": port}),
            "boards": {},
            "hard_limits": hard.model_copy(update=shares),
            "sensors": _sensors(config, board_id),
        }
    )


def _sensors(config: Config, board_id: str) -> Sensors:
    shared = config.sensors.model_dump(exclude_unset=True)
    return Sensors.model_validate(merged(shared, config.boards.get(board_id, _PLAIN).sensors))


def _problems(config: Config) -> Iterator[str]:
    pack, ports = config.pack, config.board.ports
    ids = Counter(board_id for string in pack.strings for board_id in string)
    yield from (f"pack.strings names {name!r} twice" for name, count in ids.items() if count > 1)
    if len(set(ports)) != max(len(ids), 1) or len(set(ports)) < len(ports):
        boards = f"each of the {len(ids)} boards" if ids else "one board, unless there are several"
        yield f"board.port needs a port for {boards} in pack.strings"
    if pack.strings and config.board.id:
        yield "board.id is for a single board; pack.strings already names the boards"
    if not pack.strings and pack.cells > MAX_CELLS:
        yield f"pack.cells: one board has at most {MAX_CELLS}; name the boards in pack.strings"
    if len(pack.strings) > 1:
        yield from switch_problems(config)
    for string in pack.strings:
        cells = _cells(config, string)
        if sum(cells) != pack.cells or not 1 <= min(cells) <= max(cells) <= MAX_CELLS:
            yield (
                f"pack.cells ({pack.cells}) does not divide among {', '.join(string)}, at up to"
                f" {MAX_CELLS} each; set boards.ID.cells"
            )
        elif pack.traits.needs_groups and any(count % CELLS_PER_GROUP for count in cells):
            yield f"boards.ID.cells must be whole groups of {CELLS_PER_GROUP} for {pack.chemistry}"
    for board_id in config.boards:
        if board_id not in ids:
            yield f"boards.{board_id}: pack.strings has no such board"
        try:
            _sensors(config, board_id)
        except ValidationError as error:
            for problem in problems_in(error, Sensors).values():
                yield f"boards.{board_id}.sensors.{problem}"
