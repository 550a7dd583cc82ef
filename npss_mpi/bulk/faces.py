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
    """Return the rotations and mirrors that map these waves (rows), with their negatives, to
    themselves.

    About an axis that the waves leave free, only the rotation by 180° is among them.
    """
    dim = waves.shape[1]
    both = np.vstack([waves, -waves])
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
    rotations = np.linalg.solve(np.array(first), np.array([*product(*likes)]))
    rotations = rotations[
        np.abs(rotations @ rotations.swapaxes(1, 2) - np.eye(dim)).max(axis=(1, 2)) < 1e-4
    ]
    gaps = np.linalg.norm((both @ rotations)[:, :, None] - both, axis=3).min(axis=2).max(axis=1)
    return list(rotations[gaps < 1e-3 * np.linalg.norm(both[0])])


def _cell(shadows: Array, misfit: float, least: float) -> Array | None:
    """Return the largest reciprocal cell that has all `shadows` as whole sums of its rows.

    A shadow is a wavevector projected onto the face. The result is None if no cell fits within
    `misfit`.
    """
    rank = len(span_of(shadows, misfit))
    if not rank:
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
    """Yield unit normals, those of low index first, and a direction in which nothing varies."""
    factors = [*product(range(1, HIGHEST_INDEX + 1), range(-HIGHEST_INDEX, HIGHEST_INDEX + 1))]
    sums = [a * p + b * q for p, q in product(waves, repeat=2) for a, b in factors]
    sums = sorted(
        (s for s in sums if s @ s > 0.01 * waves[0] @ waves[0]),
        key=lambda s: round(s @ s / (waves[0] @ waves[0]), 3),
    )
    free = across(span_of(waves), np.eye(waves.shape[1]))
    yield from (n / np.linalg.norm(n) for n in (sums[0], *free[:1], *sums))


def faces_of(waves: Array, others: Array, rotations: list[Array], wavenumber: float) -> list[Face]:
    """Return the faces that the lattice of these `waves` shares with that of the `others`.

    Either may be empty. Of the normals that the `rotations` relate, one stands for all.
    """
    dim = waves.shape[1]
    found: list[Face] = []
    seen = np.empty((0, dim))
    for trial in _normals(waves) if len(waves) else np.eye(dim):
        if len(found) == MOST_FACES[dim]:
            break
        if np.abs(seen @ trial).max(initial=0.0) >= 1 - 1e-6:
            continue
        equals = [trial @ rotation for rotation in rotations]
        seen = np.vstack([seen, *equals])
        normal = max(equals, key=lambda n: tuple(n.round(6)))
        shadows = np.vstack([waves, others]) @ (np.eye(dim) - np.outer(normal, normal))
        cell = _cell(shadows, MISFIT * wavenumber, wavenumber / LONGEST_CELL)
        if cell is not None:
            found.append(Face(normal, cell))
    return found
