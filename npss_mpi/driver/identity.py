"""Whether the run in a folder is the one that is asked for."""

import os
from collections.abc import Iterator, Mapping
from copy import deepcopy
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from npss_mpi.case.checks import named_files
from npss_mpi.case.loading import FILE_KEYS
from npss_mpi.case.schema import SCALED, TABLES, Case, split_file
from npss_mpi.case.thresholds import DEFAULTS
from npss_mpi.errors import Changed
from npss_mpi.io.given_fields import read_field, read_state, read_values
from npss_mpi.physics.theory import Theory
from npss_mpi.stages.problem import Problem

#: Keys that say how far or how to compute, not what. So does all of [run], and a new [rate] is
#: answered anew.
FREE = {
    "search.max_iterations",
    "search.attempts",
    "certificate.max_iterations",
    "path.max_iterations",
    "path.trace",
    "path.spectrum",
    "path.keep_images",
    "domain.accuracy",
    "transition.via",
}
#: A digest is the same within this share.
SAME = 1e-10
ADVICE = "Choose another --out, or start over with --fresh."

Digests = dict[str, list[float]]


def _flat(tables: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in tables.items():
        if isinstance(value, dict):
            yield from _flat(value, f"{prefix}{name}.")
        else:
            yield prefix + name, value


def identity_of(case: Case, model: Theory) -> dict[str, Any]:
    """Return the case's tables as they are stored, with a fingerprint of a script's model."""
    tables = case.record()
    if case.model.is_scripted:
        tables["model"]["fingerprint"] = model.fingerprint()
    return tables


def digests_of(problem: Problem, sources: Mapping[str, tuple[str, str]] | None = None) -> Digests:
    """Return digests of all that the case's keys do not spell out: a script's model, and files.

    `sources` are further states that the result depends on, each as a path and a dataset. A
    checksum would not do: the same field, written anew on other ranks, differs by round-off.
    """
    case, space = problem.case, problem.system.space
    found = {"model": problem.system.theory.digest(space)} if case.model.is_scripted else {}
    for key, file in {**named_files(case), **(sources or {})}.items():
        if space.comm.decide(partial(os.path.exists, file[0])):
            is_potential = key.startswith("potential.")
            own = space.scalar if is_potential else space
            x = read_field(*file, own) if is_potential else read_state(*file, problem.system)
            x = own.with_mean(x, 0.0) if problem.system.ensemble.is_closed else x
            found[key] = [own.norm(x), *(own.dot(x, own.random(n)) for n in range(3))]
            if is_potential:  # whose mean counts in a closed box too
                total = space.comm.sum(read_values(*file, space).sum())
                found[key].append(float(total) / space.box.points)
    return found


def other_model(folder: Path) -> Changed:
    return Changed(f"{folder} holds a different case: the model has changed. {ADVICE}")


def is_same_digest(old: list[float], new: list[float]) -> bool:
    if len(old) != len(new):
        return False
    return bool(np.abs(np.subtract(old, new)).max() <= SAME * np.abs(old).max())


def require_same_digests(stored: Digests, found: Digests, folder: Path, case: Case) -> None:
    for key in sorted(stored.keys() & found.keys()):
        if is_same_digest(stored[key], found[key]):
            continue
        if key == "model":
            raise other_model(folder)
        if key not in named_files(case):
            raise Changed(f"{folder} holds a different case: it has another {key}. {ADVICE}")
        raise Changed(
            f"{key}: {named_files(case)[key][0]} has changed since the run in {folder} read it. "
            "Restore it, choose another --out, or start over with --fresh."
        )


def _has_moved(old: Any, new: Any, folder: Path) -> bool:
    """Return whether two names can be those of one file, before and after its folder moved."""
    if isinstance(old, list) and isinstance(new, list):
        return len(old) == len(new) and all(map(partial(_has_moved, folder=folder), old, new))
    if not (isinstance(old, str) and isinstance(new, str) and split_file(old) and split_file(new)):
        return bool(old == new)
    before, now = (Path((split_file(name) or ("",))[0]) for name in (old, new))
    beside = Path(os.path.abspath(folder)).parent in now.parents[:2]  # another run of its study
    alike = old.removeprefix(str(before.parent)) == new.removeprefix(str(now.parent))
    return alike and (not before.exists() or (beside and before.parent.name == now.parent.name))


def relocated(stored: dict[str, Any], asked: dict[str, Any], folder: Path) -> dict[str, Any]:
    """Return the stored case with today's names of its files, if they have only moved.

    Their digests then tell whether they are the same.
    """
    tables = deepcopy(stored)
    for table, key in FILE_KEYS:
        old, new = (case.get(table, {}).get(key) for case in (stored, asked))
        if old != new and _has_moved(old, new, folder):
            tables[table][key] = new
    return tables


def _default(key: str) -> Any:
    """Return what a key stood for in a stored case that lacks it."""
    table, _, name = key.partition(".")
    known = TABLES[table].model_fields if table in TABLES else {}
    return known[name].default if name in known else None


def require_same(
    stored: dict[str, Any], asked: dict[str, Any], folder: Path, case: Case, path_begun: bool = True
) -> None:
    """Refuse a case that differs from the stored one in what it computes.

    It looks at files, so only one rank may call it.
    """
    old, new = dict(_flat(relocated(stored, asked, folder))), dict(_flat(asked))
    if "model.name" in old and "model.ensemble" not in old:
        # Version 1's defaults were the same in any units. They give way to today's.
        for table, name in SCALED:
            if case.tables()[table][name] is None and old[f"{table}.{name}"] == DEFAULTS[name]:
                old[f"{table}.{name}"] = new[f"{table}.{name}"]
    for key in (old | new) if old else ():
        free = (
            key in FREE
            or key.startswith(("run.", "rate."))
            or (key.startswith("path.") and not path_begun)
        )
        before = old.get(key, _default(key))
        now = new.get(key, _default(key))
        if key not in old and (now is False or key in ("model.fingerprint", "path.exact")):
            continue
        if not free and before != now:
            raise Changed(
                f"{folder} holds a different case: {key} is {before!r} there, but {now!r} here. "
                + ADVICE
            )
