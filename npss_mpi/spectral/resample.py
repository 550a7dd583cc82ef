"""Spectral interpolation between two grids on the same box."""

import numpy as np

from npss_mpi.arrays import Array
from npss_mpi.spectral.modes import leading_sign
from npss_mpi.spectral.space import Space


def _owners(space: Space, indices: Array) -> Array:
    """The rank whose spectral block holds each mode."""
    starts = np.array(space.team.gather([part.start for part in space.layout.spectral]))
    cuts = [np.unique(column) for column in starts.T]

    def cell(positions: Array) -> tuple[Array, ...]:
        return tuple(
            np.searchsorted(c, p, "right") - 1 for c, p in zip(cuts, positions, strict=True)
        )

    periods = [p.step or n for p, n in zip(space.layout.spectral, space.box.shape, strict=True)]
    positions = indices % np.array(space.box.shape, np.int32)[:, None]
    positions %= np.array(periods, np.int32)[:, None]  # a dealt axis returns to its first rank
    ranks = np.empty([len(c) for c in cuts], np.int32)
    ranks[cell(starts.T)] = np.arange(space.team.size)
    return np.asarray(ranks[cell(positions)])


class Resampler:
    """Copies the modes that `small` and `large` share, Nyquist modes aside. The rest are zero."""

    def __init__(self, small: Space, large: Space) -> None:
        self.small, self.large = small, large
        indices, team = small.modes.indices, small.team
        shared = small.box.holds(indices) & large.box.holds(indices)
        mine = np.flatnonzero(shared & (leading_sign(indices, small.box.shape) > 0))
        owners = _owners(large, indices[:, mine])
        self._mine = mine[np.argsort(owners, kind="stable")]
        self._sent = np.bincount(owners, minlength=team.size)
        self._received = team.counts_from(self._sent)
        asked = [team.route(row, self._sent, self._received) for row in indices[:, self._mine]]
        self._theirs = large.modes.locate(np.stack(asked))
        if team.sum(np.count_nonzero(self._theirs < 0)):
            raise ValueError("the larger space must have no cutoff below the smaller one's")

    def up(self, vectors: Array) -> Array:
        """A vector or block of the small space, in the large one."""
        route = (self._sent, self._received)
        return self._carry(vectors, self._mine, route, self._theirs, self.large.size)

    def down(self, vectors: Array) -> Array:
        """A vector or block of the large space, in the small one."""
        route = (self._received, self._sent)
        return self._carry(vectors, self._theirs, route, self._mine, self.small.size)

    def _carry(
        self, vectors: Array, source: Array, route: tuple[Array, Array], target: Array, size: int
    ) -> Array:
        result = np.zeros((*vectors.shape[:-1], size))
        for old, new in zip(np.atleast_2d(vectors), np.atleast_2d(result), strict=True):
            new.view(complex)[target] = self.small.team.route(old.view(complex)[source], *route)
        return result
