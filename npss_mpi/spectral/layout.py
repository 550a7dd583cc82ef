"""Which block of the grid, and which of the spectrum, a rank holds."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from npss_mpi.parallel.team import Team
from npss_mpi.spectral.exchange import Exchange, make_exchange
from npss_mpi.spectral.process_grid import half_shape


class Deal:
    """The places along an `axis`, sorted by the rank that gets each, and the way back."""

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
    """

    def __init__(
        self, shape: Sequence[int], team: Team, grid: Sequence[int], exchange: str, dealt: bool
    ) -> None:
        half = half_shape(shape)
        self.grid = tuple(grid)
        self._subcomm = None
        #: For each exchange, how side 0 orders the axis that it is about to split.
        self.deals: list[Deal | None] = [None] * len(grid)
        if team.size == 1:
            array = np.zeros(half, complex)
            self.exchanges = [Exchange(array, array)]
            self.physical = tuple(slice(0, n) for n in shape)
            self.spectral = tuple(slice(0, n) for n in half)
            return

        from mpi4py_fft.pencil import Pencil, Subcomm

        split = len(grid)
        self._subcomm = Subcomm(team.comm, [*grid, *[1] * (len(shape) - split)], reorder=False)
        pencils = [Pencil(self._subcomm, half, split)]
        for axis in reversed(range(split)):
            pencils.append(pencils[-1].pencil(axis))
        self.exchanges = [make_exchange(a, b, team, exchange) for a, b in pairwise(pencils)]
        self.physical, self.spectral = (
            tuple(slice(s, s + n) for s, n in zip(pencil.substart, pencil.subshape, strict=True))
            for pencil in (Pencil(self._subcomm, shape, split), pencils[-1])
        )
        for number, (axis, ranks) in enumerate(zip(range(split, 0, -1), grid[::-1], strict=True)):
            # The two halves of a whole axis are mirror images, and so even as they are.
            if dealt and ranks > 1 + (axis < len(shape) - 1):
                self.deals[number] = Deal(axis, half[axis], ranks)
                hand = slice(pencils[-1].subcomm[axis].rank, half[axis], ranks)
                self.spectral = (*self.spectral[:axis], hand, *self.spectral[axis + 1 :])

    def close(self) -> None:
        """Free the communicators, of which MPI has a limited stock. Collective."""
        for exchange in self.exchanges:
            exchange.close()
        self.exchanges = []
        if self._subcomm is not None:
            self._subcomm.destroy()
            self._subcomm = None


def extent(block: Sequence[slice]) -> tuple[int, ...]:
    return tuple(len(range(part.stop)[part]) for part in block)
