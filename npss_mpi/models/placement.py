"""Fitting phases into a box: their orientation, their strain and the target's offset."""

from collections.abc import Sequence
from itertools import permutations, product

import numpy as np
from scipy.linalg import expm

from npss_mpi.arrays import Array
from npss_mpi.models.phases import Phase
from npss_mpi.spectral.box import Box
from npss_mpi.spectral.space import Space

#: Two fields are aligned by this many of the waves that they share most.
SHIFT_WAVES = 2000


def rotation(degrees: Sequence[float], dim: int) -> Array:
    """The matrix for an angle in the plane, or for a rotation vector in space."""
    vector = [0, 0, *degrees] if dim == 2 else degrees
    return np.asarray(expm(np.cross(np.eye(3), np.radians(vector)))[:dim, :dim])


def signed_permutations(dim: int) -> list[Array]:
    """The symmetries of a square or cube, the identity first."""
    return [
        np.eye(dim, dtype=int)[list(order)] * signs
        for order in permutations(range(dim))
        for signs in product((1, -1), repeat=dim)
    ]


def strain(phase: Phase, box: Box, wavenumber: float) -> float:
    """The largest relative change in a wavelength that the box forces on the phase."""
    ideal = wavenumber * np.linalg.norm(phase.wavevectors, axis=1)
    forced = np.linalg.norm(box.basis @ phase.indices(box, wavenumber), axis=0)
    return float(np.abs(forced / ideal - 1).max())


def nearest_good_scale(phases: Sequence[Phase], box: Box, wavenumber: float, limit: float) -> float:
    """The factor nearest 1 on every L that strains no phase beyond `limit`, or else the least."""
    factors = 1 + np.linspace(-0.5, 0.5, 1001)

    def worst(factor: float) -> float:
        return max(strain(p, Box(box.shape, box.basis / factor), wavenumber) for p in phases)

    strains = np.array([worst(f) for f in factors])
    dips = (strains <= np.roll(strains, 1)) & (strains <= np.roll(strains, -1))
    good = factors[dips & (strains <= max(limit, strains.min()))]
    return float(good[np.argmin(np.abs(good - 1))])


def wave_pairs(indices: Array) -> set[tuple[int, ...]]:
    """One mode for each pair ±k among the columns."""
    return {max(tuple(m), tuple(-m)) for m in indices.T}


def orientations(
    variants: Sequence[Phase], box: Box, wavenumber: float, neighbour: Array | None = None
) -> list[Phase]:
    """The distinct ways to set a phase into the box, the best first.

    The best shares most modes with `neighbour` (indices as columns), for the barrier rises steeply
    with each wave that must be made anew. Then come the box's own axes, and the least strain.
    """
    turns = [(False, turn) for turn in signed_permutations(box.dim)]
    if box.dim == 2:
        turns += [(True, rotation([angle], 2)) for angle in range(15, 180, 15) if angle != 90]
    theirs = set() if neighbour is None else wave_pairs(neighbour)
    ranked: dict[frozenset[tuple[int, ...]], tuple[tuple[int, bool, float], Phase]] = {}
    for variant in variants:
        for oblique, turn in turns:
            phase = variant.rotated(turn)
            ours = wave_pairs(phase.indices(box, wavenumber))
            merit = (-len(ours & theirs), oblique, round(strain(phase, box, wavenumber), 9))
            ranked.setdefault(frozenset(ours), (merit, phase))
    return [phase for _, phase in sorted(ranked.values(), key=lambda entry: entry[0])]


def matching_coefficients(phase: Phase, theirs: Array) -> Array:
    """The phase's coefficients, shifted to be most like `theirs` on the same modes.

    Shifting each basis wave on its own covers the translations and a quasicrystal's phasons.
    """
    weights, rank = phase.amplitudes * theirs.conj(), len(phase.basis)
    angles = np.random.default_rng(0).uniform(0, 2 * np.pi, (64, rank))
    angles[0] = 0
    rate = 1 / (np.linalg.norm((phase.modes.T * np.abs(weights)) @ phase.modes, 2) + 1e-300)
    for _ in range(2000):  # gradient ascent of the overlap, from every start at once
        angles -= rate * (weights * np.exp(1j * angles @ phase.modes.T)).imag @ phase.modes
    waves = np.exp(1j * angles @ phase.modes.T)
    overlaps = (waves @ weights).real
    return np.asarray(phase.amplitudes * waves[np.argmax(overlaps >= overlaps.max() * (1 - 1e-6))])


def peak_position(space: Space, values: Array) -> Array:
    """Where grid `values` are largest, in fractions of the edges; the first of equal places."""
    top, size = space.team.max([values.max(), np.abs(values).max()])
    near = (values >= top - 1e-9 * size).ravel()
    first = np.unravel_index(np.argmax(near), values.shape)
    mine = [int(i) + part.start for i, part in zip(first, space.block, strict=True)]
    places = space.team.gather(mine if near.any() else None)
    return np.asarray(np.divide(min(p for p in places if p is not None), space.box.shape))


def best_shift(space: Space, fixed: Array, moved: Array) -> Array:
    """The shift of `moved`, in fractions of the edges, that makes it most like `fixed`."""
    spectrum = moved.view(complex).conj()
    spectrum *= fixed.view(complex)
    peak = peak_position(space, space.to_grid(spectrum.view(float)))
    indices = space.strongest(np.abs(spectrum), SHIFT_WAVES)
    overlaps = space.coefficients(spectrum.view(float), indices)
    cell = 1 / np.array(space.box.shape)

    def refine(shift: Array) -> Array:
        """Newton's method takes the correlation's peak off the grid."""
        for _ in range(4):
            terms = overlaps * np.exp(2j * np.pi * shift @ indices)
            step = np.linalg.lstsq(indices * terms.real @ indices.T, indices @ terms.imag, 1e-4)[0]
            shift = shift - np.clip(step / (2 * np.pi), -cell, cell)
        return shift

    return space.team.decide(lambda: refine(peak))
