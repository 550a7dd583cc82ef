"""Moving a state uphill along some directions and downhill across them.

`SemiImplicit` is the dynamics of Cui, Jiang and Zhou. `QuasiNewton` reaches the same saddles in a
twentieth of the transforms, by treating the descent as the minimisation that it is.
"""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from npss_mpi.arrays import Array, add_combination, add_scaled, stack
from npss_mpi.physics.energy import Energy, Objective, Point
from npss_mpi.solvers.lbfgs import LOOSE, Lbfgs
from npss_mpi.solvers.lobpcg import Lobpcg
from npss_mpi.solvers.penalty import PenalisedEnergy

Done = Callable[[Point], bool]

#: A mode is good enough to step along at a residual of this share of its curvature. Curvatures
#: under the second share of a typical one count as that.
MODE_ACCURACY, LEAST_CURVATURE = 0.3, 1e-2


@dataclass
class Frame:
    """Orthonormal directions to climb, and their curvatures."""

    directions: Array
    curvatures: list[float]


class Stepper(ABC):
    #: The most eigensolver iterations that follow each move.
    mode_iterations = 1
    #: How many moves make about as much progress as one quasi-Newton round.
    pace = 1

    def __init__(self, energy: Energy, window: int) -> None:
        self.energy = energy
        self._energies: deque[float] = deque(maxlen=window)

    @property
    def drift(self) -> float:
        """The spread of the energy over the last few steps."""
        full = len(self._energies) == self._energies.maxlen
        return max(self._energies) - min(self._energies) if full else np.inf

    @abstractmethod
    def move(self, point: Point, frame: Frame, radius: float, escaping: bool, done: Done) -> Point:
        """Return the next state. `radius` is how far a move may be trusted.

        While `escaping`, the last direction has no negative curvature yet. A move of many steps
        ends early at a point that is `done`.
        """

    def update_modes(self, x: Array, frame: Frame, null: Array) -> Frame:
        """Return the frame, moved toward the lowest eigenvectors at `x` orthogonal to `null`.

        They are only wanted as directions, so a rough Hessian will do.
        """
        rounded = self.energy.rough()
        space = self.energy.space
        solver = Lobpcg(
            rounded, rounded.hessian(x), frame.directions, rounded.space.converted(null)
        )
        floor = LEAST_CURVATURE * self.energy.typical_curvature
        if self.mode_iterations == 1:
            solver.step()
        else:
            solver.converge(
                lambda values: MODE_ACCURACY * np.maximum(np.abs(values), floor),
                self.mode_iterations,
            )
        vectors = space.converted(solver.vectors)
        overlaps = space.gram(vectors, frame.directions).diagonal()
        return Frame(vectors * np.copysign(1, overlaps)[:, None], solver.values.tolist())


class QuasiNewton(Stepper):
    """A trust-limited Newton step along each direction, then L-BFGS across them all."""

    mode_iterations = 8
    #: The steps that L-BFGS remembers by default.
    MEMORY = 12
    #: The most L-BFGS steps in a move. They end sooner, once the rest of the gradient is under
    #: this share of the slope along the directions.
    RELAXATIONS, RELAXED = 20, 0.2
    #: Together they go at most this many trust radii. One takes at most the first of these shares
    #: of that, and none is begun with less than the second left.
    REACH, LONGEST, SHORTEST = 1.5, 1 / 3, 1 / 30
    #: A step that reverses over this share of the slope has overshot. That halves the next ones,
    #: down to a least share, and each good step lengthens them by a factor.
    OVERSHOOT, LEAST_DAMPING, RECOVERY = 0.5, 0.02, 1.3
    #: A round is slow if the energy changes by under the first share of radius × gradient, and the
    #: gradient keeps over the second share.
    SLOW_GAIN, STEADY = 0.1, 0.3
    #: After this many slow rounds it minimises the penalised energy, which costs more but cannot
    #: slip over the barrier.
    PATIENCE = 5

    def __init__(self, energy: Energy, band: float, memory: int | None = None) -> None:
        super().__init__(energy, window=8)
        self._band = band
        self._lbfgs = Lbfgs(energy, memory or self.MEMORY)
        self._damping = 1.0
        self._slope = 0.0
        self._setbacks = 0

    def move(self, point: Point, frame: Frame, radius: float, escaping: bool, done: Done) -> Point:
        if self._setbacks >= self.PATIENCE and len(frame.directions) == 1 and not escaping:
            penalised = PenalisedEnergy(self.energy, frame.directions[0], frame.curvatures[0])
            point = penalised.at(point.x, point.gradient)
            point = self._descend(penalised, point, frame.directions[:0], radius, done)
            return self.energy.at(point.x, point.gradient)
        energy, residual = point.energy, point.residual
        slopes = self.energy.space.gram(frame.directions, point.gradient)
        steps = slopes / np.maximum(np.abs(frame.curvatures), self._band)
        if escaping:  # Newton's step is no guide: the relaxed curvature is far below the bare one
            steps[-1] = np.copysign(radius, slopes[-1])
        overshot = slopes[0] * self._slope < 0 and abs(slopes[0]) > self.OVERSHOOT * abs(
            self._slope
        )
        self._damping *= 0.5 if overshot else self.RECOVERY
        self._damping = min(max(self._damping, self.LEAST_DAMPING), 1)
        self._slope = slopes[0]
        # Until the state has relaxed across the directions, their slopes say little.
        rest = np.sqrt(max(point.residual**2 - slopes @ slopes, 0.0))
        steepest = np.abs(slopes).max()
        limit = radius * self._damping * (min(1.0, steepest / rest) if rest else 1.0)
        add_combination(point.x, np.clip(steps, -limit, limit), frame.directions)
        self.energy.allow_error(LOOSE * point.residual)
        point = self.energy.at(point.x, point.gradient)
        point = self._descend(self.energy, point, frame.directions, self.REACH * radius, done)
        # Where neither the gradient nor the energy falls, the state is in a soft valley.
        flat = abs(point.energy - energy) < self.SLOW_GAIN * radius * residual
        slow = not escaping and flat and point.residual > self.STEADY * residual
        self._setbacks = self._setbacks + 1 if slow else 0
        return point

    def _descend(
        self, objective: Objective, point: Point, fixed: Array, reach: float, done: Done
    ) -> Point:
        """Descend across `fixed` until the rest of the gradient is small beside its slopes.

        The whole move is limited, not only each step: the unstable mode rotates as the state moves,
        and a long descent would leak along it.
        """
        solver = self._lbfgs
        left = reach
        count = len(fixed)
        if self._setbacks:  # a grid's faint pull on the whole field is not for straight steps
            space = self.energy.space
            fixed = space.orthonormal(stack([fixed, self.energy.generators(point.x)], space.size))
        solver.begin(point, fixed, objective)
        for _ in range(self.RELAXATIONS):
            length = solver.step(min(left, self.LONGEST * reach))
            left -= length
            self._energies.append(point.energy)
            relaxed = solver.rest < self.RELAXED * np.abs(solver.slopes[:count]).max(initial=0.0)
            if not length or left < self.SHORTEST * reach or relaxed or done(point):
                break
        return point


class SemiImplicit(Stepper):
    """The paper's dynamics: (U' − U)/β = (I − 2 P_V) T(U), with the linear part of T taken at U'.

    The step is `beta` if given, else Barzilai and Borwein's. With `zeta` the directions follow
    the paper's forward Euler rule, which is stable only for ζ < 2/max D; without, they take one
    preconditioned LOBPCG step.
    """

    pace = 100
    #: The bounds on Barzilai and Borwein's step, in inverse curvature scales.
    STEP_RANGE = (0.032, 6.4)

    def __init__(self, energy: Energy, beta: float | None = None, zeta: float | None = None):
        super().__init__(energy, window=self.pace)
        self._beta, self._zeta = beta, zeta
        self._linear = energy.linear_part()
        self._shortest, longest = (step / energy.scales.curvature for step in self.STEP_RANGE)
        self._longest = min(longest, energy.longest_time_step())
        self._last: tuple[Array, Array] | None = None  # step and force

    def _step_size(self, force: Array) -> float:
        if self._beta is not None or self._last is None:
            return self._beta or min(self._shortest, self._longest)
        step = self._last[0]
        change = self._last[1] - force
        along, square = self.energy.space.comm.sum([step @ change, step @ step])
        size = square / abs(along) if along else self._longest
        return float(min(max(size, self._shortest), self._longest))

    def move(self, point: Point, frame: Frame, radius: float, escaping: bool, done: Done) -> Point:
        space, rising = self.energy.space, frame.directions
        force = -point.gradient
        add_combination(force, 2 * space.gram(rising, point.gradient), rising)
        beta = self._step_size(force)
        step = force / (1 / beta + self._linear)
        if self._beta is None:
            step *= radius / max(space.norm(step), radius)
        self._last = step, force
        add_scaled(point.x, 1.0, step)
        self._energies.append(point.energy)
        return self.energy.at(point.x, point.gradient)

    def update_modes(self, x: Array, frame: Frame, null: Array) -> Frame:
        if self._zeta is None:
            return super().update_modes(x, frame, null)
        hessian = self.energy.hessian(x)
        space = self.energy.space
        directions = frame.directions.copy()
        image = np.empty(space.size)
        curvatures = []
        for vector in directions:
            hessian(vector, image)
            curvatures.append(space.dot(vector, image))
            add_scaled(image, -curvatures[-1], vector)
            add_scaled(vector, -self._zeta, image)
        space.project_out(directions, null)
        return Frame(space.orthonormal(directions), curvatures)
