"""Distributed real FFTs, worked through in pieces that stay in the cache.

A product such as the Hessian's goes to the grid, multiplies there and comes back. Done one whole
array at a time, each of those steps is a sweep through main memory. Here a few planes are taken to
the grid, multiplied and taken back before the next are touched, so the field never exists on the
grid as a whole and the local arithmetic costs almost nothing.
"""

import math
from collections.abc import Callable, Iterator
from time import perf_counter

import numpy as np

from npss_mpi.arrays import Array, DType, add_scaled, complex_view, pieces
from npss_mpi.parallel.meter import Meter
from npss_mpi.spectral import engines
from npss_mpi.spectral.exchange import Packed
from npss_mpi.spectral.layout import Layout, extent
from npss_mpi.spectral.modes import Modes, Piece
from npss_mpi.spectral.streamed import Streamed

#: Reads or changes, in place, the grid values of some rows of this rank's block.
Visitor = Callable[[Array, slice], object]
#: Tuned plans are a fifth faster, and take tenths of a second to find. That pays only once a rank
#: has transformed about this many points.
TUNE_AFTER = 1e8


class Kernel:
    """Two buffers, and the plans that transform `axes` between them."""

    def __init__(
        self, engine: str, shape: tuple[int, ...], axes: tuple[int, ...], real: bool, dtype: DType
    ) -> None:
        half = (*shape[:-1], shape[-1] // 2 + 1) if real else shape
        self.values = engines.buffer(shape, np.finfo(dtype).dtype if real else dtype)
        self.spectrum = engines.buffer(half, dtype)
        self._engine, self._axes, self._real = engine, axes, real
        self.plan(tuned=False)

    def plan(self, tuned: bool) -> None:
        kinds: tuple[engines.Kind, engines.Kind]
        kinds = ("rfftn", "irfftn") if self._real else ("fftn", "ifftn")
        engine, axes = self._engine, self._axes
        self.forward = engines.plan(engine, kinds[0], self.values, self.spectrum, axes, tuned)
        self.backward = engines.plan(engine, kinds[1], self.spectrum, self.values, axes, tuned)


class Transform:
    def __init__(self, layout: Layout, modes: Modes, engine: str, meter: Meter) -> None:
        self._layout, self._modes, self._meter = layout, modes, meter
        self._points, self._real = modes.box.points, np.finfo(layout.dtype).dtype
        kernels: dict[object, Kernel] = {}
        if isinstance(last := layout.exchanges[-1], Packed):
            layout.exchanges[-1] = Streamed(last.sides, last.comm, modes.columns())

        def kernel(rows: slice, rest: tuple[int, ...], first: int, real: bool) -> Kernel:
            shape = (rows.stop - rows.start, *rest)
            axes = tuple(range(first, len(shape))) if real else (first,)
            if (shape, real) not in kernels:
                kernels[shape, real] = Kernel(engine, shape, axes, real, layout.dtype)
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
        self._outer = [(p, kernel(p.planes, (n0, *rest), 1, False)) for p in modes.pieces]
        largest = max((kernel.spectrum.size for _, kernel in self._outer), default=0)
        self._scratch = np.empty(2 * largest, self._real)
        self._untuned = list(kernels.values())
        self._until_tuned = TUNE_AFTER * math.prod(layout.grid)

    def tune(self) -> None:
        """Take the fastest plans from now on."""
        while self._untuned:
            self._untuned.pop().plan(tuned=True)

    def _fft(self, plan: engines.Plan) -> None:
        start = perf_counter()
        plan()
        self._meter.seconds["fft"] += perf_counter() - start

    def _exchanging(self, task: Callable[..., object], *arguments: object) -> None:
        start = perf_counter()
        task(*arguments)
        self._meter.seconds["exchange"] += perf_counter() - start

    def _copy(self, to: Array, source: Array) -> None:
        self._exchanging(np.copyto, to, source)

    def _reorder(self, to: Array, source: Array, number: int, back: bool) -> None:
        """Copy a piece to side 0 of an exchange, or `back` from it."""
        if (deal := self._layout.deals[number]) is None:
            self._copy(to, source)
            return
        with self._meter.timing("exchange"):
            np.take(source, deal.inverse if back else deal.order, deal.axis, to, mode="clip")

    def _forward(self, kernel: Kernel, side: Array, rows: slice, number: int = 0) -> None:
        """Transform the kernel's values into these rows of side 0 of an exchange."""
        self._fft(kernel.forward)
        self._reorder(side[rows], kernel.spectrum, number, back=False)
        self._exchanging(self._layout.exchanges[number].leaving, rows.stop)

    def _backward(self, kernel: Kernel, side: Array, rows: slice, number: int = 0) -> Array:
        """The reverse, which returns the values."""
        self._exchanging(self._layout.exchanges[number].arriving, rows.stop)
        self._reorder(kernel.spectrum, side[rows], number, back=True)
        self._fft(kernel.backward)
        return kernel.values

    def _side(self, number: int, side: int, filled: bool) -> Array:
        exchange = self._layout.exchanges[number]
        self._meter.counts["exchange_calls"] += filled
        self._meter.counts["bytes_sent"] += (
            filled * exchange.entries_to[side] * 2 * self._real.itemsize
        )
        with self._meter.timing("exchange"):
            return exchange.move(side) if filled else exchange.claim(side)

    def _count(self) -> None:
        self._meter.counts.update(transforms=1, transform_points=self._points)
        self._until_tuned -= self._points
        if self._until_tuned < 0:
            self.tune()

    def _spread(self, vector: Array) -> Array:
        """Transform back along the split axes. Returns the innermost pencil."""
        self._count()
        work = self._side(-1, 1, filled=False).swapaxes(0, 1)
        for piece, kernel in self._outer:
            source = vector[piece.part]
            if not source.size:
                work[piece.planes] = 0
                continue
            flat = kernel.spectrum.reshape(-1)
            scaled = flat.view(self._real) if piece.kept is None else self._scratch[: source.size]
            np.multiply(source, math.sqrt(0.5), out=scaled)
            scaled[piece.special] *= piece.up
            if piece.kept is not None:
                flat.view(self._real).fill(0.0)
                flat[piece.kept] = complex_view(scaled)
            self._fft(kernel.backward)
            self._copy(work[piece.planes], kernel.values)
        work = self._side(-1, 0, filled=True)
        if not self._middle:
            return work
        following = self._side(0, 1, filled=False)
        for rows, kernel in self._middle:
            self._copy(following[rows], self._backward(kernel, work, rows, 1))
        return self._side(0, 0, filled=True)

    def _collect(self, out: Array) -> Iterator[Piece]:
        """Transform forward along the split axes, yielding each piece as it lands in `out`."""
        self._count()
        work = self._side(0, 1, filled=True)
        if self._middle:
            following = self._side(1, 0, filled=False)
            for rows, kernel in self._middle:
                self._copy(kernel.values, work[rows])
                self._forward(kernel, following, rows, 1)
            work = self._side(1, 1, filled=True)
        work = work.swapaxes(0, 1)
        for piece, kernel in self._outer:
            target = out[piece.part]
            if not target.size:
                continue
            self._copy(kernel.values, work[piece.planes])
            self._fft(kernel.forward)
            flat = kernel.spectrum.reshape(-1)
            if piece.kept is not None:
                picked = complex_view(self._scratch[: target.size])
                flat = np.take(flat, piece.kept, out=picked, mode="clip")
            np.multiply(flat.view(self._real), math.sqrt(2) / self._points, out=target)
            target[piece.special] *= piece.down
            yield piece

    def read(self, vector: Array, visit: Visitor) -> None:
        """Show `visit` the grid values of `vector`."""
        work = self._spread(vector)
        for rows, kernel in self._inner:
            visit(self._backward(kernel, work, rows), rows)

    def _finish(self, out: Array, vector: Array | None, symbol: Array | None) -> float:
        """Collect into `out`, and add symbol · v. Returns this rank's share of <v, symbol · v>."""
        quadratic = []
        for piece in self._collect(out):
            if vector is not None and symbol is not None:
                source = vector[piece.part]
                term = np.multiply(symbol[piece.part], source, out=self._scratch[: source.size])
                add_scaled(out[piece.part], 1.0, term)
                quadratic.append(term @ source)
        return math.fsum(quadratic)

    def write(
        self, fill: Visitor, out: Array, vector: Array | None = None, symbol: Array | None = None
    ) -> float:
        """Put into `out` the vector of the grid values that `fill` supplies; else as `apply`."""
        work = self._side(0, 0, filled=False)
        for rows, kernel in self._inner:
            fill(kernel.values, rows)
            self._forward(kernel, work, rows)
        return self._finish(out, vector, symbol)

    def apply(self, vector: Array, local: Visitor, out: Array, symbol: Array | None) -> float:
        """out = symbol · v + F local(F⁻¹ v). Returns this rank's share of <v, symbol · v>."""
        work = self._spread(vector)
        for rows, kernel in self._inner:
            local(self._backward(kernel, work, rows), rows)
            self._forward(kernel, work, rows)
        return self._finish(out, vector, symbol)
