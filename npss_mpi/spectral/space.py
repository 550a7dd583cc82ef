"""Real fields on a periodic grid that is split over ranks."""

import copy
import math
from collections.abc import Callable, Sequence
from functools import cached_property, partial, reduce
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from npss_mpi.arrays import Array, add_scaled, complex_view, pieces
from npss_mpi.parallel.communicator import Communicator
from npss_mpi.spectral import engines
from npss_mpi.spectral.box import Box
from npss_mpi.spectral.layout import Layout, extent
from npss_mpi.spectral.modes import Modes
from npss_mpi.spectral.process_grid import choose_grid, usable_grid
from npss_mpi.spectral.transform import Transform, Visitor
from npss_mpi.spectral.vectors import Vectors, scramble

#: Modes with less than this share of the strongest one's power are never among the strongest.
FAINTEST = 1e-12
#: A field that varies by less than this share of its mean is uniform.
ROUND_OFF = 1e-13
#: The outermost modes lie beyond this share of the Nyquist frequency.
OUTERMOST = 0.85


def _fill(field: Array, piece: Array, rows: slice) -> None:
    np.copyto(piece, field[rows])


def _keep(field: Array, piece: Array, rows: slice) -> None:
    np.copyto(field[rows], piece)


class Space(Vectors):
    """Fields as vectors of Fourier coefficients; `dot` is the mean of the product over the grid.

    A vector holds the named `fields` one after another, each with its mean, in this `precision`.
    Grid values have a leading axis for the fields only if there are several.
    With a `cutoff` only the modes with |k| <= cutoff are kept, which makes vectors much shorter.
    With `spare` it takes only the ranks that it can use, and the others hold empty vectors.
    """

    def __init__(
        self,
        box: Box,
        comm: Communicator | None = None,
        *,
        fields: Sequence[str] = ("u",),
        precision: type = np.float64,
        grid: Sequence[int] | None = None,
        cutoff: float | None = None,
        exchange: str = "auto",
        engine: str | None = None,
        spare: bool = False,
    ) -> None:
        comm = comm or Communicator()
        dtype = np.result_type(precision, np.complex64)
        self.box = box
        self.cutoff = cutoff
        self.fields = tuple(fields)
        self.engine = engine or engines.best_engine(box.shape, precision)
        grid = (
            usable_grid(box.shape, comm.size) if spare else choose_grid(box.shape, comm.size, grid)
        )
        self.layout = Layout(box.shape, comm, grid, exchange, cutoff is not None, dtype)
        self.modes = Modes(box, self.layout.spectral, cutoff)
        self.holds_origin = comm.rank == 0
        self._exchange = exchange
        self.transform = Transform(self.layout, self.modes, self.engine, comm.meter)
        self._precisions = {precision: (self.layout, self.transform)}
        self.block = self.layout.physical
        super().__init__(len(fields) * self.modes.size, comm, precision)
        unused = sum(np.count_nonzero(piece.down == 0) for piece in self.modes.pieces)
        self.dimension = len(fields) * int(comm.sum(self.modes.size - unused))

    def close(self) -> None:
        for layout, _ in self._precisions.values():
            layout.close()

    def like(self, box: Box, comm: Communicator | None = None, **options: Any) -> "Space":
        """Return a new space for the same fields, by default in the same precision."""
        options.setdefault("precision", self.precision)
        return Space(box, comm or self.comm, fields=self.fields, **options)

    def _view(self, **changes: object) -> "Space":
        """Return a changed copy that shares this space's plans and buffers."""
        other = copy.copy(self)
        vars(other).pop("scalar", None)
        vars(other).update(changes)
        return other

    def in_precision(self, precision: type) -> "Space":
        """Return the space of the same modes, on the same ranks, in this precision. Collective."""
        if precision is self.precision:
            return self
        if precision not in self._precisions:
            dtype = np.result_type(precision, np.complex64)
            dealt = self.cutoff is not None
            layout = Layout(
                self.box.shape, self.comm, self.layout.grid, self._exchange, dealt, dtype
            )
            engine = (
                "scipy"
                if self.engine == "scipy"
                else engines.best_engine(self.box.shape, precision)
            )
            transform = Transform(layout, self.modes, engine, self.comm.meter)
            self._precisions[precision] = layout, transform
        layout, transform = self._precisions[precision]
        return self._view(precision=precision, layout=layout, transform=transform)

    def stretched(self, sizes: float | Array) -> "Space":
        """Return the same grid on a box this many times as long, along all edges or each."""
        return self._view(box=Box(self.box.shape, self.box.basis / sizes))

    @cached_property
    def scalar(self) -> "Space":
        """The space of a single field on the same grid."""
        count = len(self.fields)
        if count == 1:
            return self
        return self._view(
            fields=self.fields[:1], size=self.modes.size, dimension=self.dimension // count
        )

    def parts(self, vectors: Array) -> Array:
        """Return a view of a vector or block, with a row of the `scalar` space for each field."""
        return vectors.reshape(*vectors.shape[:-1], len(self.fields), self.modes.size)

    def first(self, vectors: Array) -> Array:
        """Return a view of the first field, which carries a phase's pattern."""
        return vectors[..., : self.modes.size]

    def mean(self, vector: Array) -> Array:
        """Return the mean of each field."""
        return self.comm.sum(self.parts(vector)[:, : self.holds_origin].sum(axis=1))

    def with_mean(self, vector: Array, mean: ArrayLike) -> Array:
        """Return a copy of the vector with other means."""
        vector = vector.copy()
        if self.holds_origin:
            self.parts(vector)[:, 0] = mean
        return vector

    def uniform(self, mean: ArrayLike) -> Array:
        return self.with_mean(self.zeros(), mean)

    def modulation(self, vector: Array) -> float:
        """Return the fields' standard deviation, which is exactly zero if they are uniform."""
        waves, means = np.split(self.parts(vector), [int(self.holds_origin)], axis=1)[::-1]
        square, mean = self.comm.sum([np.vecdot(part, part).sum() for part in (waves, means)])
        return float(np.sqrt(square)) if square > ROUND_OFF**2 * mean else 0.0

    def to_grid(self, vector: Array) -> Array:
        """Return this rank's `block` of the grid values."""
        values: Array = np.empty((len(self.fields), *extent(self.block)), self.precision)
        for part, field in zip(self.parts(vector), values, strict=True):
            self.transform.read(part, partial(_keep, field))
        return values if self.fields[1:] else values[0]

    def from_grid(self, values: Array, window: Callable[[slice], Array] | None = None) -> Array:
        """Return the vector of these grid values, times what any `window` gives for their rows."""
        vector: Array = np.empty(self.size, self.precision)

        def fill(piece: Array, rows: slice) -> None:
            np.copyto(piece, field[rows] if window is None else field[rows] * window(rows))

        for part, field in zip(self.parts(vector), self.by_field(values), strict=True):  # noqa: B007
            self.transform.write(fill, part)
        return vector

    def by_field(self, values: Array) -> Array:
        """Return the grid values with a leading axis for the fields, even if there is one."""
        return values if self.fields[1:] else values[None]

    def _together(self, vector: Array, visit: Visitor) -> tuple[Visitor, Array]:
        """Return a visitor of the first field that shows `visit` all fields, and the others'
        values.

        Any changes that `visit` makes are kept in those values.
        """
        others: Array = np.empty((len(self.fields) - 1, *extent(self.block)), self.precision)
        for part, field in zip(self.parts(vector)[1:], others, strict=True):
            self.transform.read(part, partial(_keep, field))

        def with_others(first: Array, rows: slice) -> None:
            values = np.concatenate([first[None], others[:, rows]])
            visit(values, rows)
            first[...], others[:, rows] = values[0], values[1:]

        return with_others, others

    def read(self, vector: Array, visit: Visitor) -> None:
        """Show `visit` the grid values, in pieces."""
        if self.fields[1:]:
            visit, _ = self._together(vector, visit)
        self.transform.read(self.first(vector), visit)

    def apply(self, vector: Array, local: Visitor, out: Array, symbol: Array) -> float:
        """Write symbol · v + F local(F⁻¹ v) into `out`.

        Return this rank's share of <v, symbol · v>.
        """
        if not self.fields[1:]:
            return self.transform.apply(vector, local, out, symbol)
        local, others = self._together(vector, local)
        factors = list(self.parts(symbol)) if symbol.ndim == 1 else [None] * len(self.fields)
        share = self.transform.apply(self.first(vector), local, self.first(out), factors[0])
        rest = self.parts(out)[1:], self.parts(vector)[1:], factors[1:]
        for field, result, part, factor in zip(others, *rest, strict=True):
            share += self.transform.write(partial(_fill, field), result, part, factor)
        if symbol.ndim == 1:
            return share
        stiff = self.times(symbol, vector)
        add_scaled(out, 1.0, stiff)
        return float(stiff @ vector)

    def times(self, symbol: Array, vector: Array) -> Array:
        """Return symbol · vector, for a factor for each entry or for mode matrices."""
        if symbol.ndim == 1:
            return np.asarray(symbol * vector)
        return np.asarray(np.einsum("abk,bk->ak", symbol, self.parts(vector)).ravel())

    def average(self, total: Callable[[Array, slice], float], vector: Array) -> float:
        """Return the box's mean of something whose `total` over some grid values is known."""
        sums = []
        self.read(vector, lambda u, rows: sums.append(total(u, rows)))
        return float(self.comm.sum(math.fsum(sums))) / self.box.points

    def share_of(self, region: Array) -> float:
        """Return the share of the grid's points that lie in the region."""
        return float(self.comm.sum(np.count_nonzero(region))) / self.box.points

    def per_mode(self, function: Callable[[Array], Array], dtype: DTypeLike = float) -> Array:
        """Return `function` of the mode indices (columns), for each complex entry of a field."""
        indices = self.modes.indices
        leading = np.shape(function(np.ones((self.box.dim, 1), indices.dtype)))[:-1]
        result: Array = np.empty((*leading, indices.shape[1]), dtype)
        for part in pieces(indices.shape[1]):
            result[..., part] = function(indices[:, part])
        return result

    def outermost(self) -> Array:
        """Return which of a vector's complex entries lie near the grid's Nyquist frequencies."""
        edge = (OUTERMOST * np.array(self.box.shape)[:, None] / 2).astype(self.modes.indices.dtype)
        return self.per_mode(lambda m: (np.abs(m) > edge).any(axis=0), bool)

    def multiplier(self, function: Callable[[Array], Array]) -> Array:
        """Return the factors that apply a real function of |k|², or a matrix of those."""
        pairs = self.per_mode(
            lambda m: function(self.box.k_squared(m)) * (1 + 1j), self.layout.dtype
        )
        return pairs.view(self.precision)

    def directional(self, function: Callable[[Array], Array]) -> Array:
        """Return such factors for an even function of the wavevector.

        A Nyquist index gets the mean over both its signs.
        """

        def of_modes(indices: Array) -> Array:
            mirrored = np.where(
                2 * indices.T.astype(int) == self.box.shape, -indices.T, indices.T
            ).T
            both = function(self.box.basis @ indices) + function(self.box.basis @ mirrored)
            return np.asarray(both * (1 + 1j) / 2)

        return self.per_mode(of_modes, self.layout.dtype).view(self.precision)

    def from_modes(self, indices: Array, coefficients: Array) -> Array:
        """Return the sum of c exp(i k·x) and its conjugate, over modes (columns) that all ranks
        know.

        `coefficients` are the first field's, or have a row for each.
        """
        vector = self.zeros()
        for part, row in zip(self.parts(vector), np.atleast_2d(coefficients), strict=False):
            for sign, values in ((1, row), (-1, np.conj(row))):
                place = self.modes.locate(sign * indices)
                np.add.at(complex_view(part), place[place >= 0], np.sqrt(2) * values[place >= 0])
        return vector

    def strongest(self, power: Array, count: int) -> Array:
        """Return the indices (columns) of the `count` modes of most `power`, in order, on all
        ranks.

        The mean and the Nyquist modes, which have no direction, are left out.
        """
        first = int(self.holds_origin)
        most = float(self.comm.max(power[first:].max(initial=0.0)))
        mine = first + np.flatnonzero(power[first:] > FAINTEST * most)
        shares = (power[mine] / most).astype(np.float32)  # so that equals tie
        eligible = self.box.holds(self.modes.indices[:, mine])
        if np.count_nonzero(eligible) > count:
            eligible &= shares >= np.partition(shares[eligible], -count)[-count]

        def best(*lists: tuple[Array, Array]) -> tuple[Array, Array]:
            powers, indices = (np.concatenate(part, axis=-1) for part in zip(*lists, strict=True))
            order = np.lexsort((*indices, -powers))[:count]
            return powers[order], indices[:, order]

        own = best((shares[eligible], self.modes.indices[:, mine[eligible]]))
        return self.comm.merge(own, best)[1].astype(np.int64)

    def power(self, vector: Array) -> Array:
        """Return the square of each mode's entry, summed over the fields."""
        result = np.zeros(self.modes.size // 2)
        for field, part in product(self.parts(vector), pieces(result.size)):
            squares = np.square(field[2 * part.start : 2 * part.stop])
            result[part] += squares[::2] + squares[1::2]
        return result

    def peaks(self, vector: Array, count: int) -> tuple[Array, Array]:
        """Return the indices and the coefficients of the first field's `count` strongest modes."""
        indices = self.strongest(self.scalar.power(self.first(vector)), count)
        return indices, self.coefficients(vector, indices)

    def coefficients(self, vectors: Array, indices: Array) -> Array:
        """Return the first field's û in a vector or block, at the modes (columns), on all ranks."""
        spectrum = complex_view(vectors)
        values = np.zeros((*vectors.shape[:-1], indices.shape[1]), complex)
        for sign in (1, -1):
            place = self.modes.locate(sign * indices)
            picked = spectrum[..., place[place >= 0]] / np.sqrt(2)
            values[..., place >= 0] = picked if sign > 0 else picked.conj()
        return self.comm.sum(values)

    def derivatives(self, vector: Array) -> Array:
        """Return a row for the derivative along each edge of the box, per radian."""
        block: Array = np.empty((self.box.dim, self.size), self.precision)
        indices = self.modes.indices
        values = complex_view(self.parts(vector))
        for part in pieces(indices.shape[1]):
            for axis, row in enumerate(complex_view(self.parts(block))):
                row[:, part] = (
                    1j * self.box.without_nyquist(indices[:, part], axis) * values[:, part]
                )
        return block

    def shifted(self, vector: Array, shift: Array) -> Array:
        """Return the field moved by `shift`, in fractions of the box's edges."""
        tables = [
            np.exp(-2j * np.pi * s * np.fft.fftfreq(n, 1 / n) * (2 * np.arange(n) != n))
            for s, n in zip(shift, self.box.shape, strict=True)
        ]

        def phase(indices: Array) -> Array:
            return reduce(np.multiply, map(np.take, tables, indices))

        moved = vector.copy()
        complex_view(self.parts(moved))[...] *= self.per_mode(phase, complex)
        return moved

    def random(self, seed: int) -> Array:
        """Return white noise.

        A mode's value depends on its index alone, and so not on the ranks.
        """

        def normal(stream: int, indices: Array) -> Array:
            key = scramble(np.full(indices.shape[1], stream, np.uint64))
            for index in indices:
                key = scramble(key + index.astype(np.int64).view(np.uint64))
            first, second = (((k >> np.uint64(11)) + 0.5) / 2.0**53 for k in (key, scramble(key)))
            return np.asarray(np.sqrt(-2 * np.log(first)) * np.exp(2j * np.pi * second))

        vector: Array = np.empty(self.size, self.precision)
        for number, part in enumerate(self.parts(vector)):
            complex_view(part)[:] = self.per_mode(partial(normal, seed + (number << 56)), complex)
            self.modes.clear_unused(part)
        return vector
