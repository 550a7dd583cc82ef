"""The Laplacian, applied again and again to values that stay on the grid.

In a right-angled box it is a sum of second derivatives. Each needs transforms along one axis only,
which a compiled filter does in the cache. That is twice as fast as whole transforms, which serve
for any other space.
"""

import math
from collections.abc import Callable
from functools import partial
from time import perf_counter
from typing import Protocol

import numpy as np

from npss_mpi.arrays import Array, aligned_zeros, pieces
from npss_mpi.spectral import vector_fft
from npss_mpi.spectral.layout import extent
from npss_mpi.spectral.space import Space
from npss_mpi.spectral.vector_fft import LineFilter

#: Is given j, two arrays whose sum is the image of `terms[j, rows]`, and those rows. It fills
#: `terms[j + 1, rows]`, and may overwrite the first array. The second may be None, for zero.
Step = Callable[[int, Array, Array | None, slice], object]


class Laplacian(Protocol):
    """The operator −Δ − `offset`, where −Δ has eigenvalues from 0 to `greatest`."""

    offset: float
    greatest: float

    def iterate(self, terms: Array, step: Step) -> None:
        """Fill all `terms` from the first on, by a recurrence. Collective."""


def laplacian_on(space: Space) -> Laplacian:
    """Return the fastest Laplacian for this space of one field."""
    box = space.box
    metric = box.basis.T @ box.basis
    is_sum = space.cutoff is None and np.array_equal(metric, np.diag(metric.diagonal()))
    if is_sum and box.dim <= 3 and vector_fft.can_filter(box.shape, space.precision):
        return AxisByAxis(space)
    return ByTransforms(space)


class ByTransforms:
    """Waves beyond a cutoff count as if they were at it, which narrows the spectrum."""

    def __init__(self, space: Space) -> None:
        self._transform = space.transform
        k2 = space.multiplier(lambda k2: k2)
        self.offset = (space.cutoff or 0.0) ** 2
        self.greatest = self.offset or float(space.comm.max(k2.max(initial=0.0)))
        self._symbol = k2 - self.offset

    def iterate(self, terms: Array, step: Step) -> None:
        self._transform.iterate(
            terms, self._symbol, lambda j, image, rows: step(j, image, None, rows)
        )


class AxisByAxis:
    """The values travel in the arrays of the space's exchanges, two to a complex number."""

    offset = 0.0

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
        filters = [LineFilter(k2, space.precision) for k2 in squares]
        self._home = self._reals(0, 0, box.shape[-1])
        #: This rank's share of the last axis, once that is split.
        width = box.shape[-1] - 2 * layout.spectral[-1].start
        outer = self._reals(-1, 1, width)
        lines = outer.swapaxes(0, 1) if box.dim == 3 else outer[None]
        self._across = partial(filters[0].of_lines(lines, lines), lines.ctypes.data)
        self._middle = None
        if len(self._exchanges) == 2:
            self._middle = self._reals(0, 1, width), self._reals(1, 0, width)
            middle = self._middle[0]
            self._between = partial(filters[1].of_lines(middle, middle), middle.ctypes.data)
        count, *rest = extent(space.block)
        runs = list(pieces(count, max(1, math.prod(rest) // 2)))
        image = aligned_zeros((runs[0].stop if runs else 0, *rest), space.precision)
        self._pieces = []
        for rows in runs:
            part = image[: rows.stop - rows.start]
            calls = [filters[-1].of_rows(part)]
            if box.dim == 3 and self._middle is None:
                calls.append(filters[1].of_lines(part, part, adds=True))
            self._pieces.append((rows, part, self._home[rows], calls))
        self._filters = filters  # the calls hold only their addresses

    def _reals(self, number: int, side: int, most: int) -> Array:
        """Return a side of an exchange as real values, at `most` so many along the last axis."""
        return self._exchanges[number].sides[side].view(self._space.precision)[..., : max(most, 0)]

    def _filter_split_axes(self) -> None:
        """Replace the values at home by their image along the axes that the ranks share."""
        transform = self._space.transform
        transform.move(0, 1)
        if self._middle is None:
            self._timed(self._across)
        else:
            middle, passing = self._middle
            transform.claim(1, 0)
            np.copyto(passing, middle)
            transform.move(1, 1)
            self._timed(self._across)
            transform.move(1, 0)
            self._timed(self._between)
            transform.arriving(1, len(passing))
            middle += passing
        transform.move(0, 0)

    def _timed(self, call: Callable[..., object], *arguments: int) -> None:
        start = perf_counter()
        call(*arguments)
        self._meter.seconds["fft"] += perf_counter() - start

    def iterate(self, terms: Array, step: Step) -> None:
        if self._space.layout.idle:
            return
        transform = self._space.transform
        first = terms.ctypes.data
        term_bytes, row_bytes = terms.strides[:2]
        transform.claim(0, 0)
        np.copyto(self._home, terms[0])
        for j in range(len(terms) - 1):
            transform.count(2)
            self._filter_split_axes()
            for rows, image, home, calls in self._pieces:
                for call in calls:
                    self._timed(call, first + j * term_bytes + rows.start * row_bytes)
                transform.arriving(0, rows.stop)
                step(j, image, home, rows)
                if j + 2 < len(terms):
                    np.copyto(home, terms[j + 1, rows])
                    transform.leaving(0, rows.stop)
