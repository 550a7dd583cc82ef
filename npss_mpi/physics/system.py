"""A free energy on a grid: all that the code above knows of the physics.

An instance never changes: the methods that return one make a light copy.
"""

import copy
from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from npss_mpi.arrays import Array, PerField, per_field, pieces, stack
from npss_mpi.physics.energy import Energy
from npss_mpi.physics.ensemble import Ensemble
from npss_mpi.physics.features import Features
from npss_mpi.physics.mode_matrices import diagonal_matrices
from npss_mpi.physics.preconditioner import FourierPreconditioner
from npss_mpi.physics.short_waves import ShortWaves
from npss_mpi.physics.theory import Theory
from npss_mpi.spectral.positions import best_shift
from npss_mpi.spectral.space import Space
from npss_mpi.spectral.vectors import principal_axes

#: The preconditioner's shift where no state suggests one, in curvature scales.
PLAIN_SHIFT = 0.1
#: A symmetry that changes a state by under this share leaves it as it is.
STILL = 1e-3
#: The preconditioner's least shift for relaxing a phase.
LEAST_SHIFT = 1e-3

#: Makes the preconditioner of a system, on whichever grid that has.
Recipe = Callable[["System"], FourierPreconditioner]


class System(Energy):
    """Its energy is the grand potential E − μ · mean(u) per volume.

    A conserved mean is a constraint: the gradient and the Hessian leave it as it is.
    """

    space: Space
    #: Where the energy breaks the symmetry of translation, as a wall does. It is then tied to its
    #: grid.
    features: Features | None = None

    def __init__(self, theory: Theory, space: Space) -> None:
        self.theory, self.space, self.scales = theory, space, theory.scales
        self.mu: Array = np.zeros(len(space.fields))
        self._conserved: Array = np.ones(len(space.fields), bool)

    @abstractmethod
    def on(self, space: Space) -> "System":
        """The same energy on another space."""

    @abstractmethod
    def with_potential(self, linear: Array, quadratic: Array) -> "System":
        """With h(x) u + m(x) u²/2 added, from this rank's blocks of h and m."""

    @abstractmethod
    def bulk(self) -> "System":
        """The energy away from its features."""

    @abstractmethod
    def stiffness(self) -> Array:
        """For each entry of a vector, how much more its wave costs than the cheapest one."""

    def rounded(self) -> "System":
        return self

    def stiffness_matrices(self) -> Array:
        """The same as mode matrices, with the coupling between the fields."""
        return diagonal_matrices(self.space.parts(self.stiffness()))

    def short_waves(self, parent: Array, saddle: Array) -> ShortWaves | None:
        """What a finer grid would add to the ratio of their determinants; None if unknown."""
        return None

    def field_turns(self, x: Array) -> Array:
        """For each symmetry that turns the fields into each other, the change per radian."""
        return self.space.no_vectors()

    @abstractmethod
    def mean_curvature(self, x: Array) -> float:
        """The curvature along the cheapest plane wave, on average."""

    @abstractmethod
    def curvature_range(self, x: Array) -> tuple[float, float]:
        """The least and the greatest curvature of that wave, from place to place."""

    def stretching(self, x: Array) -> Callable[[Array], float]:
        """The energy of these coefficients, but for a constant, by the sizes of the box's edges."""
        return lambda sizes: self.on(self.space.stretched(sizes)).value(x)

    def is_defined(self, x: Array) -> bool:
        """Whether this state lies where the energy is the user's own, and not its continuation."""
        return True

    def kink_among(self, states: list[Array]) -> Array | None:
        """The user's fields at which the energy has no Hessian, within the range of values that
        these states span; None if there is no such place."""
        return None

    @abstractmethod
    def ray(self, x: Array, amplitudes: Array) -> Array:
        """Roughly, the energy of these multiples of `x`, above that of zero."""

    def recipe_for(self, phase: Array, null: Array, shift: float) -> Recipe:
        """The best preconditioner around a `phase` that has these zero modes."""
        return lambda system: system.diagonal(shift)

    def proves_stable(
        self, repeat: "System", x: Array, band: float, watch: Callable[[], object]
    ) -> bool:
        """Whether the phase that is `x` in one `repeat` is proved to have no mode below −band."""
        return False

    def bloch_curvature(self, x: Array, dim: int, large: bool) -> float | None:
        """A bound from above on the lowest eigenvalue of this unit cell's phase, in infinite space
        of `dim` dimensions. A `large` cell has many waves. None if it cannot be told."""
        return None

    def _with(self, **changes: object) -> Self:
        other = copy.copy(self)
        vars(other).update(changes)
        return other

    def at_mu(self, mu: ArrayLike) -> Self:
        return self._with(mu=np.resize(np.asarray(mu, float), len(self.mu)))

    def conserving(self, closed: ArrayLike) -> Self:
        """With these fields' means conserved, and the others free if they can be."""
        return self._with(_conserved=np.resize(closed, len(self.mu)) | self.theory.poles)

    def in_ensemble(self, ensemble: Ensemble) -> Self:
        return self.conserving(ensemble.conserved).at_mu(ensemble.mu)

    @property
    def conserved(self) -> list[bool]:
        """Whether each field's mean is."""
        return [bool(held) for held in self._conserved]

    @property
    def is_closed(self) -> bool:
        return bool(self._conserved.any())

    @property
    def ensemble(self) -> Ensemble:
        """The ensemble of a phase that fills the box."""
        return Ensemble.at(self.mu, self._conserved)

    def constrain(self, vectors: Array) -> Array:
        if self.space.holds_origin:
            self.space.parts(vectors)[..., self._conserved, 0] = 0.0
        return vectors

    def chemical_potential(self, x: Array) -> PerField:
        """The slope of E along the means: the μ at which a relaxed `x` is at rest."""
        free = self.at_mu(0.0)._with(_conserved=np.zeros_like(self._conserved))
        return per_field(self.space.mean(free.at(x).gradient))

    @cached_property
    def preconditioner(self) -> FourierPreconditioner:  # type: ignore[override]
        return self.diagonal(PLAIN_SHIFT * self.scales.curvature)

    def diagonal(self, shift: float) -> FourierPreconditioner:
        inverse = self.stiffness().astype(self.scales.rough_precision)
        inverse += shift
        return FourierPreconditioner(shift, inverse=np.reciprocal(inverse, out=inverse))

    def preconditioned(self, preconditioner: FourierPreconditioner) -> Self:
        return self._with(preconditioner=preconditioner)

    def suited_to(self, x: Array, shift: float | None = None) -> Self:
        """Preconditioned for relaxing the phase `x`, unless the `shift` is given."""
        shift = shift or max(self.mean_curvature(x), LEAST_SHIFT * self.scales.curvature)
        return self.preconditioned(self.diagonal(shift))

    def flow_at(self, x: Array) -> tuple[float, Array]:
        rate = float(np.abs(self.curvature_range(x)).max())
        return rate, -rate / (self.stiffness() + rate)

    def uniform_curvature(self, x: Array) -> float:
        """The lowest eigenvalue of a uniform state, whose Hessian splits wave by wave."""
        space, count, hessian = self.space, len(self.mu), self.hessian(x)
        waves, images, turns = space.zeros(count), space.zeros(count), self.generators(x)
        for field, (wave, image) in enumerate(zip(waves, images, strict=True)):
            space.parts(wave)[field, ::2] = 1.0
            space.modes.clear_unused(space.parts(wave)[field])
            hessian(self.constrain(wave), image)
        used = np.asarray(space.parts(waves)[..., ::2].any(axis=(0, 1)))
        matrices = space.parts(images)[..., ::2].T[used]
        if count > 1 and space.holds_origin and used[0]:  # what is conserved, or turns freely
            flat = np.vstack([np.eye(count)[self._conserved], space.parts(turns)[..., 0]])
            matrices[0] += self.scales.curvature * flat.T @ flat
        values = np.linalg.eigvalsh(matrices) if count > 1 else matrices
        return -float(space.comm.max(-values.min(initial=np.inf)))

    def generators(self, x: Array) -> Array:
        space, rows = self.space, self.space.no_vectors()
        if space.modulation(x):
            slopes = space.derivatives(x)  # along lamellae that is only noise
            gram = space.gram(slopes, slopes)
            axes = space.comm.decide(lambda: self.shift_axes(gram))
            for part in pieces(space.size):  # in place, for these are three long vectors
                slopes[: len(axes), part] = axes @ slopes[:, part]
            rows = slopes[: len(axes)]
        turns = [turn for turn in self.field_turns(x) if space.norm(turn) > STILL * space.norm(x)]
        return space.orthonormal(stack([rows, *turns], space.size), STILL) if turns else rows

    def shift_axes(self, gram: Array) -> Array:
        """Weights that make orthonormal translations of a field's derivatives, which have this
        Gram matrix. Those that the features break are left out."""
        return principal_axes(gram, self.features.kept if self.features else None)

    def aligned(self, moved: Array, fixed: Array) -> Array:
        """`moved`, translated to be most like `fixed`, as far as the features allow."""
        kept = self.features.kept if self.features else np.eye(self.space.box.dim)
        if not (len(kept) and self.space.modulation(moved)):
            return moved
        shift = best_shift(self.space, fixed, moved)
        return self.space.shifted(moved, kept.T @ kept @ ((shift + 0.5) % 1 - 0.5))
