"""What NPSS and HiSD share: the state of a search, when it is done, and when it has gone wrong."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from enum import Enum

import numpy as np

from npss_mpi.arrays import Array
from npss_mpi.physics.energy import Energy, Point
from npss_mpi.solvers.steppers import Frame, Stepper

#: Round-off in an energy, relative to it.
ROUND_OFF = 2e-15
#: The softest mode that is allowed for in bounding the barrier's error, over a typical curvature.
SOFT = 1e-3
#: Along a nearly free mode the barrier creeps for ever. It then counts as settled once it has moved
#: by under this many times the goal, over this many rounds.
CREEP, CREEP_ROUNDS = 300, 8
#: A search has stalled if in this many rounds its least gradient has not fallen to this share...
PATIENCE, PROGRESS = 20, 0.7
#: ...and either the barrier has moved by under this share, or this many rounds are spent.
FROZEN, MOST_ROUNDS = 1e-6, 160
#: It is in a minimum if no curvature is negative and the height moves by under this share.
AT_REST = 1e-5
#: It has fallen back at this share of its first distance from the parent.
HOME = 0.02


class Loss(Enum):
    """Why a search can fail, in the words of the log."""

    OVERSHOT = "ran over the barrier, to below the parent's energy"
    RAN_AWAY = "climbed without end"
    FELL_BACK = "fell back into the parent"
    IN_MINIMUM = "settled in an intermediate minimum"
    STALLED = "stalled"
    HIGH_INDEX = "kept finding saddles of higher index"
    DISCONNECTED = "reached a saddle that does not descend to the parent"
    STOPPED_SHORT = "reached a saddle beyond which the nucleus does not grow"
    NO_TOP = "found no saddle at the top of its string"
    ABOVE_PATH = "reached a saddle that is higher than a path it had seen"
    HIGHER_INDEX = "reached a saddle of higher index"
    LONGER_PATH = "found that the path goes on over a further step"
    TOO_COARSE = "found the coarse level too poor for its path"


class SearchLost(Exception):
    """The search will not reach a saddle from here."""

    def __init__(self, loss: Loss) -> None:
        super().__init__(loss.value)
        self.loss = loss


@dataclass
class Segment:
    """A stretch of Stage I with one nullspace, and that one's angle to the last."""

    iteration: int
    nullity: int
    angle: float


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
    segments: list[Segment] = field(default_factory=list)
    returns: int = 0  # from Stage II to Stage I
    on_shoulder: bool = False  # if so, Stage I leaves the guide aside
    is_on_path: bool = False  # whether it began at the top of a string

    @classmethod
    def near_saddle(cls, x: Array, modes: Array, trust: float) -> "SearchState":
        """Return a start in Stage II, which needs no nullspace and no guide."""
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
    band: float  # curvatures within ±band count as zero
    settled: float = 3e-8  # on the barrier's relative drift


class Search(ABC):
    def __init__(self, stepper: Stepper, origin: Origin, goal: Goal, state: SearchState) -> None:
        self.stepper = stepper
        self.origin = origin
        self.goal = goal
        self.state = state
        self.energy: Energy = stepper.energy
        self.point = self.energy.at(state.x)
        self.distance = self.energy.space.norm(state.x - origin.x)
        self._first_distance = self.distance
        self.stride = 1.0  # the share of the trust radius that is used
        if len(state.guide) and not state.curvatures:
            # A guided search measures it when it needs it.
            state.curvatures = [self.energy.typical_curvature]
        elif not state.curvatures:
            self._update_modes(state.null if state.stage == 1 else self.energy.space.no_vectors())

    @abstractmethod
    def step(self) -> None:
        """Move the state once, and update its directions."""

    def _move(self, directions: Array, escaping: bool) -> None:
        state = self.state
        frame = Frame(directions, state.curvatures)
        radius = self.stride * state.trust * self.distance
        self.point = self.stepper.move(self.point, frame, radius, escaping, self._settled)
        state.x = self.point.x
        state.iteration += 1
        self.distance = self.energy.space.norm(state.x - self.origin.x)
        if state.stage == 2:
            state.summit = max(self.point.energy, state.summit or -np.inf)
        if state.iteration % self.stepper.pace == 0:
            state.energies.append(self.point.energy)
            state.residuals.append(self.point.residual)

    def _update_modes(self, null: Array) -> None:
        state = self.state
        self.energy.start_from(self.point.inner)
        frame = self.stepper.update_modes(state.x, Frame(state.modes, state.curvatures), null)
        state.modes, state.curvatures = frame.directions, frame.curvatures

    def _noise(self, energy: float) -> float:
        """Return how far two evaluations of this energy may differ."""
        return ROUND_OFF * abs(energy) + 2 * self.energy.accuracy.energy

    def _barrier_moved(self, rounds: int) -> float:
        """Return the spread of the last rounds' energies beyond noise, over the barrier."""
        if len(self.state.energies) <= rounds:
            return np.inf
        spread = np.ptp([*self.state.energies[-1 - rounds :], self.point.energy])
        barrier = abs(self.point.energy - self.origin.energy)
        return float(spread - self._noise(self.point.energy)) / max(barrier, 1e-300)

    def drift(self, point: Point) -> float:
        """Return the share by which the barrier may yet move.

        That is how far it moved in the last steps, or how far a very soft mode could move it at
        this gradient, whichever is less.
        """
        moved = max(self.stepper.drift - self._noise(point.energy), 0.0)
        possible = point.residual**2 / (2 * SOFT * self.energy.typical_curvature)
        return min(moved, possible) / max(abs(point.energy - self.origin.energy), 1e-300)

    def _settled(self, point: Point) -> bool:
        """Return whether the gradient is small and the barrier steady.

        A norm over the whole box hides a small nucleus, so the gradient alone would not do.
        """
        goal = self.goal
        return point.residual <= goal.tolerance and (
            self.drift(point) <= goal.settled
            or self._barrier_moved(CREEP_ROUNDS) <= CREEP * goal.settled
        )

    @property
    def converged(self) -> bool:
        return self._settled(self.point) and self.state.curvatures[0] < -self.goal.band

    def check(self) -> None:
        """Raise `SearchLost` if the search is lost."""
        state, energy = self.state, self.point.energy
        if energy < self.origin.energy - self._noise(energy):
            raise SearchLost(Loss.OVERSHOT)
        if state.ceiling is not None and energy > state.ceiling:
            raise SearchLost(Loss.RAN_AWAY)
        if self.distance < HOME * self._first_distance:
            raise SearchLost(Loss.FELL_BACK)
        stable = state.stage == 2 and state.curvatures[0] >= -self.goal.band
        if stable and self._barrier_moved(PATIENCE // 2) < AT_REST:
            raise SearchLost(Loss.IN_MINIMUM)
        recent, earlier = state.residuals[-PATIENCE:], state.residuals[-2 * PATIENCE : -PATIENCE]
        no_better = len(earlier) == PATIENCE and min(recent) > PROGRESS * min(earlier)
        if no_better and (
            self._barrier_moved(PATIENCE) < FROZEN or len(state.energies) > MOST_ROUNDS
        ):
            raise SearchLost(Loss.STALLED)
