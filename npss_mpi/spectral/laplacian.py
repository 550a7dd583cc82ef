"""The Laplacian, applied again and again to values that stay on the grid.

In a right-angled box it is a sum of second derivatives. Each needs transforms along one axis only,
which a compiled filter does in the cache. That is twice as fast as whole transforms, which serve
for any other space.
"""

import ctypes
import math
from collections.abc import Callable
from time import perf_counter
from typing import Any, Protocol

import numpy as np

from npss_mpi.arrays import CACHE_LINE, Array, aligned_zeros, pieces
from npss_mpi.spectral.layout import extent
from npss_mpi.spectral.recurrence import Recurrence, library
from npss_mpi.spectral.space import Space
from npss_mpi.spectral.vector_fft import LineFilter, can_filter


class Laplacian(Protocol):
    """The operator −Δ − `offset`, where −Δ has eigenvalues from 0 to `greatest`."""

    offset: float
    greatest: float

    def iterate(self, recurrence: Recurrence) -> None:
        """Fill all its terms from the first on. Collective."""


def laplacian_on(space: Space) -> Laplacian:
    """Return the fastest Laplacian for this space of one field."""
    box = space.box
    metric = box.basis.T @ box.basis
    is_sum = space.cutoff is None and np.array_equal(metric, np.diag(metric.diagonal()))
    is_compiled = library(np.dtype(space.precision).itemsize) is not None
    if is_sum and is_compiled and box.dim <= 3 and can_filter(box.shape, space.precision):
        first, *further = space.layout.exchanges
        is_together = first.has_common_memory and not (further or space.layout.idle)
        return InCommonMemory(space) if is_together else AxisByAxis(space)
    return ByTransforms(space)


class ByTransforms:
    """Waves beyond a cutoff count as if they were at it, which narrows the spectrum."""

    def __init__(self, space: Space) -> None:
        self._transform = space.transform
        k2 = space.multiplier(lambda k2: k2)
        self.offset = (space.cutoff or 0.0) ** 2
        self.greatest = self.offset or float(space.comm.max(k2.max(initial=0.0)))
        self._symbol = k2 - self.offset

    def iterate(self, recurrence: Recurrence) -> None:
        self._transform.iterate(recurrence.terms, self._symbol, recurrence.step)


class _Piece(ctypes.Structure):
    """The `piece` of recurrence.c."""

    _fields_ = (
        *((name, ctypes.c_ssize_t) for name in ("first", "planes", "lines", "width")),
        *((name, ctypes.c_void_p) for name in ("apply", "rows", "columns", "image", "home")),
        *((name, ctypes.c_ssize_t) for name in ("plane_gap", "line_gap")),
    )


class AxisByAxis:
    """The values travel in the arrays of the space's exchanges, two to a complex number."""

    offset = 0.0
    #: The size of a piece, over the usual one. Each takes calls from Python.
    PIECE_SIZE = 2.0

    def __init__(self, space: Space) -> None:
        box, layout = space.box, space.layout
        self._space = space
        self._exchanges = layout.exchanges
        self._meter = space.comm.meter
        squares = [
            np.square(np.fft.fftfreq(n, 1 / n) * np.linalg.norm(column))
            for n, column in zip(box.shape, box.basis.T, strict=True)
        ]
        self.greatest = float(sum(k2.max() for k2 in squares))
        #: One for each axis. Compiled code holds only their addresses.
        self._filters = [LineFilter(k2, space.precision) for k2 in squares]
        self._code: Any = library(np.dtype(space.precision).itemsize)
        self._middle: tuple[Array, Array] | None = None
        self._home, lines = self._arrays()
        self._across = self._filters[0].of_lines(lines, lines)
        self._cut_into_pieces()

    def _arrays(self) -> tuple[Array, Array]:
        """Return where this rank's block waits to travel, and its lines along the first axis."""
        box, layout = self._space.box, self._space.layout
        width = box.shape[-1] - 2 * layout.spectral[-1].start  # once the last axis is split
        if len(self._exchanges) == 2:
            self._middle = self._reals(0, 1, width), self._reals(1, 0, width)
            self._between = self._filters[1].of_lines(self._middle[0], self._middle[0])
        outer = self._reals(-1, 1, width)
        lines = outer.swapaxes(0, 1) if box.dim == 3 else outer[None]
        return self._reals(0, 0, box.shape[-1]), lines

    def _cut_into_pieces(self) -> None:
        """Plan the filters along the axes that are whole at home."""
        space, filters = self._space, self._filters
        count, *rest = extent(space.block)
        self._runs = list(pieces(count, max(1, round(math.prod(rest) / self.PIECE_SIZE))))
        self._image = aligned_zeros((self._runs[0].stop if count else 0, *rest), space.precision)
        self._pieces = (_Piece * len(self._runs))()
        for number, rows in enumerate(self._runs):
            image, home = self._image[: rows.stop - rows.start], self._home[rows]
            along_rows, along_columns = filters[-1].of_rows(image).address, None
            if image.ndim == 3 and self._middle is None:
                along_columns = filters[1].of_lines(image, image, adds=True).address
            home = home if home.ndim == 3 else home[None]
            self._pieces[number] = _Piece(
                rows.start * math.prod(rest),
                *home.shape,
                *(filters[-1].function, along_rows, along_columns),
                *(image.ctypes.data, home.ctypes.data),
                *(stride // home.itemsize for stride in home.strides[:2]),
            )

    def _reals(self, number: int, side: int, most: int) -> Array:
        """Return a side of an exchange as real values, at `most` so many along the last axis."""
        return self._exchanges[number].sides[side].view(self._space.precision)[..., : max(most, 0)]

    def _filter_split_axes(self) -> None:
        """Replace the values at home by their image along the axes that the ranks share."""
        transform = self._space.transform
        transform.move(0, 1)
        if self._middle is None:
            self._timed(self._across.in_place)
        else:
            middle, passing = self._middle
            transform.claim(1, 0)
            np.copyto(passing, middle)
            transform.move(1, 1)
            self._timed(self._across.in_place)
            transform.move(1, 0)
            self._timed(self._between.in_place)
            transform.arriving(1, len(passing))
            middle += passing
        transform.move(0, 0)

    def _timed(self, call: Callable[..., object], *arguments: int) -> None:
        start = perf_counter()
        call(*arguments)
        self._meter.seconds["fft"] += perf_counter() - start

    def iterate(self, recurrence: Recurrence) -> None:
        if self._space.layout.idle:
            return
        transform, code = self._space.transform, self._code
        steps, first = len(recurrence.terms) - 1, ctypes.addressof(self._pieces)
        transform.count(2 * steps)
        transform.claim(0, 0)
        np.copyto(self._home, recurrence.terms[0])
        for j in range(steps):
            self._filter_split_axes()
            for number, rows in enumerate(self._runs):
                transform.arriving(0, rows.stop)
                piece = first + number * ctypes.sizeof(_Piece)
                self._timed(code.step_in_piece, recurrence.address, j, piece)
                if j + 1 < steps:
                    transform.leaving(0, rows.stop)


class InCommonMemory(AxisByAxis):
    """For one rank, or for slabs on one node. The values wait in an array that all ranks see.

    Each rank filters whole cache lines of it along the first axis. Ranks that wrote to the same
    cache line would take it from each other again and again, and so be slower than one rank.
    """

    #: Compiled code goes through the pieces, so they can be small enough for the nearest cache.
    PIECE_SIZE = 0.5

    def _arrays(self) -> tuple[Array, Array]:
        space = self._space
        dtype = np.dtype(space.precision)
        length, *rest = space.box.shape
        in_line = CACHE_LINE // dtype.itemsize
        cache_lines = math.ceil(math.prod(rest) / in_line)
        # Planes that lie an odd number of cache lines apart do not evict each other.
        shape = length, (cache_lines | 1) * in_line
        common, self._meet = self._exchanges[0].common_array(shape, dtype)
        common = common[:, : math.prod(rest)]
        rank, ranks = space.comm.rank, space.layout.grid[0]
        start, stop = (cache_lines * r // ranks * in_line for r in (rank, rank + 1))
        return common[space.block[0]].reshape(-1, *rest), common[None, :, start:stop]

    def iterate(self, recurrence: Recurrence) -> None:
        steps = len(recurrence.terms) - 1
        all_pieces = ctypes.addressof(self._pieces), len(self._pieces)
        self._space.transform.count(2 * steps)
        np.copyto(self._home, recurrence.terms[0])
        if self._space.layout.grid == (1,):
            self._timed(
                self._code.step_alone, recurrence.address, *all_pieces, self._across.address
            )
            return
        exchange = self._exchanges[0]
        meet, across = self._meet, self._across.in_place
        step_at_home = self._code.step_at_home
        began, waited = perf_counter(), 0.0
        for j in range(steps):
            waited -= perf_counter()
            meet()
            waited += perf_counter()
            across()
            waited -= perf_counter()
            meet()
            waited += perf_counter()
            step_at_home(recurrence.address, j, *all_pieces)
        self._meter.counts["exchange_calls"] += 2 * steps
        self._meter.counts["bytes_sent"] += (
            steps * sum(exchange.entries_to) * 2 * self._home.itemsize
        )
        self._meter.seconds["exchange"] += waited
        self._meter.seconds["fft"] += perf_counter() - began - waited
