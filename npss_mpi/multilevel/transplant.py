"""Carrying a nucleus into another box."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from operator import call

import numpy as np

from npss_mpi.arrays import Array
from npss_mpi.spectral.layout import extent
from npss_mpi.spectral.positions import offsets
from npss_mpi.spectral.space import Space

STENCIL = np.arange(-2, 4)

#: Gives a field's planes at these ascending places along its first axis.
Planes = Callable[[Array], Iterable[Array]]


def planes_of(space: Space, vector: Array) -> Planes:
    """Return a function that shows a distributed field to all ranks, one plane at a time."""

    def planes(wanted: Array) -> Iterator[Array]:
        values = space.to_grid(vector)
        (rows, *rest) = space.block
        for row in range(space.box.shape[0]):
            plane = np.zeros(space.box.shape[1:])
            if rows.start <= row < rows.stop:
                plane[tuple(rest)] = values[row - rows.start]
            plane = space.comm.sum(plane)
            if row in wanted:
                yield plane

    return planes


def _interpolation(positions: Array, inside: Array, n: int) -> tuple[Array, Array]:
    """Return the grid points that Lagrange interpolation to `positions` needs, and its matrix."""
    base = np.floor(positions * n).astype(int)
    t = positions * n - base
    needed, columns = np.unique((base[:, None] + STENCIL) % n, return_inverse=True)
    matrix = np.zeros((len(positions), len(needed)))
    for i, node in enumerate(STENCIL):
        weights = np.prod(
            [(t - other) / (node - other) for other in STENCIL if other != node], axis=0
        )
        np.add.at(
            matrix,
            (np.arange(len(t)), columns.reshape(len(t), len(STENCIL))[:, i]),
            weights * inside,
        )
    return needed, matrix


def transplant(
    fields: Sequence[Planes],
    shape: tuple[int, ...],
    stretch: Array,
    centre: Array,
    space: Space,
    guard: Callable[[Callable[[], Array]], Array] = call,
) -> Array:
    """Return fields that are localised at `centre`, in a box `stretch` times as long.

    They keep their place and their size. Of their grid of this `shape`, a rank reads only the part
    that it needs. Reading from a file can fail on one rank alone, and then needs a `guard` such as
    `comm.agree`.
    """
    centre = (centre + 0.5) % 1 - 0.5
    (rows, across), *steps = [
        _interpolation(c + t.ravel() * s, np.abs(t.ravel() * s) <= 0.5, n)
        for t, c, s, n in zip(offsets(space, centre / stretch), centre, stretch, shape, strict=True)
    ]

    def values(source: Planes) -> Array:
        planes = []
        for plane in source(rows):
            for needed, matrix in steps:
                plane = np.tensordot(plane[needed], matrix, (0, 1))
            planes.append(plane)
        return (
            np.tensordot(across, np.array(planes), 1) if planes else np.empty(extent(space.block))
        )

    blocks = (guard(partial(values, source)) for source in fields)
    return np.concatenate([space.scalar.from_grid(block) for block in blocks])
