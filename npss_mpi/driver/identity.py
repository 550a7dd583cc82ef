"""Whether the run in a folder is the one that is asked for."""

import os
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from npss_mpi.case.checks import named_files
from npss_mpi.case.schema import SCALED, Case
from npss_mpi.case.thresholds import DEFAULTS
from npss_mpi.errors import InputError
from npss_mpi.io.given_fields import read_field, read_values
from npss_mpi.models.model import Model
from npss_mpi.spectral.space import Space

#: Keys that say how far or how to compute, not what. So does all of [run].
FREE = {
    "search.max_iterations",
    "search.attempts",
    "certificate.max_iterations",
    "path.max_iterations",
    "path.spectrum",
    "path.keep_images",
    "domain.accuracy",
}
#: Keys that format version 1 lacked, with the values that it stood for.
ADDED = {"model.ensemble": "closed", "model.mu": None}
#: A file's field is the same within this share.
SAME = 1e-10


def _flat(tables: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in tables.items():
        if isinstance(value, dict):
            yield from _flat(value, f"{prefix}{name}.")
        else:
            yield prefix + name, value


def fingerprint(model: Model) -> list[float]:
    """A few values by which a model from a script is known again."""
    points = np.array([0.37, 0.9, 2.3])
    with np.errstate(all="ignore"):
        values = np.nan_to_num([*model.symbol(points), *model.f(points), model.wavenumber])
    return [float(f"{value:.12g}") for value in values]


def identity_of(case: Case, model: Model) -> dict[str, Any]:
    tables = case.record()
    if case.model.name == "python":
        tables["model"]["fingerprint"] = fingerprint(model)
    return tables


def contents_of(case: Case, space: Space) -> dict[str, list[float]]:
    """For each file of the case that is still there, its field's size and a few projections.

    A checksum would not do: the same field, written anew on other ranks, differs by round-off.
    """
    contents = {}
    for key, file in named_files(case).items():
        if space.comm.decide(partial(os.path.exists, file[0])):
            x = read_field(*file, space)
            contents[key] = [space.norm(x), *(space.dot(x, space.random(n)) for n in range(3))]
            if key.startswith("potential."):  # whose mean counts in a closed box too
                total = space.comm.sum(read_values(*file, space).sum())
                contents[key].append(float(total) / space.box.points)
    return contents


def require_same_contents(
    stored: dict[str, list[float]], found: dict[str, list[float]], folder: Path, case: Case
) -> None:
    for key in sorted(stored.keys() & found.keys()):
        if np.abs(np.subtract(stored[key], found[key])).max() > SAME * np.abs(stored[key]).max():
            raise InputError(
                f"{key}: {named_files(case)[key][0]} has changed since the run in {folder} read "
                "it. Restore it, choose another --out, or start over with --fresh."
            )


def require_same(
    stored: dict[str, Any], asked: dict[str, Any], folder: Path, case: Case, path_begun: bool = True
) -> None:
    """Other keys that a later version adds are taken to have been at their defaults."""
    old, new = dict(_flat(stored)), dict(_flat(asked))
    if "model.name" in old and "model.ensemble" not in old:
        # Version 1's defaults were the same in any units. They give way to today's.
        for table, name in SCALED:
            if case.tables()[table][name] is None and old[f"{table}.{name}"] == DEFAULTS[name]:
                del old[f"{table}.{name}"]
    old = ADDED | old if "model.name" in old else old
    added = {key for key in new if key.startswith(("phases.", "potential."))}
    for key in [*old, *added]:
        free = key in FREE or key.startswith("run.") or (key.startswith("path.") and not path_begun)
        if not free and old.get(key) != new.get(key):
            raise InputError(
                f"{folder} holds a different case: {key} is {old.get(key)!r} there, but "
                f"{new.get(key)!r} here. Choose another --out, or start over with --fresh."
            )
