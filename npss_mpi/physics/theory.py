"""A free energy apart from any grid.

A new one needs three things: its `scales`, its `inverse_structure_factor`, and its `system` on a
grid. Everything else here follows from those, and may be overridden with a closed form.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, ClassVar, final

import numpy as np
from scipy import optimize

from npss_mpi.arrays import Array, PerField, per_field
from npss_mpi.physics.ensemble import Ensemble
from npss_mpi.physics.scales import Function, Scales
from npss_mpi.spectral.box import Box
from npss_mpi.spectral.space import Space

if TYPE_CHECKING:
    from npss_mpi.physics.system import System

#: Further soft rings are sought within this factor of the wavenumber.
RING_RANGE = 10
#: A ring that lies within this share of the wavenumber is the usual one.
SAME_RING = 0.1
#: Beyond a grid, rings are sought up to this many times its reach. One is soft if it costs at most
#: the second number of typical curvatures more than the usual ring.
BEYOND_GRID, AS_SOFT = 100, 10
#: A field needs no ring of its own if it has this share of the square of the softest wave there.
IN_SOFTEST = 0.2


@final
@dataclass
class Uniform:
    """A uniform state."""

    mean: PerField
    energy: float  # the grand potential per volume


@dataclass(frozen=True)
class Ring:
    """A ring of soft waves, on which a pattern may form."""

    wavenumber: float
    field: str | None = None  # that carries them, if they are not the softest at that wavenumber

    def __str__(self) -> str:
        where = f"at k = {self.wavenumber:.4g}"
        return where if self.field is None else f"in {self.field} {where}"


def local_minima(heights: Array) -> Array:
    """Return the indices of the local minima that are deeper than round-off."""
    inner = heights[1:-1]
    noise = 1e-11 * np.abs(inner)
    return 1 + np.flatnonzero((inner < heights[:-2] - noise) & (inner <= heights[2:]))


def _lowest_eigenvalues(matrices: Array) -> Array:
    return np.linalg.eigvalsh(matrices)[:, 0]


class Theory(ABC):
    #: The names of its fields. The first carries a phase's pattern.
    fields: tuple[str, ...] = ("u",)
    #: The |k| at which phases form. Between uniform phases, about the inverse width of a wall.
    wavenumber: float = 1.0
    #: A constant of the energy density that was left out, since it would drown a barrier.
    left_out: float = 0.0
    #: Whether an open system differs from a closed one at all.
    has_reservoir: ClassVar[bool] = True
    #: Whether a gradient takes hundreds of transforms. Short cuts then pay on any grid.
    is_costly: ClassVar[bool] = False

    @abstractmethod
    def system(self, space: Space) -> "System":
        """Return the energy on this space, with its means conserved."""

    @property
    @abstractmethod
    def scales(self) -> Scales:
        """The typical wavenumber, curvature and amplitude, in which all thresholds are stated."""

    @abstractmethod
    def inverse_structure_factor(self, k: Array) -> Array:
        """Return S⁻¹(k), the Hessian at zero fields, for the wavevectors in the columns of `k`.

        Its shape is (fields, fields, columns).
        """

    # The fields

    @property
    def mixing(self) -> Array:
        """The matrix from the fields that the package works in to the user's."""
        return np.eye(len(self.fields))

    def own_mu(self, mu: PerField) -> PerField:
        """Return the user's chemical potentials as those of the fields that we work in."""
        return per_field(np.resize(mu, len(self.fields)) @ self.mixing)

    def users_mu(self, mu: PerField) -> PerField:
        """Return the inverse of `own_mu`."""
        return per_field(np.resize(mu, len(self.fields)) @ np.linalg.inv(self.mixing))

    @property
    def always_conserved(self) -> list[bool]:
        """For each field, whether its mean is conserved even in an open box."""
        return [False] * len(self.fields)

    @property
    def is_bounded(self) -> bool:
        """Whether the energy is known to have a lower bound."""
        return False

    # Plane waves about zero fields

    @property
    def is_isotropic(self) -> bool:
        return True

    def curvatures(self, radii: Array) -> Array:
        """Return S⁻¹ in the softest direction: a matrix for each of these wavenumbers."""
        return np.asarray(self.inverse_structure_factor(np.array([radii, 0 * radii])).T)

    def softest(self, k: Array) -> tuple[Array, Array]:
        """Return the lowest eigenvalue of S⁻¹, and its eigenvector, for each column of `k`."""
        values, axes = np.linalg.eigh(self.inverse_structure_factor(k).T)
        vectors = axes[..., 0]
        largest = np.take_along_axis(vectors, np.abs(vectors).argmax(axis=1)[:, None], 1)
        return values[:, 0], (vectors * np.sign(largest)).T

    @cached_property
    def shells(self) -> Array:
        """Each |k| at which a field's waves cost least locally, and last the wavenumber."""
        radii = self.wavenumber * np.linspace(0.05, 4, 1581)
        by_field = np.einsum("kaa->ak", self.curvatures(radii))
        return np.hstack([*(radii[local_minima(row)] for row in by_field), self.wavenumber])

    @cached_property
    def forms_patterns(self) -> bool:
        """Whether waves of the wavenumber cost less than very long ones."""
        long, preferred = self.curvatures(self.wavenumber * np.array([1e-2, 1]))[:, 0, 0]
        return bool(preferred < long)

    def cheapest_wave(self) -> float:
        """Return the |k| that costs the first field least, sought over eight decades."""
        radii = self.wavenumber * np.append(0, np.geomspace(1e-4, 1e4, 20_001))
        heights = self.curvatures(np.maximum(radii, radii[1]))[:, 0, 0]
        return float(radii[np.nanargmin(heights)])

    def _minima_over_k(self, cost: Function, span: tuple[float, float]) -> list[float]:
        """Return the wavenumbers within `span` at which the `cost` of S⁻¹ has a minimum."""

        def costs(radii: Array) -> Array:
            return cost(np.nan_to_num(self.curvatures(radii)))

        radii = np.geomspace(*span, 801)
        found = []
        for index in local_minima(costs(radii)):
            best = optimize.minimize_scalar(
                lambda k: costs(np.array([k]))[0],
                bounds=radii[[index - 1, index + 1]],
                options={"xatol": 1e-9 * radii[index]},
            )
            found.append(float(f"{best.x:.6g}"))
        return found

    def other_rings(self) -> list[Ring]:
        """Return the rings of soft waves beside the one on which named phases form."""
        span = (self.wavenumber / RING_RANGE, self.wavenumber * RING_RANGE)
        softest = self._minima_over_k(_lowest_eigenvalues, span)
        rings = [Ring(k) for k in softest if abs(k / self.wavenumber - 1) > SAME_RING]
        # The user's fields, as unit vectors among ours.
        directions = np.linalg.inv(self.mixing)
        directions /= np.linalg.norm(directions, axis=0)
        for name, direction in zip(self.fields, directions.T, strict=True):
            cost_to_field = partial(np.einsum, "a,b,kab->k", direction, direction)
            for k in self._minima_over_k(cost_to_field, span):
                softest_wave = np.linalg.eigh(self.curvatures(np.array([k]))[0])[1][:, 0]
                if (softest_wave @ direction) ** 2 < IN_SOFTEST:
                    rings.append(Ring(k, name))
        return rings

    def soft_ring_beyond(self, reach: float) -> float | None:
        """Return the wavenumber of a soft ring that a grid of this `reach` lacks, if any."""
        rings = self._minima_over_k(_lowest_eigenvalues, (reach, BEYOND_GRID * reach))
        usual, *costs = _lowest_eigenvalues(self.curvatures(np.array([self.wavenumber, *rings])))
        highest = usual + AS_SOFT * self.scales.curvature
        return next((k for k, cost in zip(rings, costs, strict=True) if cost <= highest), None)

    # Uniform states

    def smallest_system(self, wavenumber: float | None = None) -> "System":
        """Return the energy on 4 × 4 points over one wavelength, on this rank alone."""
        box = Box((4, 4), (wavenumber or self.wavenumber) * np.eye(2))
        return self.system(Space(box, fields=self.fields, engine="scipy"))

    def uniform_mu(self, mean: PerField) -> PerField:
        """Return the chemical potential of the uniform state of this mean."""
        system = self.smallest_system()
        return system.chemical_potential(system.space.uniform(mean))

    @property
    def mu_at_zero(self) -> PerField:
        return self.uniform_mu(0.0)

    @property
    def open_at_zero(self) -> Ensemble:
        """The open ensemble in which the uniform state of zero mean is at rest."""
        return Ensemble.at(self.mu_at_zero)

    def uniform_states(self, ensemble: Ensemble) -> list[Uniform]:
        """Return the disordered state, and then any other uniform minima from the lowest on.

        By default that is only the minimum which a descent from zero fields reaches.
        """
        system = self.smallest_system().in_ensemble(ensemble)
        space, scales = system.space, self.scales

        def scaled_energy(mean: Array) -> tuple[float, Array]:
            point = system.at(space.uniform(scales.amplitude * mean))
            return point.energy / scales.energy, space.mean(point.gradient) / scales.gradient

        tolerance = system.accuracy.attainable(1e-10 * scales.gradient) / scales.gradient
        start = np.zeros(len(self.fields))
        found = optimize.minimize(scaled_energy, start, jac=True, options={"gtol": tolerance})
        return [Uniform(per_field(scales.amplitude * found.x), float(found.fun * scales.energy))]

    def uniform_curvature(self, mean: PerField) -> float:
        """Return the lowest eigenvalue of the uniform state of this mean, in infinite space."""
        systems = (self.smallest_system(shell).conserving(False) for shell in self.shells)
        return min(system.uniform_curvature(system.space.uniform(mean)) for system in systems)

    def evaluation_cost(self, box: Box) -> tuple[int, int]:
        """Return one evaluation's round trips on this grid, and the fields that it keeps."""
        return 1, 0

    @property
    def sharpness(self) -> float:
        """How many times as many grid points to a period it needs as a weakly ordered phase."""
        return 1.0

    def where_phases_exist(self) -> str:
        """Return a sentence for a user whose phase is missing or unstable, if one is known."""
        return ""

    # Knowing it again

    def digest(self, space: Space | None = None) -> list[float]:
        """Return a few numbers that any change of the energy alters, on this space if given."""
        system = (self.system(space) if space else self.smallest_system()).conserving(False)
        noise = system.soft_noise(0) + system.space.uniform(1.0)
        noise *= self.scales.amplitude / system.space.norm(noise)
        energies = [system.value(size * noise) / self.scales.energy for size in (-1, 0.3, 1)]
        return [self.wavenumber, *(float(f"{energy:.7g}") for energy in energies)]

    def fingerprint(self) -> list[float]:
        """Return the short digest that is stored with a script's case."""
        return self.digest()
