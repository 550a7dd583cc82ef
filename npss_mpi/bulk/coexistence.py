"""Several bulk phases of one model: which can grow in which, and which two coexist.

A phase of energy E(m) at the mean m has the grand potential ω(μ) = min over m of E(m) − μ m. A
nucleus of B can grow in A where ω of B is the lower at A's own μ. Two phases coexist at the μ where
their ω are equal, which is the common tangent of their E(m), if zero lies between their means.
"""

from collections.abc import Mapping
from dataclasses import dataclass

from npss_mpi.arrays import PerField
from npss_mpi.bulk.cell import Bulk
from npss_mpi.bulk.cells import Cells
from npss_mpi.errors import InputError
from npss_mpi.structure.phases import Phase

#: Newton steps for a common tangent, and the step in μ at which it is found, in gradient scales.
STEPS, SETTLED = 30, 1e-9


@dataclass
class Coexistence:
    mu: float
    energy: float  # of the mixture at zero mean, without its interface
    fractions: dict[str, float]
    means: dict[str, float]


@dataclass(frozen=True)
class BulkPhases:
    """Some `phases` by their names. With `mu` the system is open."""

    cells: Cells
    phases: Mapping[str, Phase | str]
    resize: bool
    mu: PerField | None = None

    def own(self, name: str) -> Bulk | None:
        """The phase as it fills the system; None if it is known not to exist."""
        bulk = self.cells.at(self.phases[name], self.mu, self.resize)
        return bulk if bulk.exists or not bulk.converged else None

    def lowest_curvature(self, name: str, dim: int) -> float | None:
        bulk = self.own(name)
        return bulk and self.cells.lowest_curvature(self.phases[name], bulk, dim)

    def driving_force(self, parent: str, target: str) -> float | None:
        bulk = self.own(parent)
        return bulk and self.cells.driving_force(
            bulk.energy, bulk.mu, self.phases[target], self.resize
        )

    def _common_tangent(self, pair: tuple[str, str], mu: float) -> Coexistence | None:
        unit = self.cells.theory.scales.gradient
        for _ in range(STEPS):
            a, b = (self.cells.at(self.phases[name], mu, self.resize) for name in pair)
            first, second = means = [float(bulk.waves.mean[0]) for bulk in (a, b)]
            if not (a.exists and b.exists) or first == second:
                return None
            step = (a.energy - b.energy) / (first - second)  # since dω/dμ is less the mean
            if abs(step) < SETTLED * unit:
                share = second / (second - first)
                by_name = (dict(zip(pair, row, strict=True)) for row in ([share, 1 - share], means))
                return Coexistence(mu, a.energy, *by_name) if 0 < share < 1 else None
            # Half steps at first: a phase may not exist at an overshoot.
            mu += step if abs(step) < 1e-2 * unit else step / 2
        return None

    def coexistence(self, ground: str) -> Coexistence | None:
        """The lowest mixture of two phases, if one lies below the `ground` state of zero mean."""
        state = self.own(ground)
        if state is None or self.mu is not None or self.cells.theory.has_pole:
            return None
        if isinstance(mu := state.mu, list):
            raise InputError("The coexistence of phases is found only for a model of one field.")
        rivals = [
            n for n in self.phases if n != ground and (self.driving_force(ground, n) or 0) > 0
        ]
        pairs = [(a, b) for i, b in enumerate(rivals) for a in (ground, *rivals[:i])]
        found = filter(None, (self._common_tangent(pair, mu) for pair in pairs))
        return min(found, key=lambda mixture: mixture.energy, default=None)
