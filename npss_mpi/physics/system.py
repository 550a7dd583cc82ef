"""A free energy on a grid: all that the code above knows of the physics.

A new one needs two things: its `free_energy` with the gradient, and its `free_energy_hessian`.
The ensemble, the symmetries and a preconditioner are added here. An instance never changes: the
methods that return one make a light copy.
"""

import copy
from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Self

import numpy as np
import scipy  # which imports interpolate on first use
from numpy.typing import ArrayLike

from npss_mpi.arrays import Array, PerField, per_field, pieces, stack
from npss_mpi.physics.capabilities import Potentials, SeparateDensity
from npss_mpi.physics.energy import Energy, Operator
from npss_mpi.physics.ensemble import Ensemble
from npss_mpi.physics.heterogeneity import Heterogeneity
from npss_mpi.physics.lanczos import Lanczos
from npss_mpi.physics.mode_matrices import diagonal_matrices
from npss_mpi.physics.preconditioner import FourierPreconditioner
from npss_mpi.physics.theory import Theory
from npss_mpi.spectral.positions import best_shift
from npss_mpi.spectral.space import Space
from npss_mpi.spectral.vectors import principal_axes

#: The preconditioner's shift where no state suggests one, in curvature scales.
DEFAULT_SHIFT = 0.1
#: Its least shift for relaxing a phase.
LEAST_SHIFT = 1e-3
#: A symmetry that changes a state by under this share leaves it as it is.
UNCHANGED = 1e-3
#: Lanczos steps that estimate the range of curvatures, and the margin for what they miss.
RANGE_STEPS, RANGE_MARGIN = 6, 0.1
#: The energy along a ray is sampled at these multiples of the amplitude scale, of either sign.
RAY_SAMPLES = np.geomspace(0.05, 3, 10)


class System(Energy):
    """Its energy is the grand potential E − μ · mean(u), per volume.

    A conserved mean is a constraint: the gradient and the Hessian leave it as it is.
    """

    space: Space
    #: Where an external potential acts, if there is one. The system is then tied to its grid.
    potential: Heterogeneity | None = None

    def __init__(self, theory: Theory, space: Space) -> None:
        self.theory = theory
        self.space = space
        self.scales = theory.scales
        self.mu: Array = np.zeros(len(space.fields))
        self._conserved: Array = np.ones(len(space.fields), bool)

    @abstractmethod
    def free_energy(self, x: Array, gradient: Array) -> float:
        """Write the gradient of E, and return this rank's share of E per volume."""

    @abstractmethod
    def free_energy_hessian(self, x: Array) -> Operator:
        """Return the operator that multiplies by the Hessian of E at `x`."""

    # The ensemble

    def evaluate(self, x: Array, gradient: Array) -> float:
        share = self.free_energy(x, gradient)
        if self.space.holds_origin:
            self.space.parts(gradient)[:, 0] -= self.mu
            share -= float(self.mu @ self.space.parts(x)[:, 0])
        self.constrain(gradient)
        return share

    def hessian(self, x: Array) -> Operator:
        unconstrained = self.free_energy_hessian(x)

        def apply(vector: Array, out: Array) -> None:
            unconstrained(vector, out)
            self.constrain(out)

        return apply

    def constrain(self, vectors: Array) -> Array:
        if self.space.holds_origin:
            self.space.parts(vectors)[..., self._conserved, 0] = 0.0
        return vectors

    def _with(self, **changes: object) -> Self:
        other = copy.copy(self)
        vars(other).update(changes)
        return other

    def at_mu(self, mu: ArrayLike) -> Self:
        return self._with(mu=np.resize(np.asarray(mu, float), len(self.mu)))

    def conserving(self, closed: ArrayLike) -> Self:
        """Return it with these fields' means conserved, and the others free if they can be."""
        conserved = np.resize(closed, len(self.mu)) | self.theory.always_conserved
        return self._with(_conserved=conserved)

    def in_ensemble(self, ensemble: Ensemble) -> Self:
        return self.conserving(ensemble.conserved).at_mu(ensemble.mu)

    @property
    def conserved(self) -> list[bool]:
        """For each field, whether its mean is conserved."""
        return [bool(flag) for flag in self._conserved]

    @property
    def is_closed(self) -> bool:
        """Whether any mean is conserved."""
        return bool(self._conserved.any())

    @property
    def ensemble(self) -> Ensemble:
        """The ensemble of a phase that fills the box."""
        return Ensemble.at(self.mu, self._conserved)

    def chemical_potential(self, x: Array) -> PerField:
        """Return ∂E/∂mean(u): the μ at which a relaxed `x` is at rest."""
        free = self.at_mu(0.0)._with(_conserved=np.zeros_like(self._conserved))
        return per_field(self.space.mean(free.at(x).gradient))

    # Related systems

    def on(self, space: Space) -> "System":
        """Return the same energy, in the same ensemble, on another space."""
        return self.theory.system(space)._with(mu=self.mu, _conserved=self._conserved)

    def bulk(self) -> "System":
        """Return the energy without any external potential."""
        return self.without_potential() if isinstance(self, Potentials) else self

    def in_single_precision(self) -> "System":
        return self

    def rough(self) -> "System":
        return self.in_single_precision()

    def density_of(self, x: Array) -> Array:
        """Return the vector that names and shows the state `x`. Usually that is `x` itself."""
        return self.density(x) if isinstance(self, SeparateDensity) else x

    # Curvatures. The Hessian is about a diagonal `stiffness` plus a part that varies in space.

    def stiffness(self) -> Array:
        """Return, for each entry of a vector, how much more its wave costs than the cheapest."""
        theory = self.theory
        radii = theory.shells if theory.forms_patterns else np.zeros(1)
        least = np.einsum("kaa->ak", theory.curvatures(radii)).min()
        with np.errstate(all="ignore"):
            matrices = self.space.directional(theory.inverse_structure_factor)
        return np.asarray(np.abs(np.nan_to_num(np.einsum("aak->ak", matrices) - least)).ravel())

    def stiffness_matrices(self) -> Array:
        """Return the `stiffness` as mode matrices, with any coupling between the fields."""
        return diagonal_matrices(self.space.parts(self.stiffness()))

    def linear_part(self) -> Array:
        return self.stiffness()

    def _varying_part(self, x: Array) -> Operator:
        """Return the operator H − stiffness, which is f″(u) for a Landau energy."""
        hessian = self.rough().hessian(x)
        stiffness = self.stiffness()

        def apply(vector: Array, out: Array) -> None:
            hessian(vector, out)
            out -= stiffness * vector

        return apply

    def mean_curvature(self, x: Array) -> float:
        """Return the curvature at `x` along the cheapest plane waves, on average."""
        waves = self.noise(0) / (self.stiffness() + DEFAULT_SHIFT * self.scales.curvature)
        image = np.empty_like(waves)
        self._varying_part(x)(waves, image)
        return self.space.dot(waves, image) / self.space.dot(waves, waves)

    def curvature_range(self, x: Array) -> tuple[float, float]:
        """Return the least and the greatest curvature of those waves, from place to place."""
        values, _ = Lanczos(self.space, self._varying_part(x), self.noise(0)).after(RANGE_STEPS)
        margin = RANGE_MARGIN * float(np.ptp(values))
        return float(values[0]) - margin, float(values[-1]) + margin

    def flow_at(self, x: Array) -> tuple[float, Array]:
        """Return the greatest local curvature ρ, and the factors −ρ/(stiffness + ρ).

        Those take a gradient to the velocity of a descent that is no stiffer than ρ.
        """
        rate = float(np.abs(self.curvature_range(x)).max())
        return rate, -rate / (self.stiffness() + rate)

    def uniform_curvature(self, x: Array) -> float:
        """Return the lowest eigenvalue of a uniform state, whose Hessian splits wave by wave."""
        space = self.space
        count = len(self.mu)
        hessian = self.hessian(x)
        waves, images = space.zeros(count), space.zeros(count)
        for field, (wave, image) in enumerate(zip(waves, images, strict=True)):
            space.parts(wave)[field, ::2] = 1.0
            space.modes.clear_unused(space.parts(wave)[field])
            hessian(self.constrain(wave), image)
        used = np.asarray(space.parts(waves)[..., ::2].any(axis=(0, 1)))
        matrices = space.parts(images)[..., ::2].T[used]
        symmetries = self.generators(x)
        if count > 1 and space.holds_origin and used[0]:
            # A conserved mean, or a free rotation of the fields, is no instability.
            flat = np.vstack([np.eye(count)[self._conserved], space.parts(symmetries)[..., 0]])
            matrices[0] += self.scales.curvature * flat.T @ flat
        values = np.linalg.eigvalsh(matrices) if count > 1 else matrices
        return -float(space.comm.max(-values.min(initial=np.inf)))

    # Preconditioners

    @cached_property
    def preconditioner(self) -> FourierPreconditioner:  # type: ignore[override]
        return self.diagonal(DEFAULT_SHIFT * self.scales.curvature)

    def diagonal(self, shift: float) -> FourierPreconditioner:
        """Return the preconditioner 1/(stiffness + shift)."""
        inverse = self.stiffness().astype(self.scales.low_precision)
        inverse += shift
        return FourierPreconditioner(shift, inverse=np.reciprocal(inverse, out=inverse))

    def preconditioned(self, preconditioner: FourierPreconditioner) -> Self:
        return self._with(preconditioner=preconditioner)

    def suited_to(self, x: Array, shift: float | None = None) -> Self:
        """Return it with a diagonal preconditioner, whose shift is by default that of `x`."""
        shift = shift or max(self.mean_curvature(x), LEAST_SHIFT * self.scales.curvature)
        return self.preconditioned(self.diagonal(shift))

    # First guesses

    def ray(self, x: Array, amplitudes: Array) -> Array:
        """Return roughly E(a x) − E(0) for each amplitude a, or NaN where a is far too large."""
        samples = self.scales.amplitude * np.concatenate([-RAY_SAMPLES[::-1], [0], RAY_SAMPLES])
        energies = np.array([self.value(amplitude * x) for amplitude in samples])
        heights = energies - energies[len(RAY_SAMPLES)]
        spline = scipy.interpolate.CubicSpline(samples, heights, extrapolate=False)
        return np.asarray(spline(amplitudes))

    def stretching(self, x: Array) -> Callable[[Array], float]:
        """Return the energy of the coefficients `x`, up to a constant, against the box's size.

        The function takes the factors by which the edges are stretched.
        """
        return lambda sizes: self.on(self.space.stretched(sizes)).value(x)

    # Symmetries

    def field_rotations(self, x: Array) -> Array:
        """Return dx/dθ for each symmetry that rotates the fields into each other."""
        return self.space.no_vectors()

    def generators(self, x: Array) -> Array:
        space = self.space
        rows = space.no_vectors()
        if space.modulation(x):
            slopes = space.derivatives(x)  # along lamellae that is only noise
            gram = space.gram(slopes, slopes)
            axes = space.comm.decide(lambda: self.shift_axes(gram))
            for part in pieces(space.size):  # in place, for these are three long vectors
                slopes[: len(axes), part] = axes @ slopes[:, part]
            rows = slopes[: len(axes)]
        rotations = [
            r for r in self.field_rotations(x) if space.norm(r) > UNCHANGED * space.norm(x)
        ]
        if not rotations:
            return rows
        return space.orthonormal(stack([rows, *rotations], space.size), UNCHANGED)

    def shift_axes(self, gram: Array) -> Array:
        """Return the weights that combine a field's derivatives into orthonormal translations.

        `gram` has the derivatives' inner products. Translations that a potential breaks are left
        out.
        """
        return principal_axes(gram, self.potential.kept if self.potential else None)

    def aligned(self, moved: Array, fixed: Array) -> Array:
        """Return `moved`, translated to be most like `fixed`, as far as a potential allows."""
        kept = self.potential.kept if self.potential else np.eye(self.space.box.dim)
        if not (len(kept) and self.space.modulation(moved)):
            return moved
        shift = best_shift(self.space, fixed, moved)
        return self.space.shifted(moved, kept.T @ kept @ ((shift + 0.5) % 1 - 0.5))
