"""The string method: a chain of images that slides down into a path of least energy.

Each image steps downhill, and then all are spaced out along the chain again. That is the method of
E, Ren and Vanden-Eijnden, "Simplified and improved string method for computing the minimum energy
paths in barrier-crossing events". It needs no mode and no minimum on the way, and so copes with
multi-step nucleation, whose localised states rotate and slide almost freely. To be quick:

- steps are preconditioned by 1/(D + σ), and arcs are measured in the metric D + σ;
- steps have momentum across the chain;
- images crowd where the chain is high, since only its top is of interest;
- the far end is free, and is cut off once it is well below the start;
- the parent's translations are taken out of every step.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

from npss_mpi.arrays import Array, add_combination, add_scaled
from npss_mpi.physics.energy import Energy
from npss_mpi.solvers.lbfgs import LOOSE
from npss_mpi.solvers.polyline import point_at

#: The share of the preconditioned gradient in a step, and the share of the last step that is kept.
#: They are stable for curvatures up to 7 times the metric.
RATE, MOMENTUM = 0.5, 0.85
#: A step is at most this share of the string's length, or of its first image if that is larger.
LONGEST_STEP = 0.15
#: Images at the top are this many times denser than those at the bottom.
FOCUS = 4.0
#: A free end lies this share of the top's height below the start.
DEPTH = 0.5
#: Raw droplets are far too high. Before this iteration, an end that is not so low is not given up.
RAW_ITERATIONS = 30
#: The first gradients may be off by this many gradient scales, where that saves work.
FIRST_ERROR = 1e-3

#: Gives, for each image, this rank's share of its energy, and its gradient within the given error.
Gradients = Callable[[list[Array], float], Iterator[tuple[float, Array]]]


@dataclass
class String:
    """The first image never moves, nor does the last unless the end is free."""

    images: list[Array]
    free_end: bool
    count: int  # of images, from the next iteration on
    heights: list[float] = field(default_factory=list)  # of the images, before their last step
    tops: list[float] = field(default_factory=list)  # the greatest of those, by iteration
    least_top: float = 0.0  # a height that the path is known to reach, maybe before this string
    deepest: float = 0.0  # a height that a free end is known to get below


def end_of(heights: list[float], least_top: float, deepest: float) -> float | None:
    """Return the first place on a string that is low enough to end at, or None."""
    for i in range(1, len(heights)):
        level = min(-DEPTH * max(least_top, *heights[:i]), deepest)
        if heights[i] < level < 0:
            return i - min((level - heights[i]) / (heights[i - 1] - heights[i]), 1.0)
    return None


class StringSolver:
    """Steps `state` in place. Heights are energies above `floor`. The momenta are not stored."""

    def __init__(
        self,
        energy: Energy,
        state: String,
        floor: float,
        metric: Array,
        fixed: Array,
        gradients: Gradients | None = None,
    ) -> None:
        self._energy = energy
        self._space = energy.space
        self._floor = floor
        self.state = state
        self._metric = metric
        self._steps = -RATE / metric
        self._gradients = gradients or self._one_by_one
        self._inner_states: dict[int, object] = {}  # of the images that move
        self._allowed_error = FIRST_ERROR * energy.scales.gradient
        self._fixed = fixed
        self._duals = fixed * metric
        self._velocities = [np.zeros(self._space.size) for _ in state.images]
        if len(state.heights) != len(state.images):
            state.heights = [self._height(x) for x in state.images]

    def _height(self, x: Array) -> float:
        self._energy.allow_error(self._allowed_error)
        return self._energy.value(x) - self._floor

    def _one_by_one(self, images: list[Array], error: float) -> Iterator[tuple[float, Array]]:
        gradient = np.empty(self._space.size)
        for number, x in enumerate(images):
            if number in self._inner_states:
                self._energy.start_from(self._inner_states[number])
            self._energy.allow_error(error)
            share = self._energy.evaluate(x, gradient)
            self._inner_states[number] = self._energy.inner_state()
            yield share, gradient

    def _end(self) -> float:
        """Return the place at which the string is to end."""
        state = self.state
        last = len(self.state.images) - 1
        if not state.free_end:
            return last
        end = end_of(state.heights, state.least_top, state.deepest)
        if end:
            # Between distant images the height is far from linear. An end that was cut on the near
            # side of the top would slide home, and take the whole string with it.
            below = self._height(point_at(state.images, end)) < 0
            return end if below else np.ceil(end)
        # A closed box may hold nothing so low. Then its lowest point will do.
        lowest = int(np.argmin(state.heights))
        below = lowest > 0 and state.heights[lowest] < 0
        return lowest if below and len(state.tops) >= RAW_ITERATIONS else last

    def _places(self) -> Array:
        """Return the next images' places: evenly spaced in arc length, but denser on top."""
        state = self.state
        end = self._end()
        squares = []
        for a, b in zip(state.images, state.images[1 : int(np.ceil(end)) + 1], strict=False):
            step = b - a
            squares.append(step @ (self._metric * step))
        heights = np.array(state.heights[: len(squares) + 1])
        low = max(heights.min(), 0.0)
        high = np.maximum(heights[1:], heights[:-1]) - low
        density = 1 + (FOCUS - 1) * np.clip(high / max(high.max(), 1e-300), 0, 1) ** 4
        arcs = np.append(0, np.cumsum(np.sqrt(self._space.comm.sum(squares)) * density))
        index = np.arange(len(arcs))
        return np.interp(np.linspace(0, np.interp(end, index, arcs), state.count), arcs, index)

    def respace(self) -> None:
        state = self.state
        places = self._places()
        state.heights = np.interp(places, range(len(state.heights)), state.heights).tolist()
        state.images = [state.images[0], *(point_at(state.images, p) for p in places[1:])]
        self._velocities = [point_at(self._velocities, p) for p in places]

    def _limit_velocities(self) -> None:
        """Raw images hold much energy in short waves, and as long ones that would overshoot."""
        span = self.state.images[-1] - self.state.images[0]
        rows = (span, *self._velocities)
        length, *speeds = np.sqrt(self._space.comm.sum([row @ row for row in rows]))
        longest = LONGEST_STEP * max(length, self._space.norm(self.state.images[0]))
        for velocity, speed in zip(self._velocities, speeds, strict=True):
            if speed > longest:
                velocity *= longest / speed

    def step(self) -> None:
        self.respace()
        state, comm = self.state, self._space.comm
        images = state.images
        last = len(state.images) - 1
        moving = range(1, last + 1 if state.free_end else last)
        slopes = np.zeros(len(moving))  # the gradients' squares
        gradients = self._gradients([images[i] for i in moving], self._allowed_error)
        for i, (share, gradient) in enumerate(gradients, 1):
            velocity = self._velocities[i]
            tangent = images[min(i + 1, last)] - images[i - 1]
            dual = self._metric * tangent
            local = np.array([share, dual @ velocity, dual @ tangent, gradient @ gradient])
            energy, along, square, slopes[i - 1] = comm.sum(local)
            state.heights[i] = float(energy) - self._floor
            add_scaled(velocity, -along / square if square else 0.0, tangent)
            velocity *= MOMENTUM
            gradient *= self._steps
            velocity += gradient
            if len(self._fixed):
                add_combination(velocity, -self._space.gram(self._duals, velocity), self._fixed)
        self._allowed_error = LOOSE * float(np.sqrt(np.median(slopes)))
        self._limit_velocities()
        for i in moving:
            images[i] += self._velocities[i]
        state.tops.append(max(state.heights))
