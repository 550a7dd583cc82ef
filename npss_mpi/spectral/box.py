"""The periodic domain and its grid."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from npss_mpi.arrays import Array


@dataclass(frozen=True, eq=False)
class Box:
    """A grid of `shape` points whose mode of integer index m has the wavevector `basis @ m`.

    `basis` is the paper's reciprocal matrix B. With more columns than rows it is the projection
    method: a periodic grid of more dimensions than the space it describes.
    """

    shape: tuple[int, ...]
    basis: Array

    @classmethod
    def from_edges(cls, edges: Array, shape: Sequence[int]) -> "Box":
        """Return the cell that 2π times the rows of `edges` span."""
        return cls(tuple(int(n) for n in shape), np.linalg.inv(edges))

    @property
    def dim(self) -> int:
        return len(self.shape)

    @property
    def points(self) -> int:
        return math.prod(self.shape)

    @property
    def edges(self) -> Array:
        """The cell's edge vectors as rows, in units of 2π."""
        return np.linalg.inv(self.basis)

    @property
    def lengths(self) -> Array:
        """L along each axis."""
        return np.asarray(np.linalg.norm(self.edges, axis=1))

    @property
    def volume(self) -> float:
        return float((2 * np.pi) ** self.dim / abs(np.linalg.det(self.basis)))

    @property
    def reach(self) -> float:
        """The |k| up to which the grid holds waves of every direction."""
        return float(np.min(np.array(self.shape) / 2 / self.lengths))

    def ball_radius(self, share: float) -> float:
        """Return the radius of the disc or ball that fills this share of the box."""
        return float((share * self.volume / (np.pi * (self.dim + 1) / 3)) ** (1 / self.dim))

    def regridded(self, shape: Sequence[int]) -> "Box":
        return Box(tuple(int(n) for n in shape), self.basis)

    def holds(self, indices: Array) -> Array:
        """Return which of the modes (columns) lie strictly inside the grid's Nyquist limits."""
        limits = (np.array(self.shape)[:, None] + 1) // 2
        return np.asarray((np.abs(indices) < limits).all(axis=0))

    def without_nyquist(self, indices: Array, axis: int) -> Array:
        """Return the indices along `axis`, with zero for the Nyquist one, which has no sign."""
        index: Array = indices[axis].astype(float)
        index[np.abs(index) == self.shape[axis] / 2] = 0.0
        return index

    def k_squared(self, indices: Array) -> Array:
        """Return |k|² of the modes whose indices are the columns of `indices`."""
        metric = self.basis.T @ self.basis
        total = np.zeros(indices.shape[1])
        for i in range(self.dim):
            total += metric[i, i] * np.square(indices[i], dtype=float)
            for j in range(i):
                if metric[i, j]:
                    pair = self.without_nyquist(indices, i) * self.without_nyquist(indices, j)
                    total += 2 * metric[i, j] * pair
        return total
