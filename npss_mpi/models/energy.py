"""What a solver needs of an energy."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from npss_mpi.arrays import Array
from npss_mpi.spectral.vectors import Vectors

#: Writes the product of a symmetric matrix and its first argument into its second.
Operator = Callable[[Array, Array], object]


@dataclass
class Point:
    """A state with its gradient, its energy and the gradient's norm."""

    x: Array
    gradient: Array
    energy: float
    residual: float


class Objective(ABC):
    """What a minimiser needs."""

    space: Vectors
    #: A typical curvature of the modes that matter: the preconditioner's shift σ.
    scale: float = 1.0

    @abstractmethod
    def evaluate(self, x: Array, gradient: Array) -> float:
        """Write the gradient, and return this rank's share of the energy.

        The caller sums the shares, in the same Allreduce as its own inner products.
        """

    def precondition(self, vector: Array, shift: float = 0.0) -> None:
        """Apply, in place, a positive definite estimate of (H + shift)⁻¹."""
        vector /= self.scale + shift

    def at(self, x: Array, buffer: Array | None = None) -> Point:
        gradient = np.empty_like(x) if buffer is None else buffer
        energy, square = self.space.team.sum(
            [self.evaluate(x, gradient), float(gradient @ gradient)]
        )
        return Point(x, gradient, float(energy), float(np.sqrt(square)))


class Energy(Objective):
    """What a saddle search needs."""

    @abstractmethod
    def hessian(self, x: Array) -> Operator: ...

    def soft_noise(self, seed: int, shift: float = 0.0) -> Array:
        """A random vector that leans toward the soft modes."""
        noise = self.space.random(seed)
        for _ in range(2):
            self.precondition(noise, shift)
        return noise

    def linear_part(self) -> Array:
        """The diagonal, stiff part of the Hessian, which time steppers treat implicitly."""
        return np.zeros(self.space.size)

    def longest_time_step(self) -> float:
        """Half the step at which an implicit solve with the linear part turns singular."""
        lowest = -float(self.space.team.max(-self.linear_part().min(initial=0.0)))
        return -0.5 / lowest if lowest < 0 else 1e6

    def translations(self, x: Array) -> Array:
        """An orthonormal basis of the directions in which symmetry leaves the energy unchanged."""
        return self.space.no_vectors()
