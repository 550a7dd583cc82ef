"""Distributed real FFTs, worked through in pieces that stay in the cache.

A product such as the Hessian's goes to the grid, multiplies there and comes back. Done one whole
array at a time, each of those steps is a sweep through main memory. Here a few planes are taken to
the grid, multiplied and taken back before the next are touched, so the field never exists on the
grid as a whole and the local arithmetic costs almost nothing.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np

from npss_mpi.arrays import Array, pieces
from npss_mpi.parallel.meter import Meter
from npss_mpi.spectral.engines import Plan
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


@dataclass
class Stage:
    """Some rows of a pencil, and the calls that transform them along its whole axes."""

    rows: slice
    kernel: Kernel
    forward: list[Plan]
    backward: list[Plan]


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
        self._exchanges = list(layout.exchanges)  # the calls hold the addresses of their arrays

        def kernel(rows: slice, rest: tuple[int, ...], first: int, real: bool) -> Kernel:
            shape = (rows.stop - rows.start, *rest)
            axes = tuple(range(first, len(shape))) if real else (first,)
            if (shape, real) not in kernels:
                kernels[shape, real] = make_kernel(engine, shape, axes, real, layout.dtype)
            return kernels[shape, real]

        n0, *rest = extent(layout.physical)
        self._inner = []
        for rows in pieces(n0, max(1, math.prod(rest) // 2)):
            inner = kernel(rows, tuple(rest), len(layout.exchanges), True)
            self._inner.append(self._stage_before(0, rows, inner, inner.values))
        self._middle = []
        if len(layout.exchanges) == 2:
            pencil = layout.exchanges[0].sides[1]
            n0, *rest = pencil.shape
            for rows in pieces(n0, math.prod(rest)):
                middle = kernel(rows, tuple(rest), 1, False)
                self._middle.append(self._stage_before(1, rows, middle, pencil[rows]))
        n0, _, *rest = extent(layout.spectral)
        planes = layout.exchanges[-1].sides[1].swapaxes(0, 1)
        self._unused = [planes[p.planes] for p in modes.pieces if p.part.start == p.part.stop]
        used = [piece for piece in modes.pieces if piece.part.start < piece.part.stop]
        self._outer = []
        for piece in used:
            outer, values = kernel(piece.planes, (n0, *rest), 1, False), planes[piece.planes]
            calls = outer.forward(values, outer.spectrum), outer.backward(outer.spectrum, values)
            self._outer.append(Stage(piece.planes, outer, *calls))
        buffers = [(p, stage.kernel.spectrum) for p, stage in zip(used, self._outer, strict=True)]
        scratch = np.empty(2 * max((buffer.size for _, buffer in buffers), default=0), self._real)
        self._packings = [Packing(*pair, self._points, scratch) for pair in buffers]
        self._compiled = None
        code = packing_library(self._real.type) if engine == "vector" else None
        if code:
            self._compiled = [CompiledPacking(*pair, self._points, code) for pair in buffers]
        self._untuned = list(kernels.values())
        self._until_tuned = TUNE_AFTER * math.prod(layout.grid)

    def _stage_before(self, number: int, rows: slice, kernel: Kernel, values: Array) -> Stage:
        """Return the stage between `values` and these rows of side 0 of an exchange."""
        deal = self._layout.deals[number]
        side = self._exchanges[number].sides[0][rows]
        if deal is None:
            return Stage(rows, kernel, kernel.forward(values, side), kernel.backward(side, values))
        spectrum = kernel.spectrum
        deal_out = partial(spectrum.take, deal.order, deal.axis, side, "clip")
        gather = partial(side.take, deal.inverse, deal.axis, spectrum, "clip")
        forward, backward = kernel.forward(values, spectrum), kernel.backward(spectrum, values)
        return Stage(rows, kernel, [*forward, deal_out], [gather, *backward])

    def tune(self) -> None:
        """Take the fastest plans from now on."""
        while self._untuned:
            self._untuned.pop().tune()

    def _fft(self, calls: list[Plan]) -> None:
        start = perf_counter()
        for call in calls:
            call()
        self._meter.seconds["fft"] += perf_counter() - start

    def _forward(self, stage: Stage, number: int = 0) -> None:
        """Transform a stage's values into its rows of side 0 of an exchange."""
        self._fft(stage.forward)
        self.leaving(number, stage.rows.stop)

    def _backward(self, stage: Stage, number: int = 0) -> None:
        """Transform a stage's rows of side 0 of an exchange into its values."""
        self.arriving(number, stage.rows.stop)
        self._fft(stage.backward)

    # The exchanges by their numbers, as `Exchange` describes them, and with their cost metered.

    def leaving(self, number: int, stop: int) -> None:
        start = perf_counter()
        self._exchanges[number].leaving(stop)
        self._meter.seconds["exchange"] += perf_counter() - start

    def arriving(self, number: int, stop: int) -> None:
        start = perf_counter()
        self._exchanges[number].arriving(stop)
        self._meter.seconds["exchange"] += perf_counter() - start

    def move(self, number: int, side: int) -> None:
        exchange = self._exchanges[number]
        self._meter.counts["exchange_calls"] += 1
        self._meter.counts["bytes_sent"] += exchange.entries_to[side] * 2 * self._real.itemsize
        start = perf_counter()
        exchange.move(side)
        self._meter.seconds["exchange"] += perf_counter() - start

    def claim(self, number: int, side: int) -> None:
        start = perf_counter()
        self._exchanges[number].claim(side)
        self._meter.seconds["exchange"] += perf_counter() - start

    def count(self, transforms: int = 1) -> None:
        """Take note of so many transforms of the whole grid."""
        self._meter.counts["transforms"] += transforms
        self._meter.counts["transform_points"] += transforms * self._points
        self._until_tuned -= transforms * self._points
        if self._until_tuned < 0:
            self.tune()

    def _packings_for(self, *vectors: Array | None) -> tuple[list[Any], list[Any]]:
        """Return the packings, compiled if they can take these vectors, and their arguments."""
        given = [vector for vector in vectors if vector is not None]
        if self._compiled and all(v.dtype == self._real and v.flags.c_contiguous for v in given):
            return self._compiled, [None if v is None else v.ctypes.data for v in vectors]
        return self._packings, list(vectors)

    def _inward(self) -> None:
        """Take what the outer stages have written to the innermost pencil."""
        for planes in self._unused:
            planes[...] = 0
        self.move(-1, 0)
        if self._middle:
            self.claim(0, 1)
            for stage in self._middle:
                self._backward(stage, 1)
            self.move(0, 0)

    def _outward(self) -> None:
        """Take what the inner stages have written to the outermost pencil."""
        self.move(0, 1)
        if self._middle:
            self.claim(1, 0)
            for stage in self._middle:
                self._forward(stage, 1)
            self.move(1, 1)

    def _spread(self, vector: Array) -> None:
        """Transform back along the split axes, into the innermost pencil."""
        self.count()
        self.claim(-1, 1)
        packings, (source,) = self._packings_for(vector)
        for stage, packing in zip(self._outer, packings, strict=True):
            packing.unpack(source)
            self._fft(stage.backward)
        self._inward()

    def _collect(self, out: Array, vector: Array | None, symbol: Array | None) -> float:
        """Transform forward along the split axes into `out`, and add symbol · v.

        Returns this rank's share of <v, symbol · v>.
        """
        self.count()
        self._outward()
        packings, arguments = self._packings_for(out, None if symbol is None else vector, symbol)
        quadratic = []
        for stage, packing in zip(self._outer, packings, strict=True):
            self._fft(stage.forward)
            quadratic.append(packing.pack(*arguments))
        return math.fsum(quadratic)

    def read(self, vector: Array, visit: Visitor) -> None:
        """Show `visit` the grid values of `vector`."""
        self._spread(vector)
        for stage in self._inner:
            self._backward(stage)
            visit(stage.kernel.values, stage.rows)

    def write(
        self, fill: Visitor, out: Array, vector: Array | None = None, symbol: Array | None = None
    ) -> float:
        """Put into `out` the vector of the grid values that `fill` supplies; else as `apply`."""
        self.claim(0, 0)
        for stage in self._inner:
            fill(stage.kernel.values, stage.rows)
            self._forward(stage)
        return self._collect(out, vector, symbol)

    def apply(self, vector: Array, local: Visitor, out: Array, symbol: Array | None) -> float:
        """Write symbol · v + F local(F⁻¹ v) into `out`.

        Return this rank's share of <v, symbol · v>.
        """
        self._spread(vector)
        for stage in self._inner:
            self._backward(stage)
            local(stage.kernel.values, stage.rows)
            self._forward(stage)
        return self._collect(out, vector, symbol)

    def iterate(
        self, terms: Array, symbol: Array, step: Callable[[int, Array, slice], object]
    ) -> None:
        """Fill all `terms` on the grid from the first on, by a recurrence.

        The `step` is shown j and F⁻¹ (symbol · F terms[j]) in some rows, and fills those rows of
        the next term. The symbol counts as zero beyond a cutoff.
        """
        factors = [packing.factors(symbol) for packing in self._packings]
        self.claim(0, 0)
        for j in range(len(terms) - 1):
            self.count(2)
            for stage in self._inner:
                np.copyto(stage.kernel.values, terms[j, stage.rows])
                self._forward(stage)
            self._outward()
            for stage, packing, factor in zip(self._outer, self._packings, factors, strict=True):
                self._fft(stage.forward)
                packing.multiply(factor)
                self._fft(stage.backward)
            self._inward()
            for stage in self._inner:
                self._backward(stage)
                step(j, stage.kernel.values, stage.rows)
