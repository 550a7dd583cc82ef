"""Carrying a stored nucleus into another box."""

from typing import Any

import numpy as np

from npss_mpi.arrays import Array
from npss_mpi.models.nucleus import offsets
from npss_mpi.spectral.space import Space

STENCIL = np.arange(-2, 4)


def _interpolation(positions: Array, inside: Array, n: int) -> tuple[Array, Array]:
    """The points of a periodic grid that Lagrange interpolation to `positions` needs, and how."""
    base = np.floor(positions * n).astype(int)
    t = positions * n - base
    needed, columns = np.unique((base[:, None] + STENCIL) % n, return_inverse=True)
    matrix = np.zeros((len(positions), len(needed)))
    for i, node in enumerate(STENCIL):
        weights = np.prod(
            [(t - other) / (node - other) for other in STENCIL if other != node], axis=0
        )
        np.add.at(matrix, (np.arange(len(t)), columns.reshape(len(t), -1)[:, i]), weights * inside)
    return needed, matrix


def transplant(dataset: Any, stretch: Array, centre: Array, space: Space) -> Array:
    """A field that is localised at `centre`, at the same place and size in a box `stretch` times as
    long. It reads one plane at a time, and only those that this rank needs."""
    centre = (centre + 0.5) % 1 - 0.5
    steps = [
        _interpolation(c + t.ravel() * s, np.abs(t.ravel() * s) <= 0.5, n)
        for t, c, s, n in zip(
            offsets(space, centre / stretch), centre, stretch, dataset.shape, strict=True
        )
    ]
    planes = []
    for row in steps[0][0]:
        plane = dataset[row]
        for needed, matrix in steps[1:]:
            plane = np.tensordot(plane[needed], matrix, (0, 1))
        planes.append(plane)
    return space.from_grid(np.tensordot(steps[0][1], np.array(planes), 1))
