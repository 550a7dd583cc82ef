"""The terms that an energy may have beside ½ u D u + f(u)."""

from abc import ABC, abstractmethod

from npss_mpi.arrays import Array
from npss_mpi.physics.energy import Operator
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
