"""Which block of the grid, and which of the spectrum, a rank holds."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from npss_mpi.arrays import Array, DType
from npss_mpi.parallel.communicator import Communicator
from npss_mpi.spectral.exchange import Exchange, make_exchange
from npss_mpi.spectral.process_grid import half_shape


class Deal:
    """The indices along an `axis`, sorted by the rank that gets each, and the inverse order."""

    def __init__(self, axis: int, count: int, ranks: int) -> None:
        self.axis = axis
        self.order = np.argsort(np.arange(count) % ranks, kind="stable")
        self.inverse = np.argsort(self.order)


class Layout:
    """mpi4py-fft's pencils for a process grid, and the exchanges from each to the next.

    A process grid (P0, P1) splits axes 0 and 1 of the grid, and axes 1 and 2 of the spectrum.
    Slabs are the grid (P0,).

    A space with a cutoff has most of its modes at the low wavenumbers. With `dealt`, the places
    along a split axis of the spectrum go to the ranks in turn, like cards, so all get as many.

    Ranks beyond the process grid are idle: their blocks are empty.
    """

    def __init__(
        self,
        shape: Sequence[int],
        comm: Communicator,
        grid: Sequence[int],
        exchange: str,
        dealt: bool,
        dtype: DType,
    ) -> None:
        self.dtype = dtype  # of the spectrum
        half = half_shape(shape)
        self.grid = tuple(grid)
        self._subcomm: Any = None
        #: For each exchange, how side 0 orders the axis that it is about to split.
        self.deals: list[Deal | None] = [None] * len(grid)
        self._shape = tuple(shape)
        self._dealt = dealt
        self._ranks: Any = None
        self.idle = comm.rank >= math.prod(grid)
        if math.prod(grid) > 1:  # a split also drops any topology, which mpi4py-fft would refuse
            self._ranks = comm.mpi.Split(int(self.idle), comm.rank)
        if self.idle or self._ranks is None:
            physical, spectral = list(shape), list(half)
            if self.idle:
                physical[0] = spectral[1] = 0
            self.physical = tuple(slice(0, n) for n in physical)
            self.spectral = tuple(slice(0, n) for n in spectral)
            array = np.zeros(extent(self.spectral), dtype)
            self.exchanges = [Exchange(array, array)]
        else:
            self._split(Communicator(self._ranks, comm.meter), exchange)

    def _split(self, comm: Communicator, exchange: str) -> None:
        from mpi4py_fft.pencil import Pencil, Subcomm

        shape = self._shape
        half = half_shape(self._shape)
        split = len(self.grid)
        ranks = [*self.grid, *[1] * (len(shape) - split)]
        self._subcomm = Subcomm(comm.mpi, ranks, reorder=False)
        pencils = [Pencil(self._subcomm, half, split)]
        for axis in reversed(range(split)):
            pencils.append(pencils[-1].pencil(axis))
        self.exchanges = [
            make_exchange(a, b, comm, exchange, self.dtype) for a, b in pairwise(pencils)
        ]
        self.physical, self.spectral = (
            tuple(slice(s, s + n) for s, n in zip(pencil.substart, pencil.subshape, strict=True))
            for pencil in (Pencil(self._subcomm, shape, split), pencils[-1])
        )
        for number, axis in enumerate(range(split, 0, -1)):
            if self._is_dealt(axis):
                self.deals[number] = Deal(axis, half[axis], self.grid[axis - 1])
                hand = slice(pencils[-1].subcomm[axis].rank, half[axis], self.grid[axis - 1])
                self.spectral = (*self.spectral[:axis], hand, *self.spectral[axis + 1 :])

    def _is_dealt(self, axis: int) -> bool:
        """Return whether the indices along this axis go to the ranks one by one, like cards."""
        # The two halves of a whole axis are mirror images, so two ranks are even as they are.
        even_anyhow = 1 if axis == len(self._shape) - 1 else 2
        return self._dealt and self.grid[axis - 1] > even_anyhow

    def owners(self, indices: Array) -> Array:
        """Return the rank whose spectral block holds each mode (column)."""
        owners = np.zeros(indices.shape[1], np.int32)
        for axis, ranks in enumerate(self.grid, 1):
            count = half_shape(self._shape)[axis]
            if self._is_dealt(axis):
                table = np.arange(count) % ranks
            else:  # mpi4py-fft gives the first ranks one more
                table = np.repeat(range(ranks), count // ranks + (np.arange(ranks) < count % ranks))
            owners *= ranks
            owners += table[indices[axis]]  # negative indices count from the end, as in an FFT
        return owners

    def close(self) -> None:
        """Free the communicators, of which MPI has a limited stock. Collective."""
        for exchange in self.exchanges:
            exchange.close()
        if self._subcomm is not None:
            self._subcomm.destroy()
        if self._ranks is not None:
            self._ranks.Free()
        self.exchanges = []
        self._subcomm = None
        self._ranks = None


def extent(block: Sequence[slice]) -> tuple[int, ...]:
    return tuple(len(range(part.stop)[part]) for part in block)
