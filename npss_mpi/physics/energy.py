"""What a solver needs of an energy. It knows nothing of grids, fields or phases."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from npss_mpi.arrays import Array
from npss_mpi.physics.preconditioner import Preconditioner
from npss_mpi.physics.scales import Scales
from npss_mpi.spectral.vectors import Vectors

#: No tolerance is set under this many times the error of what it tests.
ERROR_MARGIN = 5

#: Writes the product of a symmetric matrix and its first argument into its second.
Operator = Callable[[Array, Array], object]


@dataclass(frozen=True)
class Accuracy:
    """How far an energy's results may be off, beyond round-off, in its own units."""

    gradient: float = 0.0  # as a root mean square
    energy: float = 0.0  # per volume
    hessian: float = 0.0  # in the product with a vector of unit norm
    rough_energy: float = 0.0  # in place of `energy`, once an error was allowed in the gradient

    def attainable(self, tolerance: float) -> float:
        """Return this tolerance on the gradient, or the least one that can be met."""
        return max(tolerance, ERROR_MARGIN * self.gradient)


@dataclass
class Point:
    """A state with its gradient, its energy and the gradient's norm."""

    x: Array
    gradient: Array
    energy: float
    residual: float
    inner: object = None  # as `Objective.inner_state` gave it here


class Objective(ABC):
    """A function with a gradient: what a minimiser needs."""

    space: Vectors
    scales: Scales = Scales()
    accuracy: Accuracy = Accuracy()
    preconditioner: Preconditioner = Preconditioner()

    @abstractmethod
    def evaluate(self, x: Array, gradient: Array) -> float:
        """Write the gradient, and return this rank's share of the energy.

        The caller sums the shares, in the same Allreduce as its own inner products.
        """

    def inner_state(self) -> object:
        """Return what the last evaluation had to solve for, such as a pressure field, or None.

        It must not be changed afterwards, since points keep it.
        """
        return None

    def start_from(self, inner: object) -> None:  # noqa: B027
        """Let the next evaluation or Hessian start from the inner state of a nearby point.

        That only saves work. The results must agree within the `accuracy` from any start.
        """

    def allow_error(self, gradient_error: float) -> None:  # noqa: B027
        """Let the next evaluation's gradient be off by this much, if that saves work.

        The energy's error must then be of second order in it.
        """

    @property
    def typical_curvature(self) -> float:
        """The curvature of the modes that matter, which is the preconditioner's shift σ."""
        return self.preconditioner.shift

    def at(self, x: Array, buffer: Array | None = None) -> Point:
        """Return the evaluated point. Its gradient goes into the `buffer`, if one is given."""
        gradient = np.empty_like(x) if buffer is None else buffer
        share = self.evaluate(x, gradient)
        energy, square = self.space.comm.sum([share, float(gradient @ gradient)])
        return Point(x, gradient, float(energy), float(np.sqrt(square)), self.inner_state())


class Energy(Objective):
    """An objective with Hessian products: what a saddle search needs."""

    @abstractmethod
    def hessian(self, x: Array) -> Operator:
        """Return the operator that multiplies by the Hessian at `x`."""

    def constrain(self, vectors: Array) -> Array:
        """Zero the entries that may not change, in a vector or a block, and return it."""
        return vectors

    def in_single_precision(self) -> "Energy":
        """Return the same energy on float32 vectors if that is faster, or else itself.

        All ranks must call this together.
        """
        return self

    def rough(self) -> "Energy":
        """Return the energy whose Hessian is cheapest, and still good enough to give directions."""
        return self.in_single_precision()

    def hessian_error(self, x: Array) -> float:
        """Return how far an eigenvalue near zero of the Hessian at `x` may be off."""
        return self.accuracy.hessian

    def noise(self, seed: int) -> Array:
        """Return white noise that obeys the constraints."""
        return self.constrain(self.space.random(seed))

    def soft_noise(self, seed: int, offset: float = 0.0) -> Array:
        """Return noise that leans toward the soft modes: (H + offset)⁻² times it, roughly."""
        noise = self.noise(seed)
        for _ in range(2):
            self.preconditioner.apply(noise, offset)
        return noise

    def linear_part(self) -> Array:
        """Return the diagonal, stiff part of the Hessian, which time steppers treat implicitly."""
        return np.zeros(self.space.size)

    def longest_time_step(self) -> float:
        """Return half the step at which an implicit solve with the linear part turns singular."""
        lowest = -float(self.space.comm.max(-self.linear_part().min(initial=0.0)))
        return -0.5 / lowest if lowest < 0 else 1e6 / self.scales.curvature

    def value(self, x: Array) -> float:
        """Return the energy alone."""
        return self.at(x).energy

    def along(self, images: Iterable[Array], places: Array) -> Iterator[list[float]]:
        """Yield the first image's energy, and then a list for each straight segment.

        A list has the energies at the `places`, which run from 0 to 1 along the segment.
        """
        last = None
        for x in images:
            if last is None:
                yield [self.value(x)]
            else:
                yield [self.value(last + t * (x - last)) for t in places]
            last = x

    @property
    def degree(self) -> int | None:
        """The energy's degree along a straight line, or None if it is no polynomial."""
        return None

    def generators(self, x: Array) -> Array:
        """Return an orthonormal basis of the directions in which symmetries move `x`."""
        return self.space.no_vectors()


class Modified(Objective):
    """An energy plus a further term. It has that energy's space, scales and accuracy."""

    def __init__(self, energy: Energy) -> None:
        self._energy = energy
        self.space = energy.space
        self.scales = energy.scales
        self.accuracy = energy.accuracy
        self.preconditioner = energy.preconditioner

    def inner_state(self) -> object:
        return self._energy.inner_state()

    def start_from(self, inner: object) -> None:
        self._energy.start_from(inner)

    def allow_error(self, gradient_error: float) -> None:
        self._energy.allow_error(gradient_error)
