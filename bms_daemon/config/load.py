"""From a TOML file to a checked config, with every problem reported at once."""

from dataclasses import replace
from pathlib import Path

from pydantic import ValidationError

from bms_daemon.cells.cell import Cell
from bms_daemon.cells.chemistry import CHEMISTRIES
from bms_daemon.cells.files import FITTED, load_cell
from bms_daemon.cells.presets import preset
from bms_daemon.common.tables import Table, lookup, merged, problems_in, read_toml, refuse, without
from bms_daemon.config.bank import Checked, bank_of
from bms_daemon.config.checks import problems_of
from bms_daemon.config.defaults import with_defaults
from bms_daemon.config.kinds import idle_keys, with_kind_defaults
from bms_daemon.config.schema import Config
from bms_daemon.errors import InputError
from bms_daemon.settings.pack import Pack
from bms_daemon.settings.section import Section

# Stand-ins for required keys that are missing or wrong, so that the other keys still get checked.
_STAND_INS = {"pack": {"chemistry": "lfp", "cells": 1, "capacity_ah": 1}, "board": {"port": "?"}}
# Without these, the checks across keys would only report what follows from their loss.
_FOUNDATIONS = {("board", "kind"), ("lines",)}


class _PackTable(Section):
    pack: Pack


def load_config(path: Path | str, overrides: Table | None = None) -> Config:
    path = Path(path)
    table = read_toml(path)
    strings = table.get("strings")
    for own in (table, *(strings.values() if isinstance(strings, dict) else ())):
        if isinstance(cell := lookup(own, "pack.cell"), str):
            own["pack"]["cell"] = str(path.parent / cell)
    for key in ("state_dir", "socket"):
        if isinstance(name := lookup(table, f"service.{key}"), str) and name:
            table = merged(table, {"service": {key: str(path.parent / name)}})
    return make_config(merged(table, overrides or {}), source=path)


def one_cell_config(name: str, overrides: Table) -> Config:
    """For a cell on a test bench, given as a preset's name or a file, with room for fast tests."""
    presets = [*CHEMISTRIES, *FITTED]
    if name not in presets and not Path(name).exists():
        raise InputError(f"{name} is neither a file nor a preset ({', '.join(presets)})")
    if name in CHEMISTRIES and CHEMISTRIES[name].capacitor:
        capacitor = {"chemistry": name, "cells": 1, "capacitance_f": 1000}
        return make_config(merged({"pack": capacitor, "board": {"port": "none"}}, overrides), name)
    cell = preset(name) if name in CHEMISTRIES else load_cell(Path(name))
    pack = {"chemistry": cell.chemistry, "cells": 1, "capacity_ah": cell.capacity_ah}
    if name not in CHEMISTRIES:
        pack["cell"] = name
    table = merged({"pack": pack, "board": {"port": "none"}}, overrides)
    capacity_ah = make_config(table, source=name).pack.capacity_ah
    rates = {
        "charge": {"max_current_a": 2 * capacity_ah},
        "discharge": {"max_current_a": 10 * capacity_ah},
    }
    return make_config(merged(rates, table), source=name)


def make_config(table: Table, source: object = "config") -> Config:
    """Check a config given as nested dicts, and fill in its defaults."""
    if table.get("strings"):
        config, problems = bank_of(table, _checked)
    else:
        ids = lookup(table, "pack.strings")
        config, problems = _checked(table, isinstance(ids, list) and len(ids) > 1)
    if config is None or problems:
        raise refuse(source, problems)
    return config


def _checked(table: Table, in_parallel: bool) -> Checked:
    table = merged({"pack": {}, "board": {}}, table)
    found: dict[tuple[str, ...], str] = {}
    for _ in range(4):  # the pack table, the rest, then defaults spoilt by what was wrong
        try:
            _PackTable.model_validate({"pack": table["pack"]})
            config = Config.model_validate(with_defaults(with_kind_defaults(table, in_parallel)))
            break
        except ValidationError as error:
            for path, problem in problems_in(error, Config).items():
                found.setdefault(path, problem)
                table = merged(_stand_in(path), without(table, path))
    else:
        return None, list(found.values())
    problems = list(found.values())
    if not any(path in _FOUNDATIONS or (path[0] == "pack" and _stand_in(path)) for path in found):
        problems += [*idle_keys(table), *problems_of(config), *_cell_file_problems(config)]
    return config, problems


def _stand_in(path: tuple[str, ...]) -> Table:
    value = lookup(_STAND_INS, ".".join(path))
    if value is None:
        return {}
    return {path[0]: value if len(path) == 1 else {path[1]: value}}


def cell_of(config: Config) -> Cell:
    """The config's kind of cell, at the config's capacity."""
    pack = config.pack
    cell = preset(pack.chemistry) if pack.cell is None else load_cell(Path(pack.cell))
    return replace(cell, capacity_ah=pack.capacity_ah)


def _cell_file_problems(config: Config) -> list[str]:
    if config.pack.cell is None or config.pack.traits.capacitor:
        return []
    try:
        chemistry = cell_of(config).traits
    except InputError as error:
        return [f"pack.cell: {error}"]
    if not config.pack.traits.takes_cells_of(chemistry):
        return [f"pack.cell has the voltages of {chemistry.name}, not of {config.pack.chemistry}"]
    return []
