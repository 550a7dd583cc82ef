"""Moving modes between spaces, whichever ranks hold them."""

from collections.abc import Callable

import numpy as np

from npss_mpi.arrays import Array, complex_view
from npss_mpi.spectral.modes import leading_sign
from npss_mpi.spectral.space import Space


class Route:
    """Moves values between a list of modes (columns) on this rank and the ranks that hold them."""

    def __init__(self, space: Space, indices: Array) -> None:
        self._comm = comm = space.comm
        self._order: Array | slice = slice(None)
        self._sent = self._received = np.array([indices.shape[1]])
        if comm.size > 1:
            ranks = space.layout.owners(indices)
            self._order = np.argsort(ranks, kind="stable")
            self._sent = np.bincount(ranks, minlength=comm.size)
            self._received = comm.counts_from(self._sent)
        self.entries = space.modes.entries(np.stack([self.send(row) for row in indices]))
        if comm.sum(np.count_nonzero(self.entries < 0)):
            raise ValueError("a mode lies beyond the space's cutoff")

    def send(self, values: Array) -> Array:
        return self._comm.route(values[self._order], self._sent, self._received)

    def put(self, values: Array, vector: Array) -> None:
        """Write the list's complex `values` into the space's `vector`."""
        complex_view(vector)[self.entries] = self.send(values)

    def get(self, vector: Array) -> Array:
        arrived = self._comm.route(complex_view(vector)[self.entries], self._received, self._sent)
        if isinstance(self._order, slice):
            return arrived
        values = np.empty_like(arrived)
        values[self._order] = arrived
        return values


class Resampler:
    """Copies the modes that `small` and `large` share, Nyquist modes aside. The rest are zero.

    With `repeats`, the large box is instead that many copies of the small one along each axis, at
    the same spacing of the grid.
    """

    def __init__(self, small: Space, large: Space, repeats: Array | None = None) -> None:
        self.small = small
        self.large = large
        indices = small.modes.indices
        if repeats is None:
            shared = small.box.holds(indices) & large.box.holds(indices)
            shared &= leading_sign(indices, small.box.shape) > 0
            shared[:1] |= small.holds_origin
            self._mine = np.flatnonzero(shared)
            self._route = Route(large, indices[:, self._mine])
        else:
            self._mine = np.arange(indices.shape[1])
            self._route = Route(large, indices * repeats[:, None])

    def up(self, vectors: Array) -> Array:
        """Return a vector or block of the small space in the large one."""
        result = self.large.zeros(*vectors.shape[:-1])
        for old, new in zip(_fields(self.small, vectors), _fields(self.large, result), strict=True):
            self._route.put(complex_view(old)[self._mine], new)
        return result

    def up_sparse(self, vectors: Array) -> tuple[Array, Array]:
        """Return the complex entries that `up` would fill, and a block's values there."""
        rows = [self._route.send(complex_view(x)[self._mine]) for x in _fields(self.small, vectors)]
        starts = self.large.modes.size // 2 * np.arange(len(self.large.fields))
        entries = (starts[:, None] + self._route.entries).ravel()
        return entries, np.reshape(rows, (len(vectors), len(entries))).view(vectors.dtype)

    def down(self, vectors: Array) -> Array:
        """Return a vector or block of the large space in the small one."""
        result = self.small.zeros(*vectors.shape[:-1])
        for old, new in zip(_fields(self.large, vectors), _fields(self.small, result), strict=True):
            complex_view(new)[self._mine] = self._route.get(old)
        return result


def _fields(space: Space, vectors: Array) -> list[Array]:
    return [field for vector in np.atleast_2d(vectors) for field in space.parts(vector)]


def copier(source: Space, to: Space) -> Callable[[Array], Array]:
    """Return a function that copies vectors or blocks to another space of the same modes.

    That may lie on a group of the source's ranks, and have another precision.
    """
    route = Route(source, to.modes.indices)

    def copy(vectors: Array) -> Array:
        result = to.zeros(*vectors.shape[:-1])
        for old, new in zip(_fields(source, vectors), _fields(to, result), strict=True):
            complex_view(new)[:] = route.get(old)
        return result

    return copy
