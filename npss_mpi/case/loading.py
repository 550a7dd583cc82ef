"""A checked `Case` from a built-in name, a file, or tables."""

import math
import os
import re
from collections.abc import Mapping
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError

from npss_mpi.case import text
from npss_mpi.case.building import build_box, build_model
from npss_mpi.case.checks import check_cells, check_fields, check_resolution, checked, suggestion
from npss_mpi.case.expression import number
from npss_mpi.case.schema import TABLES, Case, keys_of, split_file
from npss_mpi.case.thresholds import with_thresholds
from npss_mpi.errors import InputError

CaseSource = Case | Mapping[str, Any] | str | os.PathLike[str]
FILE_KEYS = (
    ("transition", "from"),
    ("transition", "to"),
    ("potential", "linear"),
    ("potential", "quadratic"),
    ("potential", "file"),
    ("search", "start"),
)
PARAMETERS = ("model", "parameters")


def builtin_cases() -> dict[str, str]:
    """Return the text of each built-in case, by name."""
    entries = sorted(files("npss_mpi").joinpath("cases").iterdir(), key=lambda entry: entry.name)
    return {e.name[:-5]: e.read_text("utf-8") for e in entries if e.name.endswith(".toml")}


def canonical(path: tuple[str, ...], name: object) -> str:
    """Return the proper spelling of the key `name` of the table at `path`."""
    word = str(name).strip().lower()
    if path == PARAMETERS:
        return str(name).strip()
    if path == ("phases",):
        if not re.fullmatch(r"[a-z][a-z0-9_-]{0,39}", word):
            raise InputError(
                f"{str(name)[:80]!r} cannot be a phase's name. That starts with a letter, and has "
                "up to 40 letters, digits, hyphens and underscores."
            )
        return word
    choices = keys_of(path[0]) if path else list(TABLES)
    for choice in choices:
        if choice.lower() == word.replace("-", "_"):
            return choice
    home = next((table for table in TABLES if word in map(str.lower, keys_of(table))), None)
    advice = f"It belongs under [{home}]." if home else suggestion(word, choices)
    raise InputError(f"{'.'.join((*path, str(name)[:80]))} is not a known key. {advice}")


def _normalised(table: object, path: tuple[str, ...] = ()) -> dict[str, Any]:
    if not isinstance(table, Mapping):
        name = ".".join(path)
        raise InputError(f"{name} must be a table: write [{name}] on a line, and its keys below.")
    result: dict[str, Any] = {}
    for name, value in table.items():
        key = canonical(path, name)
        if key in result:
            raise InputError(f"{'.'.join((*path, key))} is given twice. Keep one.")
        nested = path in ((), ("phases",)) or ((*path, key) == PARAMETERS and value is not None)
        result[key] = _normalised(value, (*path, key)) if nested else value
    return {key: value for key, value in result.items() if value is not None}


def key_path(name: str) -> tuple[tuple[str, ...], int | None]:
    """Return the proper spelling of table.key or phases.name.key, and any entry, as in local.2."""
    parts = name.split(".")
    entry = int(parts.pop()) if len(parts) > 2 and parts[-1].isdecimal() else None
    path: tuple[str, ...] = ()
    for part in parts[:3]:
        path = (*path, canonical(path, part))
    if len(parts) != (3 if path[0] == "phases" or (path[:2] == PARAMETERS and parts[2:]) else 2):
        raise InputError(f"{name[:80]!r} names no key. Write TABLE.KEY, as in model.tau.")
    return path, entry


def _override(tables: dict[str, Any], name: str, value: Any) -> None:
    path, entry = key_path(name)
    for key in path[:-1]:
        tables = tables.setdefault(key, {})
    if entry is not None:
        old = tables.get(path[-1])
        if not isinstance(old, list) or entry >= len(old):
            raise InputError(f"{'.'.join(path)} has no entry {entry}. Entries count from 0.")
        value = [*old[:entry], value, *old[entry + 1 :]]
    tables[path[-1]] = dict(value) if isinstance(value, Mapping) else value
    if value is None:
        del tables[path[-1]]


def _anchor(tables: dict[str, Any], folder: Path) -> None:
    """Make file names absolute, taking relative ones from `folder`."""

    def absolute(value: Any) -> Any:
        if isinstance(value, list | tuple):
            return [absolute(item) for item in value]
        name = os.fspath(value) if isinstance(value, os.PathLike) else value
        parts = split_file(name) if isinstance(name, str) else None
        if not parts:
            return value
        return os.path.abspath(folder / os.path.expanduser(parts[0])) + name[len(parts[0]) :]

    for table, key in FILE_KEYS:
        if key in tables.get(table, {}):
            tables[table][key] = absolute(tables[table][key])


def _explain(error: ValidationError) -> str:
    first = error.errors()[0]
    name = ".".join(p for p in first["loc"] if isinstance(p, str) and "[" not in p)
    if first["type"] == "missing":
        if name in TABLES:
            return f"The table [{name}] is missing. `npss cases hex-bcc-small` prints a whole case."
        return f"{name} is missing. Add it under [{name.rpartition('.')[0]}]."
    reason = first["msg"].removeprefix("Value error, ").replace("Input should", "must")
    return f"{name} = {repr(first['input'])[:80]} {reason[0].lower()}{reason[1:]}."


def _source_tables(source: CaseSource) -> tuple[Mapping[str, Any], Path]:
    if isinstance(source, Case):
        return source.tables(), Path()
    if isinstance(source, Mapping):
        return source, Path()
    builtin = builtin_cases()
    name = os.fspath(source)
    if name.lower() in builtin and not os.path.isfile(name):
        return text.parse(builtin[name.lower()], name), Path()
    if not os.path.exists(name):
        advice = "" if name.endswith(".toml") else " " + suggestion(name.lower(), list(builtin))
        raise InputError(f"{name[:200]!r} is neither a file nor a built-in case.{advice}")
    return text.read_tables(Path(name)), Path(name).parent


def _from_edges(tables: dict[str, Any], replacing: bool) -> None:
    """Turn true edges into L or cell. Those of a setting are `replacing` the case's own."""
    places = [(f"phases.{name}", table, "cell") for name, table in tables.get("phases", {}).items()]
    for name, table, key in [("domain", tables.get("domain", {}), "L"), *places]:
        edges = table.pop("edges", None)
        if edges is None:
            continue
        if key in table and not replacing:
            raise InputError(f"{name}.edges and {name}.{key} say the same thing. Keep one.")
        try:
            lengths = [
                number(edge) / (2 * math.pi) for edge in np.atleast_1d(np.array(edges, object))
            ]
        except ValueError as error:
            raise InputError(f"{name}.edges = {repr(edges)[:80]} {error}.") from None
        if min(lengths, default=0) <= 0:
            raise InputError(f"{name}.edges = {repr(edges)[:80]} must be greater than 0.")
        table[key] = lengths


def _require_used(tables: dict[str, Any], known: list[str]) -> None:
    """Refuse a new parameter that is in no formula. It is a misspelt setting."""
    model, potential = (tables.get(name, {}) for name in ("model", "potential"))
    formulas = [model.get("symbol"), model.get("local"), potential.get("formula")]
    words = set(re.findall(r"\w+", str(formulas)))
    named = model.get("parameters")
    for name in named if known and isinstance(named, Mapping) else ():
        if name not in known and name not in words:
            raise InputError(
                f"model.parameters.{name[:80]} is in no formula. {suggestion(name, known)}"
            )


def _last_stage(tables: dict[str, Any]) -> str:
    return "rate" if "kT" in tables.get("rate", {}) else "path"


def load_case(source: CaseSource, settings: Mapping[str, Any] | None = None) -> Case:
    """Return the case of a built-in name, a TOML file, a dictionary of tables or another case.

    `settings` such as {"model.tau": -0.1} replace its values, and None restores a default. Raises
    `InputError`, with the key and the fix, for anything wrong.
    """
    raw, folder = _source_tables(source)
    tables = _normalised(raw)
    _anchor(tables, folder)
    _from_edges(tables, False)
    known = [*tables.get("model", {}).get("parameters", {})]
    # A run that went as far as it could still does, if the settings add a rate or take it away.
    run = tables.setdefault("run", {})
    if run.get("until") == _last_stage(tables):
        del run["until"]
    for name, value in (settings or {}).items():
        _override(tables, name, value)
    run.setdefault("until", _last_stage(tables))
    _require_used(tables, known)
    _anchor(tables, Path())
    _from_edges(tables, True)
    try:
        case = checked(Case.model_validate(tables))
    except ValidationError as error:
        raise InputError(_explain(error)) from None
    if not case.infinite:
        build_box(case.domain)
    if case.model.is_scripted:
        return case
    model = build_model(case)
    check_fields(case, model)
    check_cells(case, model)
    if not case.infinite:
        check_resolution(case, model)
    return with_thresholds(case, model)
