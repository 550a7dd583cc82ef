"""The catalogue's phases under a symbol whose cheapest waves lie on an ellipsoid."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from npss_mpi.arrays import Array
from npss_mpi.physics.theory import Theory
from npss_mpi.spectral.directions import spread_directions
from npss_mpi.structure.phases import Phase
from npss_mpi.structure.placement import rotation_matrix, signed_permutations

#: The cheapest wave is sought in this many directions, and among these shares of the wavenumber.
DIRECTIONS, RADII = 60, np.geomspace(0.1, 3, 400)


@lru_cache(8)
def _stretch(theory: Theory, dim: int) -> Array:
    """Return the symmetric map that takes the unit sphere nearest to the cheapest waves."""
    directions = spread_directions(dim, DIRECTIONS)
    k = theory.wavenumber * np.multiply.outer(directions.T, RADII).reshape(dim, -1)
    costs = theory.softest(k)[0].reshape(DIRECTIONS, -1)
    best = costs.argmin(axis=1)
    dipping = np.flatnonzero((best > 0) & (best < len(RADII) - 1))
    if len(dipping) < DIRECTIONS / 2:
        return np.eye(dim)
    before, at, after = (costs[dipping, best[dipping] + step] for step in (-1, 0, 1))
    radii = RADII[best[dipping]] * (RADII[1] / RADII[0]) ** (
        (before - after) / (before - 2 * at + after) / 2
    )
    points = directions[dipping] * radii[:, None]
    form = np.linalg.lstsq(
        np.einsum("na,nb->nab", points, points).reshape(len(points), -1), np.ones(len(points))
    )[0]
    values, axes = np.linalg.eigh(form.reshape(dim, dim))
    return np.asarray(axes / np.sqrt(values) @ axes.T) if values[0] > 0 else np.eye(dim)


def rotated_copies(phase: Phase) -> list[Phase]:
    """Return the phase in each of its distinct orientations among the usual ones."""
    rotations = signed_permutations(phase.dim)
    found = dict[frozenset[tuple[float, ...]], Phase]()
    rotations += (
        [rotation_matrix([angle], 2) for angle in range(15, 180, 15)] if phase.dim == 2 else []
    )
    for rotated in map(phase.rotated, rotations):
        waves = rotated.wavevectors.round(6) + 0.0
        found.setdefault(frozenset(max(tuple(k), tuple(-k + 0.0)) for k in waves), rotated)
    return list(found.values())


def stretched_to_fit(phases: list[Phase], theory: Theory) -> list[Phase]:
    """Return each phase stretched onto the ellipsoid, in all its distinct orientations.

    Which of those is best is left to `bulk.orienting`.
    """
    stretch = _stretch(theory, phases[0].dim)
    return [
        replace(copy.rotated(stretch), is_fixed=True)
        for phase in phases
        for copy in ([phase] if phase.by_sites else rotated_copies(phase))
    ]
