"""Distributed real FFTs, worked through in pieces that stay in the cache.

A product such as the Hessian's goes to the grid, multiplies there and comes back. Done one whole
array at a time, each of those steps is a sweep through main memory. Here a few planes are taken to
the grid, multiplied and taken back before the next are touched, so the field never exists on the
grid as a whole and the local arithmetic costs almost nothing.
"""

import math
from collections.abc import Callable
from time import perf_counter
from typing import Any

import numpy as np

from npss_mpi.arrays import Array, pieces
from npss_mpi.parallel.meter import Meter
from npss_mpi.spectral.exchange import Packed
from npss_mpi.spectral.kernels import Kernel, make_kernel
from npss_mpi.spectral.layout import Layout, extent
from npss_mpi.spectral.modes import Modes
from npss_mpi.spectral.packing import CompiledPacking, Packing, packing_library
from npss_mpi.spectral.streamed import Streamed

#: Reads or changes, in place, the grid values of some rows of this rank's block.
Visitor = Callable[[Array, slice], object]
#: Tuned plans are a fifth faster, and take tenths of a second to find. That pays only once a rank
#: has transformed about this many points.
TUNE_AFTER = 1e8


class Transform:
    def __init__(self, layout: Layout, modes: Modes, engine: str, meter: Meter) -> None:
        self._layout = layout
        self._modes = modes
        self._meter = meter
        self._points = modes.box.points
        self._real = np.finfo(layout.dtype).dtype
        kernels: dict[object, Kernel] = {}
        last = layout.exchanges[-1]
        if isinstance(last, Packed):
            layout.exchanges[-1] = Streamed(last.sides, last.comm, modes.columns())

        def kernel(rows: slice, rest: tuple[int, ...], first: int, real: bool) -> Kernel:
            shape = (rows.stop - rows.start, *rest)
            axes = tuple(range(first, len(shape))) if real else (first,)
            if (shape, real) not in kernels:
                kernels[shape, real] = make_kernel(engine, shape, axes, real, layout.dtype)
            return kernels[shape, real]

        n0, *rest = extent(layout.physical)
        self._inner = [
            (rows, kernel(rows, tuple(rest), len(layout.exchanges), True))
            for rows in pieces(n0, max(1, math.prod(rest) // 2))
        ]
        self._middle = []
        if len(layout.exchanges) == 2:
            n0, *rest = layout.exchanges[0].sides[1].shape
            runs = pieces(n0, math.prod(rest))
            self._middle = [(rows, kernel(rows, tuple(rest), 1, False)) for rows in runs]
        n0, _, *rest = extent(layout.spectral)
        outer = [(p, kernel(p.planes, (n0, *rest), 1, False)) for p in modes.pieces]
        self._unused = [p.planes for p, _ in outer if p.part.start == p.part.stop]
        outer = [(p, kernel) for p, kernel in outer if p.part.start < p.part.stop]
        self._outer = [(p.planes, kernel) for p, kernel in outer]
        scratch = np.empty(2 * max((k.spectrum.size for _, k in outer), default=0), self._real)
        self._packings = [Packing(p, k.spectrum, self._points, scratch) for p, k in outer]
        self._compiled = None
        code = packing_library(self._real.type) if engine == "vector" else None
        if code:
            self._compiled = [CompiledPacking(p, k.spectrum, self._points, code) for p, k in outer]
        self._untuned = list(kernels.values())
        self._until_tuned = TUNE_AFTER * math.prod(layout.grid)

    def tune(self) -> None:
        """Take the fastest plans from now on."""
        while self._untuned:
            self._untuned.pop().tune()

    def _fft(self, transform: Callable[[Array, Array], None], source: Array, to: Array) -> None:
        start = perf_counter()
        transform(source, to)
        self._meter.seconds["fft"] += perf_counter() - start

    def _exchanging(self, task: Callable[..., object], *arguments: object) -> None:
        start = perf_counter()
        task(*arguments)
        self._meter.seconds["exchange"] += perf_counter() - start

    def _forward(self, kernel: Kernel, values: Array, rows: slice, number: int = 0) -> None:
        """Transform `values` into these rows of side 0 of an exchange."""
        exchange = self._layout.exchanges[number]
        deal = self._layout.deals[number]
        target = exchange.sides[0][rows]
        self._fft(kernel.forward, values, target if deal is None else kernel.spectrum)
        if deal is not None:
            self._exchanging(kernel.spectrum.take, deal.order, deal.axis, target, "clip")
        self._exchanging(exchange.leaving, rows.stop)

    def _backward(self, kernel: Kernel, values: Array, rows: slice, number: int = 0) -> None:
        """Transform these rows of side 0 of an exchange into `values`."""
        exchange = self._layout.exchanges[number]
        deal = self._layout.deals[number]
        self._exchanging(exchange.arriving, rows.stop)
        source = exchange.sides[0][rows]
        if deal is not None:
            self._exchanging(source.take, deal.inverse, deal.axis, kernel.spectrum, "clip")
        self._fft(kernel.backward, source if deal is None else kernel.spectrum, values)

    def _side(self, number: int, side: int, filled: bool) -> Array:
        """Return an exchange's array: `filled` from its other side, or else free to overwrite."""
        exchange = self._layout.exchanges[number]
        if filled:
            self._meter.counts["exchange_calls"] += 1
            self._meter.counts["bytes_sent"] += exchange.entries_to[side] * 2 * self._real.itemsize
        with self._meter.timing("exchange"):
            return exchange.move(side) if filled else exchange.claim(side)

    def _count(self) -> None:
        self._meter.counts.update(transforms=1, transform_points=self._points)
        self._until_tuned -= self._points
        if self._until_tuned < 0:
            self.tune()

    def _packings_for(self, *vectors: Array | None) -> tuple[list[Any], list[Any]]:
        """Return the packings, compiled if they can take these vectors, and their arguments."""
        given = [vector for vector in vectors if vector is not None]
        if self._compiled and all(v.dtype == self._real and v.flags.c_contiguous for v in given):
            return self._compiled, [None if v is None else v.ctypes.data for v in vectors]
        return self._packings, list(vectors)

    def _spread(self, vector: Array) -> None:
        """Transform back along the split axes, into the innermost pencil."""
        self._count()
        work = self._side(-1, 1, filled=False).swapaxes(0, 1)
        for planes in self._unused:
            work[planes] = 0
        packings, (source,) = self._packings_for(vector)
        for (planes, kernel), packing in zip(self._outer, packings, strict=True):
            packing.unpack(source)
            self._fft(kernel.backward, kernel.spectrum, work[planes])
        self._side(-1, 0, filled=True)
        if self._middle:
            following = self._side(0, 1, filled=False)
            for rows, kernel in self._middle:
                self._backward(kernel, following[rows], rows, 1)
            self._side(0, 0, filled=True)

    def _collect(self, out: Array, vector: Array | None, symbol: Array | None) -> float:
        """Transform forward along the split axes into `out`, and add symbol · v.

        Returns this rank's share of <v, symbol · v>.
        """
        self._count()
        work = self._side(0, 1, filled=True)
        if self._middle:
            self._side(1, 0, filled=False)
            for rows, kernel in self._middle:
                self._forward(kernel, work[rows], rows, 1)
            work = self._side(1, 1, filled=True)
        work = work.swapaxes(0, 1)
        packings, arguments = self._packings_for(out, None if symbol is None else vector, symbol)
        quadratic = []
        for (planes, kernel), packing in zip(self._outer, packings, strict=True):
            self._fft(kernel.forward, work[planes], kernel.spectrum)
            quadratic.append(packing.pack(*arguments))
        return math.fsum(quadratic)

    def read(self, vector: Array, visit: Visitor) -> None:
        """Show `visit` the grid values of `vector`."""
        self._spread(vector)
        for rows, kernel in self._inner:
            self._backward(kernel, kernel.values, rows)
            visit(kernel.values, rows)

    def write(
        self, fill: Visitor, out: Array, vector: Array | None = None, symbol: Array | None = None
    ) -> float:
        """Put into `out` the vector of the grid values that `fill` supplies; else as `apply`."""
        self._side(0, 0, filled=False)
        for rows, kernel in self._inner:
            fill(kernel.values, rows)
            self._forward(kernel, kernel.values, rows)
        return self._collect(out, vector, symbol)

    def apply(self, vector: Array, local: Visitor, out: Array, symbol: Array | None) -> float:
        """Write symbol · v + F local(F⁻¹ v) into `out`.

        Return this rank's share of <v, symbol · v>.
        """
        self._spread(vector)
        for rows, kernel in self._inner:
            self._backward(kernel, kernel.values, rows)
            local(kernel.values, rows)
            self._forward(kernel, kernel.values, rows)
        return self._collect(out, vector, symbol)
