"""The spaces of one launch: the user's grid, and the others that are made for it."""

from contextlib import ExitStack
from dataclasses import dataclass

import numpy as np

from npss_mpi.arrays import Array
from npss_mpi.spectral.box import Box
from npss_mpi.spectral.resample import Resampler
from npss_mpi.spectral.space import Space


@dataclass
class Grid:
    """What defines a space on any number of ranks. With no `basis` it is on the user's box."""

    shape: list[int]
    cutoff: float | None
    basis: list[list[float]] | None = None


class Spaces:
    """Makes each space once, and frees them all at the end. Every call is collective."""

    def __init__(self, fine: Space, exchange: str = "auto") -> None:
        self.fine = fine
        self._other_exchange = "auto" if exchange == "shared" else exchange
        self._open: list[tuple[Grid, Space]] = []
        self._copies: dict[tuple[Space, int, type], Space] = {}
        self._tilings: dict[tuple[object, ...], Resampler] = {}
        self._resamplers: dict[tuple[Space, Space], Resampler] = {}
        self._groups = ExitStack()

    def get(self, grid: Grid) -> Space:
        for known, space in self._open:
            if known == grid:
                return space
        fine = self.fine
        box = Box(tuple(grid.shape), fine.box.basis if grid.basis is None else np.array(grid.basis))
        space = fine.like(box, cutoff=grid.cutoff, exchange=self._other_exchange, spare=True)
        self._open.append((grid, space))
        return space

    def resampler(self, grid: Grid, large: Space) -> Resampler:
        """Return the resampler between a level and a `large` space, which has all its modes."""
        key = (self.get(grid), large)
        if key not in self._resamplers:
            self._resamplers[key] = Resampler(*key)
        return self._resamplers[key]

    def tiling(self, space: Space, copies: Array) -> Resampler:
        """Return the resampler between `space` and one of this many equal `copies` that fill it."""
        key = (space, *copies.tolist())
        if key not in self._tilings:
            box = Box(tuple((space.box.shape // copies).tolist()), space.box.basis * copies)
            # To plan its transforms would take longer than the work.
            one = space.like(
                box, cutoff=space.cutoff, exchange="packed", engine="scipy", spare=True
            )
            self._tilings[key] = Resampler(one, space, copies)
        return self._tilings[key]

    def on_groups(self, space: Space, count: int, precision: type = np.float64) -> Space:
        """Return a copy of `space` on this rank's group, of `count` consecutive groups."""
        key = (space, count, precision)
        if key not in self._copies:
            comm = space.comm
            exchange = "packed" if count > 1 else self._other_exchange
            if count > 1:
                comm = self._groups.enter_context(comm.split(comm.rank * count // comm.size))
            options = {"cutoff": space.cutoff, "exchange": exchange, "spare": True}
            self._copies[key] = space.like(space.box, comm, precision=precision, **options)
        return self._copies[key]

    def release(self, grid: Grid) -> None:
        space = self.get(grid)
        space.close()
        self._resamplers = {key: one for key, one in self._resamplers.items() if space not in key}
        self._open = [(known, space) for known, space in self._open if known != grid]

    def close(self) -> None:
        repeats = [tiling.small for tiling in self._tilings.values()]
        for space in [*repeats, *self._copies.values(), *(space for _, space in self._open)]:
            space.close()
        self._groups.close()
        self._open = []
        self.fine.close()
