"""Fitting phases into a box: their orientation, their strain and the target's offset."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import permutations, product

import numpy as np
from scipy.spatial.transform import Rotation

from npss_mpi.arrays import Array
from npss_mpi.spectral.box import Box
from npss_mpi.spectral.positions import best_angles
from npss_mpi.structure.phases import Phase
from npss_mpi.structure.quasicrystals import turning_step

#: A box that strains a phase by this much does not hold it, although it may hold a droplet.
UNHOLDABLE = 0.3
#: A plane crystal is tried in steps of this many degrees, which suits hexagons and squares alike.
CRYSTAL_STEP = 15.0
#: Random shifts of a phase, of which the best few are refined.
SHIFT_TRIALS = 500


def rotation_matrix(degrees: Sequence[float], dim: int) -> Array:
    """Return the matrix for an angle in the plane, or for a rotation vector in space."""
    vector = [0, 0, *degrees] if dim == 2 else degrees
    return np.asarray(Rotation.from_rotvec(vector, degrees=True).as_matrix()[:dim, :dim])


def signed_permutations(dim: int) -> list[Array]:
    """Return the symmetries of a square or cube, the identity first."""
    return [
        np.eye(dim, dtype=int)[list(order)] * signs
        for order in permutations(range(dim))
        for signs in product((1, -1), repeat=dim)
    ]


def strain(phase: Phase, box: Box, wavenumber: float) -> float:
    """Return the largest relative change in a wavelength that the box forces on the phase."""
    ideal = wavenumber * np.linalg.norm(phase.wavevectors, axis=1)
    forced = np.linalg.norm(box.basis @ phase.indices(box, wavenumber), axis=0)
    return float(np.abs(forced / ideal - 1).max())


def nearest_good_scale(phases: Sequence[Phase], box: Box, wavenumber: float, limit: float) -> Array:
    """Return the factors on L nearest to 1 that strain no phase beyond `limit`.

    They are one for all edges. Only a quasicrystal, whose edges follow sequences of their own, gets
    one for each. If there are none, those of least strain are returned.
    """
    has_quasicrystal = any(phase.is_quasicrystal for phase in phases)
    # The next approximant is larger by the golden ratio.
    factors = np.arange(500, 1701 if has_quasicrystal else 1501) / 1000

    def nearest_dip(misfit: Callable[[float], float], limit: float) -> float:
        strains = np.array([misfit(factor) for factor in factors])
        dips = (strains <= np.roll(strains, 1)) & (strains <= np.roll(strains, -1))
        good = factors[dips & (strains <= max(limit, strains.min()))]
        return float(good[np.argmin(np.abs(good - 1))])

    def worst(factor: float | Array) -> float:
        return max(strain(p, Box(box.shape, box.basis / factor), wavenumber) for p in phases)

    def along(axis: int, factor: float) -> float:
        """Return how far the rounding along one edge moves any wave, over the shortest."""
        edge = factor * box.edges[axis]
        moves = []
        for phase in phases:
            exact = wavenumber * phase.basis @ edge
            shortest = wavenumber * np.linalg.norm(phase.wavevectors, axis=1).min()
            moves.append(np.abs(phase.modes @ (np.rint(exact) - exact)).max() / shortest)
        return float(max(moves) / np.linalg.norm(edge))

    if not has_quasicrystal:
        return np.full(box.dim, nearest_dip(worst, limit))
    for each in (limit, limit / box.dim):  # the edges' misfits may add up
        scale = np.array([nearest_dip(partial(along, axis), each) for axis in range(box.dim)])
        if worst(scale) <= limit:
            break
    return scale


def wave_pairs(indices: Array) -> set[tuple[int, ...]]:
    """Return one mode for each pair ±k among the columns."""
    return {max(tuple(m), tuple(-m)) for m in indices.T}


def orientations(
    variants: Sequence[Phase],
    box: Box,
    wavenumber: float,
    neighbour: Array | None = None,
    beside: Sequence[Phase] = (),
) -> list[Phase]:
    """Return the phase in each distinct orientation in the box, the best first.

    The best shares most modes with `neighbour` (indices as columns), for the barrier rises steeply
    with each wave that must be made anew. Then come the box's own axes, and the least strain. In
    the plane it is turned by the steps of its own symmetry, and of any quasicrystal `beside` it.
    """
    rotations = [(False, rotation) for rotation in signed_permutations(box.dim)]
    if box.dim == 2:
        steps = {turning_step(p) if p.is_quasicrystal else CRYSTAL_STEP for p in variants}
        steps |= {turning_step(phase) for phase in beside if phase.is_quasicrystal}
        angles = {angle for step in steps for angle in np.arange(step, 180, step).round(6)}
        rotations += [(True, rotation_matrix([angle], 2)) for angle in sorted(angles - {90})]
    theirs = set() if neighbour is None else wave_pairs(neighbour)
    ranked: dict[frozenset[tuple[int, ...]], tuple[tuple[int, bool, float], Phase]] = {}
    for variant in variants:
        for oblique, rotation in rotations[: 1 if variant.is_fixed else None]:
            phase = variant.rotated(rotation)
            ours = wave_pairs(phase.indices(box, wavenumber))
            merit = (-len(ours & theirs), oblique, round(strain(phase, box, wavenumber), 9))
            ranked.setdefault(frozenset(ours), (merit, phase))
    return [phase for _, phase in sorted(ranked.values(), key=lambda entry: entry[0])]


def matching_angles(modes: Array, ours: Array, theirs: Array) -> Array:
    """Return phase angles for the basis waves that make our coefficients most like theirs.

    Shifting each basis wave on its own covers the translations and a quasicrystal's phasons.
    """
    overlaps = ours * theirs.conj()
    starts = np.random.default_rng(0).uniform(0, 2 * np.pi, (SHIFT_TRIALS, modes.shape[1]))
    if not np.abs(overlaps).max() > 1e-6 * np.abs(ours).max() ** 2:  # no wave is shared
        return np.zeros(modes.shape[1])

    def merit(angles: Array) -> Array:
        return np.asarray((np.exp(1j * angles @ modes.T) @ overlaps).real)

    chosen = [0 * starts[0], *starts[np.argsort(-merit(starts))[:3]]]
    found = np.array([best_angles(overlaps, modes, start) for start in chosen])
    merits = merit(found)
    return np.asarray(found[np.argmax(merits >= merits.max() - 1e-6 * np.abs(overlaps).sum())])
