"""Block LOBPCG for the lowest eigenpairs, orthogonal to given constraints.

Each iteration takes the best vectors in the span of the present ones, their preconditioned
residuals and their last steps. That needs only Hessian products, and gains from a warm start. It is
Knyazev's method, which SciPy's manual describes under `lobpcg`; but that one cannot take a
distributed inner product.

The Ritz vectors X and the last steps P are kept orthonormal by the choice of their small
coefficient matrices, so an iteration needs inner products only with the new directions W, all in
one Allreduce. The caller names the vectors to improve: the others cost no Hessian product, and no
room for their W and P. Directions that have become dependent are dropped.
"""

from collections.abc import Callable, Sequence

import numpy as np

from npss_mpi.arrays import Array, add_scaled, pieces
from npss_mpi.physics.energy import Energy, Operator
from npss_mpi.spectral.vectors import gram_schmidt

#: A direction that adds under this share of its length to the others is dropped, by the precision.
DEPENDENT: dict[type, float] = {np.float64: 1e-5, np.float32: 1e-3}
#: A mode that is wanted as a direction has a residual of this share of its curvature.
ROUGH = 0.05
#: The most iterations for such a mode.
BUDGET = 300


def _rayleigh_ritz(
    gram: Array, matrix: Array, count: int, active: Sequence[int], dependent: float
) -> tuple[Array, Array]:
    """Return the weights that form the new X and P, and the Hessian in that basis."""
    basis = gram_schmidt(gram, dependent)
    ritz = np.linalg.eigh(basis @ matrix @ basis.T)[1].T[:count]
    steps = ritz[[i for i in active if i < len(ritz)]]
    steps[:, :count] = 0
    small = np.vstack([ritz, steps])
    weights = gram_schmidt(small @ small.T, DEPENDENT[np.float64]) @ small @ basis
    return weights, weights @ matrix @ weights.T


class Lobpcg:
    """Ritz pairs from the span of `start`: `count` of them, at most `width` improved at once.

    A caller that is short of memory calls `begin` itself, once it has let go of `start`.
    """

    def __init__(
        self,
        energy: Energy,
        hessian: Operator,
        start: Sequence[Array] | Array,
        constraints: Array | None = None,
        *,
        count: int | None = None,
        width: int | None = None,
        begin: bool = True,
    ) -> None:
        self._energy = energy
        self._hessian = hessian
        self._space = energy.space
        self._constraints = self._space.no_vectors() if constraints is None else constraints
        self._count = count or len(start)
        self.width = min(width or self._count, self._count)
        rows = max(len(start), self._count + 2 * self.width)
        self._basis: Array = np.empty((rows, self._space.size), self._space.precision)
        self._images = np.empty_like(self._basis)
        self._pieces = list(pieces(self._space.size, self._basis.itemsize // 2))
        self._matrix = np.empty((0, 0))
        for row, vector in zip(self._basis, start, strict=False):
            row[:] = vector
        self._given = len(start)
        if begin:
            self.begin()

    def begin(self) -> None:
        self._extend(self._given, [])

    @property
    def values(self) -> Array:
        return np.diag(self._matrix)[: self._count].copy()

    @property
    def vectors(self) -> Array:
        """The Ritz vectors: a view, which the next step changes."""
        return self._basis[: self._count]

    def _extend(self, added: int, active: Sequence[int]) -> None:
        """Take the `added` rows behind X and P into the basis, and solve in it."""
        known = len(self._matrix)
        total = known + added
        fresh = self._basis[known:total]
        images = self._images[known:total]
        self._space.project_out(self._energy.constrain(fresh), self._constraints)
        for vector, image in zip(fresh, images, strict=True):
            self._hessian(vector, image)
        self._space.project_out(images, self._constraints)
        sums = np.zeros((2 * added, total))
        for part in self._pieces:  # in double, for the sake of the dependent ones
            new = np.concatenate([fresh[:, part], images[:, part]], dtype=float)
            sums += new @ np.asarray(self._basis[:total, part], float).T
        gram = np.eye(total)
        matrix = np.pad(self._matrix, (0, added))
        for full, rows in zip((gram, matrix), np.split(self._space.comm.sum(sums), 2), strict=True):
            full[known:], full[:, known:] = rows, rows.T
        dependent = DEPENDENT[self._space.precision]
        weights, self._matrix = self._space.comm.decide(
            lambda: _rayleigh_ritz(gram, matrix, self._count, active, dependent)
        )
        self._count = min(self._count, len(weights))
        self.residuals: Array = np.sqrt(self._space.comm.sum(self._recombine(weights)))

    def _recombine(self, weights: Array) -> Array:
        """Form the new X and P in place, and return this rank's share of the squared residuals."""
        (made, used), count = weights.shape, self._count
        weights, values = (a.astype(self._basis.dtype) for a in (weights, self.values[:, None]))
        squares = np.zeros(count)
        for part in self._pieces:
            basis = self._basis[:, part]
            images = self._images[:, part]
            basis[:made], images[:made] = weights @ basis[:used], weights @ images[:used]
            residuals = images[:count] - values * basis[:count]
            squares += np.vecdot(residuals, residuals)
        return squares

    def step(self, wanted: Sequence[int] | Array | None = None) -> None:
        """Do one iteration for the first `width` of the `wanted` vectors."""
        active = list(range(self._count) if wanted is None else wanted)[: self.width]
        for row, i in enumerate(active, len(self._matrix)):
            np.multiply(self._basis[i], -float(self._matrix[i, i]), out=self._basis[row])
            add_scaled(self._basis[row], 1.0, self._images[i])
            self._energy.preconditioner.apply(self._basis[row], abs(self._matrix[i, i]))
        self._extend(len(active), active)

    def converge(
        self,
        tolerances: Callable[[Array], Array],
        budget: int,
        watch: Callable[[], object] = lambda: None,
    ) -> bool:
        """Return whether every residual came within the tolerance for its value.

        It stops early if `watch` returns True.
        """
        for _ in range(budget):
            wanted = np.flatnonzero(self.residuals > tolerances(self.values))
            if not len(wanted):
                break
            self.step(wanted)
            if watch() is True:
                break
        return bool((self.residuals <= tolerances(self.values)).all())


def lowest_mode(
    energy: Energy,
    x: Array,
    starts: Sequence[Array],
    across: Array,
    watch: Callable[[], object],
    budget: int = BUDGET,
) -> tuple[float, Array]:
    """Return the lowest curvature at `x` orthogonal to the rows `across`, and roughly its mode."""
    solver = Lobpcg(energy, energy.hessian(x), starts, across, count=1)
    solver.converge(lambda values: ROUGH * np.abs(values), budget, watch)
    return float(solver.values[0]), solver.vectors[0].copy()
