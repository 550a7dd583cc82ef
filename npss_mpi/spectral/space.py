"""Real fields of zero mean on a periodic grid that is split over ranks."""

from collections.abc import Callable, Sequence
from functools import reduce

import numpy as np

from npss_mpi.arrays import Array, pieces
from npss_mpi.parallel.team import Team
from npss_mpi.spectral import engines
from npss_mpi.spectral.box import Box
from npss_mpi.spectral.layout import Layout, extent
from npss_mpi.spectral.modes import Modes
from npss_mpi.spectral.process_grid import choose_grid
from npss_mpi.spectral.transform import Transform
from npss_mpi.spectral.vectors import Vectors, scramble

#: Modes with less than this share of the strongest one's power are never among the strongest.
FAINTEST = 1e-12


class Space(Vectors):
    """Fields as vectors of Fourier coefficients; `dot` is the mean of the product over the grid.

    With a `cutoff` only the modes with |k| <= cutoff are kept, which makes vectors much shorter.
    """

    def __init__(
        self,
        box: Box,
        team: Team | None = None,
        *,
        grid: Sequence[int] | None = None,
        cutoff: float | None = None,
        exchange: str = "auto",
        engine: str | None = None,
    ) -> None:
        team = team or Team()
        self.box, self.cutoff = box, cutoff
        self.engine = engine or engines.default_engine()
        grid = choose_grid(box.shape, team.size, grid)
        self.layout = Layout(box.shape, team, grid, exchange, dealt=cutoff is not None)
        self.modes = Modes(box, self.layout.spectral, cutoff)
        self.transform = Transform(self.layout, self.modes, self.engine, team.meter)
        self.block = self.layout.physical
        super().__init__(self.modes.size, team)
        unused = sum(np.count_nonzero(piece.down == 0) for piece in self.modes.pieces)
        self.dimension = int(team.sum(self.size - unused))

    def close(self) -> None:
        self.layout.close()

    def to_grid(self, vector: Array) -> Array:
        """This rank's `block` of the grid values."""
        values = np.empty(extent(self.block))
        self.transform.read(vector, lambda piece, rows: np.copyto(values[rows], piece))
        return values

    def from_grid(self, values: Array) -> Array:
        """The vector of these grid values, less their mean."""
        return self.from_rows(values.__getitem__)

    def from_rows(self, values: Callable[[slice], Array]) -> Array:
        """The same, from a function that gives the values of some rows of the block."""
        vector = np.empty(self.size)
        self.transform.write(lambda piece, rows: np.copyto(piece, values(rows)), vector)
        return vector

    def per_mode(self, function: Callable[[Array], Array], dtype: type = float) -> Array:
        """`function` of the mode indices (columns): a value for each complex entry of a vector."""
        indices = self.modes.indices
        result: Array = np.empty(indices.shape[1], dtype)
        for part in pieces(result.size):
            result[part] = function(indices[:, part])
        return result

    def multiplier(self, function: Callable[[Array], Array]) -> Array:
        """The factors that apply a real function of |k|² to a vector."""
        pairs = self.per_mode(lambda m: function(self.box.k_squared(m)) * (1 + 1j), complex)
        return pairs.view(float)

    def from_modes(self, indices: Array, coefficients: Array) -> Array:
        """The sum of c exp(i k·x) and its conjugate over modes (columns) that all ranks know."""
        vector = np.zeros(self.size)
        for sign, values in ((1, coefficients), (-1, np.conj(coefficients))):
            place = self.modes.locate(sign * indices)
            np.add.at(vector.view(complex), place[place >= 0], np.sqrt(2) * values[place >= 0])
        return vector

    def strongest(self, power: Array, count: int) -> Array:
        """The indices (columns) of the `count` modes of most `power`, in order, on all ranks.

        Nyquist modes, which have no direction, are left out.
        """
        mine = np.flatnonzero(power > FAINTEST * power.max(initial=0.0))
        mine = mine[self.box.holds(self.modes.indices[:, mine])]
        if len(mine) > count:
            mine = mine[power[mine] >= np.partition(power[mine], -count)[-count]]
        found = self.team.gather((power[mine], self.modes.indices[:, mine]))
        powers = np.concatenate([p for p, _ in found]).astype(np.float32)  # so that equals tie
        indices = np.concatenate([m for _, m in found], axis=1).astype(np.int64)
        order = np.lexsort((*indices, -powers))[:count]
        return indices[:, order[powers[order] > FAINTEST * powers.max(initial=0.0)]]

    def peaks(self, vector: Array, count: int) -> tuple[Array, Array]:
        """The indices and coefficients of a field's `count` strongest modes."""
        indices = self.strongest(np.abs(vector.view(complex)) ** 2, count)
        return indices, self.coefficients(vector, indices)

    def coefficients(self, vectors: Array, indices: Array) -> Array:
        """û of a vector or block at the modes (columns), on all ranks."""
        spectrum = vectors.view(complex)
        values = np.zeros((*vectors.shape[:-1], indices.shape[1]), complex)
        for sign in (1, -1):
            place = self.modes.locate(sign * indices)
            picked = spectrum[..., place[place >= 0]] / np.sqrt(2)
            values[..., place >= 0] = picked if sign > 0 else picked.conj()
        return self.team.sum(values)

    def derivatives(self, vector: Array) -> Array:
        """A row for the derivative along each of the box's edges, per radian of its period."""
        block = np.empty((self.box.dim, self.size))
        indices, values = self.modes.indices, vector.view(complex)
        for part in pieces(values.size):
            for axis, row in enumerate(block.view(complex)):
                row[part] = 1j * self.box.without_nyquist(indices[:, part], axis) * values[part]
        return block

    def shifted(self, vector: Array, shift: Array) -> Array:
        """The field moved by `shift`, in fractions of the box's edges."""
        tables = [
            np.exp(-2j * np.pi * s * np.fft.fftfreq(n, 1 / n) * (2 * np.arange(n) != n))
            for s, n in zip(shift, self.box.shape, strict=True)
        ]

        def phase(indices: Array) -> Array:
            return reduce(np.multiply, map(np.take, tables, indices))

        factor = self.per_mode(phase, complex)
        factor *= vector.view(complex)
        return np.asarray(factor.view(float))

    def random(self, seed: int) -> Array:
        """White noise. A mode's value depends on its index alone, and so not on the ranks."""

        def normal(indices: Array) -> Array:
            key = scramble(np.full(indices.shape[1], seed, np.uint64))
            for index in indices:
                key = scramble(key + index.astype(np.int64).view(np.uint64))
            first, second = (((k >> np.uint64(11)) + 0.5) / 2.0**53 for k in (key, scramble(key)))
            return np.asarray(np.sqrt(-2 * np.log(first)) * np.exp(2j * np.pi * second))

        vector = self.per_mode(normal, complex).view(float)
        self.modes.clear_unused(vector)
        return vector
