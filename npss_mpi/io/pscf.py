"""The grid files (.rf) of PSCF, the Polymer Self-Consistent Field programs.

A file has a header of labels and values. Then comes a row for each point, with the first index
varying fastest, and a column for each kind of segment. Lengths are in b√N, which is √6 Rg.
"""

import math
import tomllib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from npss_mpi.arrays import Array
from npss_mpi.errors import InputError
from npss_mpi.io.atomic import replacing
from npss_mpi.io.states import STATES, open_states

SUFFIXES = (".rf", ".bf")
#: PSCF's unit of length, in Rg.
UNIT = math.sqrt(6)
#: By dimension and crystal system: which parameter each edge has, and the first two's angle.
CRYSTALS = {
    (2, "square"): ((0, 0), 90),
    (2, "hexagonal"): ((0, 0), 120),
    (2, "rectangular"): ((0, 1), 90),
    (3, "cubic"): ((0, 0, 0), 90),
    (3, "tetragonal"): ((0, 0, 1), 90),
    (3, "hexagonal"): ((0, 0, 1), 120),
    (3, "orthorhombic"): ((0, 1, 2), 90),
}
#: A header has at most this many lines.
LONGEST_HEADER = 40
#: Volume fractions add up to 1 within this. Nothing else tells them from fields.
FRACTIONS = 1e-3


@dataclass(frozen=True)
class GridFile:
    path: str
    shape: tuple[int, ...]
    edges: Array | None  # as rows, in Rg; None for a crystal system that is not known here
    header_lines: int

    def planes(self) -> Iterator[Array]:
        """Yield the values at each index along the last axis. A plane's last axis is the column."""
        *plane, count = self.shape
        with open(self.path, errors="replace") as file:
            rows = (line for line in islice(file, self.header_lines, None) if line.strip())
            for _ in range(count):
                cells = [row.split() for row in islice(rows, math.prod(plane))]
                if len(cells) < math.prod(plane) or any(len(row) != 2 for row in cells):
                    raise InputError(f"{self.path} lacks a row of two numbers for each grid point.")
                yield np.array(cells, float).reshape(*plane[::-1], 2)

    def holds_fractions(self) -> bool:
        return bool(np.abs(next(self.planes()).sum(axis=-1) - 1).max() < FRACTIONS)


def _edges(dim: int, crystal: str, parameters: list[float]) -> Array | None:
    if (dim, crystal) not in CRYSTALS:
        return None
    which, angle = CRYSTALS[dim, crystal]
    directions = np.eye(dim)
    directions[1, :2] = np.round([np.cos(np.radians(angle)), np.sin(np.radians(angle))], 15)
    return np.asarray(UNIT * np.take(parameters, which)[:, None] * directions)


def read_header(path: str) -> GridFile:
    """Return what the header says. Refuse any file but a grid of two kinds of segment."""
    with open(path, errors="replace") as file:
        lines = [line.replace("'", "").split() for line in islice(file, LONGEST_HEADER)]
    labels = {words[0].lower(): number for number, words in enumerate(lines[:-1]) if words}
    if labels.keys() & {"n_basis", "n_star"}:
        raise InputError(
            f"{path} is in PSCF's basis format. Convert it to a grid with PSCF's command "
            "BASIS_TO_RGRID."
        )
    labels.setdefault("mesh", labels.get("ngrid", -1))  # as older files call it
    for label in ("dim", "crystal_system", "cell_param", "n_monomer", "mesh"):
        if labels.get(label, -1) < 0:
            raise InputError(f"{path} is no grid file of PSCF: its header lacks {label}.")

    def values(label: str) -> list[str]:
        return lines[labels[label] + 1]

    if values("n_monomer") != ["2"]:
        raise InputError(f"{path} must have two kinds of segment, A and then B.")
    shape = tuple(map(int, values("mesh")))
    try:
        crystal = values("crystal_system")[0].lower()
        edges = _edges(len(shape), crystal, [*map(float, values("cell_param"))])
    except IndexError:
        raise InputError(f"{path} has too few cell_param for its crystal_system.") from None
    return GridFile(path, shape, edges, labels["mesh"] + 2)


def _header(edges: Array, shape: tuple[int, ...]) -> str:
    """Return the header for a box, by the most general crystal system that describes it."""
    dim = len(shape)
    lengths = np.linalg.norm(edges, axis=1) / UNIT
    for (_, crystal), (which, _) in reversed([c for c in CRYSTALS.items() if c[0][0] == dim]):
        parameters = [lengths[which.index(n)] for n in sorted(set(which))]
        theirs = _edges(dim, crystal, parameters)
        if theirs is not None and np.allclose(theirs @ theirs.T, edges @ edges.T):
            entries = {
                "dim": dim,
                "crystal_system": crystal,
                "N_cell_param": len(parameters),
                "cell_param": "  ".join(f"{parameter:.10e}" for parameter in parameters),
                "group_name": "p_1" if dim == 2 else "P_1",
                "N_monomer": 2,
                "mesh": "  ".join(map(str, shape)),
            }
            return "format   1   0\n" + "".join(f"{k}\n    {v}\n" for k, v in entries.items())
    raise InputError("Only a box with right angles, or a hexagonal one, is written for PSCF.")


def _write(path: Path, header: str, count: int, columns: Callable[[int], list[Array]]) -> Path:
    """Write a file from the two `columns` of each plane along the last axis."""
    with replacing(path) as draft, draft.open("w") as file:
        file.write(header)
        for plane in range(count):
            np.savetxt(file, np.transpose([c.ravel("F") for c in columns(plane)]), "%23.13e", "")
    return path


def _export_state(group: Any, model: dict[str, Any], header: str, stem: Path) -> list[Path]:
    f = model.get("f") or sum(length for kind, length in model["blocks"] if kind == "A")
    mean_exchange = model["chiN"] * (1 - 2 * f) / 2

    def fields(plane: int) -> list[Array]:
        w = group["fields/w"][..., plane] + mean_exchange
        p = group["fields/p"][..., plane]
        return [p + w, p - w]

    def fractions(plane: int) -> list[Array]:
        of_a = f + group["u"][..., plane]
        return [of_a, 1 - of_a]

    count = group["u"].shape[-1]
    return [
        _write(stem.with_name(f"{stem.name}-{letter}.rf"), header, count, columns)
        for letter, columns in (("w", fields), ("c", fractions))
    ]


def export(folder: Path, out: Path) -> list[Path]:
    """Write STATE-w.rf with each state's fields and STATE-c.rf with its volume fractions."""
    with open_states(folder / STATES) as file:
        model = tomllib.loads(file.attrs.get("case", "")).get("model", {})
        if "chiN" not in model:
            raise InputError('--format pscf needs a run of model.name = "scft".')
        header = _header(file.attrs["edges"], file["/parent/u"].shape)
        states = [state for state in ("parent", "saddle", "product") if state in file]
        return [p for s in states for p in _export_state(file[s], model, header, out / s)]
