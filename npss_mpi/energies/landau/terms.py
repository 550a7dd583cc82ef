"""The terms that an energy may have beside ½ u D u + f(u)."""

from abc import ABC, abstractmethod

import numpy as np

from npss_mpi.arrays import Array, complex_view
from npss_mpi.physics.energy import Operator
from npss_mpi.physics.heterogeneity import Heterogeneity
from npss_mpi.spectral.positions import shift_of_peak
from npss_mpi.spectral.space import Space


class Term(ABC):
    """A term of any form. It is the same everywhere in space, and zero for uniform fields."""

    #: Its degree along a straight line, if it is a polynomial there.
    degree: int | None = None

    @abstractmethod
    def evaluate(self, space: Space, x: Array, gradient: Array) -> float:
        """Add its gradient, and return this rank's share of its mean over the box."""

    @abstractmethod
    def hessian(self, space: Space, x: Array) -> Operator:
        """Return the operator that adds its Hessian's product to the second argument."""


class Potential:
    """The term h(x) u + m(x) u²/2 in the first field. It shares the transforms of f."""

    def __init__(self, space: Space, linear: Array, quadratic: Array, period: float) -> None:
        self._space = space
        self.linear = linear
        self.quadratic = quadratic
        datasets = {"/potential/linear": linear, "/potential/quadratic": quadratic}
        self.heterogeneity = Heterogeneity(space, datasets, period, self._best_shift)

    def force(self, u: Array, rows: slice) -> Array:
        """Return h + m u, for the values in these rows of the block."""
        return np.asarray(self.linear[rows] + self.quadratic[rows] * u)

    def total(self, u: Array, rows: slice) -> float:
        """Return the sum of h u + m u²/2 over the values in these rows."""
        return float(np.vdot(u, self.linear[rows] + self.quadratic[rows] * u / 2))

    def _best_shift(self, x: Array) -> Array:
        """Return the shift of the phase `x` that minimises this term, by cross-correlation."""
        space = self._space.scalar
        u = space.to_grid(self._space.first(x))
        spectrum = complex_view(space.zeros())
        for part, values in ((self.linear, u), (self.quadratic, u * u / 2)):
            ours, theirs = (complex_view(space.from_grid(v)) for v in (part, values))
            spectrum -= ours * theirs.conj()
        return shift_of_peak(space, spectrum)
