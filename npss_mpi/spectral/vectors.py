"""Inner products of vectors that are split over ranks: all that a solver knows of the space."""

from functools import partial

import numpy as np

from npss_mpi.arrays import Array, add_combination, products
from npss_mpi.parallel.communicator import Communicator


def scramble(keys: Array) -> Array:
    """Return SplitMix64's mix of the keys, which makes consecutive integers look independent."""
    z = keys + np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.asarray(z ^ (z >> np.uint64(31)))


class Vectors:
    """Real vectors with `size` entries on this rank. A block is an array with a vector per row."""

    def __init__(
        self, size: int, comm: Communicator | None = None, precision: type = np.float64
    ) -> None:
        self.size, self.precision = size, precision
        self.comm = comm or Communicator()
        self.dimension = size  # of the whole space

    def dot(self, a: Array, b: Array) -> float:
        return float(self.comm.sum(a @ b))

    def norm(self, a: Array) -> float:
        return float(np.sqrt(self.dot(a, a)))

    def gram(self, a: Array, b: Array) -> Array:
        """Return all inner products between blocks or vectors, in one Allreduce."""
        return self.comm.sum(products(a, b))

    def project_out(self, vectors: Array, basis: Array) -> None:
        """Remove, in place, the parts of a vector or block along an orthonormal `basis`."""
        if len(basis):
            rows = np.atleast_2d(vectors)
            for row, weights in zip(rows, self.gram(rows, basis), strict=True):
                add_combination(row, -weights, basis)

    def orthonormal(self, block: Array, tolerance: float = 1e-6) -> Array:
        """Return the rows made orthonormal in order, less those that add under `tolerance` of
        theirs.
        """
        # The second pass repairs the round-off of the first.
        for _ in range(2 if len(block) else 0):
            gram = self.gram(block, block)
            block = self.comm.decide(partial(gram_schmidt, gram, tolerance)) @ block
        return block

    def random(self, seed: int) -> Array:
        """Return a vector of independent standard normal entries."""
        return np.random.default_rng(seed).standard_normal(self.size)

    def zeros(self, *rows: int) -> Array:
        """Return a vector of zeros, or a block of this many."""
        return np.zeros((*rows, self.size), self.precision)

    def converted(self, vectors: Array) -> Array:
        """Return the vectors in this precision, with no copy if they are already."""
        return np.asarray(vectors, self.precision)

    def no_vectors(self) -> Array:
        return self.zeros(0)


def principal_axes(gram: Array, within: Array | None = None) -> Array:
    """Return weights (rows) for an orthonormal basis of the vectors with this Gram matrix.

    What is faint beside the longest vector is left out. With `within`, only the combinations in the
    span of those orthonormal rows count.
    """
    within = np.eye(len(gram)) if within is None else within
    squares, axes = np.linalg.eigh(within @ gram @ within.T)
    real = squares > 1e-8 * np.linalg.eigvalsh(gram)[-1]
    return np.asarray((axes[:, real] / np.sqrt(squares[real])).T @ within)


def gram_schmidt(gram: Array, tolerance: float) -> Array:
    """Return the weights (rows) that make the vectors with this Gram matrix orthonormal."""
    weights = np.empty((0, len(gram)))
    for i, row in enumerate(np.eye(len(gram))):
        for _ in range(2):
            row -= (weights @ gram @ row) @ weights
        square = row @ gram @ row
        if square > tolerance**2 * gram[i, i] and square > 0:
            weights = np.vstack([weights, row / np.sqrt(square)])
    return weights
