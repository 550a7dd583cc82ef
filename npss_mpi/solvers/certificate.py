"""The Morse index of a critical point, bounded from both sides.

k Ritz values below −band prove at least k negative eigenvalues. The probe shows that there are no
more; if it finds one, that joins the block and the eigensolver goes on.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np
from scipy import linalg

from npss_mpi.arrays import Array, stack
from npss_mpi.physics.energy import Energy
from npss_mpi.solvers.lobpcg import Lobpcg
from npss_mpi.solvers.probe import ProbeState, run_probe, start_probe

#: The block stops growing for the sake of soft modes here. It never stops for negative ones.
MOST_SOFT = 10
#: Unstable modes are converged this many times further, since the path sets out along one.
UNSTABLE_ACCURACY = 50
#: A stable mode that only marks the band's end may keep a residual of this many zero bands.
ROUGHEST = 5
#: Each seed has this many random vectors to itself.
STREAM = 1_000_000
#: Single precision is used only if its rounding is under this share of the band. It is given up if
#: the eigensolver has not converged in ROUNDED_ITERATIONS.
MOST_ROUNDING, ROUNDED_ITERATIONS = 0.25, 80


@dataclass
class Eigenvalues:
    """What a certificate found. With no `index`, it ran out of its budget."""

    index: int | None
    values: list[float]
    residuals: list[float]
    band: float
    risk: float | None  # the odds that an unstable mode was missed


@dataclass
class Spectrum:
    """The lowest eigenpairs so far, and the state of their certificate."""

    stored_as: ClassVar[str] = "f4"  # both bounds hold for approximate modes
    modes: Array
    values: list[float] = field(default_factory=list)
    residuals: list[float] = field(default_factory=list)
    iteration: int = 0
    converged: bool = False
    probe: ProbeState | None = None

    def negative(self, band: float) -> int:
        """Return how many eigenvalues are proved to lie below −band."""
        return sum(value < -band for value in self.values)

    @property
    def certified(self) -> bool:
        return self.converged and self.probe is not None and self.probe.passed

    def verdict(self, band: float) -> Eigenvalues:
        if self.probe is None or not self.certified:
            return Eigenvalues(None, self.values, self.residuals, band, None)
        return Eigenvalues(self.negative(band), self.values, self.residuals, band, self.probe.risk)


@dataclass(frozen=True)
class SpectrumGoal:
    """What a certificate is asked for."""

    band: float
    budget: int  # iterations of eigensolver and probe together
    least: int = 0  # eigenvalues wanted, however positive
    accuracy: float = 0.1  # a residual over its eigenvalue
    warm_up: int = 0  # iterations in which every start vector is improved, wanted or not
    guards: int = 0  # further vectors, for a level on which their order may change
    width: int | None = None  # vectors improved at once, which bounds the memory
    most_soft: int = MOST_SOFT  # the probe covers those that the block leaves out
    seed: int = 0  # for the probe's noise, and for new vectors
    rounded: bool = False  # whether the work, and so the modes, may be in single precision

    def wanted(self, values: Array) -> int:
        """Return how many eigenvalues are needed: the negative, the soft, and one more."""
        negative = int(np.count_nonzero(values < -self.band))
        soft = int(np.count_nonzero(np.abs(values) <= self.band))
        return max(self.least, negative + min(soft + 1, self.most_soft)) + self.guards

    def tolerances(self, values: Array) -> Array:
        """Return the residual that each of these Ritz values must reach."""
        relative = np.where(values < -self.band, self.accuracy / UNSTABLE_ACCURACY, self.accuracy)
        tolerances = np.maximum(relative * np.abs(values), self.band * min(1, 10 * self.accuracy))
        if self.accuracy >= 0.1:  # it is enough that a true eigenvalue lies beyond the band
            tolerances = np.maximum(
                tolerances, np.minimum(values - self.band, ROUGHEST * self.band)
            )
        tolerances[self.wanted(values) - self.guards :] = np.inf
        return np.asarray(tolerances)


class Certifier:
    """Finds and certifies the index. It works on `state` in place, which `watch` may store."""

    def __init__(
        self,
        energy: Energy,
        x: Array,
        state: Spectrum,
        goal: SpectrumGoal,
        watch: Callable[[], object],
    ) -> None:
        self._exact, self._x = energy, x
        self._state = state
        self._goal = goal
        self._watch = watch
        self._use(energy.in_single_precision() if goal.rounded else energy)

    def _use(self, energy: Energy) -> None:
        """Work in this energy's precision if its error is small beside the band, else in double."""
        self._error = energy.hessian_error(self._x)
        if self._error > MOST_ROUNDING * self._goal.band:
            energy = self._exact
            self._error = energy.hessian_error(self._x)
        self._is_rounded = energy is not self._exact
        self._energy, self._hessian = energy, energy.hessian(self._x)
        self._state.modes = energy.space.converted(self._state.modes)

    def _confirmed(self, count: int) -> bool:
        """Return whether the first `count` modes are unstable in double precision too.

        They get their values in that precision.
        """
        if self._is_rounded and count:
            del self._hessian  # to make room
            space = self._exact.space
            hessian = self._exact.hessian(self._x)
            modes = self._state.modes[:count].astype(float)
            image = space.zeros()
            gram = space.gram(modes, modes)
            matrix = []
            for mode in modes:
                hessian(mode, image)
                matrix.append(space.gram(modes, image))
            values = space.comm.decide(lambda: linalg.eigvalsh(matrix, gram))
            self._state.values[:count] = values.tolist()
        return self._state.negative(self._goal.band) == count

    def _take(self, solver: Lobpcg) -> None:
        state = self._state
        state.modes = solver.vectors
        state.values = solver.values.tolist()
        state.residuals = solver.residuals.tolist()

    def _new_mode(self) -> Array:
        """Return soft noise that is orthogonal to the block.

        The preconditioner may amplify the block's own modes so far that nothing else would be left,
        so they are removed after each application.
        """
        energy, state = self._energy, self._state
        noise = energy.noise(STREAM * self._goal.seed + 1000 + state.iteration)
        for _ in range(2):
            energy.preconditioner.apply(noise)
            energy.space.project_out(noise, state.modes)
        return noise

    def converge(self) -> bool:
        """Improve and grow the block until it reaches past the band. Return False at the budget."""
        state = self._state
        goal = self._goal
        space = self._energy.space
        while not state.converged and state.iteration < goal.budget:
            solver = Lobpcg(self._energy, self._hessian, state.modes, width=goal.width, begin=False)
            state.modes = solver.vectors
            solver.begin()
            self._take(solver)

            def stepped(solver: Lobpcg = solver) -> None:
                state.iteration += 1
                self._take(solver)
                self._watch()

            while state.iteration < min(goal.warm_up, goal.budget):
                solver.step(np.flatnonzero(solver.residuals > goal.band))
                stepped()
            left = goal.budget - state.iteration
            patience = min(left, ROUNDED_ITERATIONS) if self._is_rounded else left
            done = solver.converge(goal.tolerances, patience, stepped)
            count = min(goal.wanted(solver.values), space.dimension)
            too_few = done and count > len(state.values)
            fresh = []
            if too_few:
                state.iteration += 1
                if state.iteration < goal.budget:  # with none left, a new mode would get no value
                    fresh = [self._new_mode()]
            state.converged = done and not too_few
            del solver, stepped  # to make room for the copy
            count = count if state.iteration >= goal.warm_up else len(state.values)
            state.modes = np.vstack([state.modes[:count], *fresh], dtype=state.modes.dtype)
            del state.values[count:], state.residuals[count:]
            if not done and patience < left:
                self._use(self._exact)
        return state.converged

    def certify(self) -> int | None:
        """Return the index, or None if the budget did not suffice."""
        state, goal = self._state, self._goal

        def stepped() -> None:
            state.iteration += 1
            self._watch()

        while self.converge():
            count = state.negative(goal.band)
            if state.probe is None:
                seed = STREAM * goal.seed + state.iteration
                state.probe = start_probe(self._energy, state.modes[:count], seed)
            probe = state.probe
            values = np.array(state.values)
            budget = probe.iteration + goal.budget - state.iteration
            run_probe(
                self._energy,
                self._hessian,
                probe,
                state.modes,
                values,
                goal.band,
                budget,
                stepped,
                self._error,
            )
            if not (probe.passed or probe.failed):
                return None
            if probe.passed and self._confirmed(count):
                return count
            found = [probe.direction] if probe.negative else []
            state.modes = stack([state.modes, *found], self._energy.space.size)
            state.converged, state.probe = False, None
            if self._is_rounded:  # what it has met may be its own error
                self._use(self._exact)
        return None
