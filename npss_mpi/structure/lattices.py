"""The cell of the lattice that some waves make."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from npss_mpi.arrays import Array
from npss_mpi.spectral.directions import span_of

#: Only this many of the waves are combined, the strongest first.
WAVES = 14
#: A wave or a cell under this share of the largest is none.
NEGLIGIBLE = 0.15
#: The primitive reciprocal cell is at most this many times smaller than one of the waves' own.
FINEST = 6


@dataclass
class Lattice:
    axes: Array  # orthonormal rows, along which it varies
    cell: float  # the length, area or volume of its primitive cell, along those
    is_periodic: bool = True  # if not, the cell is the largest that its waves span


def lattice_of(waves: Array, within: Array, tolerance: float) -> Lattice:
    """Return the lattice of the wavevectors in rows, along the orthonormal rows `within`.

    It is periodic if their cells are whole multiples of one, to this `tolerance`.
    """
    longest = np.linalg.norm(waves, axis=1).max(initial=0.0)
    waves = (waves @ within.T @ within)[:WAVES]
    axes = span_of(waves, 2 * NEGLIGIBLE * longest) if longest else within[:0]
    if not len(axes):
        return Lattice(axes, 1.0)
    cells = np.abs(np.linalg.det(np.array([*combinations(waves @ axes.T, len(axes))])))
    cells = cells[cells > NEGLIGIBLE * cells.max()]
    for parts in range(1, FINEST + 1):
        multiples = parts * cells / cells.min()
        if np.abs(multiples - np.rint(multiples)).max() < tolerance:
            return Lattice(axes, float((2 * np.pi) ** len(axes) * parts / cells.min()))
    return Lattice(axes, float((2 * np.pi) ** len(axes) / cells.min()), False)
