"""The flat faces between two phases that a periodic box can hold."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations, product

import numpy as np

from npss_mpi.arrays import Array
from npss_mpi.spectral.directions import across, span_of

#: Normals are sums of two waves, each taken up to this many times.
HIGHEST_INDEX = 2
#: By dimension, at most this many faces that no symmetry relates are computed.
MOST_FACES = {2: 4, 3: 3}
#: Two lattices share a face if no wave along it is strained by over this many wavenumbers.
MISFIT = 0.01
#: The face's cell is at most this many wavelengths long.
LONGEST_CELL = 6


@dataclass
class Face:
    normal: Array
    cell: Array  # rows: the reciprocal basis within the face, which may lack some directions


def symmetries(waves: Array) -> list[Array]:
    """The rotations and mirrors that take these waves (rows), with their negatives, to themselves.

    Of those about an axis that the waves leave free, only the half turn is among them.
    """
    dim, both = waves.shape[1], np.vstack([waves, -waves])
    free = across(span_of(waves), np.eye(dim)) * np.linalg.norm(both[0])
    marks = np.vstack([both, free, -free])
    first = next(
        s
        for s in combinations(marks, dim)
        if abs(np.linalg.det(s)) > 1e-3 * np.linalg.norm(s[0]) ** dim
    )
    likes = [
        marks[np.isclose(np.linalg.norm(marks, axis=1), np.linalg.norm(m), 1e-4)] for m in first
    ]
    turns = np.linalg.solve(np.array(first), np.array([*product(*likes)]))
    turns = turns[np.abs(turns @ turns.swapaxes(1, 2) - np.eye(dim)).max(axis=(1, 2)) < 1e-4]
    gaps = np.linalg.norm((both @ turns)[:, :, None] - both, axis=3).min(axis=2).max(axis=1)
    return list(turns[gaps < 1e-3 * np.linalg.norm(both[0])])


def _cell(shadows: Array, misfit: float, least: float) -> Array | None:
    """The largest reciprocal cell of whose rows all `shadows` are whole sums, the first exactly."""
    if not (rank := len(span_of(shadows, misfit))):
        return shadows[:0]
    steps = np.vstack(
        [shadows, *(a + s * shadows[:i] for i, a in enumerate(shadows) for s in (1, -1))]
    )
    steps = steps[np.linalg.norm(steps, axis=1) > least]
    steps = steps[np.sort(np.unique(np.rint(steps / misfit), axis=0, return_index=True)[1])]
    for cell in map(
        np.array,
        combinations(sorted(steps, key=lambda v: round(v @ v / misfit**2 / 100))[:12], rank),
    ):
        if np.linalg.svd(cell, compute_uv=False)[-1] > least / 2:
            whole = np.rint(shadows @ np.linalg.pinv(cell))
            if np.abs(whole @ cell - shadows).max() < misfit:
                return cell
    return None


def _normals(waves: Array) -> Iterator[Array]:
    """Those of low index first, and last any direction in which the waves do not vary."""
    factors = [*product(range(1, HIGHEST_INDEX + 1), range(-HIGHEST_INDEX, HIGHEST_INDEX + 1))]
    sums = [a * p + b * q for p, q in product(waves, repeat=2) for a, b in factors]
    sums = sorted(
        (s for s in sums if s @ s > 0.01 * waves[0] @ waves[0]),
        key=lambda s: round(s @ s / (waves[0] @ waves[0]), 3),
    )
    free = across(span_of(waves), np.eye(waves.shape[1]))
    yield from (n / np.linalg.norm(n) for n in (sums[0], *free[:1], *sums))


def faces_of(waves: Array, others: Array, turns: list[Array], wavenumber: float) -> list[Face]:
    """Those that a lattice of these `waves` shares with one of the `others`. Both may be empty.

    Of the normals that the `turns` relate, one stands for all.
    """
    dim, found, seen = waves.shape[1], list[Face](), np.empty((0, waves.shape[1]))
    for normal in _normals(waves) if len(waves) else np.eye(dim):
        if len(found) < MOST_FACES[dim] and np.abs(seen @ normal).max(initial=0.0) < 1 - 1e-6:
            equals = [normal @ turn for turn in turns]
            seen, normal = np.vstack([seen, *equals]), max(equals, key=lambda n: (*n.round(6),))
            shadows = np.vstack([waves, others]) @ (np.eye(dim) - np.outer(normal, normal))
            cell = _cell(shadows, MISFIT * wavenumber, wavenumber / LONGEST_CELL)
            found += [] if cell is None else [Face(normal, cell)]
    return found
