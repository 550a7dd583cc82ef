"""A preconditioner for the phonons of an ordered phase.

A null vector n of a phase, modulated by a long wave exp(i q·x), has a curvature of order q² or q⁴.
These modes, and no others, make the Hessian ill conditioned under 1/(D + σ), and more so as the
box grows. Because H n = 0, their stiffness is known in closed form:

    K_ab(q) = Σ_G conj(n̂_a(G)) n̂_b(G) [D(G + q) − D(G)].

Adding Z K⁻¹ Z* to the diagonal preconditioner, with Z the modulated null vectors, lifts them. It
touches only the modes next to Bragg peaks, and costs one small Allreduce and no transform.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from npss_mpi.arrays import Array, complex_view
from npss_mpi.physics.scales import Function
from npss_mpi.spectral.box import Box
from npss_mpi.spectral.space import Space

#: These bound the cost: Bragg peaks, pairs ±q that are lifted, and pairs that are looked at.
MOST_PEAKS, MOST_WAVES, MOST_CANDIDATES = 600, 2000, 100_000
#: Waves beyond this share of the wavenumber are stiff enough as they are.
LONGEST_WAVE = 0.35
#: No mode is amplified by more than 1/FLOOR over the diagonal's 1/σ: a nucleus disturbs them.
FLOOR = 1e-3


def _long_waves(box: Box, longest: float) -> Array:
    """Return one of each pair ±q with 0 < |q| <= `longest`, as columns."""
    reach = longest * box.lengths
    shrink = (MOST_CANDIDATES / np.prod(2 * reach + 1)) ** (1 / box.dim)
    reach = (reach * min(1.0, shrink)).astype(int)
    waves = np.indices((2 * reach + 1).tolist()).reshape(box.dim, -1) - reach[:, None]
    waves = waves[:, waves.shape[1] // 2 + 1 :]
    return np.asarray(waves[:, np.linalg.norm(box.basis @ waves, axis=0) <= longest])


def _stiffness(box: Box, symbol: Function, peaks: Array, null: Array, waves: Array) -> Array:
    """Return K(q) for each of the `waves`, from the null vectors' coefficients at the `peaks`."""
    g = box.basis @ peaks
    q = box.basis @ waves
    g2 = (g * g).sum(axis=0)
    rise = symbol((q * q).sum(axis=0)[:, None] + 2 * q.T @ g + g2) - symbol(g2)
    pairs = (null.conj()[:, None] * null[None]).reshape(-1, len(g2)).T
    entries = rise @ pairs.real + 1j * (rise @ pairs.imag)
    return np.reshape(entries, (-1, len(null), len(null)))


@dataclass
class Bands:
    """A phase's softest long waves. They depend on the box, but not on its grid or the ranks."""

    peaks: Array  # indices of ±G, as columns
    null: Array  # each null vector's coefficients there
    waves: Array  # one of each pair ±q, as columns
    curvatures: Array  # the eigenvalues of K(q), with a floor added
    axes: Array  # its eigenvectors


def find_bands(
    space: Space, symbol: Function, least: float, wavenumber: float, null: Array, scale: float
) -> Bands:
    """Return the softest phonons of the phase whose orthonormal null vectors are `null`.

    The `symbol` D is a function of k², and has its `least` value at the `wavenumber`.
    """
    box = space.box
    with np.errstate(all="ignore"):
        power = np.abs(space.multiplier(symbol)[::2] - least) + scale
    power[: space.holds_origin] = 0.0  # where the symbol may have a pole
    power *= sum(np.abs(vector.view(complex)) ** 2 for vector in null)
    peaks = space.strongest(power, MOST_PEAKS)
    values = space.coefficients(null, peaks)
    # The peaks left out cost curvature. Keep enough of them to make that small.
    stiffness = np.abs(symbol(box.k_squared(peaks)) - least) + scale
    costs = 2 * (np.abs(values) ** 2).sum(axis=0) * stiffness
    left = (float(space.comm.sum(power.sum())) - np.cumsum(costs)) / len(null)

    def softest() -> Bands:
        count = min(int(np.count_nonzero(left > FLOOR * scale / 2)) + 1, len(left))
        both = np.hstack([peaks[:, :count], -peaks[:, :count]])
        weights = np.hstack([values[:, :count], values[:, :count].conj()])
        waves = _long_waves(box, LONGEST_WAVE * wavenumber)
        main = np.argsort(-(np.abs(weights) ** 2).sum(axis=0), kind="stable")[:48]
        rough = _stiffness(box, symbol, both[:, main], weights[:, main], waves)
        lowest = np.linalg.eigvalsh(rough)[:, 0]
        most = min(MOST_WAVES, max(8, space.dimension // (8 * count * len(null))))
        chosen = np.argsort(lowest, kind="stable")[:most]
        waves = waves[:, chosen[lowest[chosen] < scale / 4]]
        curvatures, axes = np.linalg.eigh(_stiffness(box, symbol, both, weights, waves))
        floor = FLOOR * scale + max(float(left[count - 1]), 0.0)
        return Bands(both, weights, waves, np.abs(curvatures) + floor, axes)

    return space.comm.decide(softest)


class Phonons:
    """The term Z K⁻¹ Z* on one space. The rest of the preconditioner gives phonons 1/`scale`."""

    def __init__(self, space: Space, bands: Bands, scale: float) -> None:
        self._comm = space.comm
        self._scale = scale
        self._bands = bands
        box = space.box
        peaks = bands.peaks
        null = bands.null
        waves = bands.waves
        waves = np.hstack([waves, -waves])
        place = space.modes.locate((peaks[:, :, None] + waves[:, None, :]).reshape(box.dim, -1))
        stored = np.flatnonzero(place >= 0)
        peak, wave = np.divmod(stored, max(waves.shape[1], 1))
        self._entries, rows = np.unique(place[stored], return_inverse=True)
        columns = wave * len(null) + np.arange(len(null))[:, None]
        self._waves = sparse.csr_array(
            (null[:, peak].ravel(), (np.tile(rows, len(null)), columns.ravel())),
            shape=(len(self._entries), waves.shape[1] * len(null)),
        )
        self._adjoint = self._waves.conj().T.tocsr()

    def correction(self, vector: Array, shift: float) -> Array:
        """Return the amplitudes (K + shift)⁻¹ Z* vector, less what the rest already supplies."""
        halves = (self._adjoint @ complex_view(vector)[self._entries]).reshape(
            2, *self._bands.curvatures.shape
        )
        amplitudes = self._comm.sum(halves[0] + halves[1].conj())
        gain = np.maximum(1 / (self._bands.curvatures + shift) - 1 / self._scale, 0)
        along = np.einsum("qab,qa->qb", self._bands.axes.conj(), amplitudes) * gain
        amplitudes = np.einsum("qab,qb->qa", self._bands.axes, along)
        return np.concatenate([amplitudes.ravel(), amplitudes.conj().ravel()])

    def add(self, vector: Array, correction: Array) -> None:
        complex_view(vector)[self._entries] += self._waves @ correction
