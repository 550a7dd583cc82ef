"""Which block of the grid, and which of the spectrum, a rank holds."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from npss_mpi.parallel.team import Team
from npss_mpi.spectral.exchange import Exchange, make_exchange
from npss_mpi.spectral.process_grid import half_shape


class Layout:
    """mpi4py-fft's pencils for a process grid, and the exchanges from each to the next.

    A process grid (P0, P1) splits axes 0 and 1 of the grid, and axes 1 and 2 of the spectrum.
    Slabs are the grid (P0,).
    """

    def __init__(self, shape: Sequence[int], team: Team, grid: Sequence[int], exchange: str):
        half = half_shape(shape)
        self.grid = tuple(grid)
        self._subcomm = None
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

    def close(self) -> None:
        """Free the communicators, of which MPI has a limited stock. Collective."""
        for exchange in self.exchanges:
            exchange.close()
        self.exchanges = []
        if self._subcomm is not None:
            self._subcomm.destroy()
            self._subcomm = None


def extent(block: Sequence[slice]) -> tuple[int, ...]:
    return tuple(part.stop - part.start for part in block)
