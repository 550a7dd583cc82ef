"""The Morse index of a critical point, bounded from both sides.

k Ritz values below −band prove at least k negative eigenvalues. The probe shows that there are no
more; if it finds one, that joins the block and the eigensolver goes on.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from npss_mpi.arrays import Array, stack
from npss_mpi.models.energy import Energy
from npss_mpi.solvers.lobpcg import Lobpcg
from npss_mpi.solvers.probe import ProbeState, run_probe, start_probe

#: The block stops growing for the sake of soft modes here. It never stops for negative ones.
MOST_SOFT = 10


@dataclass
class Spectrum:
    """The lowest eigenpairs so far, and the state of their certificate."""

    modes: Array
    values: list[float] = field(default_factory=list)
    residuals: list[float] = field(default_factory=list)
    iteration: int = 0
    converged: bool = False
    probe: ProbeState | None = None

    def negative(self, band: float) -> int:
        """How many eigenvalues are proved to lie below −band."""
        return sum(value < -band for value in self.values)

    @property
    def certified(self) -> bool:
        return self.converged and self.probe is not None and self.probe.passed


@dataclass(frozen=True)
class Demands:
    band: float
    budget: int  # iterations of eigensolver and probe together
    least: int = 0  # eigenvalues wanted, however positive
    accuracy: float = 0.1  # a residual over its eigenvalue
    warm_up: int = 0  # iterations in which every start vector is improved, wanted or not
    guards: int = 0  # further vectors, for a level on which their order may change
    width: int | None = None  # vectors improved at once, which bounds the memory

    def wanted(self, values: Array) -> int:
        """Every negative value, the soft ones, and the first beyond the band."""
        negative = int(np.count_nonzero(values < -self.band))
        soft = int(np.count_nonzero(np.abs(values) <= self.band))
        return max(self.least, negative + min(soft + 1, MOST_SOFT)) + self.guards

    def tolerances(self, values: Array) -> Array:
        relative = np.where(values < -self.band, self.accuracy / 50, self.accuracy)
        tolerances = np.maximum(relative * np.abs(values), self.band * min(1, 10 * self.accuracy))
        tolerances[self.wanted(values) :] = np.inf
        return np.asarray(tolerances)


class Certifier:
    """Works on `state` in place, so that `watch` may store it at any call."""

    def __init__(
        self,
        energy: Energy,
        x: Array,
        state: Spectrum,
        demands: Demands,
        watch: Callable[[], object],
    ) -> None:
        self._energy, self._hessian = energy, energy.hessian(x)
        self._state, self._demands, self._watch = state, demands, watch

    def _take(self, solver: Lobpcg) -> None:
        state = self._state
        state.modes = solver.vectors
        state.values, state.residuals = solver.values.tolist(), solver.residuals.tolist()

    def converge(self) -> bool:
        """Improve and grow the block until it reaches past the band. False if the budget ends."""
        state, demands, space = self._state, self._demands, self._energy.space
        while not state.converged and state.iteration < demands.budget:
            solver = Lobpcg(self._energy, self._hessian, state.modes, width=demands.width)
            self._take(solver)

            def stepped(solver: Lobpcg = solver) -> None:
                state.iteration += 1
                self._take(solver)
                self._watch()

            while state.iteration < min(demands.warm_up, demands.budget):
                solver.step(np.flatnonzero(solver.residuals > demands.band))
                stepped()
            done = solver.converge(demands.tolerances, demands.budget - state.iteration, stepped)
            count = min(demands.wanted(solver.values), space.dimension)
            fresh = []
            if done and count > len(state.values):
                state.iteration += 1
                fresh = [self._energy.soft_noise(1000 + state.iteration)]
            state.converged = done and not fresh
            state.modes = stack([solver.vectors[:count], *fresh], space.size)
            del state.values[count:], state.residuals[count:], solver, stepped
        return state.converged

    def certify(self) -> int | None:
        """The index, or None if the budget did not suffice."""
        state, demands = self._state, self._demands

        def stepped() -> None:
            state.iteration += 1
            self._watch()

        while self.converge():
            count = state.negative(demands.band)
            if state.probe is None:
                state.probe = start_probe(self._energy, state.modes[:count], state.iteration)
            probe, values = state.probe, np.array(state.values)
            budget = probe.iteration + demands.budget - state.iteration
            run_probe(
                self._energy,
                self._hessian,
                probe,
                state.modes,
                values,
                demands.band,
                budget,
                stepped,
            )
            if not probe.negative:
                return count if probe.passed else None
            state.modes = stack([state.modes, probe.direction], self._energy.space.size)
            state.converged, state.probe = False, None
        return None
