"""A linear Gaussian chain of A and B blocks, and how a melt of such chains responds to fields.

Lengths are in Rg = b_B √(N/6), and a block's length is its share of the chain's N segments.
"""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy.special import exprel

from npss_mpi.arrays import Array

#: The kinds of segment, as indices.
A, B = 0, 1
#: Under this argument Debye's function would lose digits, and its series is used.
SMALL = 1e-3


def debye(x: Array) -> Array:
    """Return Debye's function, 2 (exp(−x) + x − 1)/x²."""
    safe = np.maximum(x, SMALL)
    series = 1 - x / 3 + x**2 / 12 - x**3 / 60
    return np.asarray(np.where(x < SMALL, series, 2 * (np.expm1(-safe) + safe) / safe**2))


@dataclass(frozen=True)
class Block:
    kind: int  # A or B
    length: float


@dataclass(frozen=True)
class Chain:
    blocks: tuple[Block, ...]
    asymmetry: float = 1.0  # b_A/b_B

    @property
    def f(self) -> float:
        """The share of A."""
        return sum(block.length for block in self.blocks if block.kind == A)

    def diffusivity(self, kind: int) -> float:
        """Return (b/b_B)² for this kind of segment, which multiplies the Laplacian."""
        return self.asymmetry**2 if kind == A else 1.0

    def correlations(self, k2: Array) -> Array:
        """Return the ideal chain's structure factors, as the matrix [[AA, AB], [BA, BB]].

        A weak field on one kind of segment changes the other's density by minus these times it.
        """
        sizes = [self.diffusivity(block.kind) * block.length * k2 for block in self.blocks]
        matrix = np.zeros((2, 2, *np.shape(k2)))
        for block, size in zip(self.blocks, sizes, strict=True):
            matrix[block.kind, block.kind] += block.length**2 * debye(size)
        for (i, first), (j, second) in combinations(enumerate(self.blocks), 2):
            to_ends = first.length * exprel(-sizes[i]) * second.length * exprel(-sizes[j])
            pair = to_ends * np.exp(-sum(sizes[i + 1 : j]))
            matrix[first.kind, second.kind] += pair
            matrix[second.kind, first.kind] += pair
        return matrix

    def compressibility(self, k2: Array) -> Array:
        """Return by how much a wave of pressure lowers the total density."""
        return np.asarray(self.correlations(k2).sum(axis=(0, 1)))

    def coupling(self, k2: Array) -> Array:
        """Return by how much that wave lowers φ_A − φ_B, for each unit of total density."""
        matrix = self.correlations(k2)
        return np.asarray((matrix[A, A] - matrix[B, B]) / matrix.sum(axis=(0, 1)))

    def ideal_structure_factor(self, k2: Array) -> Array:
        """Return S₀ of the incompressible melt at χ = 0. Leibler's is 1/S = 1/S₀ − 2χN."""
        matrix = self.correlations(k2)
        determinant = matrix[A, A] * matrix[B, B] - matrix[A, B] ** 2
        return np.asarray(determinant / matrix.sum(axis=(0, 1)))
