"""The last check before a run reports success: its results against its stored fields."""

from collections.abc import Iterator
from itertools import combinations
from pathlib import Path

import numpy as np

from npss_mpi.arrays import Array
from npss_mpi.errors import Failure
from npss_mpi.io.given_fields import read_state
from npss_mpi.io.result import ParentResult, ProductResult, RunResult
from npss_mpi.io.states import STATES
from npss_mpi.physics.capabilities import LimitedDomain
from npss_mpi.physics.system import System
from npss_mpi.solvers.lbfgs import ENERGY_NOISE, TERM_NOISE
from npss_mpi.spectral.space import Space
from npss_mpi.structure.patterns import FAINT
from npss_mpi.structure.phases import UNIFORM_NAMES, Phase
from npss_mpi.structure.sameness import same_state

#: A height is its field's within this share of the barrier.
AGREES = 1e-6
#: A perfect phase's own waves hold over this share of its power. Its harmonics have the rest.
MAIN_SHARE = 0.45
#: A mode with under this share of the power that a wave should have is a mere harmonic.
HARMONIC = 0.03
#: With more waves than this, the weakest need not be stronger than every harmonic.
FEW_WAVES = 6


def has_energy(system: System, x: Array, energy: float, barrier: float = 0.0) -> bool:
    """Return whether `x` has this energy, within noise and what would show in a `barrier`."""
    noise = ENERGY_NOISE * abs(energy) + TERM_NOISE * system.scales.energy
    return abs(system.value(x) - energy) <= 100 * noise + 2 * system.accuracy.energy + AGREES * abs(
        barrier
    )


def _triangles(modes: Array) -> int:
    """Return how many triples of these integer rows, each with either sign, add up to zero."""
    signs = np.array([[1, 1, 1], [1, 1, -1], [1, -1, 1], [-1, 1, 1]])
    triples = map(np.array, combinations(modes, 3))
    return sum(not (signs @ triple).any(axis=1).all() for triple in triples)


def _has_waves_of(space: Space, x: Array, phase: Phase) -> bool:
    """Return whether the strongest modes of `x` can be the waves of this phase.

    A state gets its name from the angles between its broadened peaks, and from its energy. This
    uses neither. It counts, in whole numbers, the dimensions that single modes span and the
    triangles that they close, which no rotation or strain changes.
    """
    count = len(phase.modes)
    power = space.power(space.with_mean(x, 0.0))
    indices = space.strongest(power, count)
    powers = np.sum(np.abs(space.coefficients(space.parts(x), indices)) ** 2, axis=0)
    if len(powers) < count or 2 * powers.sum() < MAIN_SHARE * space.modulation(x) ** 2:
        return False
    ideal = np.sort(phase.amplitudes**2)[::-1]
    lesser = 2 * (count - 1) // 3
    if powers[lesser] / powers[0] < HARMONIC * ideal[lesser] / ideal[0]:
        return False
    if np.linalg.matrix_rank(indices) != np.linalg.matrix_rank(phase.wavevectors):
        return False
    return count > FEW_WAVES or _triangles(indices.T) >= _triangles(phase.modes)


def bears_name(system: System, x: Array, name: str, phases: list[Phase]) -> bool:
    """Return whether `x` can be the perfect phase of this name, in any one field or in all."""
    space = system.space
    if system.potential:  # a potential deforms any phase
        return True
    variants = [phase for phase in phases if phase.name == name]
    if not variants:
        return name in UNIFORM_NAMES and space.modulation(x) < FAINT * system.scales.amplitude
    x = system.density_of(x)
    views = [(space.scalar, space.first(x)), (space, x)]
    return any(_has_waves_of(*view, phase) for view in views for phase in variants)


def _claimed_energies(parent: ParentResult, result: RunResult, volume: float) -> dict[str, float]:
    """Return the energy that the results give for each dataset of states.h5."""
    claims = {"/parent/u": parent.energy}
    if result.saddle:
        claims["/saddle/u"] = parent.energy + result.saddle.barrier / volume
    if result.pathway and len(result.pathway.steps) > 1:
        for number, step in enumerate(result.pathway.steps):
            claims[f"/pathway/steps/{number:04d}"] = parent.energy + step.height / volume
    if result.product:
        claims["/product/u"] = result.product.energy
    return claims


class Audit:
    def __init__(self, system: System, phases: list[Phase], result: RunResult, folder: Path):
        assert result.parent is not None
        self._parent = result.parent
        self._result = result
        self._phases = phases
        self._system = system.at_mu(system.theory.own_mu(result.parent.mu))
        self._path = str(folder / STATES)
        self._volume = system.space.box.volume
        self._height = result.saddle.barrier / self._volume if result.saddle else 0.0

    def _read(self, dataset: str) -> Array:
        x = read_state(self._path, dataset, self._system)
        if isinstance(self._system, LimitedDomain) and not self._system.is_defined(x):
            raise Failure(
                "outside_domain",
                f"The field of {dataset} reaches the edge of where model.local is defined, as "
                "where the argument of a logarithm vanishes. A weaker segregation keeps it "
                "inside, and so does a finer grid if it is only overshooting.",
            )
        return x

    def _of_product(self, product: ProductResult, x: Array) -> Iterator[str]:
        if product.kind == "phase" and not bears_name(self._system, x, product.phase, self._phases):
            yield f"the product is called {product.name}, but its strongest waves are not those"
        is_level = abs(product.energy - self._parent.energy) <= AGREES * self._height
        is_told = any(warning.kind == "no_growth" for warning in self._result.warnings)
        if is_level and not is_told and same_state(self._system.space, x, self._read("/parent/u")):
            yield "the product is the parent"

    def contradictions(self) -> Iterator[str]:
        for dataset, energy in _claimed_energies(self._parent, self._result, self._volume).items():
            x = self._read(dataset)
            if not has_energy(self._system, x, energy, self._height):
                actual = self._system.value(x)
                yield f"{dataset} has the energy {actual:.12g}, and not {energy:.12g}"
            if dataset == "/product/u" and self._result.product:
                yield from self._of_product(self._result.product, x)


def audit(system: System, phases: list[Phase], result: RunResult, folder: Path) -> None:
    """Raise a `Failure` unless the results agree with the fields in the folder."""
    contradictions = list(Audit(system, phases, result, folder).contradictions())
    if contradictions:
        raise Failure(
            "inconsistent",
            f"The results contradict their own fields: {'; '.join(contradictions)}. Do not use "
            "them. If the model is a script's, see that it always gives the same values; else "
            "report this.",
        )
