"""The Hessian of a periodic phase as small matrices.

It is D + V, with V = f″(u), and couples a wave k only to the waves k + G of the phase's lattice
(Bloch's theorem). Each such class of waves has a matrix with D(k + G) on its diagonal, and the
Fourier coefficient of V at G − G′ beside that.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from npss_mpi.arrays import Array
from npss_mpi.spectral.layout import extent
from npss_mpi.spectral.space import Space

if TYPE_CHECKING:
    from npss_mpi.energies.landau.model import Model

#: The plane waves of least D that a matrix holds, where the lowest eigenvalue is estimated.
WAVES = 60
#: Waves of at least this share of the strongest one's amplitude span a phase's lattice.
STRONG = 0.2


def keys_of(waves: Array) -> Array:
    """Return an integer key for each column, such that keys of differences are differences."""
    return np.asarray((1 << 62 // len(waves) * np.arange(len(waves))) @ waves.astype(np.int64))


def lattice_generators(space: Space, x: Array) -> Array:
    """Return the indices (columns) of the strong waves, which span the phase's lattice."""
    indices, values = space.peaks(x, 64)
    return np.asarray(indices[:, np.abs(values) > STRONG * np.abs(values).max(initial=0)])


@dataclass(frozen=True)
class Coupling:
    """The Fourier coefficients of V at some modes. They do not depend on the grid or the ranks."""

    keys: Array  # ascending
    values: Array

    @classmethod
    def of(cls, space: Space, v: Array, modes: Array) -> "Coupling":
        """Return those of the vector `v` at these modes (columns), their negatives and zero."""
        values = space.coefficients(v, modes)
        keys, first = np.unique([0, *keys_of(modes), *keys_of(-modes)], return_index=True)
        return cls(keys, np.concatenate([space.mean(v), values, values.conj()])[first])

    def between(self, keys: Array) -> Array:
        """Return the matrices V(G − G′) between the waves whose keys lie along the last axis."""
        gaps = keys[..., :, None] - keys[..., None, :]
        found = np.minimum(np.searchsorted(self.keys, gaps), len(self.keys) - 1)
        return np.where(self.keys[found] == gaps, self.values[found], 0)


def diagonals(model: "Model", waves: Array, vectors: Array) -> Array:
    """Return D(k + G), with a row for each wave k and a column for each lattice vector G."""
    squares = (waves**2).sum(axis=1)[:, None] + 2 * waves @ vectors.T + (vectors**2).sum(axis=1)
    return model.symbol(np.maximum(squares, 1e-12 * model.wavenumber**2))


def chosen_blocks(matrix: Array, chosen: Array) -> Array:
    """Return, for each row of `chosen`, the submatrix between those indices."""
    return np.asarray(matrix.take(chosen[:, :, None] * len(matrix) + chosen[:, None]))


def lowest_curvature(model: "Model", space: Space, x: Array, dim: int, large: bool) -> float:
    """Return the lowest eigenvalue that a search over Bloch wavevectors finds.

    The matrices are solved all over the shells where D is least, and then around the softest waves.
    """
    count = len(space.fields)
    most = 500 if large else 150
    scalar = space.scalar
    curvatures = model.d2f(space.to_grid(x))
    parts = [scalar.from_grid(v) for v in curvatures.reshape(count**2, *extent(space.block))]
    peaks = scalar.strongest(sum(map(scalar.power, parts)), 3000 if large else 400)  # type: ignore[arg-type]
    lattice = np.hstack([np.zeros((len(peaks), 1), int), peaks[:, :most], -peaks[:, :most]])
    couplings = [Coupling.of(scalar, v, peaks).between(keys_of(lattice)) for v in parts]
    vectors = (np.pad(space.box.basis, ((0, dim - len(space.box.basis)), (0, 0))) @ lattice).T

    def lowest(waves: Array) -> Array:
        """Return the lowest eigenvalue of the Bloch matrix of each wavevector (row)."""
        k = (waves[:, None] + vectors).reshape(-1, dim).T + 1e-6 * model.wavenumber
        heights = model.symbol_at(k).reshape(count, count, len(waves), -1)
        chosen = np.argsort(np.einsum("aa...->a...", heights).min(axis=0), axis=1)[:, :WAVES]
        blocks = [
            chosen_blocks(coupling, chosen)
            + np.take_along_axis(row, chosen, 1)[:, None] * np.eye(chosen.shape[1])
            for coupling, row in zip(
                couplings, heights.reshape(count**2, len(waves), -1), strict=True
            )
        ]
        matrices = np.block([blocks[i : i + count] for i in range(0, count**2, count)])
        return np.asarray(np.linalg.eigvalsh(matrices)[:, 0])

    def search() -> float:
        random = np.random.default_rng(0)
        waves = random.normal(size=(80 * (dim - 1) ** 2, dim))
        waves *= (np.resize(model.shells, len(waves)) / np.linalg.norm(waves, axis=1))[:, None]
        found = lowest(waves)
        # Phonons are always soft. Starts spread over the softest fifth keep them from crowding
        # out a shallow instability elsewhere.
        order = np.argsort(found)[: len(found) // 5 : dim - 1]
        waves = waves[order]
        found = found[order]
        for reach in np.geomspace(0.08, 0.005, 12):
            trials = waves + reach * model.wavenumber * random.normal(size=waves.shape)
            heights = lowest(trials)
            waves = np.where((heights < found)[:, None], trials, waves)
            found = np.minimum(heights, found)
        return float(found.min())

    return space.comm.decide(search)
