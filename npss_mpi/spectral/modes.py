"""The Fourier modes that a rank stores, and their order in a vector.

A vector holds √2 û(k) for one mode of each pair ±k, real and imaginary parts side by side, so the
mean of u v over the grid is the plain dot product. A real FFT repeats the pairs in its planes
k_last = 0 and Nyquist. Their second copies are kept at exactly zero, so no round-off can grow in
directions that are not real fields. The mean is the first entry of the rank that holds k = 0.
"""

import math
from dataclasses import dataclass

import numpy as np

from npss_mpi.arrays import Array, pieces
from npss_mpi.spectral.box import Box
from npss_mpi.spectral.layout import extent


def leading_sign(indices: Array, shape: tuple[int, ...]) -> Array:
    """Return +1 for the stored mode of a pair ±k, −1 for the other, and 0 where they are one."""
    sign = np.zeros(indices.shape[1], np.int8)
    for index, n in zip(indices, shape, strict=True):  # later axes overrule earlier ones
        decides = (index != 0) & (np.abs(index) != n / 2)
        sign[decides] = np.sign(index[decides])
    return sign


@dataclass
class Piece:
    """Some planes of the spectrum, each at one index along axis 1."""

    planes: slice
    part: slice  # of the vector
    kept: Array | None  # where the vector's modes lie in the planes; None if they fill them
    special: Array  # the vector's reals that lie in the planes k_last = 0 and Nyquist...
    up: Array  # ...and their extra factors toward the grid
    down: Array  # and back


class Modes:
    """The modes of a spectral `block`, all of them or those with |k| <= `cutoff`."""

    def __init__(self, box: Box, block: tuple[slice, ...], cutoff: float | None) -> None:
        self.box, self.block = box, block
        dtype = np.int16 if max(box.shape) < 1 << 15 else np.int32
        axes = [
            np.where(m > n // 2, m - n, m).astype(dtype)
            for m, n in zip((np.arange(s.stop)[s] for s in block), box.shape, strict=True)
        ]
        shape = extent(block)
        plane = math.prod(shape[:1] + shape[2:])
        self.pieces: list[Piece] = []
        indices = [np.empty((box.dim, 0), dtype)]
        places = [np.empty(0, int)]
        filled = 0
        for planes in pieces(shape[1], plane):
            mesh = np.meshgrid(axes[0], axes[1][planes], *axes[2:], indexing="xy")
            index = np.stack([m.ravel() for m in mesh])
            kept = None
            if cutoff is not None:
                kept = np.flatnonzero(
                    (box.k_squared(index) <= cutoff**2 * (1 + 1e-9)) & box.holds(index)
                )
                index = index[:, kept]
                places.append(kept + planes.start * plane)
            part = slice(filled, filled + 2 * index.shape[1])
            self.pieces.append(Piece(planes, part, kept, *self._factors(index)))
            indices.append(index)
            filled = part.stop
        self.size = filled
        self.indices: Array = np.concatenate(indices, axis=1)
        self._places = None if cutoff is None else np.concatenate(places)

    def _factors(self, index: Array) -> tuple[Array, Array, Array]:
        on_plane = np.flatnonzero((index[-1] == 0) | (index[-1] == self.box.shape[-1] / 2))
        sign = leading_sign(index[:, on_plane], self.box.shape)
        down = np.repeat((sign > 0)[:, None], 2, axis=1).astype(float)
        down[sign == 0, 0] = np.sqrt(0.5)
        special = (2 * on_plane[:, None] + np.arange(2)).ravel()
        # The inverse real FFT takes the real part there, which supplies the missing partner.
        return special, 2 * down.ravel(), down.ravel()

    def clear_unused(self, vector: Array) -> None:
        """Zero the entries that stand for no degree of freedom."""
        for piece in self.pieces:
            vector[piece.part][piece.special[piece.down == 0]] = 0.0

    def locate(self, indices: Array) -> Array:
        """Return each mode's place among a vector's complex entries, or −1 if it is not here."""
        stored = self.box.holds(indices) & (leading_sign(indices, self.box.shape) > 0)
        return np.where(stored, self.entries(indices), -1)

    def entries(self, indices: Array) -> Array:
        """Return the same as `locate`, but for the mean, Nyquist modes and unused entries too."""
        shape = extent(self.block)
        here = np.ones(indices.shape[1], bool)
        place = np.zeros(indices.shape[1], np.int64)
        for axis in (1, 0, *range(2, self.box.dim)):
            table = np.full(self.box.shape[axis], -1)
            table[self.block[axis]] = range(shape[axis])
            offset = table.take(indices[axis], mode="wrap")
            here &= offset >= 0
            place *= shape[axis]
            place += offset
        if self._places is None:
            return np.where(here, place, -1)
        found = np.searchsorted(self._places, place)
        here &= np.append(self._places, -1)[found] == place
        return np.where(here, found, -1)

    def columns(self) -> Array:
        """Return which lines of the block along axis 0 hold a mode, flattened."""
        _, planes, *rest = extent(self.block)
        if self._places is None:
            return np.ones(planes * math.prod(rest), bool)
        plane, inside = np.divmod(self._places, self.box.shape[0] * math.prod(rest))
        used = np.zeros((planes, math.prod(rest)), bool)
        used[plane, inside % math.prod(rest)] = True
        return used.ravel()
