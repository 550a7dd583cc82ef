"""Whether the run in a folder is the one that is asked for."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from npss_mpi.errors import InputError
from npss_mpi.models.model import Model

#: Keys that say how far or how to compute, not what. So does all of [run].
FREE = {
    "search.max_iterations",
    "search.attempts",
    "certificate.max_iterations",
    "path.max_iterations",
    "path.spectrum",
}


def _flat(tables: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in tables.items():
        if isinstance(value, dict):
            yield from _flat(value, f"{prefix}{name}.")
        else:
            yield prefix + name, value


def fingerprint(model: Model) -> list[float]:
    """A few values of a model's functions, by which one from a script is known again."""
    points = np.array([0.37, 0.9, 2.3])
    return [float(f"{v:.12g}") for v in (*model.symbol(points), *model.f(points), model.wavenumber)]


def require_same(
    stored: dict[str, Any], asked: dict[str, Any], folder: Path, path_begun: bool = True
) -> None:
    """Keys that a later version adds are taken to have been at their defaults."""
    old, new = dict(_flat(stored)), dict(_flat(asked))
    added = {key for key in new if key.startswith("phases.")}
    for key in [*old, *added]:
        free = key in FREE or key.startswith("run.") or (key.startswith("path.") and not path_begun)
        if not free and old.get(key) != new.get(key):
            raise InputError(
                f"{folder} holds a different case: {key} is {old.get(key)!r} there, but "
                f"{new.get(key)!r} here. Choose another --out, or start over with --fresh."
            )
