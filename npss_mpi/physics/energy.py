"""What a solver needs of an energy."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from npss_mpi.arrays import Array
from npss_mpi.physics.preconditioner import Preconditioner
from npss_mpi.physics.scales import Scales
from npss_mpi.spectral.vectors import Vectors

#: Steps of the power method that estimate the greatest curvature.
POWER_STEPS = 10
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
    scales: Scales = Scales()
    preconditioner: Preconditioner = Preconditioner()

    @abstractmethod
    def evaluate(self, x: Array, gradient: Array) -> float:
        """Write the gradient, and return this rank's share of the energy.

        The caller sums the shares, in the same Allreduce as its own inner products.
        """

    @property
    def typical_curvature(self) -> float:
        """That of the modes that matter: the preconditioner's shift σ."""
        return self.preconditioner.shift

    def at(self, x: Array, buffer: Array | None = None) -> Point:
        gradient = np.empty_like(x) if buffer is None else buffer
        energy, square = self.space.comm.sum(
            [self.evaluate(x, gradient), float(gradient @ gradient)]
        )
        return Point(x, gradient, float(energy), float(np.sqrt(square)))


class Energy(Objective):
    """What a saddle search needs."""

    @abstractmethod
    def hessian(self, x: Array) -> Operator: ...

    def constrain(self, vectors: Array) -> Array:
        """Clear, in place, what a direction or a block of them may not change; and return it."""
        return vectors

    def rounded(self) -> "Energy":
        """The same on vectors in single precision, if that pays; else itself. Collective."""
        return self

    def rounding(self, x: Array) -> float:
        """How far its precision may move an eigenvalue of the Hessian at `x` that is near zero."""
        return 0.0

    def noise(self, seed: int) -> Array:
        return self.constrain(self.space.random(seed))

    def soft_noise(self, seed: int, offset: float = 0.0) -> Array:
        """A random vector that leans toward the soft modes."""
        noise = self.noise(seed)
        for _ in range(2):
            self.preconditioner.apply(noise, offset)
        return noise

    def linear_part(self) -> Array:
        """The diagonal, stiff part of the Hessian, which time steppers treat implicitly."""
        return np.zeros(self.space.size)

    def longest_time_step(self) -> float:
        """Half the step at which an implicit solve with the linear part turns singular."""
        lowest = -float(self.space.comm.max(-self.linear_part().min(initial=0.0)))
        return -0.5 / lowest if lowest < 0 else 1e6 / self.scales.curvature

    def flow_at(self, x: Array) -> tuple[float, Array]:
        """A rate ρ, and the factors from gradient to velocity of a descent that is no stiffer."""
        hessian, vector, image = self.hessian(x), self.noise(0), np.empty_like(x)
        for _ in range(POWER_STEPS):
            hessian(vector / self.space.norm(vector), image)
            vector = image.copy()
        return 2 * self.space.norm(vector), -np.ones_like(x)

    def value(self, x: Array) -> float:
        return self.at(x).energy

    def along(self, images: Iterable[Array], places: Array) -> Iterator[list[float]]:
        """The first image's energy; then for each segment, those at `places` from 0 to 1 on it."""
        last = None
        for x in images:
            yield (
                [self.value(x)]
                if last is None
                else [self.value(last + t * (x - last)) for t in places]
            )
            last = x

    @property
    def degree(self) -> int | None:
        """That of the energy along a straight line, if it is a polynomial there."""
        return None

    def generators(self, x: Array) -> Array:
        """An orthonormal basis of the directions in which symmetry leaves the energy unchanged."""
        return self.space.no_vectors()
