"""What an energy may offer beyond the interface that every search needs.

A `Theory` or a `System` offers one by inheriting from its class here.

    Capability        Without it
    Potentials        [potential] is refused
    Dynamics          rates and evolutions are refused
    Spinodals         an unstable parent is reported without its spinodal
    LatticeRecipes    the preconditioner is diagonal, even around a lattice
    BlochAnalysis     stability is probed, not proved
    StiffShortWaves   all work is done on the user's grid
    LimitedDomain     the energy is taken to be defined, and smooth, everywhere
    SeparateDensity   the unknown itself names and shows a state
    AuxiliaryFields   nothing is stored beside a state
    Surrogates        the search is not rehearsed in a cheaper energy first
    StressedCells     a phase is taken at the theory's wavenumber, unless it cannot grow so
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

from npss_mpi.arrays import Array
from npss_mpi.errors import InputError
from npss_mpi.physics.preconditioner import FourierPreconditioner
from npss_mpi.spectral.space import Space

if TYPE_CHECKING:
    from npss_mpi.physics.system import System
    from npss_mpi.physics.theory import Theory

#: Makes the preconditioner of a system, on whichever grid that has.
Recipe = Callable[["System"], FourierPreconditioner]


@dataclass
class ShortWaves:
    """What the waves beyond a grid would add to ln det H_parent − ln |det H_saddle|."""

    log_ratio: float
    error: float
    diverges: bool
    is_renormalised: bool = True  # if it diverges: whether `log_ratio` leads to MS-bar


class Potentials(ABC):
    """A system that takes an external potential. Its `on` must keep that potential."""

    @abstractmethod
    def with_potential(self, linear: Array, quadratic: Array) -> "System":
        """Return it with h(x) u + m(x) u²/2 added, from this rank's blocks of h and m."""

    @abstractmethod
    def without_potential(self) -> "System":
        """Return the energy of the bulk, far from the potential."""


class Dynamics(ABC):
    """A system whose unknown moves by du/dt = −M δF/δu + noise."""

    @abstractmethod
    def short_waves(self, parent: Array, saddle: Array) -> ShortWaves | None:
        """Return what a finer grid would add to the ratio of their determinants, if known."""


class Spinodals(ABC):
    """A theory that a quadratic term, like a change of temperature, moves toward instability."""

    @abstractmethod
    def with_terms(self, linear: float, quadratic: float) -> "Theory":
        """Return it with linear · u + quadratic · u²/2 added, where u is the first field."""


class LatticeRecipes(ABC):
    """A system that knows more of an ordered phase's Hessian than its diagonal."""

    @abstractmethod
    def recipe_for(self, phase: Array, null: Array, shift: float) -> Recipe | None:
        """Return a better preconditioner around a `phase` with these zero modes, or None."""


class BlochAnalysis(ABC):
    """A system that can split a periodic phase's Hessian into small Bloch matrices."""

    @abstractmethod
    def proves_stable(
        self, repeat: "System", x: Array, band: float, watch: Callable[[], object]
    ) -> bool:
        """Return whether a phase surely has no mode below −band. It is `x` in one `repeat`."""

    @abstractmethod
    def bloch_curvature(self, x: Array, dim: int, large: bool) -> float | None:
        """Return an upper bound on the lowest eigenvalue of this unit cell's phase, if known.

        The phase fills infinite space of `dim` dimensions. A `large` cell has many waves.
        """


class StiffShortWaves:
    """A system whose short waves cost so much that they follow the long ones.

    A search can then work on a coarse level, and find the rest by one preconditioned step.
    """


class LimitedDomain(ABC):
    """A system whose energy is not defined, or not smooth, for all values of its fields."""

    @abstractmethod
    def is_defined(self, x: Array) -> bool:
        """Return whether `x` lies where the energy is the user's own, and not a continuation."""

    @abstractmethod
    def kink_among(self, states: list[Array]) -> Array | None:
        """Return values of the user's fields at which there is no Hessian, or None.

        Only the range of values that these states span is searched.
        """


class SeparateDensity(ABC):
    """A system whose unknown is not the density, as a self-consistent field is not."""

    @abstractmethod
    def density(self, x: Array) -> Array:
        """Return the vector of the density, which names and shows the state `x`."""

    @abstractmethod
    def from_density(self, density: Array) -> Array:
        """Return a state with about this density, as a start for its relaxation."""


class AuxiliaryFields(ABC):
    """A system with further fields that follow from its unknown, and that users want to see."""

    @abstractmethod
    def auxiliary_fields(self, is_stationary: bool) -> dict[str, Callable[[Array], Array]]:
        """Return, by each field's name, the function that gives its vector for a state.

        Those that take work may be left out for a mere image of a path.
        """

    @abstractmethod
    def from_auxiliary(self, name: str, vector: Array) -> Array:
        """Return the state that has this auxiliary field."""


@dataclass
class PhaseToFit:
    """A phase's true energy and amplitude, and its field in a surrogate so far."""

    trial: Array
    energy: float
    amplitude: float


class Surrogates(ABC):
    """A costly system that a far cheaper one can imitate between two phases."""

    @abstractmethod
    def surrogate(self, space: Space, phases: list[PhaseToFit]) -> "System | None":
        """Return a cheap system on the trial fields' space, in which they have their energies."""


class StressedCells(ABC):
    """A theory whose periods depend so much on the phase that each must relax its own cell."""

    @abstractmethod
    def at_wavenumber(self, wavenumber: float) -> "Theory":
        """Return the same theory, with phases laid out at this wavenumber."""


def require(system: object, capability: type, what: str, advice: str) -> None:
    """Refuse `what` was asked for, unless the system has the capability."""
    if not isinstance(system, capability):
        raise InputError(f"This kind of energy does not support {what}. {advice}")
