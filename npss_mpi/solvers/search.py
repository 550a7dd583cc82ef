"""What NPSS and HiSD share: the state of a search, when it is done, and when it has gone wrong."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field

import numpy as np

from npss_mpi.arrays import Array
from npss_mpi.models.energy import Energy, Point
from npss_mpi.solvers.steppers import Frame, Stepper

#: Round-off in an energy, relative to it.
ROUND_OFF = 2e-15
#: A very soft curvature, relative to a typical one.
SOFT = 1e-3
#: A search has stalled after this many rounds without progress.
PATIENCE = 20


class Astray(Exception):
    """The search will not reach a saddle from here. The message says what it did.

    `size` is a factor on the first droplet that would make this less likely.
    """

    def __init__(self, message: str, size: float = 1.0) -> None:
        super().__init__(message)
        self.size = size


@dataclass
class SearchState:
    """All that a search needs to go on. Steppers' memories are rebuilt."""

    x: Array
    modes: Array  # the ascent space V
    null: Array  # the nullspace of the present segment
    guide: Array  # if it has a row, Stage I steps along that rather than along the mode
    trust: float = 0.15  # the longest move, over the distance from the parent
    ceiling: float | None = None  # no saddle that is sought lies above this energy
    summit: float | None = None  # the highest energy met in Stage II
    stage: int = 1
    iteration: int = 0
    curvatures: list[float] = field(default_factory=list)
    energies: list[float] = field(default_factory=list)  # one per round
    residuals: list[float] = field(default_factory=list)
    segments: list[dict[str, float]] = field(default_factory=list)

    @classmethod
    def near_saddle(cls, x: Array, modes: Array, trust: float) -> "SearchState":
        """A start in Stage II, which needs no nullspace and no guide."""
        none = np.empty((0, x.size))
        return cls(x, modes, none, none, trust, stage=2)


@dataclass(frozen=True)
class Origin:
    """The minimum that a search leaves."""

    x: Array
    energy: float


@dataclass(frozen=True)
class Goal:
    tolerance: float  # on the gradient's norm
    band: float = 1e-5  # curvatures within ±band count as zero
    settled: float = 3e-8  # on the relative change of the barrier over the last steps


class Search(ABC):
    def __init__(self, stepper: Stepper, origin: Origin, goal: Goal, state: SearchState) -> None:
        self.stepper, self.origin, self.goal, self.state = stepper, origin, goal, state
        self.energy: Energy = stepper.energy
        self.point = self.energy.at(state.x)
        self.distance = self.energy.space.norm(state.x - origin.x)
        self._first_distance = self.distance
        if len(state.guide) and not state.curvatures:
            state.curvatures = [self.energy.scale]  # a guided search measures it when it needs it
        elif not state.curvatures:
            self._turn(state.null if state.stage == 1 else self.energy.space.no_vectors())

    @abstractmethod
    def step(self) -> None:
        """One move of the state and one update of its directions."""

    def _move(self, directions: Array, escaping: bool) -> None:
        state = self.state
        frame = Frame(directions, state.curvatures)
        radius = state.trust * self.distance
        self.point = self.stepper.move(self.point, frame, radius, escaping, self._settled)
        state.x = self.point.x
        state.iteration += 1
        self.distance = self.energy.space.norm(state.x - self.origin.x)
        if state.stage == 2:
            state.summit = max(self.point.energy, state.summit or -np.inf)
        if state.iteration % self.stepper.pace == 0:
            state.energies.append(self.point.energy)
            state.residuals.append(self.point.residual)

    def _turn(self, null: Array) -> None:
        state = self.state
        hessian = self.energy.hessian(state.x)
        frame = self.stepper.turn(hessian, Frame(state.modes, state.curvatures), null)
        state.modes, state.curvatures = frame.directions, frame.curvatures

    def _barrier_moved(self, rounds: int) -> float:
        """The spread of the last rounds' energies beyond round-off, relative to the barrier."""
        if len(self.state.energies) <= rounds:
            return np.inf
        spread = np.ptp([*self.state.energies[-1 - rounds :], self.point.energy])
        barrier = abs(self.point.energy - self.origin.energy)
        return float(spread - ROUND_OFF * abs(self.point.energy)) / max(barrier, 1e-300)

    def _settled(self, point: Point) -> bool:
        """A norm over the whole box hides a small nucleus, so the barrier must settle too.

        It has, if it has stopped moving or if even a very soft mode could not move it. Along a
        nearly free mode, such as a rotation, it is enough that it only creeps.
        """
        goal = self.goal
        allowed = goal.settled * abs(point.energy - self.origin.energy)
        return point.residual <= goal.tolerance and (
            self.stepper.drift <= allowed + ROUND_OFF * abs(point.energy)
            or point.residual**2 <= 2 * SOFT * self.energy.scale * allowed
            or self._barrier_moved(8) <= 300 * goal.settled
        )

    @property
    def converged(self) -> bool:
        return self._settled(self.point) and self.state.curvatures[0] < -self.goal.band

    def check(self) -> None:
        """Raise `Astray` if the search is lost."""
        state, energy = self.state, self.point.energy
        if energy < self.origin.energy - ROUND_OFF * abs(energy):
            raise Astray("ran over the barrier, to below the parent's energy", 0.5)
        if state.ceiling is not None and energy > state.ceiling:
            raise Astray("climbed without end", 1.6)
        if self.distance < 0.02 * self._first_distance:
            raise Astray("fell back into the parent", 1.3)
        stable = state.stage == 2 and state.curvatures[0] >= -self.goal.band
        if stable and self._barrier_moved(PATIENCE // 2) < 1e-5:
            raise Astray("settled in a minimum on the way")
        recent, earlier = state.residuals[-PATIENCE:], state.residuals[-2 * PATIENCE : -PATIENCE]
        no_better = len(earlier) == PATIENCE and min(recent) > 0.7 * min(earlier)
        if no_better and (
            self._barrier_moved(PATIENCE) < 1e-6 or len(state.energies) > 8 * PATIENCE
        ):
            raise Astray(f"stalled at a gradient of {self.point.residual:.1e}")
