"""Nested TOML tables, addressed by dotted keys."""

import re
from collections.abc import Iterator
from difflib import get_close_matches
from pathlib import Path
from types import UnionType
from typing import Any, get_args, get_origin

from pydantic import BaseModel, ValidationError

from bms_daemon.common.textfile import MOST_LEVELS, parse_toml, read_text
from bms_daemon.errors import InputError

Table = dict[str, Any]
ANY_NAME = "NAME"
"""Stands for a table that the user names, such as a board's."""
MAX_FILE_BYTES = 256 * 1024
MOST_PROBLEMS = 50


def read_toml(path: Path) -> Table:
    text = read_text(path, MAX_FILE_BYTES)
    try:
        return parse_toml(text)
    except RecursionError as error:
        raise InputError(f"{path}: nested too deeply") from error
    except ValueError as error:
        raise InputError(f"{path}: {_syntax_problem(text, str(error))}") from error


def _syntax_problem(text: str, problem: str) -> str:
    """tomllib names only a line number; show the line, which names the key."""
    found = re.search(r"at line (\d+)", problem)
    lines = text.rstrip("\n").split("\n")
    number = min(int(found[1]), len(lines)) if found else len(lines)
    line = lines[number - 1].strip()[:100]
    problem = re.sub(r" \(at .*\)", "", problem)
    if re.search(r"=\s*-?\d+,\d", line):
        problem = "write a decimal point, not a comma"
    elif re.search(r"=\s*(#.*)?$", line):
        problem = "the value is missing"
    elif problem.startswith(("Cannot overwrite", "Cannot declare")):
        problem = "this is set twice"
    elif re.search(r"=\s*[A-Za-z/“”‘’]", line):  # noqa: RUF001
        problem = 'text needs "straight quotes", and true and false are lower case'
    return f"line {number}, `{line}`: {problem}"


def parse_settings(settings: list[str]) -> Table:
    """A table from KEY=VALUE texts. A value that is not valid TOML is taken as text."""
    table: Table = {}
    for setting in settings:
        key, equals, text = setting.partition("=")
        if not (equals and key.strip()) or key.count(".") >= MOST_LEVELS:
            raise InputError(f"--set {setting:.100}: write KEY=VALUE, such as pack.capacity_ah=90")
        try:
            value = parse_toml(f"value = {text}")["value"]
        except (ValueError, RecursionError):
            value = text
        for part in reversed(key.strip().split(".")):
            value = {part: value}
        table = merged(table, value)
    return table


def lower_case(value: object) -> object:
    return value.lower() if isinstance(value, str) else value


def lookup(table: Table, key: str) -> Any:
    """The value at a dotted key, or None."""
    value: Any = table
    for part in key.split("."):
        value = value.get(part) if isinstance(value, dict) else None
    return value


def leaves(table: Table, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Each value that is not a table, with its dotted key."""
    for key, value in table.items():
        if isinstance(value, dict):
            yield from leaves(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def merged(base: Table, over: Table) -> Table:
    result = dict(base)
    for key, value in over.items():
        both_tables = isinstance(value, dict) and isinstance(base.get(key), dict)
        result[key] = merged(base[key], value) if both_tables else value
    return result


def without(table: Table, path: tuple[str, ...]) -> Table:
    head, rest = path[0], path[1:]
    if rest and isinstance(table.get(head), dict):
        return table | {head: without(table[head], rest)}
    return {key: value for key, value in table.items() if key != head}


def keys_of(model: type[BaseModel], prefix: str = "") -> list[str]:
    """Every dotted key of a schema, tables included."""
    keys = []
    for name, field in model.model_fields.items():
        keys.append(prefix + name)
        if inner := _table_in(field.annotation):
            named = get_origin(field.annotation) is dict
            keys += [f"{prefix}{name}.{ANY_NAME}"] * named
            keys += keys_of(inner, f"{keys[-1]}.")
    return keys


def _table_in(annotation: Any) -> type[BaseModel] | None:
    nested = isinstance(annotation, UnionType) or get_origin(annotation) in (list, dict)
    for option in get_args(annotation) if nested else (annotation,):
        if isinstance(option, type) and issubclass(option, BaseModel):
            return option
    return None


def problems_in(error: ValidationError, model: type[BaseModel]) -> dict[tuple[str, ...], str]:
    """One plain message for each key that pydantic refused."""
    problems: dict[tuple[str, ...], str] = {}
    keys = keys_of(model)
    for item in error.errors():
        if len(problems) == MOST_PROBLEMS:  # a suggestion takes milliseconds
            break
        name = str(item["loc"][1]) if len(item["loc"]) > 1 else ANY_NAME
        known = [key.replace(ANY_NAME, name) for key in keys]
        path, shown = _locate(item["loc"], known, unknown_key=item["type"] == "extra_forbidden")
        if item["type"] == "extra_forbidden":
            text = "unknown key" + _suggestion(".".join(path), known)
        elif item["type"] == "missing":
            text = "this key is required"
        elif item["type"] == "model_type":
            text = f"must be a table, written [{shown}]"
        else:
            text = item["msg"].removeprefix("Value error, ").replace("Input should", "must")
            text += f", not {item['input']!r:.60}"
        problems.setdefault(path, f"{shown}: {text}")
    return problems


def _locate(
    location: tuple[int | str, ...], known: list[str], *, unknown_key: bool
) -> tuple[tuple[str, ...], str]:
    """The key's path, and how to show it. pydantic adds list positions and union members."""
    path: tuple[str, ...] = ()
    shown = ""
    for part in location:
        if isinstance(part, int):
            shown += f"[{part + 1}]"
        elif unknown_key or ".".join((*path, part)) in known:
            path += (part,)
            shown += f".{part:.60}"
    return path, shown.lstrip(".")


def _suggestion(key: str, known: list[str]) -> str:
    """Prefer a like name in the same table, then the same name in another table."""
    table, _, name = key.lower().rpartition(".")
    siblings = {k.rpartition(".")[2]: k for k in known if k.rpartition(".")[0] == table}
    elsewhere = [k for k in known if k.rpartition(".")[2] == name]
    matches = (
        [siblings[k] for k in get_close_matches(name, siblings, cutoff=0.7)]
        or get_close_matches(key.lower(), elsewhere, cutoff=0)
        or [siblings[k] for k in get_close_matches(name, siblings, cutoff=0.4)]
        or get_close_matches(key.lower(), known)
    )
    return f"; did you mean {matches[0]}?" if matches else ""


def refuse(source: object, problems: list[str]) -> InputError:
    count = "1 problem" if len(problems) == 1 else f"{len(problems)} problems"
    if len(problems) >= MOST_PROBLEMS:
        count = f"the first {MOST_PROBLEMS} problems"
    return InputError("\n  ".join([f"{source}: {count}", *problems[:MOST_PROBLEMS]]))
