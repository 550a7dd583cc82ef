"""Several bulk phases of one model: which can grow in which, and which two coexist.

A phase of energy E(m) at the mean m has the grand potential ω(μ) = min over m of E(m) − μ m. A
nucleus of B can grow in A where ω of B is the lower at A's own μ. Two phases coexist at the μ where
their ω are equal, which is the common tangent of their E(m), if zero lies between their means.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from npss_mpi.arrays import Array, PerField, per_field
from npss_mpi.bulk.cell import Bulk
from npss_mpi.bulk.cells import Cells
from npss_mpi.physics.ensemble import CLOSED, Ensemble
from npss_mpi.structure.phases import Phase

#: Newton steps for a common tangent, and the step in μ at which it is found, in gradient scales.
STEPS, SETTLED = 30, 1e-9
#: The step in μ over which the means' response is taken, in the same.
NUDGE = 1e-4


@dataclass
class Coexistence:
    """Two phases on their common tangent, in the user's own fields."""

    mu: PerField
    energy: float  # of the mixture at zero mean, without its interface
    fractions: dict[str, float]
    means: dict[str, PerField]


@dataclass(frozen=True)
class BulkPhases:
    """Some `phases` by their names."""

    cells: Cells
    phases: Mapping[str, Phase | str]
    resize: bool
    ensemble: Ensemble = CLOSED

    def own(self, name: str) -> Bulk | None:
        """Return the phase as it fills the system, or None if it is known not to exist."""
        bulk = self.cells.at(self.phases[name], self.ensemble, self.resize)
        return bulk if bulk.exists or not bulk.converged else None

    def lowest_curvature(self, name: str, dim: int) -> float | None:
        bulk = self.own(name)
        return bulk and self.cells.lowest_curvature(self.phases[name], bulk, dim)

    def driving_force(self, parent: str, target: str) -> float | None:
        bulk = self.own(parent)
        return bulk and self.cells.driving_force(
            bulk.energy, bulk.mu, self.phases[target], self.resize
        )

    def _common_tangent(self, pair: tuple[str, str], start: PerField) -> Coexistence | None:
        """Return the coexistence of two phases, or None if Newton's method finds none.

        The unknowns are μ and the first phase's share. The conditions are equal ω and zero mean.
        """
        theory = self.cells.theory
        mu = np.atleast_1d(start)
        share = 0.5
        unit = theory.scales.gradient

        def states(mu: Array) -> list[Bulk]:
            return [self.cells.at(self.phases[name], Ensemble.at(mu), self.resize) for name in pair]

        def mean(bulks: list[Bulk]) -> Array:
            return np.asarray(share * bulks[0].waves.mean + (1 - share) * bulks[1].waves.mean)

        for _ in range(STEPS):
            a, b = bulks = states(mu)
            gap = a.waves.mean - b.waves.mean
            if not (a.exists and b.exists and gap.any()):
                return None
            response = np.zeros((1, 1))  # with one field, equal ω alone settles μ
            if len(mu) > 1:
                shifts = NUDGE * unit * np.eye(len(mu))
                response = np.array([mean(states(mu + h)) - mean(bulks) for h in shifts]) / (
                    NUDGE * unit
                )
            matrix = np.block([[response, gap[:, None]], [gap, 0]])  # since dω/dμ is less the mean
            *step, more = np.linalg.solve(matrix, [*-mean(bulks), a.energy - b.energy])
            size = np.abs(step).max()
            if size < SETTLED * unit:
                share += more
                means = [per_field(theory.mixing @ bulk.waves.mean) for bulk in bulks]
                found = Coexistence(
                    theory.users_mu(per_field(mu)),
                    a.energy,
                    dict(zip(pair, [float(share), float(1 - share)], strict=True)),
                    dict(zip(pair, means, strict=True)),
                )
                return found if 0 < share < 1 else None
            # Half steps at first: a phase may not exist at an overshoot.
            mu = mu + np.array(step) * (1 if size < 1e-2 * unit else 0.5)
            share = np.clip(share + more, 0, 1)
        return None

    def coexistence(self, ground: str) -> Coexistence | None:
        """Return the lowest mixture of two phases, if one lies below the `ground` state."""
        state = self.own(ground)
        if state is None or not self.ensemble.is_closed or any(self.cells.theory.always_conserved):
            return None
        others = [
            n for n in self.phases if n != ground and (self.driving_force(ground, n) or 0) > 0
        ]
        pairs = [(a, b) for i, b in enumerate(others) for a in (ground, *others[:i])]
        found = filter(None, (self._common_tangent(pair, state.mu) for pair in pairs))
        return min(found, key=lambda mixture: mixture.energy, default=None)
