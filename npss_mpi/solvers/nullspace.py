"""The Hessian's nullspace, and angles between subspaces."""

import numpy as np
from scipy.linalg import null_space

from npss_mpi.arrays import Array, stack
from npss_mpi.physics.energy import Energy, Operator
from npss_mpi.physics.system import System
from npss_mpi.solvers.lobpcg import Lobpcg
from npss_mpi.spectral.space import Space
from npss_mpi.spectral.vectors import Vectors

#: Triangles are sought among this many waves, of at least this share of the strongest's amplitude.
WAVES, STRONG = 36, 0.02
#: Eigensolver iterations for a nullspace, whose guesses are nearly exact.
BUDGET = 100
#: A mode is a symmetry if this much of it lies along those. A grid may pin it up to this share of
#: a typical curvature. A stiffer one is an artefact of aliasing, and no symmetry.
ALONG_SYMMETRY, PINNED = 0.9, 0.2


def _phase_shifts(space: Space, x: Array) -> Array:
    """Return guesses at the translations and phasons of an ordered field.

    The energy feels the phases of the strong waves only through closed triangles of wavevectors.
    Each shift of them that keeps every triangle's sum is a symmetry.
    """
    indices, values = space.peaks(x, WAVES)
    strong = np.abs(values) > STRONG * np.abs(values).max(initial=0.0)
    indices = indices[:, strong]
    values = values[strong]
    unit = np.eye(len(values))
    waves = {tuple(s * m): s * e for m, e in zip(indices.T, unit, strict=True) for s in (1, -1)}
    sums = ((a, b, tuple(np.add(a, b))) for a in waves for b in waves)
    triangles = [waves[a] + waves[b] - waves[c] for a, b, c in sums if c in waves]
    if not triangles:
        return space.no_vectors()
    shifts = space.comm.decide(lambda: null_space(np.unique(triangles, axis=0)).T[:8])
    rows = [space.from_modes(indices, 1j * shift * values) for shift in shifts]
    return np.reshape(rows, (len(rows), space.size))


def phase_nullspace(
    system: System, x: Array, band: float, phasons: Array | None = None
) -> tuple[Array, Array]:
    """Return a relaxed phase's zero modes, its translations and phasons, and their values.

    A translation is one by symmetry, even if the grid pins it and so lifts it out of the band.
    Any other mode must lie within the band. `phasons` are guesses at those, if some are known.
    """
    space = system.space
    symmetries = system.generators(x)
    if phasons is None:
        phasons = _phase_shifts(space, x) if space.modulation(x) else space.no_vectors()
    guesses = stack([symmetries, phasons], space.size)
    if not len(guesses):
        return guesses, np.empty(0)
    modes, values = _softest(system, system.hessian(x), space.orthonormal(guesses, 0.3), band)
    is_symmetry = np.linalg.norm(space.gram(modes, symmetries), axis=1) > ALONG_SYMMETRY
    is_null = np.abs(values) <= np.where(is_symmetry, PINNED * system.typical_curvature, 0.0)
    is_null |= np.abs(values) <= band
    return modes[is_null], values[is_null]


def _softest(
    energy: Energy, hessian: Operator, guesses: Array, band: float, constraints: Array | None = None
) -> tuple[Array, Array]:
    """Return the eigenvectors reached from `guesses`, and their eigenvalues."""
    solver = Lobpcg(energy, hessian, guesses, constraints)
    solver.converge(lambda values: np.maximum(10 * band, 0.1 * np.abs(values)), BUDGET)
    return solver.vectors, solver.values


def find_nullspace(
    energy: Energy,
    hessian: Operator,
    guesses: Array,
    band: float,
    constraints: Array | None = None,
) -> tuple[Array, Array]:
    """Return the eigenvectors reached from `guesses` within ±band, and their eigenvalues."""
    if not len(guesses):
        return guesses, np.empty(0)
    modes, values = _softest(energy, hessian, guesses, band, constraints)
    is_null = np.abs(values) <= band
    return modes[is_null], values[is_null]


def angles_between(space: Vectors, first: Array, second: Array) -> Array:
    """Return the principal angles between the spans of two blocks, ascending."""
    first, second = sorted((space.orthonormal(first), space.orthonormal(second)), key=len)
    overlap = space.gram(first, second)
    rest = first - overlap @ second
    # Cosines lose small angles and sines lose large ones; together they keep both.
    cosines = np.linalg.svd(overlap, compute_uv=False)
    sines = np.sqrt(np.abs(np.linalg.eigvalsh(space.gram(rest, rest))))
    return np.asarray(np.arctan2(sines, cosines))
