"""What may be asked of a free energy apart from any grid."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, final

import numpy as np

from npss_mpi.arrays import Array, PerField, per_field
from npss_mpi.physics.ensemble import Ensemble
from npss_mpi.physics.scales import Scales
from npss_mpi.spectral.space import Space

if TYPE_CHECKING:
    from npss_mpi.physics.system import System


@final
@dataclass
class Uniform:
    mean: PerField
    energy: float  # the grand potential


@dataclass(frozen=True)
class Ring:
    """A ring of soft waves, on which a pattern may form."""

    wavenumber: float
    field: str | None = None  # that carries them, if they are not the softest at that wavenumber

    def __str__(self) -> str:
        where = f"at k = {self.wavenumber:.4g}"
        return where if self.field is None else f"in {self.field} {where}"


class Theory(ABC):
    #: The names of its fields. The first carries a phase's pattern.
    fields: tuple[str, ...]
    #: The |k| at which phases form; between uniform phases, about the inverse width of a wall.
    wavenumber: float
    #: A constant of the energy density that was left out, since it would drown a barrier.
    left_out: float

    @property
    def mixing(self) -> Array:
        """The matrix from the fields that the package works in to the user's."""
        return np.eye(len(self.fields))

    def own_mu(self, mu: PerField) -> PerField:
        """The user's chemical potentials, for the fields that the package works in."""
        return per_field(np.resize(mu, len(self.fields)) @ self.mixing)

    def users_mu(self, mu: PerField) -> PerField:
        return per_field(np.resize(mu, len(self.fields)) @ np.linalg.inv(self.mixing))

    @property
    def is_isotropic(self) -> bool:
        return True

    @abstractmethod
    def system(self, space: Space) -> "System":
        """The energy on this space, with its means conserved."""

    @property
    @abstractmethod
    def scales(self) -> Scales: ...

    @property
    @abstractmethod
    def shells(self) -> Array:
        """The wavenumber, and every other |k| near which waves cost least."""

    def other_rings(self) -> list[Ring]:
        """Return the rings of soft waves beside the one on which named phases form."""
        return []

    @abstractmethod
    def cheapest_wave(self) -> float:
        """The |k| that costs least, sought far beyond the wavenumber on either side."""

    @abstractmethod
    def uniform_curvature(self, mean: PerField) -> float:
        """The lowest eigenvalue of a uniform state in infinite space."""

    @property
    @abstractmethod
    def forms_patterns(self) -> bool:
        """Whether waves of the wavenumber cost less than very long ones."""

    @property
    @abstractmethod
    def poles(self) -> list[bool]:
        """For each field, whether long waves cost ever more, which conserves its mean anyhow."""

    @abstractmethod
    def symbol_at(self, k: Array) -> Array:
        """The quadratic part's mode matrices, for the wavevectors in the columns of `k`."""

    @abstractmethod
    def softest(self, k: Array) -> tuple[Array, Array]:
        """For the wavevectors in columns: the least curvature of such a wave about zero fields,
        and its unit vector among the fields."""

    @property
    @abstractmethod
    def is_bounded(self) -> bool:
        """Whether the energy is known to have a lower bound."""

    @abstractmethod
    def uniform_mu(self, mean: PerField) -> PerField:
        """The chemical potential of the uniform state of this mean."""

    @property
    def mu_at_zero(self) -> PerField:
        return self.uniform_mu(0.0)

    @property
    def open_at_zero(self) -> Ensemble:
        """The open ensemble in which the uniform state of zero mean is at rest."""
        return Ensemble.at(self.mu_at_zero)

    @abstractmethod
    def uniform_states(self, ensemble: Ensemble) -> list[Uniform]:
        """Return the disordered state, and then the other uniform minima from the lowest on."""

    @abstractmethod
    def with_terms(self, linear: float, quadratic: float) -> "Theory":
        """With linear u + quadratic u²/2 added, where u is the first field."""

    @abstractmethod
    def digest(self, space: Space | None = None) -> list[float]:
        """A few numbers that any change of the energy alters, on this space's modes too."""

    @abstractmethod
    def first_digest(self) -> list[float]:
        """The seven values that the first releases stored, and that are still compared."""
